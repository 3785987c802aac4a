"""One path into the future for each raw series, from which all its transforms follow.

A stationary form of the series, such as its growth, follows an AR(1) whose intercept and slope are
uncertain. Each step is solved for the raw value. All is done at the coarser of the series'
frequency and the model's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.data.macro.specification import (
    Step,
    Steps,
    Transform,
    check_positive,
    in_ratios,
    solve,
    stages,
)

type Paths = dict[str, Floats]
"""The values in the coming periods, by the name of a transform or of a raw column."""

_LEAST_GROWTH = -0.99  # of a drawn value, so that the level stays positive


@dataclass(frozen=True)
class RawSeries:
    """A column of the macro table as far as it is known, and the law of its future."""

    transforms: Sequence[Transform]
    history: pd.Series
    behind: int  # periods of the model from the end of the history to the end of the data
    form: Steps
    mean: float
    slope: float
    shocks: Floats  # one for each of the model's periods but the first
    influence: Floats  # (2, shock): what each adds to the error of the intercept, and of the slope

    @classmethod
    def of(
        cls, levels: pd.Series, transforms: Sequence[Transform], periods: pd.PeriodIndex
    ) -> "RawSeries":
        """From the aligned levels, and the transforms of them that a model uses."""
        lag = min(transform.lag for transform in transforms)
        if lag:
            # A model of lags alone has not seen the quarter or year in which its data end.
            levels = levels[levels.index.end_time <= periods[-1].end_time]
        history = levels.loc[: levels.last_valid_index()].ffill()
        behind = periods[-1].ordinal - history.index[-1].asfreq(periods.freq).ordinal

        form, own = _stationary_form(transforms), periods.asfreq(history.index.freq)
        values = pd.Series(stages(history.to_numpy(float), form)[-1], history.index)
        mean = values.loc[own[0] - lag :].mean()
        centred = (values - mean).fillna(0)
        past = centred.loc[own[0] - lag :].to_numpy()
        slope = past[1:] @ past[:-1] / (past @ past) if past.any() else 0.0
        errors = centred - slope * centred.shift()
        # Shocks of the same date keep the series' correlation; lagged ones fill what is missing.
        drawn = own[1:] if len(own) > 1 else own
        same, lagged = (errors.reindex(drawn - back).to_numpy() for back in (0, lag))
        shocks = np.nan_to_num(np.where(np.isnan(same), lagged, same))
        before = np.nan_to_num(centred.reindex(drawn - 1).to_numpy())
        weights = np.array([np.full(len(drawn), 1 / len(past)), before / (past @ past or 1)])
        influence = weights * shocks * ~drawn.duplicated()
        # A short sample of a persistent series seems less so than it is (Kendall's correction).
        slope = np.clip(slope + (1 + 4 * slope) / len(past) * past.any(), -1, 1)
        return cls(transforms, history, max(behind, 0), form, mean, slope, shocks, influence)

    @property
    def column(self) -> str:
        return self.transforms[0].column

    @property
    def by_name(self) -> dict[str, Transform]:
        """All that a scenario may name: the column itself, and each of its transforms."""
        itself = Transform(self.column, self.column, (), 0)
        return {one.name: one for one in (itself, *self.transforms)}

    @property
    def differenced(self) -> bool:
        """Whether the model takes a difference or a growth of it."""
        return any(one.span for one in self.transforms)

    def past(self, name: str) -> pd.Series:
        """The known values of the column or of a transform, dated as the model sees them."""
        one = self.by_name[name]
        values = stages(self.history.to_numpy(float), one.steps)[-1]
        return pd.Series(values, self.history.index + one.lag).dropna()

    def completed(self, end: pd.Period) -> "RawSeries":
        """The series with its expected value in each unpublished period that is over by `end`."""
        last = (end + 1).asfreq(self.history.index.freq, "start") - 1
        if last <= self.history.index[-1]:
            return self
        missing = pd.period_range(self.history.index[-1] + 1, last)
        index = self._index(missing)
        raw, _ = self._extend(index, missing, {}, np.zeros((len(index), 1)), self.slope)
        return replace(
            self, history=pd.concat([self.history, pd.Series(raw[:, 0], index)[missing]])
        )

    def known(self, coming: pd.PeriodIndex, paths: Paths) -> dict[str, Floats]:
        """Each transform in the coming periods, where it needs no shock; NaN elsewhere."""
        index = self._index(coming)
        raw, _ = self._extend(index, coming, paths, np.full((len(index), 1), np.nan), 0.0)
        for transform in self.transforms:
            # A transform that is given outright needs nothing of the raw path.
            if transform.name not in paths:
                used = pd.Series(raw[:, 0], index).iloc[: len(index) - transform.lag]
                check_positive(used, transform, " under the scenario")
        return {
            one.name: stages(raw[:, 0], one.steps)[-1][_rows(index, coming, one.lag)]
            for one in self.transforms
        }

    def simulate(
        self, coming: pd.PeriodIndex, paths: Paths, picks: Ints, errors: Floats
    ) -> dict[str, Floats]:
        """Each transform (period, draw). `picks` (step, draw) choose the shocks, for each of the
        model's periods up to the last of `coming`. `errors` (2, draw) are those of the intercept
        and the slope."""
        index = self._index(coming)
        steps = index.asfreq(coming.freq, "start").asi8 - coming[-1].ordinal + len(picks) - 1
        shocks = self.shocks[picks[np.maximum(steps, 0)]] + errors[0]
        raw, form = self._extend(
            index, coming, paths, shocks, np.clip(self.slope + errors[1], -1, 1)
        )
        found = {}
        for one in self.transforms:
            values = form if one.steps == self.form else _held(stages(raw, one.steps)[-1])
            found[one.name] = values[_rows(index, coming, one.lag)]
        return found

    def _index(self, coming: pd.PeriodIndex) -> pd.PeriodIndex:
        """The series' own periods, from as far back as a transform looks to the horizon."""
        reach = max(one.lag + one.span for one in self.transforms)
        last = self.history.index[-1]
        return pd.period_range(last - reach, coming[-1].asfreq(last.freq))

    def _extend(
        self,
        index: pd.PeriodIndex,
        coming: pd.PeriodIndex,
        paths: Paths,
        shocks: Floats,
        slope: Floats | float,
    ) -> tuple[Floats, Floats]:
        """The raw series and its stationary form (period, draw) on `index`."""
        raw = np.tile(self.history.reindex(index).to_numpy(float)[:, None], shocks.shape[1])
        form = stages(raw, self.form)[-1]
        given, reach = self._given(index, coming, paths), sum(step.span for step in self.form)
        for t in range(index.get_loc(self.history.index[-1]) + 1, len(index)):
            drawn = self.mean + slope * (form[t - 1] - self.mean) + shocks[t]
            if t in given:
                raw[t] = solve(raw[:t], *given[t])
            else:
                raw[t] = solve(raw[:t], self.form, drawn, _LEAST_GROWTH)
            reached = stages(raw[t - reach : t + 1], self.form)[-1][-1]
            form[t] = np.where(np.isfinite(reached), reached, drawn)
        return raw, form

    def _given(
        self, index: pd.PeriodIndex, coming: pd.PeriodIndex, paths: Paths
    ) -> dict[int, tuple[Steps, Floats]]:
        """By row of `index`, the steps whose result the scenario fixes, and that result.

        Where several names reach one period, the one nearest to the raw series decides.
        """
        named = [*self.transforms, self.by_name[self.column]]
        given: dict[int, tuple[Steps, Floats]] = {}
        for one in sorted(named, key=lambda one: (len(one.steps), one.lag), reverse=True):
            if one.name in paths:
                means = pd.Series(paths[one.name]).groupby(_rows(index, coming, one.lag)).mean()
                given |= {row: (one.steps, np.array(value)) for row, value in means.items()}
        return given


def _stationary_form(transforms: Sequence[Transform]) -> Steps:
    """The most differenced transform; among equals one in ratios, then the shortest."""

    def rank(steps: Steps) -> tuple[int, bool, int]:
        spans = [step.span for step in steps if step.span]
        return len(spans), in_ratios(steps), -sum(spans)

    every = [transform.steps for transform in transforms]
    form = max(every, key=rank)
    if any(map(in_ratios, every)) and not in_ratios(form):
        return (Step("log", 0), *form)  # another transform needs the level to stay positive
    return form


def _rows(index: pd.PeriodIndex, coming: pd.PeriodIndex, lag: int) -> Ints:
    """The row of `index` that each coming period shows, at this lag."""
    return coming.asfreq(index.freq).asi8 - lag - index[0].ordinal


def _held(values: Floats) -> Floats:
    """Keep the last value where a far draw has left the range in which a step is defined."""
    for t in range(1, len(values)):
        values[t] = np.where(np.isfinite(values[t]), values[t], values[t - 1])
    return values
