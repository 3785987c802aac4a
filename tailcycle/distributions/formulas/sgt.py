"""The skewed generalised t law (Allen and Bali, eq. 27).

f(x) = k / (2 s B(1/k, n/k)) (1 + u^k)^(-(n + 1)/k), with
u = |x - mode| / (s (1 + sign(x - mode) lam)). The mode and s are set so that the mean is `mu` and
the standard deviation `sigma`. `k` > 0 is the peakedness, `n` > 2 the tail index (the SGED is its
limit), and `lam` in (-1, 1) skews to the right when positive.
"""

import numpy as np
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.distributions.formulas.common import (
    Size,
    TwoPiece,
    Values,
    beta_prime_log_isf,
    beta_prime_sf,
    draw_shape,
    quiet_log,
    softplus,
    standardised,
)


def moment(order: int, k: Values, n: Values) -> Floats:
    """Return E[u^order], for an order below `n`."""
    return np.exp(special.betaln((order + 1) / k, (n - order) / k) - special.betaln(1 / k, n / k))


def pieces(mu: Values, sigma: Values, k: Values, n: Values, lam: Values) -> TwoPiece:
    """Return the mode, and the scale on each side of it."""
    return standardised(mu, sigma, lam, moment(1, k, n), moment(2, k, n))


def logpdf(x: Values, mu: Values, sigma: Values, k: Values, n: Values, lam: Values) -> Floats:
    """Return the log density."""
    law = pieces(mu, sigma, k, n, lam)
    peak = np.log(k / (law.left + law.right)) - special.betaln(1 / k, n / k)
    return peak - (n + 1) / k * softplus(k * quiet_log(law.distance(x)))


def cdf(x: Values, mu: Values, sigma: Values, k: Values, n: Values, lam: Values) -> Floats:
    """Return P(X <= x)."""
    law = pieces(mu, sigma, k, n, lam)
    return law.cdf(x, beta_prime_sf(k * quiet_log(law.distance(x)), 1 / k, n / k))


def quantile(
    probability: Values, mu: Values, sigma: Values, k: Values, n: Values, lam: Values
) -> Floats:
    """Return the x with P(X <= x) = probability."""
    law = pieces(mu, sigma, k, n, lam)
    log_power = beta_prime_log_isf(law.tail(probability), 1 / k, n / k)
    return law.quantile(probability, np.exp(log_power / k))


def lower_mean(x: Values, mu: Values, sigma: Values, k: Values, n: Values, lam: Values) -> Floats:
    """Return E[X | X <= x]. At the 1% quantile it is minus the 99% expected shortfall."""
    law = pieces(mu, sigma, k, n, lam)
    log_power = k * quiet_log(law.distance(x))
    tail_moment = moment(1, k, n) * beta_prime_sf(log_power, 2 / k, (n - 1) / k)
    return law.lower_mean(x, mu, beta_prime_sf(log_power, 1 / k, n / k), tail_moment)


def random(
    rng: np.random.Generator,
    mu: Values,
    sigma: Values,
    k: Values,
    n: Values,
    lam: Values,
    size: Size = None,
    *,
    picks: Ints | None = None,
) -> Floats:
    """Return draws, of shape `size` or else that of the broadcast parameters; or one for each
    of the `picks` among vectors of parameters."""
    size = draw_shape(size, mu, sigma, k, n, lam)
    law = pieces(mu, sigma, k, n, lam)
    if picks is not None:
        law, k, n, size = law[picks], np.take(k, picks), np.take(n, picks), picks.size
    # An SGED draw whose scale is mixed over an inverse gamma.
    reach = (rng.standard_gamma(1 + 1 / k, size) / rng.standard_gamma(n / k, size)) ** (1 / k)
    return law.mode + reach * ((law.left + law.right) * rng.random(size) - law.left)
