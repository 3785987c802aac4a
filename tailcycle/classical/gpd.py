"""Point estimates of the generalised Pareto law, from excesses over a threshold.

Allen and Bali use maximum likelihood; Serguieva et al. use probability-weighted moments. With
fewer than three excesses, or all of them equal, every estimate is NaN.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from tailcycle.arrays import Floats, varies
from tailcycle.distributions.formulas import gpd
from tailcycle.errors import InputError

FEWEST_EXCESSES = 3
# Resamples are drawn in blocks of about this many values, to bound memory.
BLOCK = 1_000_000


@dataclass(frozen=True)
class GPDEstimate:
    """A scale and a shape (positive is heavy). Standard errors are NaN where there are none."""

    scale: float = np.nan
    shape: float = np.nan
    loglik: float = np.nan
    scale_se: float = np.nan
    shape_se: float = np.nan
    converged: bool = False
    n_parameters: int = 2

    @property
    def on_bound(self) -> bool:
        """Whether the likelihood rose all the way to the least shape allowed, -1."""
        return self.shape == -1


def maximum_likelihood(excesses: ArrayLike) -> GPDEstimate:
    """Maximise the likelihood over shapes from -1, below which it is unbounded.

    Given the ratio shape / scale, the best shape is mean(log(1 + ratio * excess)), so the search
    has one dimension (Grimshaw). Standard errors come from the observed information, and are NaN
    for a shape of -0.5 or less, where they do not hold.
    """
    values = _sorted(excesses)
    if _too_few(values):
        return GPDEstimate()
    relative = values / values[-1]
    # Small samples can have several local maxima, so a grid picks the one to refine.
    grid = np.sinh(np.linspace(-4, 4.4, 120))
    best = int(np.argmin(_profile(grid, relative)[0]))
    found = optimize.minimize_scalar(
        lambda point: _profile(point, relative)[0],
        bounds=(grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)]),
        method="bounded",
        options={"xatol": 1e-10},
    )
    cost, scale, shape = map(float, _profile(found.x, relative))
    if cost >= 0:  # the uniform law up to the largest excess, whose cost is 0, does better
        cost, scale, shape = 0.0, 1.0, -1.0
    scale *= float(values[-1])
    scale_se, shape_se = _standard_errors(values / scale, shape)
    loglik = float(-values.size * (cost + np.log(values[-1])))
    converged = bool(found.success) and best < grid.size - 1
    return GPDEstimate(scale, shape, loglik, scale * scale_se, shape_se, converged)


def weighted_moments(excesses: ArrayLike, unbiased: bool = False) -> GPDEstimate:
    """Estimate by probability-weighted moments (Hosking and Wallis).

    With a0 the mean and a1 the mean of w_i y_i over m ascending excesses, the shape is
    2 - a0 / (a0 - 2 a1) and the scale 2 a0 a1 / (a0 - 2 a1). The weights are 1 - (i - 0.35) / m,
    or (m - i) / (m - 1) if `unbiased`. `loglik` is -inf if the fitted law ends below an excess.
    """
    values = _sorted(excesses)
    if _too_few(values):
        return GPDEstimate()
    scale, shape = map(float, _moments(values, unbiased))
    if not scale > 0:
        return GPDEstimate()
    loglik = float(gpd.logpdf(values, 0.0, scale, shape).sum())
    return GPDEstimate(scale, shape, loglik, converged=True)


def bootstrap_moments(
    excesses: ArrayLike, rng: np.random.Generator, resamples: int
) -> tuple[Floats, Floats]:
    """Return the scale and the shape of `weighted_moments` on each resample of the excesses."""
    values = _sorted(excesses)
    estimates = np.full((2, resamples), np.nan)
    if not _too_few(values):
        step = max(BLOCK // values.size, 1)
        for start in range(0, resamples, step):
            drawn = rng.choice(values, (min(step, resamples - start), values.size))
            estimates[:, start : start + step] = _moments(np.sort(drawn), unbiased=False)
    return estimates[0], estimates[1]


def _sorted(excesses: ArrayLike) -> Floats:
    values = np.sort(np.asarray(excesses, dtype=float), axis=None)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("excesses over a threshold must be finite and not negative")
    return values


def _too_few(values: Floats) -> bool:
    return values.size < FEWEST_EXCESSES or not varies(values[[0, -1]])


def _moments(ascending: Floats, unbiased: bool) -> tuple[Floats, Floats]:
    count = ascending.shape[-1]
    rank = np.arange(1, count + 1)
    weights = (count - rank) / (count - 1) if unbiased else 1 - (rank - 0.35) / count
    mean, weighted = ascending.mean(axis=-1), ascending @ weights / count
    with np.errstate(invalid="ignore"):
        ratio = mean / (mean - 2 * weighted)
    return 2 * weighted * ratio, 2 - ratio


def _profile(point: Floats, relative: Floats) -> tuple[Floats, Floats, Floats]:
    """Return minus the mean log-likelihood, scale and shape at log(1 + shape / scale) = `point`.

    The excesses are `relative` to the largest, so every real point keeps them in the support.
    """
    ratio = np.expm1(np.where(point == 0, 1e-100, point))
    shape = np.maximum(np.log1p(ratio[..., None] * relative).mean(axis=-1), -1)
    scale = shape / ratio
    return np.log(scale) + 1 + shape, scale, shape


def _standard_errors(z: Floats, shape: float) -> tuple[float, float]:
    """Return the errors of the scale, relative to itself, and of the shape."""
    if shape <= -0.5:
        return np.nan, np.nan
    damped = z / (1 + shape * z)
    if abs(shape) * z.max() < 1e-4:  # the general form cancels to nothing at shape 0
        curvature = 2 * z**3 / 3 - 1.5 * shape * z**4
    else:
        curvature = 2 * (np.log1p(shape * z) / shape - damped) / shape**2 - damped**2 / shape
    in_scale = np.sum((1 + shape) * damped * (2 - shape * damped) - 1)
    in_shape = np.sum(curvature - damped**2)
    mixed = np.sum((1 + shape) * damped**2 - damped)
    determinant = in_scale * in_shape - mixed**2
    if min(determinant, in_scale) <= 0:
        return np.nan, np.nan
    return float(np.sqrt(in_shape / determinant)), float(np.sqrt(in_scale / determinant))
