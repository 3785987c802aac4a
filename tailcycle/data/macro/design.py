"""The table of macro series that a model is fitted to, and its values in the coming periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, varies
from tailcycle.data.macro.alignment import MAX_CARRY, repeated
from tailcycle.data.macro.gaps import carried_values, filled_levels
from tailcycle.data.macro.projection import Paths, RawSeries
from tailcycle.data.macro.scenario import ScenarioReader
from tailcycle.data.macro.scenario_table import Scenario
from tailcycle.data.macro.specification import (
    Event,
    Transform,
    check_positive,
    parse,
    rounding_scale,
    series_names,
    stages,
)
from tailcycle.data.reading.table import listing
from tailcycle.errors import InputError
from tailcycle.notices import warn


@dataclass(frozen=True)
class Design:
    """Series in their transformed units. The first `periods` rows are the model's periods, and any
    later ones hold the lagged values that are already known at their end."""

    table: pd.DataFrame
    periods: int
    notes: list[str]
    raw: Sequence[RawSeries] = ()
    events: Sequence[Event] = ()

    @property
    def names(self) -> list[str]:
        return list(self.table.columns)

    @property
    def mean(self) -> Floats:
        return self.table.iloc[: self.periods].mean().to_numpy(float)

    @property
    def sd(self) -> Floats:
        sample = self.table.iloc[: self.periods]
        return np.where(varies(sample), sample.std(ddof=0), 0.0)

    def standardise(self, values: Floats) -> Floats:
        """Values (..., series) in standard deviations from the sample mean; unknown ones stay
        NaN."""
        return (values - self.mean) / np.where(self.sd > 0, self.sd, np.inf)

    @property
    def values(self) -> Floats:
        """The standardised series (period, series). A value lost to a lag or a difference is 0."""
        return np.nan_to_num(self.standardise(self.table.to_numpy(float)[: self.periods]))

    def known(self, horizon: int, scenario: Scenario | None) -> Floats:
        """The coming values (period, series) that the past, the dates or the scenario fix; NaN
        elsewhere."""
        return self.along(horizon, self._paths(horizon, scenario))

    def simulate(
        self, horizon: int, draws: int, rng: np.random.Generator, scenario: Scenario | None = None
    ) -> Floats:
        """Standardised values (draw, period, series) for the coming periods.

        Each raw series has one path, from which all its transforms follow. Where `scenario` does
        not fix it, the path takes the shocks of whole past periods, drawn again.
        """
        paths = self._paths(horizon, scenario)
        fixed = self.along(horizon, paths)
        # A series that enters only with a lag may need shocks before the forecast begins.
        steps = horizon + max((raw.behind for raw in self.raw), default=0)
        errors = self._errors(draws, rng)
        # Drawn step by step, so that neither the horizon nor the scenario moves an early step.
        picks = np.array([rng.integers(max(self.periods - 1, 1), size=draws) for _ in range(steps)])
        future = np.tile(fixed, (draws, 1, 1))
        for raw, own in zip(self._raw_under(paths), errors, strict=True):
            for name, values in raw.simulate(self._coming(horizon), paths, picks, own).items():
                k = self.names.index(name)
                future[..., k] = np.where(np.isnan(fixed[:, k]), values.T, fixed[:, k])
        return self.standardise(future)

    def reader(self, horizon: int) -> ScenarioReader:
        """What turns a user's scenario into paths for this many coming periods."""
        return ScenarioReader(self.names, self.raw, self.table.index[0], self._coming(horizon))

    def along(self, horizon: int, paths: Paths) -> Floats:
        """The coming values (period, series) that the past, the dates or the paths fix; NaN
        elsewhere."""
        columns = {event.name: event.on(self._coming(horizon)) for event in self.events}
        for raw in self._raw_under(paths):
            columns |= raw.known(self._coming(horizon), paths)
        return pd.DataFrame(columns | paths, range(horizon))[self.names].to_numpy(float)

    def held(self, horizon: int) -> Floats:
        """The coming values (period, series) if every raw series stays at its last value. Lags
        then catch up with it, and growth falls to zero."""
        end = self._coming(1)[0] - 1
        last = {raw.column: raw.completed(end).history.iloc[-1] for raw in self.raw}
        return self.along(horizon, {name: np.full(horizon, level) for name, level in last.items()})

    def warn_of_idle(self, paths: Paths) -> None:
        """Warn of each path that reaches only series that never varied."""
        reached = {name: [name] for name in self.names}
        for raw in self.raw:
            reached |= {name: [one.name for one in raw.transforms] for name in raw.by_name}
        sd = dict(zip(self.names, self.sd, strict=True))
        for name in paths:
            if not any(sd[column] for column in reached[name]):
                warn(
                    f"The scenario for {name} has no effect: {', '.join(reached[name])} did not"
                    " vary in the data, so nothing is known of what a change does."
                )

    def _errors(self, draws: int, rng: np.random.Generator) -> Floats:
        """Errors (raw series, 2, draw) of each AR(1)'s intercept and slope. They are drawn
        together, so that series which are alike stay so."""
        if not self.raw:
            return np.empty((0, 2, draws))
        influence = np.vstack([raw.influence for raw in self.raw])
        root = np.linalg.qr(influence.T, mode="r").T  # of their covariance
        return (root @ rng.standard_normal((root.shape[1], draws))).reshape(-1, 2, draws)

    def _coming(self, horizon: int) -> pd.PeriodIndex:
        return pd.period_range(self.table.index[self.periods - 1] + 1, periods=horizon)

    def _paths(self, horizon: int, scenario: Scenario | None) -> Paths:
        if scenario is None or (isinstance(scenario, Mapping) and not scenario):
            return {}
        if not self.names:
            named = listing(map(repr, scenario)) if isinstance(scenario, Mapping) else "series"
            raise InputError(f"the scenario names {named}, but the model has no macro series")
        paths = self.reader(horizon).read(scenario).paths
        self.warn_of_idle(paths)
        return paths

    def _raw_under(self, paths: Paths) -> list[RawSeries]:
        """A series that has a path starts from its expected level, if the last is unpublished."""
        end = self._coming(1)[0] - 1 if self.raw else None
        return [raw.completed(end) if paths.keys() & raw.by_name else raw for raw in self.raw]


