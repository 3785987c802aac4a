"""A scenario in any form that a user may give, as a path of numbers under each of its labels."""

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags, Floats
from tailcycle.data.reading.columns import find_dates, take_dates
from tailcycle.data.reading.dates import frequency_of, is_date
from tailcycle.data.reading.kinds import reading_as
from tailcycle.data.reading.labels import as_text
from tailcycle.data.reading.numerals import share_of_numbers
from tailcycle.data.reading.series import frequency_of_stamps, series_table
from tailcycle.data.reading.sources import as_pandas, load
from tailcycle.data.reading.table import Table, count, listing, locate, quote
from tailcycle.errors import InputError, wrong_kind
from tailcycle.notices import warn

type Scenario = Mapping[str, Any] | pd.DataFrame | pd.Series | str | os.PathLike[str]
type Path = pd.Series | Floats
"""A Series by period in rising order, or values without dates."""

_NAMES_SCENARIOS = re.compile(r"(?i)s[cz][eé]nario|escenario|^(case|variant)( name)?$")
_HISTORICAL = (
    r"(?i)(actuals?|histor(y|ic|ical)|observed|outturn|reali[sz]ed|past|ist|jump.?off"
    r"|starting point)( (data|values?))?"
)


@dataclass(frozen=True)
class GivenScenario:
    """`source` names it in messages, and `noun` one of its paths. `history` has the rows that a
    table marks as historical, and `were_percent` the columns that percent signs made fractions."""

    source: str
    noun: str
    paths: dict[str, Path]
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    were_percent: tuple[str, ...] = ()


def given_scenario(
    scenario: Any, is_series: Callable[[str], bool], coming: pd.PeriodIndex
) -> GivenScenario:
    """Read a file, a table or a mapping. `is_series` tells the labels of the model's series."""
    scenario = as_pandas(scenario)
    if isinstance(scenario, pd.Series):
        dated = isinstance(scenario.index, pd.PeriodIndex | pd.DatetimeIndex)
        scenario = scenario.to_frame() if dated or is_series(str(scenario.name)) else scenario
    if isinstance(scenario, str | os.PathLike):
        return _from_table(scenario)
    if isinstance(scenario, pd.DataFrame):
        series = [header for header in scenario if is_series(str(header))]
        numbers = all(dtype.kind in "fiub" for dtype in scenario.dtypes)
        if not (series and numbers and scenario.index.nlevels == 1):
            return _from_table(scenario)
        noun, scenario = "column", _dated(scenario, series, coming)
    elif hasattr(scenario, "items"):
        noun = "key"
    else:
        raise wrong_kind(scenario, "a scenario that maps the names of series to their values")
    paths = {str(label): _path(str(label), path, coming) for label, path in scenario.items()}
    return GivenScenario("the scenario", noun, paths)


def _from_table(source: Any) -> GivenScenario:
    """Read it as any table of series is read, but for its historical rows."""
    table = load(source, {}, "scenario")
    past, history = _take_scenario_names(table), pd.DataFrame()
    if past.all():
        table.warn("every row is marked as historical, so the path replays the past")
    elif past.any():
        table.warn(
            f"left out {count(past.sum(), 'row')} marked as actual or historical, which are not"
            f" the scenario ({locate(table.cells.index[past])})"
        )
        with suppress(InputError):  # the scenario needs nothing of them
            history = series_table(replace(table, cells=table.cells[past], notes=[]))
        table.cells = table.cells[~past]
    signs = (h for h, cells in table.cells.items() if as_text(table, cells).str.endswith("%").any())
    were_percent = tuple(map(str, signs))
    with reading_as(table, "series", False):
        frame = series_table(table)
    paths: dict[str, Path] = dict(table.finish(frame, "series").items())
    return GivenScenario(table.name, "column", paths, history, were_percent)


