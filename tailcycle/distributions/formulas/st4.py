"""The skew t of type 4 (Dionne and Saissi Hassani): two Student t halves that meet at the mode.

f(x) = (c / sigma) (1 + z^2 / d)^(-(d + 1)/2), with z = (x - mu) / sigma, d = `nu` to the left of
the mode `mu` and `tau` to its right, and c = 2 / [sqrt(nu) B(1/2, nu/2) + sqrt(tau) B(1/2, tau/2)].
`sigma` is a scale, not the standard deviation.
"""

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.distributions.formulas.common import (
    TwoPiece,
    Values,
    beta_prime_log_isf,
    beta_prime_sf,
    quiet_log,
    softplus,
)


def _area(degrees: Values) -> Floats:
    return np.sqrt(degrees) * special.beta(0.5, degrees / 2) / 2


def _pieces(mu: Values, sigma: Values, nu: Values, tau: Values) -> TwoPiece:
    left = _area(nu)
    return TwoPiece(mu, sigma * np.sqrt(nu), sigma * np.sqrt(tau), left / (left + _area(tau)))


def logpdf(x: Values, mu: Values, sigma: Values, nu: Values, tau: Values) -> Floats:
    """Return the log density."""
    z = np.subtract(x, mu) / sigma
    degrees = np.where(z < 0, nu, tau)
    decay = (degrees + 1) / 2 * softplus(2 * quiet_log(np.abs(z)) - np.log(degrees))
    return -np.log(sigma * (_area(nu) + _area(tau))) - decay


def cdf(x: Values, mu: Values, sigma: Values, nu: Values, tau: Values) -> Floats:
    """Return P(X <= x)."""
    law = _pieces(mu, sigma, nu, tau)
    degrees = np.where(np.less(x, mu), nu, tau)
    return law.cdf(x, beta_prime_sf(2 * quiet_log(law.distance(x)), 0.5, degrees / 2))


def quantile(probability: Values, mu: Values, sigma: Values, nu: Values, tau: Values) -> Floats:
    """Return the x with P(X <= x) = probability."""
    law = _pieces(mu, sigma, nu, tau)
    degrees = np.where(np.less(probability, law.left_mass), nu, tau)
    log_square = beta_prime_log_isf(law.tail(probability), 0.5, degrees / 2)
    return law.quantile(probability, np.exp(log_square / 2))
