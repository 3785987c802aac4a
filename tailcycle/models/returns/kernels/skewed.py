"""The monthly likelihood of the SGED and the SGT, over weighted points."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Indices, Kernel, Vector, part, unpack
from tailcycle.compiled.special import exp, log, log_gamma

# Tied returns make the likelihood unbounded as k falls to 0. Bounded returns send k to infinity,
# where the density has walls that no sampler can follow.
MIN_SHAPE, MAX_SHAPE = 0.3, 20.0
_BEND = (MAX_SHAPE - MIN_SHAPE) ** -2


class SkewedData(NamedTuple):
    points: Vector  # by cell
    weights: Vector
    starts: Indices
    counts: Vector  # (cell): the sum of its weights
    rounding: Vector  # (cell): the width over which the cusp is rounded; 0 is exact


@part
def _log_moment(j: int, k: float, n: float, heavy: bool) -> tuple[float, float, float]:
    """log Gamma(j/k), or log Beta(j/k, (n + 1 - j)/k) less a term that is the same for every j,
    and its slopes in k and n."""
    value, slope = log_gamma(j / k)
    if not heavy:
        return value, -slope * j / (k * k), 0.0
    other, other_slope = log_gamma((n + 1 - j) / k)
    return value + other, -(slope * j + other_slope * (n + 1 - j)) / (k * k), other_slope / k


@part
def standardise(k: float, lam: float, n: float, heavy: bool) -> tuple[float, ...]:
    """For mean 0 and variance 1: the log width, the mode, and the log density at the mode.

    Each is followed by its slopes in k, lam and n, which makes twelve numbers.
    """
    m1, m1_k, m1_n = _log_moment(1, k, n, heavy)
    m2, m2_k, m2_n = _log_moment(2, k, n, heavy)
    m3, m3_k, m3_n = _log_moment(3, k, n, heavy)
    a, a_k, a_n = exp(m2 - (m1 + m3) / 2), m2_k - (m1_k + m3_k) / 2, m2_n - (m1_n + m3_n) / 2
    s2 = 1 + (3 - 4 * a * a) * lam * lam
    s_a, s_lam = -4 * a * a * lam * lam / s2, (3 - 4 * a * a) * lam / s2  # slopes of log S
    width = (m1 - m3 - log(s2)) / 2
    width_k, width_n = (m1_k - m3_k) / 2 - s_a * a_k, (m1_n - m3_n) / 2 - s_a * a_n
    lean = -2 * a / math.sqrt(s2)
    mode = lean * lam
    peak, peak_k, peak_n = log(k / 2) - width - m1, 1 / k - width_k - m1_k, -width_n - m1_n
    if heavy:
        whole, slope = log_gamma((n + 1) / k)
        peak, peak_k, peak_n = peak + whole, peak_k - slope * (n + 1) / (k * k), peak_n + slope / k
    return (
        width, width_k, -s_lam, width_n,
        mode, mode * (1 - s_a) * a_k, lean - mode * s_lam, mode * (1 - s_a) * a_n,
        peak, peak_k, s_lam, peak_n,
    )  # fmt: skip


@part
def _sums(
    points: Floats, weights: Floats, mode: float, width: float, k: float,
    even: float, odd: float, h2: float, heavy: bool,
) -> tuple[float, ...]:  # fmt: skip
    """One pass over a month, with `t = (|x - mode| / exp(width))^k (even + odd * side)`.

    Returns the weighted sum of `t`, or for the SGT of `log(1 + t)`, and its slopes in `even`,
    `odd`, `x` and `k`. With `q = (x - mode)^2 + h2`, the power is `q^(k/2) (1 - k h2 / 2q)` and the
    side is smooth: both agree with the exact ones to first order in `h2`.
    """
    total = d_even = d_odd = d_x = d_k = 0.0
    for i in range(points.size):
        e = points[i] - mode
        q = e * e + h2 + 1e-100
        root = 1 / math.sqrt(q)
        near = h2 * root * root
        log_distance = log(q) / 2 - width
        power, cancel = exp(k * log_distance), 1 - k * near / 2
        side = e * root * (1 + near / 2)
        factor = even + odd * side
        t = power * cancel * factor
        total += weights[i] * (log(1 + t) if heavy else t)
        pull = weights[i] * power / (1 + t) if heavy else weights[i] * power
        d_even += pull * cancel
        d_odd += pull * cancel * side
        bend = k * e * root * factor * (cancel + near) + 1.5 * cancel * odd * near * near
        d_x += pull * root * bend
        d_k += pull * factor * (log_distance * cancel - near / 2)
    return total, d_even, d_odd, d_x, d_k


@part
def _prepare(links: Floats, table: Floats, heavy: bool) -> None:
    """Each cell's parameters and constants, in a loop of their own so that it vectorises."""
    for i in range(links.shape[1]):
        k = MIN_SHAPE + 1 / math.sqrt(exp(-2 * links[-4, i]) + _BEND)
        lam = 1 - 2 / (1 + exp(2 * links[-3, i]))
        n = 2 + exp(links[0, i]) if heavy else 3.0
        table[0, i], table[1, i], table[2, i], table[3, i] = k, lam, n, exp(links[-2, i])
        table[4, i], table[5, i] = log(1 + lam), log(1 - lam)
        table[6, i], table[7, i] = exp(-k * table[4, i]), exp(-k * table[5, i])
        c = standardise(k, lam, n, heavy)
        table[8, i], table[9, i], table[10, i], table[11, i] = c[0], c[1], c[2], c[3]
        table[12, i], table[13, i], table[14, i], table[15, i] = c[4], c[5], c[6], c[7]
        table[16, i], table[17, i], table[18, i], table[19, i] = c[8], c[9], c[10], c[11]


