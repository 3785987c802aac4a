"""A supervisor's stress path, as values of a model's macro series in the coming periods."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.macro.design import Design
from tailcycle.data.macro.scenario import in_periods
from tailcycle.data.readers import read_series
from tailcycle.data.reading.roles import name_key
from tailcycle.data.reading.table import listing
from tailcycle.errors import InputError
from tailcycle.notices import warn
from tailcycle.wording import number


def stress_path(design: Design, scenario: Any, horizon: int) -> pd.DataFrame:
    """Every series of `design`, after its transforms, by period.

    A dated path that does not reach the period after the data is taken to start there, and keeps
    its own dates as labels.
    """
    if not design.names:
        raise InputError("a stress path needs a model with macro series: give macro= and series=")
    periods = pd.period_range(design.table.index[design.periods - 1] + 1, periods=horizon)
    source = os.fspath(scenario) if isinstance(scenario, str | os.PathLike) else "the stress path"
    if (table := _dated(scenario)) is not None:
        first, last = (
            table.index[i].asfreq(periods.freq, side) for i, side in ((0, "S"), (-1, "E"))
        )
        if not first <= periods[0] <= last:
            message = (
                f"The path is dated from {table.index[0]}, and the data end in {periods[0] - 1}. It"
                " is taken to follow the data at once, and keeps its own dates."
            )
            warn(message)
            periods = pd.period_range(first, periods=horizon)
        scenario = {
            name: _without_gaps(table[column], periods, source)
            for name, column in _columns(design, list(table)).items()
        }
    path = pd.DataFrame(design.known(horizon, scenario), periods, design.names)
    if lacking := list(path.columns[path.isna().any()]):
        given = listing(scenario if table is None else table, 12)
        raise InputError(
            f"{source}: it lacks {listing(lacking)}, which the model uses; it has {given}"
        )
    return path


def beyond_the_data(design: Design, path: pd.DataFrame) -> Iterator[str]:
    for name, seen in design.table.iloc[: design.periods].items():
        values = path[name]
        if (outside := ~values.between(seen.min(), seen.max())).any():
            furthest = values.iloc[np.argmax(np.abs(values - (seen.min() + seen.max()) / 2))]
            yield (
                f"The path leaves the range of the data in {outside.sum()} of its {len(path)}"
                f" periods, from {path.index[outside][0]}: {name} reaches {number(furthest)}, and"
                f" the data run from {number(seen.min())} to {number(seen.max())}. The losses"
                " there are an extrapolation, which the interval takes on trust."
            )


def _dated(scenario: Any) -> pd.DataFrame | None:
    """The path as a table by period, unless it has no dates."""
    if isinstance(scenario, dict) and scenario:
        paths = list(scenario.values())
        if not all(isinstance(path, pd.Series) and _has_dates(path) for path in paths):
            return None
        scenario = pd.DataFrame(scenario)
    if isinstance(scenario, pd.DataFrame | pd.Series) and not _has_dates(scenario):
        return None
    readable = isinstance(scenario, str | os.PathLike | pd.DataFrame | pd.Series)
    return read_series(scenario) if readable else None


def _has_dates(table: pd.DataFrame | pd.Series) -> bool:
    frame = pd.DataFrame(table)
    numbers = all(dtype.kind in "fiub" for dtype in (frame.index.dtype, *frame.dtypes))
    return not numbers or any(name_key(str(name)) == "year" for name in (frame.index.name, *frame))


def _columns(design: Design, columns: list[str]) -> dict[str, str]:
    """The column for each series that has one. "Unemployment rate" is unemployment."""
    found = {}
    for name in dict.fromkeys([*(raw.column for raw in design.raw), *design.names]):
        key = name_key(name)
        alike = [c for c in columns if name_key(c).removesuffix("rate") == key.removesuffix("rate")]
        if len(matches := [c for c in columns if c == name] or alike) == 1:
            found[name] = matches[0]
    return found


def _without_gaps(values: pd.Series, periods: pd.PeriodIndex, source: str) -> Floats:
    own, result = values.index, in_periods(values, periods)
    if result.isna().any():
        raise InputError(
            f"{source}: {values.name} has no value for {result.index[result.isna()][0]}. The path"
            f" is dated {own[0]} to {own[-1]}, and {periods[0]} to {periods[-1]} are needed. Fill"
            " the gap, or shorten the horizon"
        )
    return result.to_numpy(float)
