"""The sizes of each period's losses, given its regime: truncated lognormal, with a GPD tail or
not."""

import math
from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Indices, Vector, part
from tailcycle.models.fast.kernels.effects import Linear, predict, pull_back


class SeverityData(NamedTuple):
    """A cell holds the losses of one period that have the same predictors."""

    time: Indices
    body: Vector  # how many lie below the tail; their mean log, and its sum of squares
    mean: Vector
    squares: Vector
    tail: Vector  # how many lie in the tail
    base: Linear
    shift: Linear  # the high regime less the low
    log_threshold: float
    log_tail_threshold: float
    excesses: Vector  # of the losses in the tail
    excess_time: Indices
    log_excess: int  # positions in the flat vector
    sigma: int
    tail_scale: int
    tail_shape: int


@part
def _upper_tail(z: float) -> tuple[float, float]:
    """log P(Z > z) for a standard normal, and minus its slope."""
    if z > 30:
        hazard = z + 1 / (z + 2 / (z + 3 / z))
        return -z * z / 2 - 0.9189385332046727 - math.log(hazard), hazard
    survival = math.erfc(z / math.sqrt(2)) / 2
    return math.log(survival), math.exp(-z * z / 2 - 0.9189385332046727) / survival


@part
def add_severity(theta: Floats, data: SeverityData, emission: Floats) -> Floats:
    """Add the log density of the log losses. Returns each cell's slopes in mu and sigma."""
    states, sigma, excess = emission.shape[1], theta[data.sigma], theta[data.log_excess]
    base, shift = predict(theta, data.base), predict(theta, data.shift)
    centre, log_sigma = data.log_threshold + excess - sigma * sigma / excess, math.log(sigma)
    slopes = np.empty((data.time.size, states, 2))
    for i in range(data.time.size):
        body, tail = data.body[i], data.tail[i]
        for s in range(states):
            mu = centre + base[i] + (s - (states - 1) / 2) * shift[i]
            gap, low = (data.mean[i] - mu) / sigma, (data.log_threshold - mu) / sigma
            squares = data.squares[i] / (sigma * sigma) + body * gap * gap
            kept, hazard = _upper_tail(low)
            value = -body * (log_sigma + 0.9189385332046727) - squares / 2 - (body + tail) * kept
            d_mu = body * gap - (body + tail) * hazard
            d_sigma = squares - body - (body + tail) * hazard * low
            if tail:
                high = (data.log_tail_threshold - mu) / sigma
                beyond, hazard = _upper_tail(high)
                value, d_mu = value + tail * beyond, d_mu + tail * hazard
                d_sigma += tail * hazard * high
            emission[data.time[i], s] += value
            slopes[i, s, 0], slopes[i, s, 1] = d_mu / sigma, d_sigma / sigma
    for i in range(data.excesses.size):
        scale, shape = theta[data.tail_scale], theta[data.tail_shape]
        value = -math.log(scale) - (1 + 1 / shape) * math.log1p(shape * data.excesses[i] / scale)
        for s in range(states):
            emission[data.excess_time[i], s] += value
    return slopes


@part
def pull_severity(
    theta: Floats, grad: Floats, data: SeverityData, slopes: Floats, weights: Floats
) -> None:
    """Add the gradient, given the smoothed probabilities (period, state)."""
    states, sigma, excess = weights.shape[1], theta[data.sigma], theta[data.log_excess]
    d_base, d_shift = np.zeros(data.time.size), np.zeros(data.time.size)
    d_centre = d_sigma = 0.0
    for i in range(data.time.size):
        for s in range(states):
            pull = weights[data.time[i], s] * slopes[i, s, 0]
            d_base[i] += pull
            d_shift[i] += (s - (states - 1) / 2) * pull
            d_centre += pull
            d_sigma += weights[data.time[i], s] * slopes[i, s, 1]
    pull_back(grad, data.base, d_base)
    pull_back(grad, data.shift, d_shift)
    grad[data.log_excess] += d_centre * (1 + (sigma / excess) ** 2)
    grad[data.sigma] += d_sigma - 2 * d_centre * sigma / excess
    for i in range(data.excesses.size):
        scale, shape = theta[data.tail_scale], theta[data.tail_shape]
        z = data.excesses[i] / scale
        ratio = (1 + shape) * z / (1 + shape * z)
        grad[data.tail_scale] += (ratio - 1) / scale
        grad[data.tail_shape] += (math.log1p(shape * z) / shape - ratio) / shape
