"""The skewed generalised error law (Allen and Bali, eq. 12).

f(x) = k / (2 s Gamma(1/k)) exp(-u^k), with u = |x - mode| / (s (1 + sign(x - mode) lam)).
The mode and s are set so that the mean is `mu` and the standard deviation `sigma`. `k` > 0 is the
peakedness (2 is normal, 1 Laplace), and `lam` in (-1, 1) skews to the right when positive.
"""

import numpy as np
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.distributions.formulas.common import Size, TwoPiece, Values, draw_shape, standardised


def moment(order: int, k: Values) -> Floats:
    """Return E[u^order]."""
    return np.exp(special.gammaln((order + 1) / k) - special.gammaln(1 / k))


def pieces(mu: Values, sigma: Values, k: Values, lam: Values) -> TwoPiece:
    """Return the mode, and the scale on each side of it."""
    return standardised(mu, sigma, lam, moment(1, k), moment(2, k))


def logpdf(x: Values, mu: Values, sigma: Values, k: Values, lam: Values) -> Floats:
    """Return the log density."""
    law = pieces(mu, sigma, k, lam)
    return -np.log(law.left + law.right) - special.gammaln(1 + 1 / k) - law.distance(x) ** k


def cdf(x: Values, mu: Values, sigma: Values, k: Values, lam: Values) -> Floats:
    """Return P(X <= x)."""
    law = pieces(mu, sigma, k, lam)
    return law.cdf(x, special.gammaincc(1 / k, law.distance(x) ** k))


def quantile(probability: Values, mu: Values, sigma: Values, k: Values, lam: Values) -> Floats:
    """Return the x with P(X <= x) = probability."""
    law = pieces(mu, sigma, k, lam)
    return law.quantile(probability, special.gammainccinv(1 / k, law.tail(probability)) ** (1 / k))


def lower_mean(x: Values, mu: Values, sigma: Values, k: Values, lam: Values) -> Floats:
    """Return E[X | X <= x]. At the 1% quantile it is minus the 99% expected shortfall."""
    law = pieces(mu, sigma, k, lam)
    power = law.distance(x) ** k
    tail_moment = moment(1, k) * special.gammaincc(2 / k, power)
    return law.lower_mean(x, mu, special.gammaincc(1 / k, power), tail_moment)


def random(
    rng: np.random.Generator,
    mu: Values,
    sigma: Values,
    k: Values,
    lam: Values,
    size: Size = None,
    *,
    picks: Ints | None = None,
) -> Floats:
    """Return draws, of shape `size` or else that of the broadcast parameters; or one for each
    of the `picks` among vectors of parameters."""
    size = draw_shape(size, mu, sigma, k, lam)
    law = pieces(mu, sigma, k, lam)
    if picks is not None:
        law, k, size = law[picks], np.take(k, picks), picks.size
    # u is a uniform times Gamma(1 + 1/k)^(1/k); stretched over both sides, it also picks the side.
    reach = rng.standard_gamma(1 + 1 / k, size) ** (1 / k)
    return law.mode + reach * ((law.left + law.right) * rng.random(size) - law.left)
