"""The likelihood of a regime-switching series."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.compiled.kernel import Kernel, Vector, part, unpack
from tailcycle.compiled.special import log_gamma, softplus
from tailcycle.models.fast.kernels.markov import ChainData, sum_out

NORMAL, ST4, TWO_PIECE, EGB2 = range(4)
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class RegimeData(NamedTuple):
    values: Vector  # NaN where there is no observation
    noise: Vector  # a period's noise variance, as a multiple of within_sd squared
    chain: ChainData
    states: int
    family: int  # of the highest state; the others are normal
    squares: float  # within periods, with their degrees of freedom
    freedom: float
    level: int  # positions in the flat vector, or -1
    gap: int
    scale: int
    first_shape: int
    second_shape: int
    within_sd: int


@part
def _half_t(nu: float) -> tuple[float, float]:
    """sqrt(nu) B(1/2, nu/2), and its slope."""
    low, low_slope = log_gamma(nu / 2)
    high, high_slope = log_gamma((nu + 1) / 2)
    area = math.sqrt(math.pi * nu) * math.exp(low - high)
    return area, area * (1 / nu + low_slope - high_slope) / 2


@part
def _constant(family: int, a: float, b: float) -> tuple[float, float, float]:
    """The part of a standard law's log density that is free of z, and its slopes in the shapes."""
    if family == ST4:
        (left, d_left), (right, d_right) = _half_t(a), _half_t(b)
        return math.log(2 / (left + right)), -d_left / (left + right), -d_right / (left + right)
    if family == TWO_PIECE:
        return math.log(2 * a / (1 + a * a)) - _LOG_ROOT_TWO_PI, 1 / a - 2 * a / (1 + a * a), 0.0
    if family == EGB2:
        (g_a, d_a), (g_b, d_b), (g, d) = log_gamma(a), log_gamma(b), log_gamma(a + b)
        value = math.log(1 / a + 1 / b) / 2 + g - g_a - g_b
        return value, d - d_a - b / (2 * a * (a + b)), d - d_b - a / (2 * b * (a + b))
    return -_LOG_ROOT_TWO_PI, 0.0, 0.0


@part
def _kernel(family: int, z: float, a: float, b: float) -> tuple[float, float, float, float]:
    """The rest of it, and its slopes in z and the shapes. Each law has its mode at 0."""
    if family == ST4:
        nu = a if z < 0 else b
        fall, pull = math.log1p(z * z / nu), (nu + 1) * z / (nu + z * z)
        d_nu = (pull * z / nu - fall) / 2
        return -(nu + 1) / 2 * fall, -pull, d_nu * (z < 0), d_nu * (z >= 0)
    if family == TWO_PIECE:
        squeeze = a * a if z < 0 else 1 / (a * a)
        return -squeeze * z * z / 2, -squeeze * z, squeeze * z * abs(z) / a, 0.0
    if family == EGB2:
        width = math.sqrt(1 / a + 1 / b)
        u = math.log(a / b) + width * z
        soft, p = softplus(u)
        pull = a - (a + b) * p
        d_a = u - soft + pull * (1 / a - z / (2 * width * a * a))
        d_b = -soft - pull * (1 / b + z / (2 * width * b * b))
        return a * u - (a + b) * soft, pull * width, d_a, d_b
    return -z * z / 2, -z, 0.0, 0.0


@Kernel
def regime_likelihood(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, RegimeData)
    periods, states = data.values.size, data.states
    a = theta[data.first_shape] if data.first_shape >= 0 else 1.0
    b = theta[data.second_shape] if data.second_shape >= 0 else 1.0
    within = theta[data.within_sd] if data.within_sd >= 0 else 0.0
    emission, slopes = np.zeros((periods, states)), np.zeros((periods, states, 4))
    level = theta[data.level]
    for s in range(states):
        level += theta[data.gap + s - 1] if s else 0.0
        family = data.family if s == states - 1 else NORMAL
        constant, constant_a, constant_b = _constant(family, a, b)
        for t in range(periods):
            if not math.isnan(data.values[t]):
                sd = math.sqrt(theta[data.scale + s] ** 2 + within * within * data.noise[t])
                z = (data.values[t] - level) / sd
                value, d_z, d_a, d_b = _kernel(family, z, a, b)
                emission[t, s] = constant + value - math.log(sd)
                slopes[t, s, 0], slopes[t, s, 1] = -d_z / sd, -(1 + d_z * z) / (sd * sd)
                slopes[t, s, 2], slopes[t, s, 3] = constant_a + d_a, constant_b + d_b

    value = sum_out(theta, grad, data.chain, emission)
    d_a = d_b = d_within = 0.0
    for s in range(states):
        d_level = 0.0
        for t in range(periods):
            weight = emission[t, s]
            d_level += weight * slopes[t, s, 0]
            grad[data.scale + s] += weight * slopes[t, s, 1] * theta[data.scale + s]
            d_within += weight * slopes[t, s, 1] * within * data.noise[t]
            d_a, d_b = d_a + weight * slopes[t, s, 2], d_b + weight * slopes[t, s, 3]
        grad[data.level] += d_level
        for lower in range(s):
            grad[data.gap + lower] += d_level
    if data.first_shape >= 0:
        grad[data.first_shape] += d_a
    if data.second_shape >= 0:
        grad[data.second_shape] += d_b
    if data.within_sd >= 0:
        value -= data.freedom * math.log(within) + data.squares / (2 * within * within)
        grad[data.within_sd] += d_within + (data.squares / within**2 - data.freedom) / within
    return value
