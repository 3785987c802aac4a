"""Pareto-smoothed importance sampling (Vehtari et al., 2024), for many observations at once.

ArviZ takes one observation at a time, which for a long panel needs minutes. The tests hold these
functions equal to its own.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.errors import InputError

_MIN_DRAWS = 25  # the Pareto tail is fitted to a fifth of so few draws, and needs five
_BLOCK = 2**17  # numbers in work at once
_RUN = 12  # factors that share one logarithm
_PRIOR_DRAWS, _PRIOR_K = 10, 0.5


def pareto_k_limit(draws: int) -> float:
    """The greatest Pareto k at which so many draws give reliable weights: ArviZ's `good_k`."""
    return min(1 - 1 / np.log10(draws), 0.7)


def smoothed_weights(log_ratios: Floats) -> tuple[Floats, Floats]:
    """Log weights that sum to 1, for importance ratios (row, draw), and each row's Pareto k."""
    order = np.argsort(log_ratios, axis=1)
    ascending = np.take_along_axis(log_ratios, order, axis=1)
    with np.errstate(all="ignore"):
        logs = ascending - ascending[:, -1:]
        tail, pareto_k = _smoothed_tail(np.exp(logs))
        np.log(tail, out=logs[:, -tail.shape[1] :], where=tail > 0)
        weights = np.empty_like(logs)
        np.put_along_axis(weights, order, special.log_softmax(logs, axis=1), axis=1)
    return weights, pareto_k


def leave_one_out(chunks: Iterable[Floats]) -> tuple[Floats, Floats]:
    """For chunks of log-likelihoods (draw, observation): each observation's log predictive density
    when it is left out, and its Pareto k."""
    blocks = (
        _left_out(chunk[:, first : first + width])
        for chunk in chunks
        for width in [max(1, _BLOCK // len(chunk))]
        for first in range(0, chunk.shape[1], width)
    )
    scores, pareto_k = zip(*blocks, strict=True)
    return np.concatenate(scores), np.concatenate(pareto_k)


def _left_out(log_likelihoods: Floats) -> tuple[Floats, Floats]:
    """A raw ratio is one over the likelihood, so each draw outside the tail adds the same to the
    weighted sum of likelihoods."""
    logs = np.negative(log_likelihoods.T, order="C")
    logs.sort(axis=1)
    largest = logs[:, -1].copy()
    with np.errstate(all="ignore"):
        logs -= largest[:, None]
        ratios = np.exp(logs)
        tail, pareto_k = _smoothed_tail(ratios)
        rest = logs.shape[1] - tail.shape[1]
        gains = np.log(tail) - logs[:, rest:]
        gains[tail == 0] = 0  # a ratio too small to hold, which was left as it is
        top = np.maximum(gains.max(axis=1), 0)
        weighted = top + np.log(rest * np.exp(-top) + np.exp(gains - top[:, None]).sum(axis=1))
        total = ratios[:, :rest].sum(axis=1) + tail.sum(axis=1)
        return weighted - largest - np.log(total), pareto_k


def _smoothed_tail(ratios: Floats) -> tuple[Floats, Floats]:
    """The largest of each row's ascending ratios, which end in 1, replaced by the quantiles of a
    GPD that is fitted to them; and its shape k. A row with no tail to fit, as from a stuck chain,
    keeps its ratios, and its infinite k marks them as unreliable. Equal ratios have a k of 0."""
    if (draws := ratios.shape[1]) < _MIN_DRAWS:
        raise InputError(
            f"scoring a fit needs at least {_MIN_DRAWS} draws over all its chains; got {draws}."
            " Fit it again with more draws"
        )
    size = int(min(3 * math.sqrt(draws), draws / 5))
    raw, cut = ratios[:, -size:], ratios[:, -size - 1, None]
    shape, scale = _fitted_gpd(raw - cut)
    log_survival = np.log1p(-(np.arange(size) + 0.5) / size)
    smooth = cut + scale[:, None] * np.expm1(-shape[:, None] * log_survival) / shape[:, None]
    equal = ratios[:, 0] > 1 - 1e-10  # such as a period with no observation
    fitted = np.isfinite(shape) & ~equal
    pareto_k = np.where(fitted, shape, np.where(equal, 0, np.inf))
    return np.where(fitted[:, None], np.minimum(smooth, 1), raw), pareto_k


def _fitted_gpd(excesses: Floats) -> tuple[Floats, Floats]:
    """The shape and the scale of each row of ascending excesses, by Zhang and Stephens (2009). The
    shape is drawn toward a half. It is NaN where the lowest quarter of a row are all equal."""
    size = excesses.shape[1]
    quartile, points = excesses[:, int(size / 4 - 0.5), None], 30 + int(math.sqrt(size))
    # Candidates for the shape over the scale, which the profile likelihood then averages.
    slopes = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile)
    slopes -= 1 / excesses[:, -1:]
    shapes = _mean_log1p(slopes, excesses)
    weights = special.softmax(size * (np.log(slopes / shapes) - shapes), axis=1)
    slope = np.vecdot(weights, slopes)
    shape = np.log1p(slope[:, None] * excesses).mean(axis=1)
    drawn_in = (size * shape + _PRIOR_DRAWS * _PRIOR_K) / (size + _PRIOR_DRAWS)
    return np.where(quartile[:, 0] > excesses[:, 0], drawn_in, np.nan), shape / slope


def _mean_log1p(slopes: Floats, excesses: Floats) -> Floats:
    """The mean of log(1 + slope * excess), as (row, slope). Logarithms cost most, so runs of
    factors are multiplied first, unless their product could overflow."""
    run = _RUN if np.nanmax(np.abs(slopes), initial=0) < 1e25 else 1
    total = np.zeros(slopes.shape)
    for first in range(0, excesses.shape[1], run):
        factors = excesses.T[first : first + run, :, None] * slopes
        factors += 1
        total += np.log(factors.prod(axis=0))
    return total / excesses.shape[1]