def _take_scenario_names(table: Table) -> Flags:
    """Remove the columns that say which scenario a row belongs to, and mark the historical rows."""
    past = np.zeros(len(table.cells), dtype=bool)
    for header in list(table.cells):
        cells, named = table.cells[header], _NAMES_SCENARIOS.search(header)
        if share_of_numbers(table, cells) >= 0.5:
            continue
        text = as_text(table, cells).replace("", None)
        # A name may stand only in the first of its rows, where a flag marks each of its own.
        text = (text.ffill() if named and text.nunique() > 1 else text).fillna("")
        historical = text.str.fullmatch(_HISTORICAL).to_numpy(bool)
        if not (named or historical.any()) or is_date(text).mean() > 0.5:
            continue
        at = table.cells.columns.get_loc(header)
        table.levels = [[*level[:at], *level[at + 1 :]] for level in table.levels]
        table.cells = table.cells.drop(columns=header)
        table.headers = list(table.cells)
        past |= historical
        # A footnote has no other cells.
        others = sum((as_text(table, c) != "").to_numpy() for _, c in table.cells.items())
        names = text[~historical & (others > 0) & (text != "").to_numpy()].unique()
        if named and len(names) > 1:
            raise table.error(
                f"{quote(header)} names {len(names)} scenarios: {listing(map(quote, names), 12)}."
                " Which is meant? Keep the rows of one"
            )
    return past


def _path(label: str, path: Any, coming: pd.PeriodIndex) -> Path:
    path = as_pandas(path)
    if isinstance(path, Mapping):
        path = pd.Series(list(path.values()), pd.Index(list(path), name="date"))
    if isinstance(path, pd.Series):
        path = _dated(path.to_frame(label), [label], coming)
    elif isinstance(path, pd.DataFrame):
        path = _dated(path, list(path.select_dtypes(float)), coming)
    values = pd.to_numeric(np.ravel(path), errors="coerce").astype(float)
    if not isinstance(dates := getattr(path, "index", None), pd.PeriodIndex):
        return np.asarray(values)
    if values.size != len(dates) or dates.empty:
        raise InputError(f"the scenario for {label!r} needs one number for each date")
    if dates.has_duplicates:
        raise InputError(f"the scenario for {label!r} gives {dates[dates.duplicated()][0]} twice")
    return pd.Series(values, dates).sort_index()


def _dated(frame: pd.DataFrame, series: list[Any], coming: pd.PeriodIndex) -> pd.DataFrame:
    """The frame indexed by periods, if its index or a column other than `series` holds dates."""
    if frame.empty:
        return frame
    others = frame.drop(columns=series)
    named = others.columns.size and find_dates(load(others, {}, "scenario"))
    if others.index.names == [None] and not named:
        if _counts_rows(others.index, coming):
            return frame
        others = others.rename_axis("date")
    # The numbers keep a table of dates alone from counting as empty.
    table = load(others.assign(value=0.0), {}, "scenario")
    header = find_dates(table)
    if header is None or not is_date(as_text(table, table.cells[header].astype("str"))).any():
        return frame
    stamps = not isinstance(table.cells[header].dtype, pd.PeriodDtype)
    dates = take_dates(table, header)
    if dates.isna().any():
        raise table.error("a date is missing", dates.index[dates.isna()])
    if stamps and frequency_of(dates) == "D":
        dates = dates.dt.asfreq(frequency_of_stamps(dates.drop_duplicates()))
    for note in table.notes:
        warn(note)
    kept = [c for c in frame if c in series or str(c).strip() in table.cells]
    return frame[kept].set_axis(pd.PeriodIndex(dates))


def _counts_rows(index: pd.Index, coming: pd.PeriodIndex) -> bool:
    """Unnamed whole numbers count rows, unless the model goes by years, they hold the coming year,
    or they are as long as 202401."""
    if index.dtype.kind not in "iu" or frequency_of(coming) == "Y":
        return False
    return coming[0].year not in index and index.min() < 190_000
