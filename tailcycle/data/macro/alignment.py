"""Series of any frequency, placed on a model's periods."""

import numpy as np
import pandas as pd

MAX_CARRY = 3  # months


def known_by(macro: pd.DataFrame | None, period: pd.Period) -> pd.DataFrame | None:
    """The table as it could be known at the end of `period`.

    Later rows are dropped. A month, quarter or year that has not ended by then has an empty row,
    which is filled as any unpublished value is.
    """
    if macro is None or not isinstance(macro.index, pd.PeriodIndex):
        return macro
    ended = macro[macro.index.end_time <= period.end_time]
    current = period.asfreq(macro.index.freq)
    if ended.empty or current.end_time <= period.end_time:
        return ended
    return ended.reindex(ended.index.insert(len(ended), current))


def own_periods(column: pd.Series, periods: pd.PeriodIndex) -> tuple[pd.Series, pd.Series]:
    """The series in each of its own periods up to the model's last, with days averaged by month:
    as published, and with the last value carried into the gaps that may be filled."""
    raw = column[column.index.start_time <= periods[-1].end_time].replace([np.inf, -np.inf], np.nan)
    if months_in(raw.index) == 0:
        raw = raw.groupby(raw.index.asfreq("M")).mean()
    last = periods[-1].asfreq(raw.index.freq)
    under_way = last in raw.index and last.end_time > periods[-1].end_time
    raw = raw.reindex(pd.period_range(raw.index[0] if len(raw) else last, last))
    limit = MAX_CARRY // months_in(raw.index)
    carried = raw.ffill(limit=limit) if limit else raw.copy()
    if under_way:  # it cannot be published yet, however long it is
        carried.iloc[-1] = carried.ffill(limit=1).iloc[-1]
    return raw, carried


def coarser_index(index: pd.PeriodIndex, periods: pd.PeriodIndex) -> pd.PeriodIndex:
    """The index in the coarser of its own frequency and that of `periods`."""
    return index.asfreq(periods.freq) if months_in(index) < months_in(periods) else index


def averaged(values: pd.Series, periods: pd.PeriodIndex) -> pd.Series:
    """A series that is finer than `periods` as its mean in each. Any other stays as it is."""
    return values.groupby(coarser_index(values.index, periods)).mean()


def repeated(values: pd.Series, periods: pd.PeriodIndex) -> pd.Series:
    """Repeat a quarter's or a year's value in each of the model's periods within it."""
    index = pd.period_range(values.index[0].asfreq(periods.freq, "start"), periods[-1])
    return values.reindex(index.asfreq(values.index.freq)).set_axis(index)


def months_in(index: pd.PeriodIndex) -> int:
    """The length of one of its periods in months. It is 0 for days."""
    return {"M": 1, "Q": 3, "Y": 12}.get(index.freqstr[0], 0)
