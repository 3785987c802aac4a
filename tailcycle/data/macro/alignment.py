"""Series of any frequency, placed on a model's periods."""

import numpy as np
import pandas as pd

MAX_CARRY = 3  # months


def known_by(macro: pd.DataFrame | None, period: pd.Period) -> pd.DataFrame | None:
    """The table as it could be known at the end of `period`.

    Later rows are dropped, and a month, quarter or year that has not ended by then takes the value
    of the one before.
    """
    if macro is None or not isinstance(macro.index, pd.PeriodIndex):
        return macro
    ended = macro[macro.index.end_time <= period.end_time]
    current = period.asfreq(macro.index.freq)
    if ended.empty or current.end_time <= period.end_time:
        return ended
    index = pd.PeriodIndex([current], name=macro.index.name)
    known = pd.concat([ended, ended.ffill().iloc[-1:].set_axis(index)])
    known.attrs = macro.attrs
    return known


def aligned_levels(raw: pd.Series, periods: pd.PeriodIndex) -> tuple[pd.Series, pd.Index]:
    """The series at the coarser of its own frequency and the model's, and where it was carried."""
    raw = raw[raw.index.start_time <= periods[-1].end_time].replace([np.inf, -np.inf], np.nan)
    if _months(raw.index) == 0:
        raw = raw.groupby(raw.index.asfreq("M")).mean()
    last = periods[-1].asfreq(raw.index.freq)
    raw = raw.reindex(pd.period_range(raw.index[0] if len(raw) else last, last))
    limit = MAX_CARRY // _months(raw.index)
    filled = raw.ffill(limit=limit) if limit else raw
    carried = raw.index[raw.isna() & filled.notna()]
    if _months(filled.index) < _months(periods):
        filled = filled.groupby(filled.index.asfreq(periods.freq)).mean()
    return filled, carried


def repeated(values: pd.Series, periods: pd.PeriodIndex) -> pd.Series:
    """Repeat a quarter's or a year's value in each of the model's periods within it."""
    index = pd.period_range(values.index[0].asfreq(periods.freq, "start"), periods[-1])
    return values.reindex(index.asfreq(values.index.freq)).set_axis(index)


def _months(index: pd.PeriodIndex) -> int:
    return {"M": 1, "Q": 3, "Y": 12}.get(index.freqstr[0], 0)
