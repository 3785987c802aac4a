"""Macro series as a model sees them: transformed, aligned to its periods, and standardised."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.errors import InputError

MAX_CARRY = 3  # months
_STEPS = "diff, growth, log, lag, with a number of periods as in lag3 or growth12"


@dataclass(frozen=True)
class Design:
    """Series in their transformed units, by period. Rows after the last period hold the lagged
    values that are already known then."""

    table: pd.DataFrame
    periods: int
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return list(self.table.columns)

    @property
    def mean(self) -> Floats:
        return self.table.iloc[: self.periods].mean().to_numpy(float)

    @property
    def sd(self) -> Floats:
        return self.table.iloc[: self.periods].std(ddof=0).to_numpy(float)

    def standardise(self, values: Floats) -> Floats:
        """Values (..., series) in standard deviations from the sample mean; unknown ones stay
        NaN."""
        return (values - self.mean) / np.where(self.sd > 0, self.sd, np.inf)

    @property
    def values(self) -> Floats:
        """The standardised series (period, series). A value lost to a lag or a difference is 0."""
        return np.nan_to_num(self.standardise(self.table.to_numpy(float)[: self.periods]))

    def known(self, horizon: int, scenario: Mapping[str, Any] | pd.DataFrame | None) -> Floats:
        """The coming values (period, series) that a lag or the scenario fixes; NaN elsewhere."""
        known = self.table.iloc[self.periods :].reset_index(drop=True).reindex(range(horizon))
        for name, path in ({} if scenario is None else scenario).items():
            if name not in self.names:
                have = ", ".join(self.names) or "no macro series"
                raise InputError(f"the scenario names {name!r}, but the model has {have}")
            path = pd.to_numeric(np.ravel(path), errors="coerce").astype(float)
            if path.size not in (1, horizon) or not np.isfinite(path).all():
                raise InputError(f"the scenario for {name!r} needs one number, or {horizon}")
            known[name] = np.broadcast_to(path, horizon)
        return known.to_numpy(float)

    def simulate(
        self,
        horizon: int,
        draws: int,
        rng: np.random.Generator,
        scenario: Mapping[str, Any] | pd.DataFrame | None = None,
    ) -> Floats:
        """Standardised values (draw, period, series) for the coming periods.

        A series follows `scenario` where it is given there. Otherwise it takes its known lagged
        value, or follows an AR(1) whose shocks are whole past periods, drawn again.
        """
        given, past = self.standardise(self.known(horizon, scenario)), self.values
        slope = (past[1:] * past[:-1]).sum(axis=0) / np.maximum((past**2).sum(axis=0), 1e-12)
        shocks = past[1:] - slope * past[:-1] if len(past) > 1 else np.zeros_like(past)
        future = np.empty((draws, horizon, len(self.names)))
        last = past[-1]
        for step in range(horizon):
            drawn = slope * last + shocks[rng.integers(len(shocks), size=draws)]
            future[:, step] = last = np.where(np.isnan(given[step]), drawn, given[step])
        return future


def series_names(series: str | Sequence[str] | None) -> list[str] | None:
    """A list of specifications, from a list or from comma-separated text."""
    if series is None:
        return None
    return [name.strip() for name in (series.split(",") if isinstance(series, str) else series)]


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


def macro_design(
    macro: pd.DataFrame | None, series: str | Sequence[str] | None, periods: pd.Index
) -> Design:
    """Align series to ascending `periods`, using nothing dated after the last of them.

    A specification is a column with optional steps, applied from left to right: `baa:diff`,
    `cpi:growth12:lag1`. `since:1999-11` is an event dummy, 1 from that month on. By default every
    column is used as it is.
    """
    names = series_names(series)
    if names is None:
        names = [] if macro is None else [str(column) for column in macro.columns]
    if not names:
        return Design(pd.DataFrame(index=periods), len(periods), [])
    if not isinstance(periods, pd.PeriodIndex):
        raise InputError("macro series need data with dates and periods")
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"series named twice: {', '.join(sorted(twice))}")
    notes: list[str] = []
    table = pd.DataFrame({name: _series(macro, name, periods, notes) for name in names})
    design = Design(table, len(periods), notes)
    for name, sd in zip(names, design.sd, strict=True):
        if not sd > 0:
            notes.append(f"Series {name} does not vary in the period, so its loading is the prior.")
    return design


def _series(
    macro: pd.DataFrame | None, name: str, periods: pd.PeriodIndex, notes: list[str]
) -> pd.Series:
    columns = [] if macro is None else [str(column) for column in macro.columns]
    column, *steps = [name] if name in columns else [part.strip() for part in name.split(":")]
    if column == "since" and "since" not in columns:
        return _event(name, steps, periods)
    matches = [c for c in columns if c == column] or [
        c for c in columns if c.lower() == column.lower()
    ]
    if macro is None or len(matches) != 1:
        have = f"the macro table has {', '.join(columns)}" if columns else "no macro table is given"
        raise InputError(f"no macro series {column!r}: {have}")
    if not isinstance(macro.index, pd.PeriodIndex):
        raise InputError("the macro table has no dates")

    levels, carried = _levels(macro.iloc[:, columns.index(matches[0])], periods)
    values, lag = levels, 0
    for step in steps:
        values, lag = _apply(values, lag, step, name)
    # Of the coming periods, a lag knows those whose source has ended by the last of the data.
    ended = values.index[-1] - int(values.index[-1].end_time > periods[-1].end_time)
    known = pd.period_range(periods[0], max(periods[-1], (ended + lag).asfreq(periods.freq)))
    values = _to_periods(values.set_axis(values.index + lag), known)
    values = values.reindex(periods.append(known[known > periods[-1]]))

    inside, started = values.iloc[: len(periods)], _to_periods(levels, periods).first_valid_index()
    # A lag or a difference costs the first periods of a series that starts with the data.
    lost = inside.ffill().isna() & (started is not None and started <= periods[0])
    missing = inside.index[inside.isna() & ~lost]
    if len(missing) or lost.all():
        missing = missing if len(missing) else periods
        raise InputError(
            f"macro series {name} does not cover {len(missing)} of the periods from {periods[0]} to"
            f" {periods[-1]}: the first is {missing[0]} and the last {missing[-1]}. A value is"
            f" carried forward for at most {MAX_CARRY} months. Shorten the period or drop the"
            " series."
        )
    if lost.any():
        notes.append(
            f"Series {name} has no value until {inside.first_valid_index()}: its mean is used."
        )
    if used := [str(p) for p in carried if p.end_time >= periods[0].start_time]:
        shown = ", ".join(used[:4]) + (f" and {len(used) - 4} more" if len(used) > 4 else "")
        notes.append(f"Series {column} lacks {shown}: the last value is carried forward.")
    return values


def _event(name: str, steps: list[str], periods: pd.PeriodIndex) -> pd.Series:
    if len(steps) != 1 or not re.fullmatch(r"\d{4}(-(0[1-9]|1[0-2]))?", steps[0]):
        raise InputError(f"{name!r}: an event dummy is written as since:1999-11")
    return pd.Series(periods.end_time >= pd.Timestamp(steps[0]), periods, dtype=float)


def _levels(raw: pd.Series, periods: pd.PeriodIndex) -> tuple[pd.Series, pd.Index]:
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


def _months(index: pd.PeriodIndex) -> int:
    return {"M": 1, "Q": 3, "Y": 12}.get(index.freqstr[0], 0)


def _to_periods(values: pd.Series, periods: pd.PeriodIndex) -> pd.Series:
    """Repeat a quarter's or a year's value in each of the model's periods within it."""
    index = pd.period_range(values.index[0].asfreq(periods.freq, "start"), periods[-1])
    return values.reindex(index.asfreq(values.index.freq)).set_axis(index)


def _apply(values: pd.Series, lag: int, step: str, name: str) -> tuple[pd.Series, int]:
    """Steps count the periods of `values`."""
    if not (match := re.fullmatch(r"(level|diff|growth|log|lag)([1-9]\d{0,2})?", step.lower())):
        raise InputError(f"{name!r}: unknown step {step!r}; use {_STEPS}")
    kind, span = match[1], int(match[2] or 1)
    if kind in ("growth", "log") and (values <= 0).any():
        at = values.index[values <= 0][0]
        raise InputError(f"{name!r}: {kind} needs positive values, but {at} has {values[at]:g}")
    if kind == "diff":
        return values.diff(span), lag
    if kind == "growth":
        return values / values.shift(span) - 1, lag
    return (np.log(values) if kind == "log" else values), lag + span * (kind == "lag")
