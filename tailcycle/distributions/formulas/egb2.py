"""The exponential generalised beta of the second kind (Dionne and Saissi Hassani, appendix 2).

f(x) = exp(p z) / (|b| B(p, q) (1 + exp(z))^(p + q)), with z = (x - a) / b. For a positive `b` it
skews to the right when `p` > `q`. A negative `b` mirrors the law, which is to swap `p` and `q`.
"""

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.distributions.formulas.common import (
    Values,
    beta_prime_log_isf,
    beta_prime_sf,
    softplus,
)


def _right_and_left(b: Values, p: Values, q: Values) -> tuple[Floats, Floats]:
    """Return the rates at which the right and the left tail decay, in units of |b|."""
    return np.where(np.greater(b, 0), q, p), np.where(np.greater(b, 0), p, q)


def logpdf(x: Values, a: Values, b: Values, p: Values, q: Values) -> Floats:
    """Return the log density."""
    z = np.subtract(x, a) / b
    return -p * softplus(-z) - q * softplus(z) - np.log(np.abs(b)) - special.betaln(p, q)


def cdf(x: Values, a: Values, b: Values, p: Values, q: Values) -> Floats:
    """Return P(X <= x)."""
    return beta_prime_sf(np.subtract(a, x) / np.abs(b), *_right_and_left(b, p, q))


def quantile(probability: Values, a: Values, b: Values, p: Values, q: Values) -> Floats:
    """Return the x with P(X <= x) = probability."""
    return a - np.abs(b) * beta_prime_log_isf(probability, *_right_and_left(b, p, q))
