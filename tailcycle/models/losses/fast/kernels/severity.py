"""The sizes of each period's losses, given its regime: truncated lognormal, with a free tail, a
GPD tail or neither."""

import math
from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Indices, Vector, part
from tailcycle.compiled.special import LOG_ROOT_2PI, exp, upper_tail
from tailcycle.models.fast.kernels.effects import Linear, predict, pull_back
from tailcycle.models.losses.severity.free_tail_kernel import beyond, knot_at, pace_of, place

# What is kept of each cell in each regime: its log density, and the slopes of that.
_VALUE, _BY_MU, _BY_SIGMA, _BY_WEIGHT, _BY_TAPER = range(5)


class SeverityData(NamedTuple):
    """A cell holds the losses of one period that have the same predictors."""

    time: Indices
    starts: Indices  # of each cell in `logs`
    logs: Vector  # of the losses whose density counts
    tally: Vector  # of those, their mean, and the sum of squares around it
    mean: Vector
    squares: Vector
    bound_starts: Indices
    bound_cells: Indices
    bounds: Vector  # logs whose survival counts: a threshold, a limit, or the start of a GPD tail
    powers: Vector  # how many times; negative for a threshold
    largest: Vector  # of each cell's logs and bounds
    base: Linear
    shift: Linear  # the high regime less the low
    weight: Linear  # what a cell adds to the log of the tail's weight
    spread: Linear  # and to the log of sigma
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
def sigmas(theta: Floats, sigma: int, spread: Linear) -> tuple[Floats, Floats]:
    """The log of each cell's sigma, and 1 over that sigma."""
    logs, common = predict(theta, spread), math.log(theta[sigma])
    inverse = np.empty(logs.size)
    for i in range(logs.size):
        logs[i] += common
        inverse[i] = exp(-logs[i])
    return logs, inverse


@part
def _as_normal(
    data: SeverityData, mu: Floats, log_sigma: Floats, inverse: Floats, cells: Floats
) -> None:
    """Fill `cells` (kind, cell) as if there were no free tail. `inverse` is 1 over each cell's
    sigma, and slopes are in units of that sigma."""
    for i in range(mu.size):
        count, gap = data.tally[i], (data.mean[i] - mu[i]) * inverse[i]
        squares = data.squares[i] * inverse[i] * inverse[i] + count * gap * gap
        cells[_VALUE, i] = -count * (log_sigma[i] + LOG_ROOT_2PI) - squares / 2
        cells[_BY_MU, i], cells[_BY_SIGMA, i] = count * gap, squares - count
    z, own, hazard = np.empty(data.bounds.size), np.empty(data.bounds.size), data.powers.copy()
    for j in range(z.size):
        at = np.uint64(data.bound_cells[j])
        z[j] = (data.bounds[j] - mu[at]) * inverse[at]
    for j in range(z.size):  # apart, so that it vectorises
        own[j], slope = upper_tail(z[j])
        hazard[j] *= slope
    for j in range(z.size):
        at = np.uint64(data.bound_cells[j])
        cells[_VALUE, at] += data.powers[j] * own[j]
        cells[_BY_MU, at] += hazard[j]
        cells[_BY_SIGMA, at] += hazard[j] * z[j]


