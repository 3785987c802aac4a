"""The generalised Pareto law of an upper tail.

P(X > x) = (1 + xi (x - mu) / sigma)^(-1/xi) for x >= mu, and exp(-(x - mu) / sigma) at xi = 0.
A positive shape `xi` is a heavy tail; a negative one ends at mu - sigma / xi.
"""

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.distributions.formulas.common import Values


def _hazard(z: Values, xi: Values) -> Floats:
    """Return -log P(Z > z) for the standard law."""
    z = np.maximum(z, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(xi) < 1e-200, z, np.log1p(np.maximum(xi * z, -1)) / xi)


def logpdf(x: Values, mu: Values, sigma: Values, xi: Values) -> Floats:
    """Return the log density: -inf outside the support, which includes its end points."""
    z = np.subtract(x, mu) / sigma
    with np.errstate(invalid="ignore"):
        # At shape -1 the law is uniform, up to an end point where the hazard is infinite.
        decay = np.where(np.equal(xi, -1), 0 * z, (1 + xi) * _hazard(z, xi))
        return np.where((z < 0) | (xi * z < -1), -np.inf, -np.log(sigma) - decay)


def cdf(x: Values, mu: Values, sigma: Values, xi: Values) -> Floats:
    """Return P(X <= x)."""
    return -np.expm1(-_hazard(np.subtract(x, mu) / sigma, xi))


def sf(x: Values, mu: Values, sigma: Values, xi: Values) -> Floats:
    """Return P(X > x)."""
    return np.exp(-_hazard(np.subtract(x, mu) / sigma, xi))


def quantile(probability: Values, mu: Values, sigma: Values, xi: Values) -> Floats:
    """Return the x with P(X <= x) = probability."""
    return mu - sigma * special.boxcox1p(-probability, -xi)


def isf(probability: Values, mu: Values, sigma: Values, xi: Values) -> Floats:
    """Return the x with P(X > x) = probability: mu + sigma (probability^-xi - 1) / xi.

    A probability above 1 continues the same curve below `mu`.
    """
    return mu - sigma * special.boxcox(probability, -xi)
