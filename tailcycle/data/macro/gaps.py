"""The values that a macro series lacks, in a gap or because they are not yet published.

A level that the model takes as it is keeps its last value. That would be a growth of exactly zero,
so a level of which the model takes a growth or a difference is estimated.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags
from tailcycle.data.macro.alignment import averaged, coarser_index, months_in, own_periods
from tailcycle.data.macro.projection import RawSeries
from tailcycle.data.macro.specification import Step, Transform, check_positive, in_ratios
from tailcycle.data.reading.table import listing

_FEWEST_FOR_A_TREND = 12  # periods


class Levels(NamedTuple):
    """A column at the coarser of its own frequency and the model's."""

    filled: pd.Series  # what the model is fitted to
    published: pd.Series  # what a forecast starts from: it draws the values after these
    notes: list[str]


def filled_levels(
    column: pd.Series, transforms: Sequence[Transform], periods: pd.PeriodIndex
) -> Levels:
    """Fill the short gaps of a column, in the way that suits the model's `transforms` of it."""
    raw, carried = own_periods(column, periods)
    gaps = _gaps_in_use(raw, carried, transforms, periods)
    lacks = f"Series {transforms[0].column} lacks {listing(raw.index[gaps], 4)}"
    if not any(one.span for one in transforms):
        levels = averaged(carried, periods)
        notes = [f"{lacks}: the last value is carried forward."] if gaps.any() else []
        return Levels(levels, levels, notes)

    ratios = any(in_ratios(one.steps) for one in transforms) and not (raw <= 0).any()
    inside = (np.log(raw) if ratios else raw).interpolate(limit_area="inside")
    inside = raw.fillna(np.exp(inside) if ratios else inside)
    published = filled = inside.where(carried.notna() | gaps)
    finer = months_in(raw.index) < months_in(periods)
    if (unpublished := gaps & inside.isna().to_numpy()).any():
        change = replace(transforms[0], steps=(Step("growth" if ratios else "diff", 1),))
        expected = _expected(inside, [change] if finer else transforms, periods[0])
        filled = published.mask(unpublished, expected.fillna(carried))
    note = (
        f"{lacks}: the level is estimated, by interpolation inside the series and from its usual"
        " growth at the end."
    )
    filled = averaged(filled, periods)
    return Levels(filled, filled if finer else published, [note] if gaps.any() else [])


def carried_values(
    column: pd.Series, transforms: Sequence[Transform], periods: pd.PeriodIndex
) -> pd.Series:
    """The values that release 0.1.0 used where `filled_levels` estimates, dated as `column` is."""
    raw, carried = own_periods(column, periods)
    if not any(one.span for one in transforms):
        return column.iloc[:0]
    # A month that it left out of a year's mean leaves that mean as it was if it has that value.
    means = carried.groupby(coarser_index(raw.index, periods)).transform("mean")
    values = carried.fillna(means)[_gaps_in_use(raw, carried, transforms, periods)]
    return values.set_axis(values.index.asfreq(column.index.freq, "start"))


def _gaps_in_use(
    raw: pd.Series, carried: pd.Series, transforms: Sequence[Transform], periods: pd.PeriodIndex
) -> Flags:
    """Mark the periods of `raw` that are to be filled, and on which the model's periods depend."""
    own = coarser_index(raw.index, periods)
    first = periods[0].asfreq(own.freq) - max(one.lag + one.span for one in transforms)
    fillable = carried.notna()
    if any(one.span for one in transforms):
        # The mean of a year's first months is not that year's level.
        fillable = fillable.groupby(own).transform("any") & raw.ffill().notna()
        last = own[-1] - min(one.lag for one in transforms)
    else:
        # A forecast takes carried levels as known, so a lag uses all that have ended.
        unseen = own[-1].end_time > periods[-1].end_time and all(one.lag for one in transforms)
        last = own[-1] - int(unseen)
    return (raw.isna() & fillable).to_numpy() & (own >= first) & (own <= last)


def _expected(levels: pd.Series, transforms: Sequence[Transform], start: pd.Period) -> pd.Series:
    """The levels carried on to the end of their index by the AR(1) that forecasts use, which is
    fitted from `start` on."""
    for transform in transforms:
        check_positive(levels, transform)
    last = levels.last_valid_index()
    first = min(start.asfreq(last.freq, "start"), last - _FEWEST_FOR_A_TREND)
    unlagged = [replace(one, lag=0) for one in transforms]
    series = RawSeries.of(levels, unlagged, pd.period_range(first, last))
    return series.completed(levels.index[-1]).history
