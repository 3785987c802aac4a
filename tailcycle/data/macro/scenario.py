"""A scenario as a value for each coming period: by date if it has dates, else by position.

Forecasts and stress tests both read their paths here.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.macro.alignment import averaged, coarser_index, months_in
from tailcycle.data.macro.projection import Paths, RawSeries
from tailcycle.data.macro.scenario_table import GivenScenario, Path, given_scenario
from tailcycle.data.macro.scenario_units import (
    CHECK_UNITS,
    GrowthUnit,
    compounded,
    growth_unit,
    names_growth_of,
    scale_doubts,
)
from tailcycle.data.macro.specification import find_column, in_ratios
from tailcycle.data.reading.roles import name_key
from tailcycle.data.reading.table import count, listing, quote
from tailcycle.data.unused import unused_note
from tailcycle.errors import InputError
from tailcycle.notices import warn
from tailcycle.wording import number


class ScenarioPaths(NamedTuple):
    """`periods` are the scenario's own dates for the coming periods, and `odd_units` the
    warnings that question a path's scale."""

    paths: Paths
    periods: pd.PeriodIndex
    given: GivenScenario
    odd_units: list[str]


class _Match(NamedTuple):
    """The series that a label stands for. Of two labels for one series, the lower rank is used."""

    rank: int
    label: str
    name: str
    growth: GrowthUnit | None = None  # if the path is that series' growth


