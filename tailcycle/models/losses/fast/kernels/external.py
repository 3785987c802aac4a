"""The likelihood of a ledger together with other firms' public losses."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Bound, Indices, Kernel, Vector, call, part, unpack
from tailcycle.compiled.special import exp, log, softplus, upper_tail
from tailcycle.models.fast.kernels.effects import Linear, predict, pull_back
from tailcycle.models.losses.fast.kernels.severity import sigmas
from tailcycle.models.losses.severity.free_tail_kernel import Knot, beyond, knot_at, pace_of, place

# What is kept of each cell at each edge: its survival, and the slopes of the log of that.
_VALUE, _BY_Z, _BY_KNOT, _BY_WEIGHT, _BY_PACE, _BY_SIGMA = range(6)
STEEPEST = 2.5  # the most that the slope of the logit can be, in elasticities
_TINY = 1e-300
_UNSEEN = 1e-260  # a survival that is held at its floor, and so has no slopes


class ExternalData(NamedTuple):
    """An entry is a band in which a cell has some losses."""

    ledger: Bound
    edges: Vector  # the log at which each band starts, up to the start of any GPD tail
    excesses: Vector  # how far the band starts beyond that
    middles: Vector  # from the median
    cell: Indices  # of each entry
    band: Indices
    tally: Vector
    by_cell: Vector  # the number of losses
    by_band: Vector
    base: Linear
    shift: Linear  # the high regime less the low
    weight: Linear  # what a cell adds to the log of the tail's weight
    spread: Linear  # and to the log of sigma
    lean: float  # the mean sign of the shift, unless `switch` gives it
    log_threshold: float
    deviations: float  # of the knot, without truncation
    log_excess: int  # positions in the flat vector, or -1
    sigma: int
    tail_weight: int
    tail_taper: int
    tail_scale: int
    tail_shape: int
    level: int
    elasticity: int
    bump: int
    switch: int


@part
def _normal_edge(y: float, mu: Floats, inverse: Floats, out: Floats) -> None:
    """Fill `out` (kind, cell) for one edge, as if there were no free tail."""
    value, by_z, by_sigma = out[_VALUE], out[_BY_Z], out[_BY_SIGMA]
    for i in range(mu.size):
        z = (y - mu[i]) * inverse[i]
        log_survival, hazard = upper_tail(z)
        value[i], by_z[i], by_sigma[i] = exp(max(log_survival, -600.0)), -hazard, hazard * z


@part
def _tail_edge(z: Floats, knots: Floats, weights: Floats, out: Floats) -> None:
    """Put right the cells for which the edge, at `z`, lies beyond the knot."""
    # The results go to one flat array of its own, which lets the long loop vectorise.
    n, flat = z.size, knots.ravel()
    found = np.empty(6 * n)
    for i in range(n):
        k = Knot(
            flat[i], flat[n + i], flat[2 * n + i], flat[3 * n + i], flat[4 * n + i],
            flat[5 * n + i], flat[6 * n + i],
        )  # fmt: skip
        value, by_z, by_knot, by_weight, by_pace, own = beyond(max(z[i], k.z), k, weights[i], False)
        found[6 * i + _VALUE], found[6 * i + _BY_Z] = exp(max(value, -600.0)), by_z
        found[6 * i + _BY_KNOT], found[6 * i + _BY_WEIGHT] = by_knot, by_weight
        found[6 * i + _BY_PACE], found[6 * i + _BY_SIGMA] = by_pace, own - by_z * z[i]
    for i in range(n):
        if z[i] > flat[i]:
            for kind in range(6):
                seen = kind == _VALUE or found[6 * i + _VALUE] > _UNSEEN
                out[kind, i] = found[6 * i + kind] if seen else 0.0


@part
def _survivals(theta: Floats, data: ExternalData, mu: Floats, inverse: Floats) -> Floats:
    """What is kept, as (edge, kind, cell)."""
    kept, z = np.zeros((data.edges.size, 6, mu.size)), np.empty(mu.size)
    weights, knots = predict(theta, data.weight), np.full((7, mu.size), np.inf)
    if data.tail_weight >= 0:
        common, pace = math.log(theta[data.tail_weight]), pace_of(theta[data.tail_taper])[0]
        for i in range(mu.size):
            weights[i] += common
            start = place((data.log_threshold - mu[i]) * inverse[i], data.deviations)[0]
            (
                knots[0, i], knots[1, i], knots[2, i], knots[3, i], knots[4, i], knots[5, i],
                knots[6, i],
            ) = knot_at(start, pace, exp(weights[i]) / inverse[i])  # fmt: skip
    for k, y in enumerate(data.edges):
        far = 0
        for i in range(mu.size):
            z[i] = (y - mu[i]) * inverse[i]
            far += z[i] > knots[0, i]
        if far < mu.size:
            _normal_edge(y, mu, inverse, kept[k])
        if far:
            _tail_edge(z, knots, weights, kept[k])
        if data.excesses[k] > 0:
            scale, shape = theta[data.tail_scale], theta[data.tail_shape]
            share = exp(-math.log1p(shape * data.excesses[k] / scale) / shape)
            for i in range(mu.size):
                kept[k, _VALUE, i] *= share
    return kept


@part
def _add_bands(theta: Floats, grad: Floats, data: ExternalData, kept: Floats) -> tuple[Any, Any]:
    """The log-likelihood, and its slopes (edge, cell) in the survivals. The gradient in the chance
    of being public is added here."""
    bands, cells = kept.shape[0], kept.shape[2]
    chances, pulls, public = np.zeros(bands + 1), np.empty((bands, cells)), np.full(cells, _TINY)
    level, elasticity, value = theta[data.level], theta[data.elasticity], 0.0
    odds = math.exp(level)
    damper = 1 + odds / STEEPEST
    gain, gain_by_level = (1 + odds) / damper, odds * (1 - 1 / STEEPEST) / damper**2
    slope = elasticity * gain
    for k in range(bands):
        log_chance = -softplus(-level - slope * data.middles[k] - theta[data.bump + k])[0]
        chances[k + 1], value = math.exp(log_chance), value + data.by_band[k] * log_chance
        for i in range(cells):
            public[i] += (chances[k + 1] - chances[k]) * kept[k, _VALUE, i]
    for i in range(cells):
        value -= data.by_cell[i] * log(max(public[i], _TINY))
        public[i] = data.by_cell[i] / public[i]
    above = 0.0
    for k in range(bands - 1, -1, -1):
        here, rise = 0.0, chances[k + 1] - chances[k]
        for i in range(cells):
            here += public[i] * kept[k, _VALUE, i]
            pulls[k, i] = -public[i] * rise
        pull = (data.by_band[k] - chances[k + 1] * (here - above)) * (1 - chances[k + 1])
        grad[data.bump + k] += pull
        grad[data.elasticity] += pull * data.middles[k] * gain
        grad[data.level] += pull * (1 + data.middles[k] * elasticity * gain_by_level)
        above = here
    for j in range(data.cell.size):
        i, k = data.cell[j], data.band[j]
        within = kept[k, _VALUE, i] - (kept[k + 1, _VALUE, i] if k + 1 < bands else 0.0)
        value += data.tally[j] * log(max(within, _TINY))
        if within > _TINY:
            pulls[k, i] += data.tally[j] / within
            if k + 1 < bands:
                pulls[k + 1, i] -= data.tally[j] / within
    return value, pulls


@part
def _summed_over_edges(
    theta: Floats, grad: Floats, data: ExternalData, kept: Floats, pulls: Floats
) -> Floats:
    """The slopes (kind, cell) of the log-likelihood. That in any GPD tail is added here."""
    total = np.zeros((6, pulls.shape[1]))
    for k in range(pulls.shape[0]):
        pull, whole = pulls[k], 0.0
        for i in range(pull.size):
            pull[i] *= kept[k, _VALUE, i]
            whole += pull[i]
        for kind in range(1, 6):
            into, slopes = total[kind], kept[k, kind]
            for i in range(pull.size):
                into[i] += pull[i] * slopes[i]
        if data.excesses[k] > 0:
            scale, shape = theta[data.tail_scale], theta[data.tail_shape]
            z = data.excesses[k] / scale
            steep = z / (1 + shape * z)
            grad[data.tail_scale] += whole * steep / scale
            grad[data.tail_shape] += whole * (math.log1p(shape * z) / shape - steep) / shape
    return total


@Kernel
def with_external(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, ExternalData)
    ledger, lean, up, down = call(data.ledger, theta, grad), data.lean, 0.0, 0.0
    if data.switch >= 0:
        up, down = softplus(theta[data.switch])[1], softplus(theta[data.switch + 1])[1]
        lean = up / (up + down) - 0.5
    sigma, excess = theta[data.sigma], theta[data.log_excess]
    mu, shift = predict(theta, data.base), predict(theta, data.shift)
    inverse = sigmas(theta, data.sigma, data.spread)[1]
    for i in range(mu.size):
        mu[i] += data.log_threshold + excess - sigma * sigma / excess + lean * shift[i]
    kept = _survivals(theta, data, mu, inverse)
    value, pulls = _add_bands(theta, grad, data, kept)
    total = _summed_over_edges(theta, grad, data, kept, pulls)

    d_mu, d_shift, d_spread = total[_BY_Z], total[_VALUE], total[_BY_SIGMA]
    d_centre = d_lean = d_sigma = d_weight = d_pace = 0.0
    for i in range(mu.size):
        hidden = (data.log_threshold - mu[i]) * inverse[i]
        by_hidden = total[_BY_KNOT, i] * place(hidden, data.deviations)[1]
        d_mu[i], d_spread[i] = -(d_mu[i] + by_hidden) * inverse[i], d_spread[i] - by_hidden * hidden
        d_shift[i], d_lean = lean * d_mu[i], d_lean + shift[i] * d_mu[i]
        d_centre, d_sigma = d_centre + d_mu[i], d_sigma + d_spread[i]
        d_weight, d_pace = d_weight + total[_BY_WEIGHT, i], d_pace + total[_BY_PACE, i]
    pull_back(grad, data.base, d_mu)
    pull_back(grad, data.shift, d_shift)
    pull_back(grad, data.weight, total[_BY_WEIGHT])
    pull_back(grad, data.spread, d_spread)
    ratio = sigma / excess
    grad[data.log_excess] += d_centre * (1 + ratio * ratio)
    grad[data.sigma] += d_sigma / sigma - 2 * d_centre * ratio
    if data.tail_weight >= 0:
        grad[data.tail_weight] += d_weight / theta[data.tail_weight]
        grad[data.tail_taper] += d_pace * pace_of(theta[data.tail_taper])[1]
    if data.switch >= 0:
        grad[data.switch] += d_lean * (0.25 - lean * lean) * (1 - up)
        grad[data.switch + 1] -= d_lean * (0.25 - lean * lean) * (1 - down)
    return ledger + value
