"""The two-piece normal: the "skew normal" of Dionne and Saissi Hassani, not Azzalini's.

Two normal halves meet at the mode `mu`, with scale sigma / gamma to its left and sigma * gamma to
its right, so `gamma` above 1 skews to the right.
"""

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.distributions.formulas.common import TwoPiece, Values


def _pieces(mu: Values, sigma: Values, gamma: Values) -> TwoPiece:
    return TwoPiece(mu, sigma / gamma, sigma * gamma, 1 / (1 + gamma**2))


def logpdf(x: Values, mu: Values, sigma: Values, gamma: Values) -> Floats:
    """Return the log density."""
    law = _pieces(mu, sigma, gamma)
    return -np.log(np.sqrt(np.pi / 2) * (law.left + law.right)) - law.distance(x) ** 2 / 2


def cdf(x: Values, mu: Values, sigma: Values, gamma: Values) -> Floats:
    """Return P(X <= x)."""
    law = _pieces(mu, sigma, gamma)
    return law.cdf(x, 2 * special.ndtr(-law.distance(x)))


def quantile(probability: Values, mu: Values, sigma: Values, gamma: Values) -> Floats:
    """Return the x with P(X <= x) = probability."""
    law = _pieces(mu, sigma, gamma)
    return law.quantile(probability, -special.ndtri(law.tail(probability) / 2))
