"""Correlations between time series, with the papers' test and with Newey-West errors.

Time runs along the last axis, and the other axes broadcast. NaN marks a missing period: it is left
out, and stays a gap when lags are counted.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tailcycle.arrays import Floats, Ints, varies
from tailcycle.errors import InputError


@dataclass(frozen=True)
class Correlation:
    """Pearson's correlation, with two-sided p-values from a t law with n - 2 degrees of freedom.

    `p_value` takes periods as independent. The Newey-West error is that of the slope between the
    two standardised series, which equals the correlation. A series that is constant, or shares
    fewer than three periods with the other, gives NaN.
    """

    correlation: Floats
    p_value: Floats
    newey_west_se: Floats
    newey_west_t: Floats
    newey_west_p_value: Floats
    observations: Ints


def correlate(y: ArrayLike, x: ArrayLike, lags: int | None = None) -> Correlation:
    """Correlate `y` with `x`, such as a VaR of shape (months,) with (series, months).

    `lags` is the width of the Bartlett window: floor(4 (n / 100)^(2/9)) unless given.
    """
    first, second = np.asarray(y, dtype=float), np.asarray(x, dtype=float)
    if first.shape[-1:] != second.shape[-1:]:
        raise InputError(f"shapes {first.shape} and {second.shape} differ in time, the last axis")
    present = np.isfinite(first) & np.isfinite(second)
    count = present.sum(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second = _unit_length(first, present), _unit_length(second, present)
        r = np.where(count > 2, np.clip(np.vecdot(first, second), -1, 1), np.nan)
        scores = second * (first - r[..., None] * second)
        se = np.sqrt(_long_run_sum(scores, count, lags) * count / (count - 2))
        plain_t, robust_t = r * np.sqrt((count - 2) / (1 - r**2)), r / se
    plain_p, robust_p = (2 * special.stdtr(count - 2, -np.abs(t)) for t in (plain_t, robust_t))
    return Correlation(r, plain_p, se, robust_t, robust_p, count)


def _centred(values: Floats, present: np.ndarray) -> Floats:
    total = np.where(present, values, 0).sum(axis=-1, keepdims=True)
    return np.where(present, values - total / present.sum(axis=-1, keepdims=True), 0)


def _unit_length(values: Floats, present: np.ndarray) -> Floats:
    centred = _centred(values, present)
    length = np.linalg.norm(centred, axis=-1, keepdims=True)
    # Centring a constant leaves rounding error, which must not pass for variation.
    varying = varies(np.moveaxis(np.where(present, values, np.nan), -1, 0))
    return centred / np.where(varying[..., None], length, np.nan)


def newey_west_lags(count: Ints | int) -> Floats:
    """Return Newey and West's rule of thumb for a series of `count` periods."""
    return np.floor(4 * (np.asarray(count) / 100) ** (2 / 9))


def _long_run_sum(scores: Floats, count: Ints, lags: int | None) -> Floats:
    """Return the Bartlett estimate of the variance of the sum of `scores`."""
    if lags is not None and lags < 0:
        raise InputError(f"lags must not be negative; got {lags}")
    width = newey_west_lags(count) if lags is None else np.asarray(lags)
    total = np.vecdot(scores, scores)
    for lag in range(1, int(width.max(initial=0)) + 1):
        weight = np.maximum(1 - lag / (width + 1), 0)
        total = total + 2 * weight * np.vecdot(scores[..., lag:], scores[..., :-lag])
    return np.maximum(total, 0)
