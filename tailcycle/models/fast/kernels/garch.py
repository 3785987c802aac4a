"""The likelihood of an MA(1) GJR-GARCH-in-mean, by one pass forward and one back."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Indices, Kernel, Vector, part, unpack
from tailcycle.compiled.special import exp, log
from tailcycle.models.returns.kernels.skewed import MIN_SHAPE, standardise

# The order of `slots`.
SAMPLED = (
    "alpha0", "alpha1", "alpha2", "floor", "persistence", "news_share", "downside_share",
    "shape_excess", "skew_index", "tail_excess",
)  # fmt: skip


class GarchData(NamedTuple):
    returns: Vector
    first_variance: float
    slots: Indices  # positions in the flat vector, or -1 for a term that is left out


@part
def _errors(
    z: Floats, k: float, lam: float, n: float, heavy: bool, d_z: Floats
) -> tuple[float, ...]:
    """The log-likelihood of standard SGED or SGT errors, and its slopes in k, lam and n."""
    c = standardise(k, lam, n, heavy)
    right, left, exponent = c[0] + log(1 + lam), c[0] + log(1 - lam), (n + 1) / k if heavy else 1.0
    total = d_mode = d_right = d_left = d_k = 0.0
    for i in range(z.size):
        e = z[i] - c[4]
        distance = log(abs(e) + 1e-100) - (right if e > 0 else left)
        t = exp(k * distance)
        total += log(1 + t) if heavy else t
        pull = exponent * t / (1 + t) if heavy else t
        d_z[i] = -pull * k * e / (e * e + 1e-200)
        d_mode -= d_z[i]
        d_right += pull * k if e > 0 else 0.0
        d_left += 0.0 if e > 0 else pull * k
        d_k -= pull * distance
    d_width = d_right + d_left
    d_k += d_width * c[1] + d_mode * c[5] + z.size * c[9] + (exponent * total / k if heavy else 0.0)
    d_lam = (
        d_width * c[2] + d_mode * c[6] + z.size * c[10] + d_right / (1 + lam) - d_left / (1 - lam)
    )
    d_n = d_width * c[3] + d_mode * c[7] + z.size * c[11] - total / k
    return z.size * c[8] - exponent * total, d_k, d_lam, d_n


@Kernel
def garch_likelihood(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, GarchData)
    p, d = np.zeros(10), np.zeros(10)
    p[6], p[7], p[8], p[9] = 0.5, 2 - MIN_SHAPE, 0.0, 1.0  # symmetric news, and normal errors
    for j in range(10):
        if data.slots[j] >= 0:
            p[j] = theta[data.slots[j]]
    alpha0, alpha1, alpha2, beta0 = p[0], p[1], p[2], p[3] * p[3]
    news = 2 * p[4] * p[5]
    up, down, beta2 = news * (1 - p[6]), news * p[6], p[4] * (1 - p[5])

    count = data.returns.size
    work = np.empty((5, count))
    variances, residuals, inverse, z, d_z = work[0], work[1], work[2], work[3], work[4]
    variance, e = data.first_variance, 0.0
    for t in range(count):
        e = data.returns[t] - alpha0 - alpha1 * math.sqrt(variance) - alpha2 * e
        variances[t], residuals[t] = variance, e
        variance = beta0 + beta2 * variance + up * e * e + (down - up) * e * min(e, 0.0)
    lam = math.tanh(p[8])
    if not (variance < 1e200 and abs(lam) < 1 and p[7] < 1e3):
        return -math.inf
    value = 0.0
    for t in range(count):
        inverse[t] = 1 / math.sqrt(variances[t])
        z[t] = residuals[t] * inverse[t]
        value += log(inverse[t])
    if data.slots[9] >= 0:
        density, d[7], d_lam, d[9] = _errors(z, MIN_SHAPE + p[7], lam, 2 + p[9], True, d_z)
    else:
        density, d[7], d_lam, _ = _errors(z, MIN_SHAPE + p[7], lam, 3.0, False, d_z)
    d[8] = d_lam * (1 - lam * lam)

    d_variance = d_e = d_up = d_down = d_beta0 = d_beta2 = d_alpha0 = d_alpha1 = d_alpha2 = 0.0
    for t in range(count - 1, -1, -1):
        e = residuals[t]  # the running gradients are still those of period t + 1
        d_beta0, d_beta2 = d_beta0 + d_variance, d_beta2 + d_variance * variances[t]
        fall = min(e, 0.0)  # a branch on the sign would be mispredicted half the time
        d_down, d_up = d_down + d_variance * e * fall, d_up + d_variance * e * (e - fall)
        d_alpha2 -= d_e * e
        d_e = d_z[t] * inverse[t] - alpha2 * d_e + d_variance * 2 * (up * e + (down - up) * fall)
        d_alpha0, d_alpha1 = d_alpha0 - d_e, d_alpha1 - d_e * variances[t] * inverse[t]
        d_variance = (
            beta2 * d_variance - ((1 + d_z[t] * z[t]) * inverse[t] + d_e * alpha1) * inverse[t] / 2
        )
    d_news = 2 * (d_up * (1 - p[6]) + d_down * p[6])
    d[0], d[1], d[2], d[3] = d_alpha0, d_alpha1, d_alpha2, 2 * p[3] * d_beta0
    d[4], d[5] = d_news * p[5] + d_beta2 * (1 - p[5]), (d_news - d_beta2) * p[4]
    d[6] = news * (d_down - d_up)
    for j in range(10):
        if data.slots[j] >= 0:
            grad[data.slots[j]] = d[j]
    return value + density
