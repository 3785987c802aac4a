"""SGED and SGT likelihoods about the mode, where they are easiest to maximise.

A point is (mode, log s, lam, log k, 1/n). With v = |x - mode| / (s (1 + sign(x - mode) lam)), the
SGT density is k / (2 s n^(1/k) B(1/k, n/k)) (1 + v^k / n)^(-(n + 1)/k), and the SGED, at 1/n = 0,
is proportional to exp(-v^k / k). Costs are minus the mean log density.
"""

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.distributions.formulas.common import Values

# Tied returns make the likelihood unbounded as k falls to 0. The other bounds keep small samples
# from running off to a uniform law, a one-sided law or an infinite variance.
K_BOUNDS = (0.3, 20.0)
N_BOUNDS = (2.05, 10_000.0)
MAX_SKEW = 0.99
# Stands in for a distance of 0, so that its log is finite and its power vanishes.
TOUCHING = 1e-60


class Distances:
    """The distances of a sample from each of several candidate modes, one row a mode."""

    def __init__(self, x: Floats, modes: Floats) -> None:
        offsets = x - modes[:, None]
        self.below = (offsets < 0).astype(float)
        self.above = 1 - self.below
        self.logs = np.log(np.abs(offsets) + TOUCHING)

    def powers(self, k: Values) -> Floats:
        """Return |x - mode|^k, with one `k` for all modes or one for each."""
        return np.exp(np.asarray(k)[..., None] * self.logs)

    def scale_and_skew(self, powers: Floats, k: Values) -> tuple[Floats, Floats]:
        """Return the log s and the lam that are best for the SGED, given `powers`."""
        left, right = np.vecdot(powers, self.below), np.vecdot(powers, self.above)
        return _scale_and_skew(left, right, k, powers.shape[-1])

    def sged_costs(self, k: Values) -> Floats:
        """Return the cost of each mode, at its best scale and skew."""
        return self.scale_and_skew(self.powers(k), k)[0] + _sged_constant(k)

    def sgt_costs(self, weights: Floats, k: float, n: float) -> tuple[Floats, Floats, Floats]:
        """Return the cost, log s and lam of each mode, after one EM step from `weights`.

        The SGT is a scale mixture of SGEDs, so the step is the SGED's closed form with weights.
        """
        powers = self.powers(k)
        log_scale, lam = self.scale_and_skew(powers * weights, k)
        left, right = ((np.exp(log_scale) * side)[:, None] ** -k / n for side in (1 - lam, 1 + lam))
        decay = np.log1p(powers * (self.below * left + self.above * right)).mean(axis=-1)
        return log_scale + _sgt_constant(k, n) + (n + 1) / k * decay, log_scale, lam


def sged_cost(point: Floats, x: Floats) -> tuple[float, Floats]:
    """Return the cost at (mode, log k), with the best scale and skew, and its gradient."""
    k = np.exp(point[1])
    offsets = x - point[0] + TOUCHING
    below, logs = offsets < 0, np.log(np.abs(offsets))
    powers = np.exp(k * logs)
    log_scale, lam = _scale_and_skew(powers @ below, powers @ ~below, k, x.size)
    logs -= np.where(below, log_scale + np.log1p(-lam), log_scale + np.log1p(lam))
    powers = np.exp(k * logs)
    by_mode = -(powers / offsets).sum() / x.size
    by_log_k = powers @ logs / x.size - (np.log(k) + special.digamma(1 + 1 / k)) / k
    return float(log_scale + _sged_constant(k)), np.array([by_mode, by_log_k])


def sgt_cost(point: Floats, x: Floats) -> tuple[float, Floats]:
    """Return the cost at a point, and its gradient."""
    mode, log_scale, lam, log_k, inverse_n = point
    k, n = np.exp(log_k), 1 / inverse_n
    offsets = x - mode + TOUCHING
    below = offsets < 0
    logs = np.log(np.abs(offsets) / np.where(below, 1 - lam, 1 + lam)) - log_scale
    ratio = np.exp(k * logs) / n
    decay = np.log1p(ratio).sum() / x.size
    pull = (n + 1) / x.size * ratio / (1 + ratio)
    total, left = pull.sum(), pull @ below
    first, second, both = special.digamma([1 / k, n / k, (n + 1) / k])
    by_shapes = np.log(n) + first + n * second + (n + 1) * (decay - both)
    gradient = [
        -(pull / offsets).sum(),
        1 - total,
        left / (1 - lam) - (total - left) / (1 + lam),
        pull @ logs - 1 - by_shapes / k,
        -(n**2) / k * ((1 - total) / n + second - both + decay),
    ]
    return float(log_scale + _sgt_constant(k, n) + (n + 1) / k * decay), np.array(gradient)


def sgt_weights(point: Floats, x: Floats) -> Floats:
    """Return the EM weight of each observation, which is small far out in a heavy tail."""
    mode, log_scale, lam, log_k, inverse_n = point
    v = np.abs(x - mode) / (np.exp(log_scale) * (1 + np.sign(x - mode) * lam))
    return (1 + inverse_n) / (1 + inverse_n * v ** np.exp(log_k))


def _scale_and_skew(left: Floats, right: Floats, k: Values, count: int) -> tuple[Floats, Floats]:
    """Solve the SGED's first-order conditions, given the sum of |x - mode|^k on each side."""
    a, b = left ** (1 / (k + 1)), right ** (1 / (k + 1))
    lam = np.minimum(np.maximum((b - a) / (a + b), -MAX_SKEW), MAX_SKEW)
    return np.log((left / (1 - lam) ** k + right / (1 + lam) ** k) / count) / k, lam


def _sged_constant(k: Values) -> Floats:
    return np.log(2) + (1 + np.log(k)) / k + special.gammaln(1 + 1 / k)


def _sgt_constant(k: float, n: float) -> float:
    return np.log(2 / k) + np.log(n) / k + special.betaln(1 / k, n / k)
