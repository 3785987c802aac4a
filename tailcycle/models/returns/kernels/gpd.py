"""The monthly likelihood of a generalised Pareto tail."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Indices, Kernel, Vector, part, unpack
from tailcycle.compiled.special import softplus

_NONE = np.zeros(0, np.int64)


class TailData(NamedTuple):
    excesses: Vector  # by cell, and ascending within one
    starts: Indices
    above: Vector  # (cell): the exponents of p and 1 - p, the exceedance probability
    below: Vector
    offset: Vector  # (cell): logit p is offset + slope * the third link value
    slope: Vector
    censored: Indices = _NONE  # the excesses that are at a limit, and their cells
    censored_cell: Indices = _NONE


@part
def excess_density(excesses: Floats, xi: float, log_scale: float) -> tuple[float, float, float]:
    """The log-likelihood of ascending excesses, and its gradient in the shape and the log scale."""
    count, inverse = excesses.size, math.exp(-log_scale)
    slope = xi * inverse
    reach = slope * excesses[count - 1]
    if not reach > -1:
        return -math.inf, 0.0, 0.0
    ratios = 0.0
    for i in range(count):
        ratios += excesses[i] / (1 + slope * excesses[i])
    ratios *= inverse

    # `logs` is the sum of log(1 + xi z) / xi, and `bend` is minus its slope in xi.
    logs = bend = 0.0
    if abs(reach) < 1e-3:
        for i in range(count):
            z, u = excesses[i] * inverse, excesses[i] * slope
            logs += z * (1 - u * (1 / 2 - u * (1 / 3 - u * (1 / 4 - u / 5))))
            bend += z * z * (1 / 2 - u * (2 / 3 - u * (3 / 4 - u * 4 / 5)))
    else:
        # One logarithm serves a run of terms, short enough that their product stays in range.
        run = 64 if -0.9999 < reach < 1e4 else 8
        for first in range(0, count, run):
            terms, product = excesses[first : first + run], 1.0
            for i in range(terms.size):
                product *= 1 + slope * terms[i]
            logs += math.log(product) / xi
        bend = (logs - ratios) / xi
    return -count * log_scale - (1 + xi) * logs, bend - ratios, (1 + xi) * ratios - count


@Kernel
def tail_likelihood(size: int, point: Any, gradient: Any, address: Any) -> float:
    """Over the rows shape, log scale, and either the threshold or the logit of the rate."""
    data = unpack(address, TailData)
    cells = data.above.size
    links, grad = carray(point, (3, cells)), carray(gradient, (3, cells))
    total = 0.0
    for i in range(cells):
        if data.starts[i + 1] > data.starts[i]:
            excesses = data.excesses[data.starts[i] : data.starts[i + 1]]
            value, grad[0, i], grad[1, i] = excess_density(excesses, links[0, i], links[1, i])
            total += value
        trials = data.above[i] + data.below[i]
        if trials:
            logit = data.offset[i] + data.slope[i] * links[2, i]
            normaliser, p = softplus(logit)
            total += data.above[i] * logit - trials * normaliser
            grad[2, i] = (data.above[i] - trials * p) * data.slope[i]
    # The survival function is the density times the local scale.
    for j in range(data.censored.size):
        i, excess = data.censored_cell[j], data.excesses[data.censored[j]]
        scale = math.exp(links[1, i])
        local = scale + links[0, i] * excess
        if not local > 0:
            return -math.inf
        total += math.log(local)
        grad[0, i] += excess / local
        grad[1, i] += scale / local
    return total


class EndData(NamedTuple):
    largest: Vector  # each cell's largest excess


@Kernel
def least_log_scale(size: int, point: Any, out: Any, address: Any) -> float:
    """Under a negative shape the tail ends, and must do so beyond the largest excess. Fills the
    floor that this sets, and its slope in the shape."""
    shape, floor, data = carray(point, size), carray(out, (2, size)), unpack(address, EndData)
    for i in range(size):
        if shape[i] * data.largest[i] < 0:
            floor[0, i], floor[1, i] = math.log(-shape[i] * data.largest[i]), 1 / shape[i]
    return 0.0