@dataclass(frozen=True)
class ScenarioReader:
    """Reads scenarios for a model whose series are `names`, and whose data begin at `start`."""

    names: Sequence[str]
    raw: Sequence[RawSeries]
    start: pd.Period
    coming: pd.PeriodIndex

    def read(self, scenario: Any, *, movable: bool = False) -> ScenarioPaths:
        """A `movable` scenario whose dates miss the first coming period is taken to start there."""
        given = given_scenario(scenario, self._is_series, self.coming)
        matches = self._matches(given)
        used = [given.paths[match.label] for match in matches]
        dated = [path.dropna().index for path in used if isinstance(path, pd.Series)]
        periods = self._moved([index for index in dated if len(index)]) if movable else self.coming
        doubts: list[str] = []
        paths = {match.name: self._values(given, match, periods, doubts) for match in matches}
        labels = [match.label for match in matches]
        for message in dict.fromkeys(
            [*unused_note(given.source, given.noun, given.paths, labels), *doubts]
        ):
            warn(message)
        return ScenarioPaths(paths, periods, given, [d for d in doubts if CHECK_UNITS in d])

    def lacking(self, given: GivenScenario, names: Sequence[str]) -> InputError:
        """The error for a scenario that says nothing of these series."""
        return InputError(
            f"{given.source}: it lacks {listing(names)}, which the model uses; it has"
            f" {listing(given.paths, 12) or 'no series'}"
        )

    @cached_property
    def _series(self) -> dict[str, RawSeries | None]:
        """By each name that a scenario may give, the raw series. An event dummy has none."""
        found: dict[str, RawSeries | None] = {raw.column: raw for raw in self.raw}
        found |= dict.fromkeys(name for name in self.names if name not in found)
        return found | {name: raw for raw in self.raw for name in raw.by_name}

    def _is_series(self, label: str) -> bool:
        grows = any(names_growth_of(label, raw) for raw in self.raw)
        return grows or self._match(label, np.empty(0)) is not None

    def _match(self, label: str, path: Path, were_percent: bool = False) -> _Match | None:
        if name := find_column(label, list(self._series)):
            return _Match(0, label, name)
        columns = [raw.column for raw in self.raw]
        if name := _alike(label, columns):
            return _Match(1, label, name)
        for raw in filter(partial(names_growth_of, label), self.raw):
            if unit := growth_unit(label, np.asarray(path), were_percent):
                return _Match(2, label, raw.column, unit)
        return _Match(1, label, name) if (name := _alike(label, self.names)) else None

    def _matches(self, given: GivenScenario) -> list[_Match]:
        best: dict[str, _Match] = {}
        found = {
            label: self._match(label, path, label in given.were_percent)
            for label, path in given.paths.items()
        }
        for match in sorted(filter(None, found.values())):
            rival = best.setdefault(match.name, match)
            if rival is not match and rival.rank == match.rank:
                raise InputError(
                    f"{given.source}: both {quote(rival.label)} and {quote(match.label)} could be"
                    f" {match.name}. Keep one"
                )
        # A supervisor's dated paths are many, but a value that was typed is meant to be used.
        for label, path in given.paths.items():
            typed = given.noun == "key" and not (best and isinstance(path, pd.Series))
            if typed and found[label] is None:
                have = ", ".join(self._series)
                raise InputError(f"the scenario names {label!r}, but the model has {have}")
        if given.paths and not best:
            raise self.lacking(given, self.names)
        return list(best.values())

    def _moved(self, dates: list[pd.PeriodIndex]) -> pd.PeriodIndex:
        """The coming periods, or as many from the start of paths that do not reach them."""
        coming = self.coming
        spans = [(d[0].asfreq(coming.freq, "start"), d[-1].asfreq(coming.freq)) for d in dates]
        if not spans or any(first <= coming[0] <= last for first, last in spans):
            return coming
        first = max(spans)[0]
        skipped = f", which skips {_span(coming[0], first - 1)}" if first > coming[0] else ""
        warn(
            f"The path is dated from {first}, and the data end in {coming[0] - 1}. It is taken to"
            f" follow the data at once{skipped}, and keeps its own dates."
        )
        return pd.period_range(first, periods=len(coming))

    def _values(
        self, given: GivenScenario, match: _Match, periods: pd.PeriodIndex, doubts: list[str]
    ) -> Floats:
        """One path in the units of its series. Whatever was assumed is added to `doubts`."""
        label, name, path = match.label, match.name, given.paths[match.label]
        raw = self._series[name]
        raw = raw and raw.completed(self.coming[0] - 1)
        history = given.history.get(label)
        if isinstance(path, pd.Series):
            path = _replayed(label, path, periods, doubts)
            values, months = _by_date(given.source, label, path, periods), months_in(path.index)
            doubts += _partly_given(label, path, periods)
            # Rows that follow those marked as historical are no repeat of the data.
            data = raw.past(name) if raw and not match.growth and history is None else None
            if skipped := _skipped(path, periods, data):
                doubts += skipped
                history = path
        elif path.size in (1, len(periods)) and np.isfinite(path).all():
            values, months = np.broadcast_to(path, len(periods)), 0
        else:
            raise InputError(f"the scenario for {label!r} needs one number, or {len(periods)}")
        if raw is None:
            return values
        if match.growth:
            doubts.append(
                f"{quote(label)} is taken as the growth of {name} in {match.growth}, and is"
                " converted to the model's units. If that is not its unit, give the level, or use"
                " the model's own name and units."
            )
            return compounded(raw, values, match.growth, months, self.coming)
        if name == raw.column and history is not None:
            values = _spliced(label, raw, values, history, periods, doubts)
        recent = max((raw.history.index.end_time >= self.start.start_time).sum(), 2)
        doubts += scale_doubts(label, name, raw, values, recent, months)
        transform = raw.by_name[name]
        is_level = not (transform.span or transform.lag)
        if raw.differenced and is_level and months > months_in(raw.history.index):
            ends = periods.asfreq(pd.Series(path).index.freq).asfreq(periods.freq)
            return self._interpolated(raw, name, values, ends.asi8 - periods[0].ordinal)
        return values

    def _interpolated(self, raw: RawSeries, name: str, values: Floats, ends: Any) -> Floats:
        """Even steps from the last level of the data to each of `values`, which is reached in the
        coming period at position `ends`. Steps would put a quarter's growth in its first month."""
        coming, past = self.coming, raw.past(name)
        own_ends = coming.asfreq(past.index.freq).asfreq(coming.freq).asi8 - coming[0].ordinal
        origin = past.index[-1].asfreq(coming.freq).ordinal - coming[0].ordinal
        knots = pd.Series(values).groupby(ends).last().loc[origin + 1 :]
        at, levels = [origin, *knots.index], np.array([past.iloc[-1], *knots])
        if in_ratios(raw.form) and not raw.by_name[name].steps and (levels > 0).all():
            return np.exp(np.interp(own_ends, at, np.log(levels)))
        return np.asarray(np.interp(own_ends, at, levels))


