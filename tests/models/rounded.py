"""The fast SGED and SGT likelihood in plain PyTensor: what its kernel must equal."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from tailcycle.models.returns.kernels.skewed import SkewedData


def rounded_log_likelihood(
    data: SkewedData, mean: Any, scale: Any, shape: Any, skew: Any, tail: Any = None
) -> Any:
    """The log-likelihood of weighted points, with the cusp rounded. Without `tail`, the SGED's."""
    k = shape
    first, second, third = (
        pt.gammaln(j / k) if tail is None else pt.special.betaln(j / k, (tail + 1 - j) / k)
        for j in (1, 2, 3)
    )
    a = pt.exp(second - (first + third) / 2)
    sd = scale / pt.sqrt(1 + (3 - 4 * a**2) * skew**2)
    mode, width = mean - 2 * skew * a * sd, sd * pt.exp((first - third) / 2)
    right, left = ((1 + skew) * width) ** -k, ((1 - skew) * width) ** -k

    cell = np.repeat(np.arange(data.counts.size), np.diff(data.starts))
    e = data.points - mode[cell]
    q = e**2 + data.rounding[cell] ** 2
    near = data.rounding[cell] ** 2 / q
    side = (1 + e / pt.sqrt(q) * (1 + near / 2)) / 2
    t = (
        q ** (k[cell] / 2)
        * (1 - k[cell] * near / 2)
        * (right[cell] * side + left[cell] * (1 - side))
    )
    fall = t if tail is None else ((tail + 1) / k)[cell] * pt.log1p(t)
    return (data.counts * (pt.log(k / (2 * width)) - first)).sum() - (data.weights * fall).sum()
