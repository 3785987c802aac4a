"""What a law of the size of a loss must say. Sampling, simulation, scores and capital ask it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.priors import PriorSpec

type Shapes = Mapping[str, Any]


class SeverityLaw(ABC):
    """The law of `y`, the log of a loss, before truncation at the collection threshold.

    Its location `mu` moves with the covariates, the Basel cell, the period and the regime. Its own
    parameters are in `p`, by name. A subclass gives `priors`, `log_survival` and `log_density`. It
    writes each formula once with the functions of `xp`, which serve both arrays and PyTensor: those
    that `pytensor.tensor` shares with NumPy or `scipy.special`, and `softplus`, `ndtr`, `log_ndtr`
    and `log_expit`. All arguments broadcast.

    Example:
        ```python
        class LogLogistic(tc.SeverityLaw):
            def priors(self, amounts, threshold):
                width = {"dist": "LogNormal", "mu": 0, "sigma": 0.5}
                return super().priors(amounts, threshold) | {"width": width}

            def log_survival(self, y, mu, p, xp):
                return -xp.softplus((y - mu) / p["width"])

            def log_density(self, y, mu, p, xp):
                z = (y - mu) / p["width"]
                return z - 2 * xp.softplus(z) - xp.log(p["width"])


        model = tc.LossModel(losses, threshold=1, severity=LogLogistic())
        ```
    """

    located_by = "location"
    """The parameter that `centre` turns into `mu`. Tables show the intercept in its place."""

    by_event_type: str | None = None
    """A positive parameter that may differ by event type and by firm, by factors that are pooled
    toward 1."""

    spread_powers: Mapping[str, float] = MappingProxyType({})
    """How positive parameters change when a firm's log losses are spread out by some factor: each
    is multiplied by that factor to this power. Without any, all firms have one spread."""

    def priors(self, amounts: Floats, threshold: float) -> dict[str, PriorSpec]:
        """The default prior of each parameter, in the form that `priors=` takes. Here, that of
        `location` alone.

        Args:
            amounts: The recorded losses, for their scale.
            threshold: The collection threshold.
        """
        return {"location": {"dist": "Normal", "mu": np.median(np.log(amounts)), "sigma": 2}}

    def centre(self, p: Shapes, log_threshold: float, xp: Any) -> Any:
        """`mu` at the covariates' centre. Override it to sample something that the data fix better.

        Args:
            p: The parameters.
            log_threshold: The log of the collection threshold.
            xp: The functions to use.
        """
        return p[self.located_by]

    @abstractmethod
    def log_survival(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        """The log probability of a greater loss.

        Args:
            y: The log of a loss.
            mu: Its location.
            p: The parameters.
            xp: The functions to use.
        """

    @abstractmethod
    def log_density(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        """The log density of `y`, which is not that of the loss itself.

        Args:
            y: The log of a loss.
            mu: Its location.
            p: The parameters.
            xp: The functions to use.
        """

    def inverse(self, log_survival: Floats, mu: Floats, p: Shapes, xp: Any) -> Floats:
        """The `y` that has this log survival. It is found by bisection, so a formula is quicker.

        Args:
            log_survival: 0 or less.
            mu: The location.
            p: The parameters, as arrays.
            xp: The functions to use.
        """
        y = mu + 0 * log_survival
        with np.errstate(all="ignore"):
            for step in 256 * 0.5 ** np.arange(44):
                y = y + np.where(self.log_survival(y, mu, p, xp) > log_survival, step, -step)
        return y

    def partial_moments(self, y: Floats, mu: Floats, p: Shapes) -> tuple[Floats, Floats] | None:
        """P(X > x) and E[X; X > x] for the loss X, at x = exp(y), if they have a formula. Without
        one, capital integrates the survival function.

        Args:
            y: The log of a loss. It may be infinite.
            mu: The location.
            p: The parameters, as arrays.
        """
        return None

    def __str__(self) -> str:
        return type(self).__name__.lower()
