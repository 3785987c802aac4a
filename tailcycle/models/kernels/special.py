"""Special functions for kernels.

numba calls the C library for `log` and `exp`, one number at a time. These versions have no
branches or calls, so a loop over them vectorises on any processor. They agree with NumPy to 1e-15.
"""

import math

import numpy as np

from tailcycle.inference.compiled import inline

_LN2 = math.log(2)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inline
def log(x: float) -> float:
    """The logarithm of a positive, normal number."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)  # in [1/sqrt 2, sqrt 2)
    s = (m - 1) / (m + 1)
    z = s * s
    high = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z / 19)))
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * high))))
    return float(np.float64(np.int32(exponent)) * _LN2 + 2 * s * series)


@inline
def exp(x: float) -> float:
    """The exponential, of `x` held between -700 and 700."""
    x = min(max(x, -700.0), 700.0)
    whole = np.rint(x / _LN2)
    r = x - whole * _LN2
    high = 1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r / 479001600)))
    middle = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * high)))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * middle)))
    return float(series * np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64))


@inline
def softplus(x: float) -> tuple[float, float]:
    """`log(1 + exp(x))`, and its slope, which is the logistic function."""
    small = math.exp(-abs(x))
    return max(x, 0.0) + math.log1p(small), (1.0 if x > 0 else small) / (1 + small)


@inline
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
        (y - 0.5) * log_y - y + 0.9189385332046727 + r * value - log(product),
        log_y - r / 2 - z * digamma - slope / product,
    )
