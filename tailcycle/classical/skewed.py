"""Maximum-likelihood fits of the SGED and the SGT to one sample (Allen and Bali, eq. 13 and 27).

For k <= 1 the likelihood has a cusp, and a local maximum, with the mode at every observation. So
observations are screened as modes, and a gradient method only finishes from the best of them.
Estimates stay within k in [0.3, 20], n in [2.05, 10,000] and lam in [-0.99, 0.99].
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from tailcycle.arrays import Floats, Ints
from tailcycle.classical import skewed_profile as profile
from tailcycle.distributions.formulas import sged, sgt
from tailcycle.errors import InputError

LOG_K_BOUNDS = (np.log(profile.K_BOUNDS[0]), np.log(profile.K_BOUNDS[1]))
SGT_BOUNDS = [
    (-20.0, 20.0),
    (-profile.MAX_SKEW, profile.MAX_SKEW),
    LOG_K_BOUNDS,
    (1 / profile.N_BOUNDS[1], 1 / profile.N_BOUNDS[0]),
]
COARSE_MODES = 40
FINE_MODES = 100
# A coarse mode is looked at more closely if it is this near the best log-likelihood.
MARGIN = 3.0
MAX_ROUNDS = 10


@dataclass(frozen=True)
class SkewedEstimate:
    """Parameters in the order of the law's formulas: (mu, sigma, k, lam), with n before lam in
    the SGT. All are NaN unless the sample has more distinct values than the law has parameters.
    """

    parameters: tuple[float, ...]
    loglik: float
    converged: bool

    @property
    def n_parameters(self) -> int:
        return len(self.parameters)


@dataclass(frozen=True)
class _Optimum:
    cost: float
    point: Floats
    converged: bool


def fit_sged(x: ArrayLike) -> SkewedEstimate:
    """Fit the SGED, with scale and skew solved in closed form at each mode and k."""
    return _fit(x, sged, _sged_optimum, 4)


def fit_sgt(x: ArrayLike) -> SkewedEstimate:
    """Fit the SGT, starting from the fitted SGED, a Student t and a flat-topped law."""
    return _fit(x, sgt, _sgt_optimum, 5)


def normal_likelihood_ratio(x: ArrayLike, fit: SkewedEstimate) -> tuple[float, float]:
    """Return twice the log-likelihood that `fit` gains over the normal, and its p-value.

    The law is chi-squared, with 2 degrees of freedom for the SGED and 3 for the SGT. The latter is
    conservative, since the normal lies on the SGT's boundary.
    """
    sample = _sorted(x)
    if np.isnan(fit.loglik):
        return np.nan, np.nan
    normal = -sample.size / 2 * (np.log(2 * np.pi * sample.var()) + 1)
    statistic = max(float(2 * (fit.loglik - normal)), 0.0)
    return statistic, float(special.chdtrc(fit.n_parameters - 2, statistic))


def _sorted(x: ArrayLike) -> Floats:
    sample = np.sort(np.asarray(x, dtype=float), axis=None)
    if not np.isfinite(sample).all():
        raise InputError("the sample to fit has a missing or infinite value")
    return sample


def _fit(
    x: ArrayLike, law: ModuleType, search: Callable[[Floats], _Optimum], size: int
) -> SkewedEstimate:
    """Search on the standardised sample, then turn mode and scale into mean and sd."""
    sample = _sorted(x)
    if np.unique(sample).size <= size:
        return SkewedEstimate((np.nan,) * size, np.nan, False)
    centre = sample[sample.size // 2]
    unit = np.median(np.abs(sample - centre)[sample != centre])
    best = search((sample - centre) / unit)
    mode, log_scale, lam, log_k = best.point[:4]
    k, tail_index = np.exp(log_k), 1 / best.point[4:]
    # The search divides v^k by n in the SGT and by k in the SGED; the formulas do not.
    scale = unit * np.exp(log_scale) * (tail_index[0] if tail_index.size else k) ** (1 / k)
    standard = law.pieces(0.0, 1.0, k, *tail_index, lam)
    sigma = 2 * scale / (standard.left + standard.right)
    mu = centre + unit * mode - sigma * standard.mode
    parameters = tuple(map(float, (mu, sigma, k, *tail_index, lam)))
    return SkewedEstimate(parameters, float(law.logpdf(sample, *parameters).sum()), best.converged)


def _spread(first: int, last: int, count: int) -> Ints:
    return np.unique(np.linspace(first, last, count).round().astype(int))


def _most_tied(z: Floats) -> Floats:
    """Return the values whose ties could make a spike that a coarse screen would step over."""
    values, counts = np.unique(z, return_counts=True)
    top = np.argsort(counts)[-2:]
    return values[top[counts[top] > 1]]


def _descend(
    cost: Callable[[Floats, Floats], tuple[float, Floats]],
    start: Floats,
    z: Floats,
    bounds: list[tuple[float, float]],
    *,
    hold_mode: bool,
    steps: int = 200,
) -> _Optimum:
    """Minimise `cost`, whose first coordinate is the mode; `bounds` are for the others."""

    def objective(point: Floats) -> tuple[float, Floats]:
        value, gradient = cost(point, z)
        gradient[0] *= not hold_mode
        return value, gradient

    found = optimize.minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(z[0] - 1, z[-1] + 1), *bounds],
        options={"ftol": 1e-5 / z.size, "maxiter": steps},
    )
    return _Optimum(found.fun, found.x, bool(found.success))


def _screen_sged(z: Floats, modes: Floats, log_ks: Floats) -> tuple[Floats, Floats]:
    """Return the least cost and its log k for each mode, by a parabola through an even grid."""
    distances = profile.Distances(z, modes)
    costs = np.array([distances.sged_costs(k) for k in np.exp(log_ks)])
    middle = np.clip(costs.argmin(axis=0), 1, log_ks.size - 2)
    low, mid, high = (costs[middle + i, np.arange(modes.size)] for i in (-1, 0, 1))
    shift = np.clip((low - high) / (2 * np.maximum(low - 2 * mid + high, 1e-12)), -1, 1)
    log_k = log_ks[middle] + shift * (log_ks[1] - log_ks[0])
    return distances.sged_costs(np.exp(log_k)), log_k


def _sged_optimum(z: Floats) -> _Optimum:
    """Return the best (mode, log s, lam, log k) for a sorted sample."""
    coarse = _spread(0, z.size - 1, COARSE_MODES)
    modes = np.concatenate([z[coarse], _most_tied(z)])
    costs, log_k = _screen_sged(z, modes, np.linspace(*LOG_K_BOUNDS, 12))
    near = np.flatnonzero(costs[: coarse.size] < costs[: coarse.size].min() + MARGIN / z.size)
    first, last = coarse[max(near[0] - 1, 0)], coarse[min(near[-1] + 1, coarse.size - 1)]
    fine = np.unique(z[_spread(first, last, FINE_MODES)])
    fine_log_k = np.interp(fine, z[coarse], log_k[: coarse.size])
    fine_costs = profile.Distances(z, fine).sged_costs(np.exp(fine_log_k))
    # Small samples have rival maxima far apart, so each valley of the coarse screen is tried.
    padded = np.pad(costs[: coarse.size], 1, constant_values=np.inf)
    valleys = np.flatnonzero(padded[1:-1] <= np.minimum(padded[:-2], padded[2:]))
    rivals = {costs.argmin(), *valleys[costs[valleys] < costs.min() + MARGIN / z.size]}
    starts = [np.array([modes[index], log_k[index]]) for index in sorted(rivals)]
    starts.append(np.array([fine, fine_log_k])[:, fine_costs.argmin()])
    best = _best(
        _descend(profile.sged_cost, start, z, [LOG_K_BOUNDS], hold_mode=start[1] < 0)
        for start in starts
    )
    k = np.exp(best.point[1])
    distances = profile.Distances(z, best.point[:1])
    log_scale, lam = distances.scale_and_skew(distances.powers(k), k)
    point = np.array([best.point[0], log_scale[0], lam[0], best.point[1]])
    return _Optimum(best.cost, point, best.converged)


def _sgt_optimum(z: Floats) -> _Optimum:
    student = np.array([0.0, 0.2, 0.0, np.log(2), 0.2])
    flat_topped = np.array([0.0, 0.5, 0.0, np.log(10), 0.3])
    light = np.append(_sged_optimum(z).point, 1 / profile.N_BOUNDS[1])
    return _best(_climb_sgt(start, z) for start in (student, flat_topped, light))


def _best(optima: Iterable[_Optimum]) -> _Optimum:
    # A search that stalled at a cusp counts only if it is clearly ahead of those that ended.
    return min(optima, key=lambda optimum: optimum.cost - 1e-6 * optimum.converged)


def _climb_sgt(start: Floats, z: Floats) -> _Optimum:
    """Alternate between the gradient method and a screen of observations as modes."""
    best = _descend(profile.sgt_cost, start, z, SGT_BOUNDS, hold_mode=start[3] < 0, steps=25)
    for _ in range(MAX_ROUNDS):
        if best.converged and best.point[3] > np.log(1.2):
            return best
        position = int(np.searchsorted(z, best.point[0]))
        around = z[max(position - FINE_MODES // 4, 0) : position + FINE_MODES // 4]
        modes = np.unique(np.concatenate([around, _most_tied(z), best.point[:1]]))
        costs, log_scale, lam = profile.Distances(z, modes).sgt_costs(
            profile.sgt_weights(best.point, z), np.exp(best.point[3]), 1 / best.point[4]
        )
        index = costs.argmin()
        if best.converged and costs[index] > best.cost - 1e-4 / z.size:
            return best
        start = np.array([modes[index], log_scale[index], lam[index], *best.point[3:]])
        best = _descend(profile.sgt_cost, start, z, SGT_BOUNDS, hold_mode=start[3] < 0)
    return best