def macro_design(
    macro: pd.DataFrame | None, series: str | Sequence[str] | None, periods: pd.Index
) -> Design:
    """Align series to ascending `periods`, using nothing dated after the last of them.

    A specification is a column with optional steps, applied from left to right: `baa:diff`,
    `cpi:growth12:lag1`. `since:1999-11` is an event dummy, 1 from that month on. By default every
    column is used as it is.
    """
    macro = pd.DataFrame() if macro is None else macro
    columns, names = [str(column) for column in macro.columns], series_names(series)
    names = columns if names is None else names
    if not names:
        return Design(pd.DataFrame(index=periods), len(periods), [])
    if not isinstance(periods, pd.PeriodIndex):
        raise InputError("macro series need data with dates and periods")
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"series named twice: {', '.join(sorted(twice))}")
    parsed = [parse(name, columns) for name in names]
    events = [one for one in parsed if isinstance(one, Event)]
    transforms = [one for one in parsed if isinstance(one, Transform)]
    if transforms and not isinstance(macro.index, pd.PeriodIndex):
        raise InputError("the macro table has no dates")

    found = {event.name: pd.Series(event.on(periods), periods) for event in events}
    notes: list[str] = []
    raw = []
    for column in dict.fromkeys(transform.column for transform in transforms):
        own = [transform for transform in transforms if transform.column == column]
        levels = filled_levels(macro.iloc[:, columns.index(column)], own, periods)
        found |= {one.name: _series(levels.filled, one, periods, notes) for one in own}
        raw.append(RawSeries.of(levels.published, own, periods))
        notes += levels.notes
    design = Design(pd.DataFrame(found)[names], len(periods), notes, raw, events)
    for name, sd in zip(names, design.sd, strict=True):
        if not sd > 0:
            notes.append(
                f"Series {name} does not vary in the period, so it has no effect and its loading"
                " is the prior."
            )
    return design


def with_levels_carried(
    macro: pd.DataFrame, series: str | Sequence[str] | None, periods: pd.Index
) -> pd.DataFrame:
    """The table with the last level written into each gap that `macro_design` would estimate. It
    gives the design that release 0.1.0 made. A table without such gaps is returned itself."""
    for raw in macro_design(macro, series, periods).raw:
        if len(values := carried_values(macro[raw.column], raw.transforms, periods)):
            macro = macro.reindex(macro.index.union(values.index).rename(macro.index.name))
            macro.loc[values.index, raw.column] = values
    return macro


def _series(
    levels: pd.Series, transform: Transform, periods: pd.PeriodIndex, notes: list[str]
) -> pd.Series:
    """A transform in the model's periods, and in those coming ones that its lag knows."""
    check_positive(levels, transform)
    name, lag, raw = transform.name, transform.lag, levels.to_numpy(float)
    # Of the coming periods, a lag knows those whose source has ended by the last of the data.
    ended = levels.index[-1] - int(levels.index[-1].end_time > periods[-1].end_time)
    known = pd.period_range(periods[0], max(periods[-1], (ended + lag).asfreq(periods.freq)))
    index = periods.append(known[known > periods[-1]])
    values, scale = (
        repeated(pd.Series(numbers, levels.index + lag), known).reindex(index)
        for numbers in (stages(raw, transform.steps)[-1], rounding_scale(raw, transform.steps))
    )

    inside, started = values.iloc[: len(periods)], repeated(levels, periods).first_valid_index()
    # A lag or a difference costs the first periods of a series that starts with the data.
    lost = inside.ffill().isna() & (started is not None and started <= periods[0])
    missing = inside.index[inside.isna() & ~lost]
    if len(missing) or lost.all():
        missing = missing if len(missing) else periods
        raise InputError(
            f"macro series {name} does not cover {len(missing)} of the periods from {periods[0]} to"
            f" {periods[-1]}: the first is {missing[0]} and the last {missing[-1]}. A gap is"
            f" filled for at most {MAX_CARRY} months. Shorten the period or drop the series."
        )
    if lost.any():
        notes.append(
            f"Series {name} has no value until {inside.first_valid_index()}: its mean is used."
        )
    if not varies(inside - inside.mean() + scale.iloc[: len(periods)].max()):
        # Made exactly constant, since standardising would blow rounding error up into a signal.
        return values.mask(values.notna() & (index <= periods[-1]), inside.median())
    return values
