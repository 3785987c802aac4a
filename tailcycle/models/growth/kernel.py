"""The compiled likelihood of `GrowthModel`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.compiled.kernel import Indices, Kernel, Matrix, Vector, unpack
from tailcycle.compiled.special import exp, log, log_gamma

# The order of `slots`.
SAMPLED = (
    "mode", "scale", "skew", "tail_excess", "mode_slopes", "spread_slopes", "skew_slopes",
)  # fmt: skip


class GrowthData(NamedTuple):
    outcomes: Vector
    terms: Matrix  # (term, period and node)
    node_weights: Vector
    weight: float  # of each period
    slots: Indices


@Kernel
def growth_likelihood(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, GrowthData)
    at, nodes, rows = data.slots, data.node_weights.size, data.terms.shape[1]
    scale, skew, freedom = theta[at[1]], theta[at[2]], 2 + theta[at[3]]
    work = np.zeros((9, rows))
    mode, down, up, density, share = work[0], work[1], work[2], work[3], work[4]
    d_mode, d_below, d_above, d_freedom = work[5], work[6], work[7], work[8]
    for k in range(data.terms.shape[0]):
        slope, spread, lean = theta[at[4] + k], theta[at[5] + k], theta[at[6] + k]
        for i in range(rows):
            mode[i] += slope * data.terms[k, i]
            down[i] += (spread - lean) * data.terms[k, i]
            up[i] += (spread + lean) * data.terms[k, i]
    usual_below, usual_above, usual_mode = scale * exp(-skew), scale * exp(skew), theta[at[0]]
    for i in range(rows):
        root_down, root_up = math.sqrt(1 + down[i] ** 2), math.sqrt(1 + up[i] ** 2)
        below, above = usual_below * (down[i] + root_down), usual_above * (up[i] + root_up)
        gap = data.outcomes[i] - usual_mode - mode[i]
        own = below if gap < 0 else above
        square = gap * gap / (own * own * freedom)
        fall, pull = log(1 + square), (freedom + 1) * square / (1 + square)
        density[i] = exp(max(-(freedom + 1) / 2 * fall, -600.0)) / (below + above)
        d_mode[i] = (freedom + 1) * gap / (own * own * freedom * (1 + square))
        # These two are slopes in the logs of the scales.
        d_below[i] = (pull if gap < 0 else 0.0) - below / (below + above)
        d_above[i] = (0.0 if gap < 0 else pull) - above / (below + above)
        d_freedom[i] = (pull / freedom - fall) / 2
        down[i], up[i] = d_below[i] / root_down, d_above[i] / root_up
    value = 0.0
    for first in range(0, rows, nodes):
        total = 0.0
        for j in range(nodes):
            total += data.node_weights[j] * density[first + j]
        for j in range(nodes):
            share[first + j] = data.weight * data.node_weights[j] * density[first + j] / total
        value += data.weight * log(total)
    for i in range(rows):
        grad[at[0]] += share[i] * d_mode[i]
        grad[at[1]] += share[i] * (d_below[i] + d_above[i]) / scale
        grad[at[2]] += share[i] * (d_above[i] - d_below[i])
        grad[at[3]] += share[i] * d_freedom[i]
    for k in range(data.terms.shape[0]):
        slope = spread = lean = 0.0
        for i in range(rows):
            term = share[i] * data.terms[k, i]
            slope += term * d_mode[i]
            spread += term * (up[i] + down[i])
            lean += term * (up[i] - down[i])
        grad[at[4] + k], grad[at[5] + k], grad[at[6] + k] = slope, spread, lean
    count = data.weight * rows / nodes
    upper, d_upper = log_gamma((freedom + 1) / 2)
    lower, d_lower = log_gamma(freedom / 2)
    grad[at[3]] += count * (d_upper - d_lower - 1 / freedom) / 2
    return value + count * (upper - lower - log(freedom) / 2)
