"""Dates in their usual spellings, as periods."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailcycle.data.reading.day_numbers import numbered_days
from tailcycle.data.reading.labels import distinct, replaced
from tailcycle.data.reading.numerals import is_missing
from tailcycle.data.reading.options import spell
from tailcycle.data.reading.table import Table, locate, quote

FREQUENCIES = {"D": "day", "M": "month", "Q": "quarter", "Y": "year"}
_LAST_SHORT_YEAR = 2060  # scenarios reach 2050, and few tables end before 1961

_MONTH_NAMES = [
    "jan january januar janv janvier ene enero",
    "feb february februar févr février febrero",
    "mar march mär märz mrz mars marzo",
    "apr april avr avril abr abril",
    "may mai mayo",
    "jun june juni juin junio",
    "jul july juli juil juillet julio",
    "aug august août ago agosto",
    "sep sept september septembre septiembre",
    "oct october okt oktober octobre octubre",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre",
]
MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}

_TIME = (
    r"(?:,? |T|:)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AaPp][Mm])?"
    r" ?(?:[A-Z]{1,4})?(?:[+-][\d:]+)?$"
)
_DECORATION = re.compile(r" ?\[yr\d{4}.*\]$|^'|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+")
_YEAR = r"(?P<year>(?:1[6-9]|2[0-2])\d\d)"
_ANY_YEAR = r"(?P<year>(?:1[6-9]|2[0-2])?\d\d)"
_MONTH, _DAY, _QUARTER = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)", r"(?P<quarter>[1-4])"
_NAME, _NTH = r"(?P<name>[^\W\d_]{3,10})\.?", r"(?:st|nd|rd|th)?"
_FORMS = [
    re.compile(form)
    for form in [
        rf"{_YEAR}[-/.年] ?{_MONTH}[-/.月] ?{_DAY}[.日]?",
        rf"{_YEAR}(?:[-/:_ 年]|[- ]?m|\.(?=\d\d)){_MONTH}月?",
        rf"(?:fy ?|yr)?{_YEAR}(?:(?P<month>\d\d)(?P<day>\d\d)?)?(?:[.,]0+|年)?",
        rf"(?P<either>\d\d?)[-/. ] ?(?P<other>\d\d?)[-/. ] ?{_ANY_YEAR}",
        rf"{_MONTH}[-/.]{_YEAR}",
        rf"{_YEAR}[-/:. ]?q{_QUARTER}",
        rf"q{_QUARTER}[-/ ]?{_ANY_YEAR}",
        rf"{_QUARTER}q[- ]?{_ANY_YEAR}",
        rf"{_NAME}[-/, ]*'?{_ANY_YEAR}",
        rf"{_YEAR}[-/ ]?{_NAME}(?:[-/ ]?{_DAY})?",
        rf"{_DAY}{_NTH}[-/. ]*{_NAME}[-/, ]*{_ANY_YEAR}",
        rf"{_NAME}[-/ ]?{_DAY}{_NTH}[-/, ]+{_ANY_YEAR}",
    ]
]
# What systems write where the date is unknown, and no calendar of ours holds.
_NO_YEAR = r"(?:000[01]|[29]999)"
_NO_DATE = rf"{_NO_YEAR}-?\d\d-?\d\d|\d\d?[/.]\d\d?[/.]{_NO_YEAR}|0?0/0?[01]/1900|0?1/0?0/1900"


class _Date(NamedTuple):
    year: int
    month: int
    day: int
    frequency: str
    either_order: bool = False


def _split(text: str) -> _Date | None:
    text = _DECORATION.sub("", text.lower())
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    part = {name: value for name, value in match.groupdict().items() if value}
    year = int(part["year"])
    if "either" in part:
        return _Date(year, int(part["either"]), int(part["other"]), "D", either_order=True)
    if "quarter" in part:
        return _Date(year, 3 * int(part["quarter"]), 1, "Q")
    month = MONTHS.get(part["name"], 0) if "name" in part else int(part.get("month", 1))
    frequency = "D" if "day" in part else "M" if len(part) > 1 else "Y"
    return _Date(year, month, int(part.get("day", 1)), frequency) if 1 <= month <= 12 else None


def _without_times(text: pd.Series) -> tuple[np.ndarray, list[str]]:
    codes, words = pd.factorize(replaced(text, (_TIME, "")))
    return codes, words.tolist()


def is_date(text: pd.Series) -> np.ndarray:
    """Mark the cells that are spelled like a date. Excel's day numbers are not."""
    codes, words = _without_times(text)
    return np.array([_split(word) is not None for word in words], dtype=bool)[codes]