@part
def _past_knots(
    theta: Floats, data: SeverityData, mu: Floats, inverse: Floats, weight: Floats, cells: Floats
) -> None:
    """Put right the few losses and bounds that lie beyond their cell's knot."""
    starts, common = np.empty(mu.size), math.log(theta[data.tail_weight])
    pace, pace_slope = pace_of(theta[data.tail_taper])
    for i in range(mu.size):
        starts[i] = place((data.log_threshold - mu[i]) * inverse[i], data.deviations)[0]
    # They are gathered for one long loop. The normal law's part in each is taken back here.
    most, count = data.logs.size + data.bounds.size, 0
    owners, powers, work = np.empty(most, np.uint64), np.empty(most), np.empty((6, most))
    zs, knots, weights, exact, by_pace, by_sigma = (
        work[0], work[1], work[2], work[3], work[4], work[5],
    )  # fmt: skip
    for i in range(mu.size):
        if not (data.largest[i] - mu[i]) * inverse[i] > starts[i]:
            continue
        losses = data.starts[i + 1] - data.starts[i]
        for n in range(losses + data.bound_starts[i + 1] - data.bound_starts[i]):
            j = np.uint64(data.starts[i] + n if n < losses else data.bound_starts[i] + n - losses)
            y, power = (data.logs[j], 1.0) if n < losses else (data.bounds[j], data.powers[j])
            z, at = (y - mu[i]) * inverse[i], np.uint64(count)
            if z > starts[i]:
                was, steep = (-z * z / 2 - LOG_ROOT_2PI, z) if n < losses else upper_tail(z)
                cells[_VALUE, i] -= power * was
                cells[_BY_MU, i] -= power * steep
                cells[_BY_SIGMA, i] -= power * steep * z
                owners[at], powers[at], zs[at], knots[at] = i, power, z, starts[i]
                weights[at], exact[at], by_sigma[at] = common + weight[i], n < losses, inverse[i]
                count += 1
    for k in range(count):  # each row gives way to a result
        z, knot = zs[k], knot_at(knots[k], pace, exp(weights[k]) / by_sigma[k])
        exact[k], zs[k], knots[k], weights[k], by_pace[k], own = beyond(
            z, knot, weights[k], exact[k] > 0
        )
        by_sigma[k] = own - zs[k] * z
    for k in range(count):
        cell, power = owners[k], powers[k]
        hidden = (data.log_threshold - mu[cell]) * inverse[cell]
        by_knot = knots[k] * place(hidden, data.deviations)[1]
        cells[_VALUE, cell] += power * exact[k]
        cells[_BY_MU, cell] -= power * (zs[k] + by_knot)
        cells[_BY_SIGMA, cell] += power * (by_sigma[k] - by_knot * hidden)
        cells[_BY_WEIGHT, cell] += power * weights[k]
        cells[_BY_TAPER, cell] += power * by_pace[k] * pace_slope


@part
def add_severity(theta: Floats, data: SeverityData, emission: Floats) -> Floats:
    """Add the log density of the log losses. Returns what is kept, as (state, kind, cell)."""
    states, sigma, excess = emission.shape[1], theta[data.sigma], theta[data.log_excess]
    base, shift = predict(theta, data.base), predict(theta, data.shift)
    period, weight = predict(theta, data.period), predict(theta, data.weight)
    centre = data.log_threshold + excess - sigma * sigma / excess
    slopes, mu = np.zeros((states, 5, base.size)), np.empty(base.size)
    log_sigma, inverse = sigmas(theta, data.sigma, data.spread)
    for i in range(base.size):
        base[i] += centre + period[np.uint64(data.time[i])]
    for s in range(states):
        for i in range(base.size):
            mu[i] = base[i] + (s - (states - 1) / 2) * shift[i]
        _as_normal(data, mu, log_sigma, inverse, slopes[s])
        if data.tail_weight >= 0:
            _past_knots(theta, data, mu, inverse, weight, slopes[s])
        for i in range(base.size):
            slopes[s, _BY_MU, i] *= inverse[i]
        for i in range(base.size):
            emission[np.uint64(data.time[i]), s] += slopes[s, _VALUE, i]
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
    """Add the gradient, given that in the emission (period, state)."""
    states, sigma, excess = weights.shape[1], theta[data.sigma], theta[data.log_excess]
    cells, d_period = np.zeros((4, data.time.size)), np.zeros(weights.shape[0])
    d_centre = d_sigma = d_weight = d_taper = 0.0
    chance = np.empty(data.time.size)
    for s in range(states):
        for i in range(chance.size):
            chance[i] = weights[np.uint64(data.time[i]), s]
        for i in range(chance.size):
            pull = chance[i] * slopes[s, _BY_MU, i]
            cells[0, i] += pull
            cells[1, i] += (s - (states - 1) / 2) * pull
            cells[2, i] += chance[i] * slopes[s, _BY_WEIGHT, i]
            cells[3, i] += chance[i] * slopes[s, _BY_SIGMA, i]
            d_taper += chance[i] * slopes[s, _BY_TAPER, i]
    for i in range(chance.size):
        d_period[np.uint64(data.time[i])] += cells[0, i]
        d_centre, d_weight = d_centre + cells[0, i], d_weight + cells[2, i]
        d_sigma += cells[3, i] / sigma
    pull_back(grad, data.base, cells[0])
    pull_back(grad, data.shift, cells[1])
    pull_back(grad, data.weight, cells[2])
    pull_back(grad, data.spread, cells[3])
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
        weight = 0.0
        for s in range(states):
            weight += weights[data.excess_time[i], s]
        grad[data.tail_scale] += weight * (pull - exact) / scale
        grad[data.tail_shape] += weight * (math.log1p(shape * z) / shape - pull) / shape
