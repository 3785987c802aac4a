"""The sizes of each period's losses, given its regime: truncated lognormal, with a free tail, a
GPD tail or neither."""

import math
from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Indices, Vector, part
from tailcycle.models.fast.kernels.effects import Linear, predict, pull_back
from tailcycle.models.fast.kernels.free_tail import (
    LOG_ROOT_2PI,
    Knot,
    beyond,
    knot_at,
    pace_of,
    place,
    upper_tail,
)


class SeverityData(NamedTuple):
    """A cell holds the losses of one period that have the same predictors."""

    time: Indices
    starts: Indices  # of each cell in `logs`
    logs: Vector  # of the losses whose density counts, descending within a cell
    mean: Vector  # of those, and its sum of squares
    squares: Vector
    bound_starts: Indices
    bounds: Vector  # logs whose survival counts: a threshold, a limit, or the start of a GPD tail
    powers: Vector  # how many times; negative for a threshold
    largest: Vector  # of each cell's logs and bounds
    base: Linear
    shift: Linear  # the high regime less the low
    weight: Linear  # what a cell adds to the log of the tail's weight
    period: Linear  # what a period adds to `base`
    log_threshold: float
    deviations: float  # of the knot, without truncation
    excesses: Vector  # of the losses in a GPD tail
    exact: Vector  # 0 for one that is censored, and else 1
    excess_time: Indices
    log_excess: int  # positions in the flat vector, or -1
    sigma: int
    tail_weight: int
    tail_taper: int
    tail_scale: int
    tail_shape: int


@part
def add_severity(theta: Floats, data: SeverityData, emission: Floats) -> Floats:
    """Add the log density of the log losses. Returns each cell's slopes in mu, sigma, the tail's
    log weight and its taper."""
    states, sigma, excess = emission.shape[1], theta[data.sigma], theta[data.log_excess]
    base, shift = predict(theta, data.base), predict(theta, data.shift)
    period, weight = predict(theta, data.period), predict(theta, data.weight)
    centre, log_sigma = data.log_threshold + excess - sigma * sigma / excess, math.log(sigma)
    free, inverse = data.tail_weight >= 0, 1 / sigma
    common = math.log(theta[data.tail_weight]) if free else 0.0
    pace, pace_slope = pace_of(theta[data.tail_taper]) if free else (0.0, 0.0)
    slopes = np.empty((data.time.size, states, 4))
    for i in range(data.time.size):
        count = data.starts[i + 1] - data.starts[i]
        for s in range(states):
            mu = centre + base[i] + period[data.time[i]] + (s - (states - 1) / 2) * shift[i]
            gap = (data.mean[i] - mu) * inverse
            squares = data.squares[i] * inverse * inverse + count * gap * gap
            value = -count * (log_sigma + LOG_ROOT_2PI) - squares / 2
            d_mu, d_sigma, d_knot, d_weight, d_taper = count * gap, squares - count, 0.0, 0.0, 0.0
            hidden = (data.log_threshold - mu) * inverse
            start, start_slope = place(hidden, data.deviations) if free else (math.inf, 0.0)
            # Most cells have nothing beyond their knot, and need no more of it.
            reached = (data.largest[i] - mu) * inverse > start
            knot = Knot(math.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            if reached:
                knot = knot_at(start, pace, sigma * math.exp(common + weight[i]))
            # All were summed as normal, and the few beyond the knot are now put right.
            for j in range(data.starts[i], data.starts[i + 1]):
                z = (data.logs[j] - mu) * inverse
                if not z > knot.z:
                    break
                own, by_z, by_knot, by_weight, by_taper, by_sigma = beyond(
                    z, knot, common + weight[i], True
                )
                value += own + z * z / 2 + LOG_ROOT_2PI
                d_mu, d_sigma = d_mu - (by_z + z), d_sigma - (by_z + z) * z + by_sigma
                d_knot, d_weight, d_taper = (
                    d_knot + by_knot,
                    d_weight + by_weight,
                    d_taper + by_taper,
                )
            for j in range(data.bound_starts[i], data.bound_starts[i + 1]):
                z, power = (data.bounds[j] - mu) * inverse, data.powers[j]
                if z > knot.z:
                    own, by_z, by_knot, by_weight, by_taper, by_sigma = beyond(
                        z, knot, common + weight[i], False
                    )
                    d_knot, d_weight = d_knot + power * by_knot, d_weight + power * by_weight
                    d_taper, d_sigma = d_taper + power * by_taper, d_sigma + power * by_sigma
                else:
                    own, hazard = upper_tail(z)
                    by_z = -hazard
                value += power * own
                d_mu, d_sigma = d_mu - power * by_z, d_sigma - power * by_z * z
            emission[data.time[i], s] += value
            d_knot *= start_slope
            slopes[i, s, 0], slopes[i, s, 1] = (
                (d_mu - d_knot) * inverse,
                (d_sigma - d_knot * hidden) * inverse,
            )
            slopes[i, s, 2], slopes[i, s, 3] = d_weight, d_taper * pace_slope
    for i in range(data.excesses.size):
        scale, shape, exact = theta[data.tail_scale], theta[data.tail_shape], data.exact[i]
        stretch = math.log1p(shape * data.excesses[i] / scale)
        for s in range(states):
            emission[data.excess_time[i], s] -= (
                exact * math.log(scale) + (exact + 1 / shape) * stretch
            )
    return slopes


@part
def pull_severity(
    theta: Floats, grad: Floats, data: SeverityData, slopes: Floats, weights: Floats
) -> None:
    """Add the gradient, given the smoothed probabilities (period, state)."""
    states, sigma, excess = weights.shape[1], theta[data.sigma], theta[data.log_excess]
    cells, d_period = np.zeros((3, data.time.size)), np.zeros(weights.shape[0])
    d_centre = d_sigma = d_weight = d_taper = 0.0
    for i in range(data.time.size):
        for s in range(states):
            chance = weights[data.time[i], s]
            pull = chance * slopes[i, s, 0]
            cells[0, i] += pull
            cells[1, i] += (s - (states - 1) / 2) * pull
            cells[2, i] += chance * slopes[i, s, 2]
            d_sigma += chance * slopes[i, s, 1]
            d_taper += chance * slopes[i, s, 3]
        d_period[data.time[i]] += cells[0, i]
        d_centre, d_weight = d_centre + cells[0, i], d_weight + cells[2, i]
    pull_back(grad, data.base, cells[0])
    pull_back(grad, data.shift, cells[1])
    pull_back(grad, data.weight, cells[2])
    pull_back(grad, data.period, d_period)
    ratio = sigma / excess
    grad[data.log_excess] += d_centre * (1 + ratio * ratio)
    grad[data.sigma] += d_sigma - 2 * d_centre * ratio
    if data.tail_weight >= 0:
        grad[data.tail_weight] += d_weight / theta[data.tail_weight]
        grad[data.tail_taper] += d_taper
    for i in range(data.excesses.size):
        scale, shape, exact = theta[data.tail_scale], theta[data.tail_shape], data.exact[i]
        z = data.excesses[i] / scale
        pull = (1 + exact * shape) * z / (1 + shape * z)
        grad[data.tail_scale] += (pull - exact) / scale
        grad[data.tail_shape] += (math.log1p(shape * z) / shape - pull) / shape