def holds_dates(table: Table, cells: pd.Series) -> bool:
    """Tell from its first cells whether a column holds dates."""
    if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    codes, words = distinct(table, cells.iloc[:200])
    present = codes[~is_missing(words).to_numpy()[codes]]
    return len(present) > 0 and bool(is_date(words)[present].mean() > 0.8)


def frequency_of(periods: pd.Series | pd.Index) -> str:
    """Return D, M, Q or Y."""
    return pd.PeriodIndex(periods).freqstr[0]


def to_periods(table: Table, cells: pd.Series) -> pd.Series:
    """Return dates as periods, as fine as they are spelled. A time of day or a zone is ignored."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        unit = re.sub(r"^\d+|-.*", "", cells.array.freqstr)
        return cells.dt.asfreq(unit if unit in FREQUENCIES else "D")
    if isinstance(cells.dtype, pd.DatetimeTZDtype | np.dtypes.DateTime64DType):
        return cells.dt.tz_localize(None).dt.to_period("D")
    cell_codes, text = distinct(table, cells)
    text_codes, words = _without_times(text.mask(is_missing(text), ""))
    codes = text_codes[cell_codes]
    dates = {word: _split(word) for word in words if word and not re.fullmatch(_NO_DATE, word)}
    undated = [word for word, date in dates.items() if date is None]
    for word, day in numbered_days(table, undated, list(dates)).items():
        dates[word] = _Date(day.year, day.month, day.day, "D")
    spelled = pd.Series(pd.Categorical.from_codes(codes, words), index=cells.index)
    _refuse(table, spelled, [word for word, date in dates.items() if date is None])
    if not dates:
        raise table.error(f"the column {quote(cells.name)} holds no dates")
    parts = pd.DataFrame(list(dates.values()), index=list(dates))
    _add_century(table, parts)
    _order_day_and_month(table, parts, spelled)
    days = pd.to_datetime(parts[["year", "month", "day"]], errors="coerce")
    _refuse(table, spelled, list(parts.index[days.isna() | (parts["month"] > 12)]))
    periods = days.reindex(words).dt.to_period(_common_frequency(table, parts, spelled))
    return pd.Series(periods.array.take(codes), index=cells.index)


def refuse_intraday(table: Table, frame: pd.DataFrame, keys: list[str]) -> None:
    """Refuse rows that share `keys`, the last of them a day, because they are times of that day."""
    if table.dates_as_given is None or table.options.get("duplicates"):
        return
    repeated = frame.duplicated(keys, keep=False).to_numpy()
    if repeated.mean() <= 0.5 or frequency_of(frame[keys[-1]]) != "D":
        return
    key = frame.loc[repeated, keys].iloc[0]
    rows = frame.index[(frame[keys] == key).all(axis=1).to_numpy()]
    given = table.dates_as_given[table.dates_as_given.index.isin(rows)].astype("str")
    if (times := given.str.extract(f"({_TIME})")[0].nunique()) > 1:
        raise table.error(
            f"the data are intraday: {key.iloc[-1]} has {times} times of day, and the shortest "
            "period is a day. Compound each day's returns, or take its last price or level. One "
            "series of returns may also be given without dates, to be taken in its order",
            rows,
        )


def _rows(spelled: pd.Series, words: list[str] | pd.Index) -> pd.Index:
    return spelled.index[spelled.isin(words)]


def _refuse(table: Table, spelled: pd.Series, words: list[str]) -> None:
    if words:
        numbers = re.fullmatch(r"-?\d{1,5}", words[0])
        raise table.error(
            f"{quote(words[0])} is not a date; write dates as 2008-10-31, 2008-10, 2008Q4 or 2008"
            + (f". If it counts days, not months, use {spell('origin', 'sas')}" if numbers else ""),
            _rows(spelled, words),
        )


def _add_century(table: Table, parts: pd.DataFrame) -> None:
    """Give years of two digits the centuries that keep the column's dates closest together."""
    short = parts["year"] < 100
    if not short.any():
        return
    years = np.unique(parts["year"] % 100)
    gaps = np.diff(years, append=years[0] + 100)
    # With every year of a century there, the first and the last row tell where it ends.
    last = years[gaps.argmax()] if gaps.max() > 1 else parts["year"].iloc[[0, -1]].min()
    before = (last - parts["year"]) % 100
    latest = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    if not short.all():
        latest = (parts["year"] + before)[~short].max()
    parts.loc[short, "year"] = latest - before[short]
    first = short.idxmax()
    table.warn(
        f"years of two digits were taken to be {parts['year'][short].min()} to"
        f" {parts['year'][short].max()}: {quote(first)} is in {parts.loc[first, 'year']}"
    )


