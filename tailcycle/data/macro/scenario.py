"""A scenario as a value for each coming period: by date if it has dates, else by position."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.macro.specification import find_column
from tailcycle.data.reading.columns import find_dates, take_dates
from tailcycle.data.reading.dates import frequency_of, is_date
from tailcycle.data.reading.labels import as_text
from tailcycle.data.reading.series import frequency_of_stamps
from tailcycle.data.reading.sources import as_pandas, load
from tailcycle.errors import InputError, wrong_kind
from tailcycle.notices import warn

type Scenario = Mapping[str, Any] | pd.DataFrame
type Paths = dict[str, Floats]

_FINE_TO_COARSE = "DMQY"


def read_scenario(scenario: Scenario, names: list[str], coming: pd.Index) -> Paths:
    """The values in the `coming` periods of each series that is named, which must be in `names`."""
    scenario = as_pandas(scenario)
    if isinstance(scenario, pd.Series) and scenario.name in names:
        scenario = scenario.to_frame()
    if isinstance(scenario, pd.DataFrame) and names:
        scenario = _dated(scenario, [c for c in scenario if find_column(str(c), names)], coming)
    if not hasattr(scenario, "items"):
        raise wrong_kind(scenario, "a scenario that maps the names of series to their values")
    paths = {}
    for given, path in scenario.items():
        if (name := find_column(str(given), names)) is None:
            have = ", ".join(names) or "no macro series"
            raise InputError(f"the scenario names {given!r}, but the model has {have}")
        paths[name] = _path(name, as_pandas(path), coming)
    return paths


def _path(name: str, path: Any, coming: pd.PeriodIndex) -> Floats:
    if isinstance(path, Mapping):
        path = pd.Series(list(path.values()), pd.Index(list(path), name="date"))
    if isinstance(path, pd.Series):
        path = _dated(path.to_frame(name), [name], coming)
    elif isinstance(path, pd.DataFrame):
        path = _dated(path, list(path.select_dtypes(float)), coming)
    values = pd.to_numeric(np.ravel(path), errors="coerce").astype(float)
    if isinstance(dates := getattr(path, "index", None), pd.PeriodIndex):
        if values.size != len(dates):
            raise InputError(f"the scenario for {name!r} needs one number for each date")
        return _by_date(name, pd.Series(values, dates), coming)
    if values.size not in (1, len(coming)) or not np.isfinite(values).all():
        raise InputError(f"the scenario for {name!r} needs one number, or {len(coming)}")
    return np.broadcast_to(values, len(coming))


def _dated(frame: pd.DataFrame, series: list[Any], coming: pd.PeriodIndex) -> pd.DataFrame:
    """The frame indexed by periods, if its index or a column other than `series` holds dates."""
    others = frame.drop(columns=series)
    # Unnamed whole numbers count rows, unless the model goes by years.
    if others.index.names == [None] and others.columns.empty:
        if others.index.dtype.kind in "iu" and frequency_of(coming) != "Y":
            return frame
        others = others.rename_axis("date")
    if frame.empty:
        return frame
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


def in_periods(path: pd.Series, periods: pd.PeriodIndex) -> pd.Series:
    """A coarser path repeats in each of the periods, and a finer one is averaged. The index is in
    the coarser unit of the two."""
    unit = max(frequency_of(path.index), frequency_of(periods), key=_FINE_TO_COARSE.find)
    return path.groupby(path.index.asfreq(unit)).mean().reindex(periods.asfreq(unit))


def _by_date(name: str, path: pd.Series, coming: pd.PeriodIndex) -> Floats:
    """A stretch of the past as long as the forecast, such as a crisis, is replayed."""
    if path.index.has_duplicates:
        twice = path.index[path.index.duplicated()][0]
        raise InputError(f"the scenario for {name!r} gives {twice} twice")
    past = path.index.freq == coming.freq and path.index.max() < coming[0]
    if past and len(path) == len(coming) and np.isfinite(path).all():
        message = (
            f"The scenario for {name!r} is dated {path.index.min()} to {path.index.max()}, before"
            f" the forecast. It is replayed from {coming[0]} on."
        )
        warn(message)
        return path.sort_index().to_numpy(float)
    values = in_periods(path, coming).to_numpy(float)
    if len(missing := coming[~np.isfinite(values)]):
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise InputError(
            f"the scenario for {name!r} has no value for {missing[0]}{more}: it is dated"
            f" {path.index.min()} to {path.index.max()}, and the forecast runs from {coming[0]} to"
            f" {coming[-1]}. Give every period, shorten the horizon, or give values without dates."
        )
    return values
