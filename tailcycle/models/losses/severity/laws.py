"""The laws of the size of a loss that `severity=` knows, beside the default, by their class's name
in lower case. Of these only the lognormal has a kernel."""

from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.losses.severity.law import SeverityLaw, Shapes


def _around(median: float, sigma: float) -> PriorSpec:
    return {"dist": "LogNormal", "mu": np.log(median), "sigma": sigma}


class Lognormal(SeverityLaw):
    """The paper's: y ~ Normal(mu, sigma).

    `log_excess` is about the mean of log(loss / threshold). The data fix it sharply, where `mu`
    lies along a long, curved ridge with `sigma`.
    """

    located_by = "log_excess"
    spread_powers = MappingProxyType({"sigma": 1})

    def priors(self, amounts: Floats, threshold: float) -> dict[str, PriorSpec]:
        excess = np.log(amounts / threshold).mean()
        return {"log_excess": _around(excess, 0.5), "sigma": _around(1.5, 0.5)}

    def centre(self, p: Shapes, log_threshold: float, xp: Any) -> Any:
        return log_threshold + p["log_excess"] - p["sigma"] ** 2 / p["log_excess"]

    def log_survival(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        return xp.log_ndtr((mu - y) / p["sigma"])

    def log_density(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        return -(((y - mu) / p["sigma"]) ** 2) / 2 - xp.log(p["sigma"] * np.sqrt(2 * np.pi))

    def inverse(self, log_survival: Floats, mu: Floats, p: Shapes, xp: Any) -> Floats:
        return mu - p["sigma"] * special.ndtri_exp(log_survival)

    def partial_moments(self, y: Floats, mu: Floats, p: Shapes) -> tuple[Floats, Floats]:
        z, sigma = (mu - y) / p["sigma"], p["sigma"]
        return special.ndtr(z), np.exp(mu + sigma**2 / 2) * special.ndtr(z + sigma)


class Weibull(SeverityLaw):
    """P(X > x) = exp(-(x / exp(mu)) ** shape): lighter than a lognormal, far out.

    `log_excess` is the median of log(loss / threshold), for the same reason as the lognormal's.
    """

    located_by = "log_excess"
    spread_powers = MappingProxyType({"shape": -1})

    def priors(self, amounts: Floats, threshold: float) -> dict[str, PriorSpec]:
        logs = np.log(amounts[amounts > threshold] / threshold)
        return {"log_excess": _around(np.median(logs), 0.5), "shape": _around(0.5, 0.6)}

    def centre(self, p: Shapes, log_threshold: float, xp: Any) -> Any:
        gain = xp.expm1(p["shape"] * p["log_excess"]) / np.log(2)
        return log_threshold + xp.log(gain) / p["shape"]

    def log_survival(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        return -xp.exp(p["shape"] * (y - mu))

    def log_density(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        z = p["shape"] * (y - mu)
        return xp.log(p["shape"]) + z - xp.exp(z)

    def inverse(self, log_survival: Floats, mu: Floats, p: Shapes, xp: Any) -> Floats:
        return mu + xp.log(-log_survival) / p["shape"]


class Burr(SeverityLaw):
    """Type XII: P(X > x) = (1 + (x / exp(mu)) ** shape) ** (-tail_index / shape).

    Far out it is a Pareto with that index, whose mean is infinite at 1 or below.
    """

    spread_powers = MappingProxyType({"shape": -1, "tail_index": -1})

    def priors(self, amounts: Floats, threshold: float) -> dict[str, PriorSpec]:
        shapes = {"shape": _around(1, 0.6), "tail_index": _around(1.5, 0.6)}
        return super().priors(amounts, threshold) | shapes

    def log_survival(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        return -p["tail_index"] / p["shape"] * xp.softplus(p["shape"] * (y - mu))

    def log_density(self, y: Any, mu: Any, p: Shapes, xp: Any) -> Any:
        hazard = xp.log(p["tail_index"]) - xp.softplus(p["shape"] * (mu - y))
        return hazard + self.log_survival(y, mu, p, xp)

    def inverse(self, log_survival: Floats, mu: Floats, p: Shapes, xp: Any) -> Floats:
        power = -log_survival * p["shape"] / p["tail_index"]
        return mu + (power + xp.log(-xp.expm1(-power))) / p["shape"]
