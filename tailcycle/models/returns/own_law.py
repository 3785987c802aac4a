"""What a law of the cross-section must say, and the formulas that follow from that."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.errors import InputError
from tailcycle.functions import NUMPY

_NODES, _WEIGHTS = special.roots_laguerre(16)


class ReturnLaw(ABC):
    """The law of `z = (return - mean) / scale` in one period, for a `ReturnModel`.

    A subclass names its `shapes`, writes `log_density` with the functions of `xp` as for a
    `SeverityLaw`, and gives the same law as a SciPy `distribution`. It needs no gradient.

    Example:
        ```python
        from scipy import stats


        class Logistic(tc.ReturnLaw):
            def log_density(self, z, p, xp):
                return z - 2 * xp.softplus(z)

            def distribution(self, p):
                return stats.logistic()


        model = tc.ReturnModel(returns, law=Logistic())
        ```
    """

    shapes: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """For each parameter of shape, a typical value and its lower bound, which may be `-np.inf`.
    Each has a pooled equation, for the log of its distance from any such bound."""

    @abstractmethod
    def log_density(self, z: Any, p: Mapping[str, Any], xp: Any) -> Any:
        """The log density of `z`. All arguments broadcast.

        Args:
            z: A standardised return.
            p: The shapes, by name.
            xp: The functions to use.
        """

    @abstractmethod
    def distribution(self, p: Mapping[str, Floats]) -> Any:
        """The same law as an object with SciPy's `cdf` and `ppf`.

        Args:
            p: The shapes, as arrays.
        """


def checked_values(law: ReturnLaw) -> Floats:
    """Some quantiles. A density that is not that of the distribution would give a fit that
    converges, and a wrong VaR."""
    p = {name: np.array(typical * 1.1) for name, (typical, _) in law.shapes.items()}
    name, standard = type(law).__name__, law.distribution(p)
    if taken := {"mean", "scale"} & set(p):
        raise InputError(f"{name}.shapes cannot have {taken.pop()}, which the model has already")
    z = standard.ppf([0.001, 0.05, 0.3, 0.9])
    slope = (standard.cdf(z + 1e-5) - standard.cdf(z - 1e-5)) / 2e-5
    if not np.allclose(np.exp(law.log_density(z, p, NUMPY)), slope, rtol=1e-2, atol=0):
        raise InputError(f"{name}.log_density does not agree with its distribution")
    return z


@dataclass(frozen=True)
class Formulas:
    """A law's formulas for the return itself, in the form of those in `distributions.formulas`."""

    law: ReturnLaw

    def logpdf(self, x: Any, mean: Any, scale: Any, *shapes: Any, xp: Any = NUMPY) -> Any:
        return self.law.log_density((x - mean) / scale, self._named(shapes), xp) - xp.log(scale)

    def cdf(self, x: Floats, mean: Floats, scale: Floats, *shapes: Floats) -> Floats:
        return self.law.distribution(self._named(shapes)).cdf((x - mean) / scale)

    def quantile(self, chance: Any, mean: Floats, scale: Floats, *shapes: Floats) -> Floats:
        return mean + scale * self.law.distribution(self._named(shapes)).ppf(chance)

    def lower_mean(self, x: Floats, *parameters: Floats) -> Floats:
        """The mean of the returns below `x`, by quadrature over their quantiles."""
        chance = self.cdf(x, *parameters)
        pairs = zip(_NODES, _WEIGHTS, strict=True)
        return np.sum([w * self.quantile(chance * np.exp(-t), *parameters) for t, w in pairs], 0)

    def random(self, rng: np.random.Generator, *parameters: Floats, picks: Ints) -> Floats:
        return self.quantile(rng.random(picks.size), *(values[picks] for values in parameters))

    def _named(self, shapes: tuple[Any, ...]) -> dict[str, Any]:
        return dict(zip(self.law.shapes, shapes, strict=True))