@part
def _likelihood(data: SkewedData, links: Floats, grad: Floats, heavy: bool) -> float:
    table = np.empty((20, links.shape[1]))
    _prepare(links, table, heavy)
    value = 0.0
    for i in range(links.shape[1]):
        k, lam, n, sd = table[0, i], table[1, i], table[2, i], table[3, i]
        if not (
            abs(lam) < 1 and abs(links[-4, i]) < 200 and 2 < n < 1e9 and abs(links[-2, i]) < 200
        ):
            return -math.inf  # far outside any prior, where `log` and `exp` would not hold
        right, left, count = table[6, i], table[7, i], data.counts[i]
        first, last = data.starts[i], data.starts[i + 1]
        even, odd = (right + left) / 2, (right - left) / 2
        mode, width = links[-1, i] + sd * table[12, i], links[-2, i] + table[8, i]
        total, d_even, d_odd, d_x, d_k = _sums(
            data.points[first:last], data.weights[first:last], mode, width, k,
            even, odd, data.rounding[i] ** 2, heavy,
        )  # fmt: skip
        exponent = (n + 1) / k if heavy else 1.0
        value += count * (table[16, i] - links[-2, i]) - exponent * total

        d_mode, d_width = exponent * d_x, exponent * k * (even * d_even + odd * d_odd)
        right, left = (
            exponent * right * (d_even + d_odd) / 2,
            exponent * left * (d_even - d_odd) / 2,
        )
        d_k = right * table[4, i] + left * table[5, i] - exponent * d_k
        d_k += exponent * total / k if heavy else 0.0
        d_k += d_width * table[9, i] + d_mode * sd * table[13, i] + count * table[17, i]
        d_lam = k * (right / (1 + lam) - left / (1 - lam))
        d_lam += d_width * table[10, i] + d_mode * sd * table[14, i] + count * table[18, i]
        grad[-4, i] = d_k * (k - MIN_SHAPE) * (1 - _BEND * (k - MIN_SHAPE) ** 2)
        grad[-3, i] = d_lam * (1 - lam * lam)
        grad[-2, i], grad[-1, i] = d_width + d_mode * sd * table[12, i] - count, d_mode
        if heavy:
            d_n = d_width * table[11, i] + d_mode * sd * table[15, i] + count * table[19, i]
            grad[0, i] = (d_n - total / k) * (n - 2)
    return value


@Kernel
def sged_likelihood(size: int, point: Any, gradient: Any, address: Any) -> float:
    """Over the rows log(k - 0.3), bent to keep k below 20, atanh(lambda), log sd and mean."""
    shape = 4, size // 4
    return _likelihood(
        unpack(address, SkewedData), carray(point, shape), carray(gradient, shape), False
    )


@Kernel
def sgt_likelihood(size: int, point: Any, gradient: Any, address: Any) -> float:
    """Over the row log(n - 2), and then those of the SGED."""
    shape = 5, size // 5
    return _likelihood(
        unpack(address, SkewedData), carray(point, shape), carray(gradient, shape), True
    )
