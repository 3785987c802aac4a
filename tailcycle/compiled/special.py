"""Special functions for kernels.

numba calls the C library for `log` and `exp`, one number at a time. These versions have no
branches or calls, so a loop over them vectorises on any processor. They agree with NumPy to 1e-14.
Polynomials are summed in pairs (Estrin), whose steps need not wait for each other.
"""

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from tailcycle.compiled.kernel import part

LOG_ROOT_2PI = 0.9189385332046727
_LN2 = math.log(2)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def _mills(u: Any) -> Any:
    """Mills's ratio at z, times z + 5. It is smooth in `u = (z - 5) / (z + 5)`, up to infinity."""
    z = 5 * (1 + u) / (1 - u)
    return (z + 5) * math.sqrt(math.pi / 2) * erfcx(z / math.sqrt(2))


_MILLS = np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(_mills, 19))


@part
def log(x: float) -> float:
    """The logarithm of a positive, normal number."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)  # in [1/sqrt 2, sqrt 2)
    s = (m - 1) / (m + 1)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low, middle = (1 + z / 3) + z2 * (1 / 5 + z / 7), (1 / 9 + z / 11) + z2 * (1 / 13 + z / 15)
    series = low + z4 * (middle + z4 * (1 / 17 + z / 19))
    return float(np.float64(np.int32(exponent)) * _LN2 + 2 * s * series)


@part
def exp(x: float) -> float:
    """The exponential, of `x` held between -700 and 700."""
    x = min(max(x, -700.0), 700.0)
    whole = np.rint(x / _LN2)
    r = x - whole * _LN2
    r2 = r * r
    r4 = r2 * r2
    low, middle = (1 + r) + r2 * (1 / 2 + r / 6), (1 / 24 + r / 120) + r2 * (1 / 720 + r / 5040)
    high = (1 / 40320 + r / 362880) + r2 * (1 / 3628800 + r / 39916800) + r4 / 479001600
    series = low + r4 * (middle + r4 * high)
    return float(series * np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64))


@part
def softplus(x: float) -> tuple[float, float]:
    """`log(1 + exp(x))`, and its slope, which is the logistic function."""
    small = math.exp(-abs(x))
    return max(x, 0.0) + math.log1p(small), (1.0 if x > 0 else small) / (1 + small)


@part
def upper_tail(z: float) -> tuple[float, float]:
    """log P(Z > z) for a standard normal, and minus its slope, which is the hazard."""
    inverse = 1 / (abs(z) + 5)
    u = 1 - 10 * inverse
    even, odd, square = 0.0, 0.0, u * u
    for n in range(18, -1, -2):
        even, odd = even * square + _MILLS[n], odd * square + _MILLS[n + 1]
    ratio, log_density = (even + u * odd) * inverse, -z * z / 2 - LOG_ROOT_2PI
    density = exp(max(log_density, -300.0))
    rest = 1 - density * ratio if z < 0 else ratio
    return log(rest) + (0.0 if z < 0 else log_density), (density if z < 0 else 1.0) / rest


@part
def log_gamma(x: float) -> tuple[float, float]:
    """The log of the gamma function and its slope, the digamma function, for `x > 0`."""
    # Step up by eight with the recurrence, then use Stirling's series.
    product, slope = 1.0, 0.0
    for i in range(8):
        slope = slope * (x + i) + product
        product *= x + i
    y = x + 8
    log_y, r = log(y), 1 / y
    z = r * r
    value = 1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680 - z * (1 / 1188 - z / 521.5))))
    digamma = 1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240 - z * (1 / 132 - z / 47.4))))
    return (
        (y - 0.5) * log_y - y + LOG_ROOT_2PI + r * value - log(product),
        log_y - r / 2 - z * digamma - slope / product,
    )


@part
def angle(y: float, x: float) -> float:
    """`atan2(y, x)` for `x > 0`: the angle is halved three times, and then a series is enough."""
    for _ in range(3):
        x += math.sqrt(x * x + y * y)
    t = y / x
    z = t * t
    high = 1 / 11 - z * (1 / 13 - z * (1 / 15 - z * (1 / 17 - z / 19)))
    return 8 * t * (1 - z * (1 / 3 - z * (1 / 5 - z * (1 / 7 - z * (1 / 9 - z * high)))))


@part
def cos_sin(x: float) -> tuple[float, float]:
    """The cosine and the sine, from those of a quarter of the angle."""
    r = (x - 2 * math.pi * np.rint(x / (2 * math.pi))) / 4
    z = r * r
    sine, cosine = 1.0, 1.0
    for n in range(16, 0, -2):
        sine, cosine = 1 - z * sine / (n * (n + 1)), 1 - z * cosine / (n * (n - 1))
    sine *= r
    sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
    return 1 - 2 * sine * sine, 2 * sine * cosine
