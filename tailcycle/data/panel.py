"""Losses sorted into cells: one for each group in each period, empty ones included."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.errors import InputError, check_choice

FREQUENCIES = {"month": "M", "quarter": "Q", "year": "Y"}
MAX_GROUPS = 30


@dataclass(frozen=True)
class Panel:
    """Cell `g * len(periods) + t` holds `losses[starts[cell]:starts[cell + 1]]`, ascending."""

    losses: Floats
    starts: Ints
    rows: Ints  # each loss's position in the table
    periods: pd.Index
    groups: list[str]

    @classmethod
    def of(
        cls, table: pd.DataFrame, *, period: str | None, by: str | None, log_returns: bool
    ) -> "Panel":
        """From a tidy table of returns, or of amounts. Without `period` there is one period."""
        if table.empty:
            raise InputError("there are no observations")
        losses = _losses(table, log_returns)
        if period is None:
            periods, time = pd.Index(["all"]), np.zeros(len(table), dtype=np.int64)
        else:
            dates = _dates(table, period)
            periods = pd.period_range(dates.min(), dates.max())
            time = dates.asi8 - periods[0].ordinal
        group, groups = np.zeros_like(time), ["all"]
        if by is not None:
            group, groups = _groups(table, by)
        cell = group * len(periods) + time
        rows = np.lexsort((losses, cell))
        starts = np.searchsorted(cell[rows], np.arange(len(groups) * len(periods) + 1))
        return cls(losses[rows], starts, rows, periods, groups)

    @classmethod
    def single(cls, losses: Floats) -> "Panel":
        """Of one period."""
        rows = np.argsort(losses)
        return cls(losses[rows], np.array([0, losses.size]), rows, pd.Index(["all"]), ["all"])

    def since(self, first: int) -> "Panel":
        """The periods from this position on, of a panel without groups."""
        start = self.starts[first]
        losses, rows = self.losses[start:], self.rows[start:]
        return Panel(losses, self.starts[first:] - start, rows, self.periods[first:], self.groups)

    def scaled(self, factors: Floats) -> "Panel":
        """With each loss, in this order, divided by its factor."""
        losses = self.losses / factors
        order = np.lexsort((losses, self.cell_of))
        return replace(self, losses=losses[order], rows=self.rows[order])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups), len(self.periods)

    @property
    def counts(self) -> Ints:
        return np.diff(self.starts)

    @property
    def cell_of(self) -> Ints:
        """The cell of each loss."""
        return np.repeat(np.arange(self.counts.size), self.counts)

    def cells(self) -> Iterator[Floats]:
        return (self.losses[first:last] for first, last in pairwise(self.starts))

    def quantile(self, level: float) -> Floats:
        """Each cell's empirical quantile; NaN where it is empty."""
        return np.array([np.quantile(x, level) if x.size else np.nan for x in self.cells()])


def _losses(table: pd.DataFrame, log_returns: bool) -> Floats:
    if "return" not in table:
        return table["amount"].to_numpy(float)
    returns = table["return"].to_numpy(float)
    if not log_returns:
        return -returns
    if (returns <= -1).any():
        row = table.iloc[int(np.argmin(returns))]
        raise InputError(
            f"{row['firm']} in {row['month']} has a return of {row['return']:g}, which has no "
            "logarithm. Use simple returns, or leave it out."
        )
    return -np.log1p(returns)


def _dates(table: pd.DataFrame, period: str) -> pd.PeriodIndex:
    check_choice("period", period, FREQUENCIES)
    column = "month" if "return" in table else "date"
    if column not in table:
        raise InputError(f"a series without dates cannot be split by {period}")
    dates = pd.PeriodIndex(table[column])
    if dates.freqstr.startswith("Y") and period != "year":
        raise InputError(f"only years are known, so the data cannot be split by {period}")
    return dates.asfreq(FREQUENCIES[period])


def group_labels(table: pd.DataFrame, by: str) -> pd.Series:
    """Each row's group."""
    column = by if by in table else by.strip().lower()
    if column not in table:
        raise InputError(f"no column {by!r} to group by: the table has {', '.join(table.columns)}")
    return table[column].astype("str").fillna("unknown")


def _groups(table: pd.DataFrame, by: str) -> tuple[Ints, list[str]]:
    codes, labels = group_labels(table, by).factorize(sort=True)
    if len(labels) > MAX_GROUPS:
        raise InputError(f"column {by!r} has {len(labels)} groups; the limit is {MAX_GROUPS}")
    return codes, list(labels)


def between[T: (pd.DataFrame, pd.Series)](
    table: T, column: str | None, start: str | None, end: str | None
) -> T:
    """The rows from `start` to `end`, both included, by a column of periods or by the index."""
    if start is None and end is None:
        return table
    dates = table.index if column is None else pd.Index(table[column])
    if not isinstance(dates, pd.PeriodIndex):
        raise InputError("a start or an end needs data with dates")
    keep = np.ones(len(table), dtype=bool)
    if start is not None:
        keep &= dates >= parse_period("start", start).asfreq(dates.freq, "start")
    if end is not None:
        keep &= dates <= parse_period("end", end).asfreq(dates.freq, "end")
    if not keep.any():
        raise InputError(
            f"no data from {start or 'the start'} to {end or 'the end'}: "
            f"they run from {dates.min()} to {dates.max()}"
        )
    return table[keep]


def parse_period(name: str, text: str) -> pd.Period:
    """A year, quarter, month or day, as a user types it."""
    try:
        period = pd.Period(str(text))
    except (ValueError, OverflowError):
        period = pd.NaT
    if period is pd.NaT:
        raise InputError(f"{name} must be a date such as 2008 or 2008-10; got {text!r}")
    return period
