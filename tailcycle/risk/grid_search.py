"""Finding quantiles on grids whose span is chosen as the search goes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats, Ints


class Curve(NamedTuple):
    """A total's distribution function (draw, outlook, j) on a grid, and its mean (draw, outlook,
    1) if that is wanted."""

    cdf: Floats
    mean: Floats | float = math.nan


def find_quantiles(
    curve: Callable[[Ints, Floats], Curve],
    levels: Sequence[float],
    guess: Floats,
    zero: Floats,
    least: float,
    window: float,
) -> tuple[Floats, Floats]:
    """Quantiles (draw, outlook, level), and E (total - quantile)+ for those above 0.

    Each pass spans a draw's largest open quantile, settles those that the grid resolves well, and
    improves the guesses at the rest. One that falls below `least` is 0. The
    `window` is the least share of the span at which a quantile counts as resolved.
    """
    target = np.array(levels)
    open_ = zero[..., None] < target
    quantile, excess = np.where(open_, np.maximum(guess, 10 * least), 0.0), np.zeros(open_.shape)
    for _ in range(60):
        draws = np.flatnonzero(open_.any(axis=(1, 2)))
        if not draws.size:
            return quantile, excess
        span = 1.6 * np.where(open_, quantile, 0)[draws].max(axis=(1, 2))
        values, mean = curve(draws, span)
        size = values.shape[-1]
        values = values[..., : 7 * size // 8]  # tilting magnifies rounding errors at the far end
        reached = values[..., None, :] >= target[:, None]
        cell = np.maximum(reached.argmax(axis=-1), 1)
        before, after = (np.take_along_axis(values, at, -1) for at in (cell - 1, cell))
        part = np.clip((target - before) / np.maximum(after - before, 1e-300), 0, 1)
        position = np.where(reached.any(axis=-1), cell - 0.5 + part, 4 * size)
        area = np.take_along_axis((1 - values).cumsum(axis=-1), cell - 1, -1)
        area += (part - 0.5) * (1 - (3 * before + after + 2 * part * (after - before)) / 4)

        step, was_open = (span / size)[:, None, None], open_[draws]
        quantile[draws] = np.where(was_open, position * step, quantile[draws])
        excess[draws] = np.where(was_open, mean - area * step, excess[draws])
        open_[draws] &= (position < window * size) | (position > 0.75 * size)
        none = open_ & (quantile < least)
        quantile[none], open_[none] = 0, False
    raise FloatingPointError("the quantiles of the total loss could not be located")