def _order_day_and_month(table: Table, parts: pd.DataFrame, spelled: pd.Series) -> None:
    """Swap day and month, which were split month first, if the column or the option says so."""
    either = parts[parts["either_order"]]
    if (either["month"] == either["day"]).all():
        return
    dayfirst = table.options.get("dayfirst")
    if dayfirst is None:
        dayfirst = _infer_dayfirst(table, either, spelled)
    table.say(f"dates have the {'day' if dayfirst else 'month'} first")
    if dayfirst:
        parts.loc[either.index, ["month", "day"]] = either[["day", "month"]].to_numpy()
    if len(wrong := parts.index[parts["month"] > 12]):
        cause = f"{quote(wrong[0])} is not a date with {spell('dayfirst', dayfirst)}"
        raise table.error(cause, _rows(spelled, wrong))


def _infer_dayfirst(table: Table, either: pd.DataFrame, spelled: pd.Series) -> bool:
    first, second = either["month"], either["day"]
    day_first, month_first = either.index[first > 12], either.index[second > 12]
    _refuse(table, spelled, list(day_first.intersection(month_first)))
    if len(day_first) and len(month_first):
        raise table.error(
            f"{quote(day_first[0])} has the day first and {quote(month_first[0])} has the month "
            "first; write all dates in one order",
            _rows(spelled, [day_first[0], month_first[0]]),
        )
    if len(day_first) or len(month_first) or table.publisher == "FRED-MD":
        return len(day_first) > 0
    for dayfirst, day, month in [(True, first, second), (False, second, first)]:
        # The first of each month, year after year, and not the first days of each January.
        steps = np.diff(np.unique(12 * either["year"] + month))
        regular = len(steps) >= 23 or (len(steps) >= 2 and np.ptp(steps) == 0)
        if (day == 1).all() and either["year"].nunique() > 1 and regular:
            return dayfirst
    example = either.index[first != second][0]
    table.ask(
        f"{quote(example)} is ambiguous: no date in the column shows whether the day or the "
        f"month comes first. Use {spell('dayfirst', True, False)}",
        _rows(spelled, [example])[0],
    )
    return True


def _common_frequency(table: Table, parts: pd.DataFrame, spelled: pd.Series) -> str:
    found = parts["frequency"].value_counts()
    if len(found) == 1:
        return str(found.index[0])
    odd = parts.index[parts["frequency"] == found.index[-1]]
    if set(found.index) == {"D", "M"}:
        months = _rows(spelled, parts.index[parts["frequency"] == "M"])
        table.warn(f"some dates have no day ({locate(months)}), so all were read as months")
        return "M"
    raise table.error(
        f"{quote(odd[0])} is a {FREQUENCIES[found.index[-1]]}, but most dates are "
        f"{FREQUENCIES[found.index[0]]}s",
        _rows(spelled, odd),
    )


def are_month_stamps(days: pd.Series) -> bool:
    """Tell whether every date is the first or the last day of its month."""
    unique = pd.PeriodIndex(days.unique())
    return bool(((unique.day == 1) | (unique.day == unique.days_in_month)).all())


def usual_gap(periods: pd.Series, groups: pd.Series | None = None) -> float:
    """Return the median step between a group's distinct dates; infinite if none has two."""
    step = periods.array.asi8
    group = np.zeros_like(step) if groups is None else pd.factorize(groups)[0]
    order = np.lexsort((step, group))
    gaps = np.diff(step[order])[np.diff(group[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else np.inf


def coarsest(*frequencies: str) -> str:
    """The one with the longest periods among pandas' codes, such as "M" and "Q-DEC"."""
    return max(frequencies, key=lambda code: "DWMQY".find(code[0]))