def _alike(label: str, names: Sequence[str]) -> str | None:
    """The name that a label spells in another way, as "Unemployment rate" does unemployment."""
    key, digits = name_key(label), re.findall(r"\d+", label)
    # A key has lost what stood in brackets, such as a yield's maturity.
    names = [name for name in names if re.findall(r"\d+", name) in ([], digits)]
    same = [name for name in names if name_key(name) == key]
    near = [n for n in names if name_key(n).removesuffix("rate") == key.removesuffix("rate")]
    return next(iter(same or near), None)


def _replayed(label: str, path: pd.Series, periods: pd.PeriodIndex, doubts: list[str]) -> pd.Series:
    """A stretch of the past as long as the forecast, such as a crisis, gets the coming dates."""
    past = path.index.freq == periods.freq and path.index[-1] < periods[0]
    if not (past and len(path) == len(periods) and np.isfinite(path).all()):
        return path
    doubts.append(
        f"The scenario for {label!r} is dated {path.index[0]} to {path.index[-1]}, before the"
        f" forecast. It is replayed from {periods[0]} on."
    )
    return path.set_axis(periods)


def _by_date(source: str, label: str, path: pd.Series, periods: pd.PeriodIndex) -> Floats:
    """A coarser path repeats in each of the periods, and a finer one is averaged."""
    values = averaged(path, periods).reindex(coarser_index(periods, path.index))
    if len(missing := values.index[~np.isfinite(values)].unique()):
        raise InputError(
            f"{source}: {label} has no value for {listing(missing, 1)}. The path is dated"
            f" {path.index[0]} to {path.index[-1]}, and {periods[0]} to {periods[-1]} are needed."
            " Give every period, shorten the horizon, or give values without dates"
        )
    return values.to_numpy(float)


def _partly_given(label: str, path: pd.Series, periods: pd.PeriodIndex) -> list[str]:
    """Name the periods whose mean lacks some of a finer path's months or quarters."""
    if not 0 < months_in(path.index) < months_in(periods):
        return []
    counts = path.groupby(path.index.asfreq(periods.freq)).count().reindex(periods)
    part = periods[counts < months_in(periods) // months_in(path.index)]
    message = f"The scenario for {label!r} covers only part of {listing(part)}: its mean is used."
    return [message] if len(part) else []


def _skipped(path: pd.Series, periods: pd.PeriodIndex, data: pd.Series | None) -> list[str]:
    """Name the part of a path that the data have overtaken, unless it only repeats the `data`."""
    early = path[path.index.end_time < periods[0].start_time].dropna()
    if early.empty:
        return []
    if data is not None:
        last, value = early.index[-1], early.iloc[-1]
        then = data[
            (data.index.end_time >= last.start_time) & (data.index.start_time <= last.end_time)
        ]
        if then.min() - 0.01 * abs(value) <= value <= then.max() + 0.01 * abs(value):
            return []
    return [
        f"The data end in {periods[0] - 1}, so the scenario's first {count(len(early), 'period')}"
        f" ({_span(early.index[0], early.index[-1])}) are skipped. To go through the whole path,"
        " end the data before it, or give its values without dates."
    ]


def _spliced(
    label: str,
    raw: RawSeries,
    values: Floats,
    history: pd.Series,
    periods: pd.PeriodIndex,
    doubts: list[str],
) -> Floats:
    """Where a model uses only a series' changes, the first is from the scenario's own last
    historical or skipped row. The data may end years before that, or have another base."""
    before = periods[0].asfreq(history.index.freq, "start") - 1
    origin = history.get(before, np.nan)
    ratios = {in_ratios(one.steps) for one in raw.transforms}
    only_changes = all(one.span for one in raw.transforms) and len(ratios) == 1
    if not only_changes or not origin > (0 if ratios == {True} else -np.inf):
        return values
    last = raw.history.iloc[-1]
    if before.end_time < (periods[0] - 1).end_time:  # the data end inside a period of the path
        last = raw.history.dropna().get(before.asfreq(raw.history.index.freq), last)
    if not np.isclose(origin, last, rtol=0.01):
        doubts.append(
            f"In {before}, {quote(label)} is {number(origin)}, where {raw.column} in the data is"
            f" {number(last)}. The path is rebased to the data, which keeps its changes."
        )
    return np.asarray(values * last / origin if ratios == {True} else values + last - origin)


def _span(first: pd.Period, last: pd.Period) -> str:
    return str(first) if first == last else f"{first} to {last}"
