"""Dates written as a count of days, from the origin of Excel, SAS and Stata, or Unix and R."""

import re

import numpy as np
import pandas as pd

from tailcycle.data.reading.options import spell
from tailcycle.data.reading.table import Table

_ORIGINS = {"excel": "1899-12-30", "sas": "1960-01-01", "unix": "1970-01-01"}
_NAMES = {"excel": "Excel", "sas": "SAS or Stata", "unix": "Unix or R"}
_PLAINLY = re.compile(r"[1-7]\d{4}([.,]\d+)?")  # no year, and no month or day in another spelling
_POSSIBLY = re.compile(r"-?\d{1,5}([.,]\d+)?")
_LAST_YEAR = 2040  # so that Excel's days from 1981 on are in no doubt
_STATA_MONTHS = 1000  # that many reach 2043, or as days 1962
_TRADING_DAYS = 20  # so many without a weekend are no accident


def numbered_days(table: Table, undated: list[str], words: list[str]) -> dict[str, pd.Timestamp]:
    """Return the days that numbers stand for. `undated` are those of a column's distinct `words`
    that are not spelled as dates."""
    stated = table.options.get("origin") or table.origin
    plain = [word for word in undated if _PLAINLY.fullmatch(word)]
    counts = all(map(_POSSIBLY.fullmatch, words))
    # Among day numbers 1999 is one too. But a year among Excel's, or a zero, is no day of 1905.
    if undated and counts and (stated or (plain and max(map(_whole, plain)) < 30_000)):
        plain = words
    if not plain:
        return {}
    numbers = pd.to_timedelta([_whole(word) for word in plain], unit="D")
    readings = {name: pd.Timestamp(start) + numbers for name, start in _ORIGINS.items()}
    origin = stated.replace("stata", "sas") or _likeliest(table, readings)
    if origin == "sas" and 0 <= numbers.days.min() <= numbers.days.max() <= _STATA_MONTHS:
        table.warn(
            f"dates were taken for days, which gives {_span(readings[origin])}. If they are Stata's"
            " months or quarters, give them the format %tm or %tq and save the file again"
        )
    table.say(f"dates are {_NAMES[origin]} day numbers, from {_span(readings[origin])}")
    return dict(zip(plain, readings[origin], strict=True))


def _whole(word: str) -> int:
    return int(re.split("[.,]", word)[0])


def _span(days: pd.DatetimeIndex) -> str:
    return f"{days.min():%Y-%m-%d} to {days.max():%Y-%m-%d}"


def _likeliest(table: Table, readings: dict[str, pd.DatetimeIndex]) -> str:
    """Excel's, unless only another gives the ends of months or trading days. An origin that puts
    dates after `_LAST_YEAR` is out of the question; with any other left, the user is warned."""
    possible = [name for name, days in readings.items() if days.max().year <= _LAST_YEAR]
    if len(possible) < 2:
        return "excel"
    origin = max(possible, key=lambda name: _fit_to_the_calendar(readings[name].unique()))
    others = " ".join(
        f"As {_NAMES[name]} day numbers they are {_span(readings[name])}: use"
        f" {spell('origin', name)}."
        for name in possible
        if name != origin
    )
    table.warn(
        f"dates were taken for {_NAMES[origin]} day numbers, which gives"
        f" {_span(readings[origin])}. {others[:-1]}"
    )
    return origin


def _fit_to_the_calendar(days: pd.DatetimeIndex) -> bool:
    dates = days.to_numpy().astype("datetime64[D]")
    month = dates.astype("datetime64[M]")
    first, last = month.astype(dates.dtype), month + np.timedelta64(1, "M") - np.timedelta64(1, "D")
    stamps = (
        first,
        last,
        np.busday_offset(first, 0, "forward"),
        np.busday_offset(last, 0, "backward"),
    )
    # A holiday can move the last trading day.
    if any(np.mean(dates == stamp) >= 0.9 for stamp in stamps):
        return True
    return len(days) >= _TRADING_DAYS and bool(np.is_busday(dates).all())
