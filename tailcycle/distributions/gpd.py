"""The generalised Pareto law as a PyMC distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform

from tailcycle.distributions.law import Draws, Law, LawRV, Tensor, methods

# Nearer to 0 than this, five terms of a series are exact to rounding, and carry the right gradient
# through shape 0.
SERIES_RADIUS = 1e-3


def _log1p_ratio(t: Tensor) -> Tensor:
    """Return log(1 + t) / t."""
    near = pt.abs(t) < SERIES_RADIUS
    s, away = pt.switch(near, t, 0.0), pt.switch(near, 1.0, t)
    return pt.switch(near, 1 - s / 2 + s**2 / 3 - s**3 / 4 + s**4 / 5, pt.log1p(away) / away)


def _expm1_ratio(t: Tensor) -> Tensor:
    """Return (exp(t) - 1) / t."""
    near = pt.abs(t) < SERIES_RADIUS
    s, away = pt.switch(near, t, 0.0), pt.switch(near, 1.0, t)
    return pt.switch(near, 1 + s / 2 + s**2 / 6 + s**3 / 24 + s**4 / 120, pt.expm1(away) / away)


@dataclass(frozen=True)
class GPDLaw(Law):
    mu: Tensor
    sigma: Tensor
    xi: Tensor
    requirement = "sigma > 0"

    def conditions(self) -> list[Tensor]:
        return [self.sigma > 0]

    def hazard(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return where x is at or past the upper end, and elsewhere -log P(X > x)."""
        past = pt.eq(x, np.inf) | ((self.xi < 0) & (self.xi * (x - self.mu) <= -self.sigma))
        z = pt.switch(past | (x < self.mu), 0.0, x - self.mu) / self.sigma
        return past, z * _log1p_ratio(self.xi * z)

    def at_hazard(self, hazard: Tensor) -> Tensor:
        return self.mu + self.sigma * hazard * _expm1_ratio(self.xi * hazard)

    def logp(self, x: Tensor) -> Tensor:
        past, hazard = self.hazard(x)
        uniform_end = pt.eq(self.xi, -1) & pt.eq(x - self.mu, self.sigma)
        outside = (x < self.mu) | (past & ~uniform_end)
        return pt.switch(outside, -np.inf, -pt.log(self.sigma) - (1 + self.xi) * hazard)

    def logcdf(self, x: Tensor) -> Tensor:
        past, hazard = self.hazard(x)
        outside = past | (x <= self.mu)
        inside = pt.log1mexp(-pt.switch(outside, 1.0, hazard))
        return pt.switch(outside, pt.switch(past, 0.0, -np.inf), inside)

    def logccdf(self, x: Tensor) -> Tensor:
        past, hazard = self.hazard(x)
        return pt.switch(past, -np.inf, -hazard)

    def icdf(self, probability: Tensor) -> Tensor:
        last, bounded = pt.eq(probability, 1), self.xi < 0
        end = pt.switch(bounded, self.mu - self.sigma / pt.switch(bounded, self.xi, -1.0), np.inf)
        return pt.switch(last, end, self.at_hazard(-pt.log1p(-pt.switch(last, 0.0, probability))))

    def draw(self, draws: Draws) -> Tensor:
        return self.at_hazard(draws.exponential())

    def centre(self) -> Tensor:
        # Not the median: nutpie refuses a start where the transformed gradient is exactly 0.
        return self.at_hazard(0.5)


class LogOddsOfCdf(Transform):
    """Maps the support onto the real line, smoothly as the shape passes 0 and an end appears.

    The inputs of a random variable are its generator, its size and then its parameters.
    """

    name = "logodds_cdf"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, hazard = GPDLaw(*inputs[2:]).hazard(value)
        return hazard + pt.log1mexp(-hazard)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return GPDLaw(*inputs[2:]).at_hazard(pt.softplus(value))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        law = GPDLaw(*inputs[2:])
        return pt.log(law.sigma) + law.xi * pt.softplus(value) - pt.softplus(-value)


class GPDRV(LawRV):
    name = "gpd"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GPD", r"\operatorname{GPD}")
    law = GPDLaw


class GPD(Continuous):
    """The generalised Pareto law of an upper tail.

    P(X > x) = (1 + xi (x - mu) / sigma)^(-1/xi), and exp(-(x - mu) / sigma) at xi = 0.

    Args:
        mu: The threshold.
        sigma: The scale, above 0.
        xi: The shape. A positive one is a heavy tail; a negative one ends at mu - sigma / xi.
        **kwargs: PyMC's own, such as `size`.

    Example:
        ```python
        with pm.Model():
            tc.GPD("excess", sigma=pm.HalfNormal("scale", 0.1), xi=0.2, observed=[0.01, 0.08])
        ```
    """

    rv_type = GPDRV
    rv_op = GPDRV.rv_op
    logp, logcdf, logccdf, icdf, support_point = methods(GPDLaw)

    @classmethod
    def dist(cls, mu: Any = 0.0, sigma: Any = 1.0, xi: Any = 0.0, **kwargs: Any) -> Tensor:
        return super().dist([mu, sigma, xi], **kwargs)


@_default_transform.register(GPDRV)
def _gpd_transform(op: GPDRV, rv: Tensor) -> Transform:
    return LogOddsOfCdf()
