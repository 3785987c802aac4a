"""Checked tables of returns, series, losses and firms, from files or DataFrames."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.errors import InputError, TailcycleWarning


def _load(source: Any, lower: bool = True) -> pd.DataFrame:
    if isinstance(source, str | Path):
        try:
            frame = pd.read_csv(source, keep_default_na=False, na_values=[""])
        except (OSError, ValueError) as error:
            raise InputError(f"{source}: {error}") from error
        frame.index += 2
    else:
        frame = pd.DataFrame(source)
    frame = frame.rename(columns=lambda c: str(c).strip().lower() if lower else str(c).strip())
    frame.attrs = {"notes": [], "understood": []}
    return frame.astype(dict.fromkeys(frame.select_dtypes("number"), float))


def _first(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    for name in names:
        if name not in frame:
            raise InputError(f"no {name} column among {', '.join(frame)}")
    return frame[names + [name for name in frame if name not in names]]


def _periods(values: Any) -> pd.PeriodIndex:
    values = pd.Index(values)
    if isinstance(values, pd.PeriodIndex):
        return values
    if values.dtype.kind in "if":
        return pd.PeriodIndex(values.astype(int).astype(str), freq="Y")
    days = pd.DatetimeIndex(values)
    return days.to_period("M" if (days.is_month_start | days.is_month_end).all() else "D")


def read_returns(source: Any) -> pd.DataFrame:
    """Return `month`, `firm`, `return` and the other columns, sorted by month and firm."""
    parts = source if isinstance(source, list) else [source]
    frame = _first(pd.concat(map(_load, parts)), ["month", "firm", "return"])
    frame["month"] = _periods(frame["month"]).asfreq("M")
    frame["firm"] = frame["firm"].astype(str)
    if frame.duplicated(["month", "firm"]).any():
        raise InputError("a firm and month is repeated")
    return frame.dropna(subset="return").sort_values(["month", "firm"], ignore_index=True)


def read_series(source: Any) -> pd.DataFrame:
    """Return floats indexed by sorted periods."""
    frame = _load(source, lower=False)
    if pd.api.types.is_integer_dtype(frame.index):
        frame = frame.set_index(frame.columns[0])
    return frame.set_axis(_periods(frame.index)).astype(float).sort_index()


def read_return_series(source: Any, column: str | None = None) -> pd.Series:
    """Return one series of returns, in the units it came in."""
    if isinstance(source, np.ndarray | pd.Series):
        series = pd.Series(source, dtype=float)
        if isinstance(series.index, pd.RangeIndex):
            return series
    frame = read_series(source)
    return frame[column or frame.columns[0]].dropna()


def read_losses(source: Any) -> pd.DataFrame:
    """Return `date`, `amount` and the other columns, indexed by the source's row number."""
    frame = _load(source)
    if "date" not in frame:
        frame = frame.rename(columns={"year": "date", "month": "date"})
    frame = _first(frame, ["date", "amount"])
    frame["date"] = _periods(frame["date"])
    positive = frame["amount"] > 0
    if not positive.all():
        note = f"left out {(~positive).sum()} losses without a positive amount"
        frame.attrs["notes"] = [note]
        warnings.warn(note, TailcycleWarning, stacklevel=2)
    return frame[positive]


def read_firms(source: Any) -> pd.DataFrame:
    """Return `firm`, `year`, `assets` and the other columns."""
    frame = _load(source).rename(columns={"assets_musd": "assets"})
    return _first(frame, ["firm", "year", "assets"]).astype({"firm": str, "year": int})
