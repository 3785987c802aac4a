"""A target's growth, and what was known before it, as one table by origin."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.data.readers import read_series
from tailcycle.data.reading.dates import FREQUENCIES, coarsest
from tailcycle.data.reading.table import count, listing
from tailcycle.errors import InputError
from tailcycle.models.growth.model import INDEX, INDEX_ENDS, OUTCOME
from tailcycle.models.returns.fit import CrossSectionFit
from tailcycle.notices import warn
from tailcycle.studies.real_time import RealTime

PAST = "past growth"
LEAST_YEARS = 5  # of outcomes, for a first fit
_MARKS = {"approximate": True, "converged": False}
_LEVEL = 0.95  # of the VaR that is a fit's index
_PER_YEAR, _FURTHEST = {"M": 12, "Q": 4}, {"M": 12, "Q": 8}


@dataclass(frozen=True)
class Predictors:
    """`terms` has a row for each origin at which all are known, and `rivals` a column for each
    rival index in those rows. `logs` are 100 times the logs of the target, in every period. `marks`
    are the columns that say what is wrong with the index."""

    logs: pd.Series
    terms: pd.DataFrame
    rivals: pd.DataFrame
    marks: dict[str, bool]

    @classmethod
    def of(cls, index: Any, target: Any, controls: Any, rivals: Any) -> "Predictors":
        logs = 100 * np.log(_levels(target))
        periods, (ours, marks) = logs.index, _index(index)
        ours = _averaged(ours, periods, "the index")
        if ours.index[0] > periods[-1]:
            raise InputError(
                f"the target ends in {periods[-1]}, before the index begins in {ours.index[0]}"
            )
        if ours.index[-1] > periods[-1]:
            warn(
                f"The target ends in {periods[-1]}, before the index does in {ours.index[-1]}. The"
                " last forecast is made then, since it needs the target's own recent growth."
            )
        others = [
            _others(x, periods, what) for x, what in ((controls, "control"), (rivals, "rival"))
        ]
        if taken := {*others[0]} & {PAST, OUTCOME, *ours}:
            raise InputError(f"a control cannot be called {listing(sorted(taken))}: rename it")
        past = 4 * logs.diff(_PER_YEAR[periods.freqstr[0]] // 4)  # over the last quarter
        terms = pd.concat([past.rename(PAST), ours, others[0]], axis=1).reindex(periods)
        known = terms.notna().all(axis=1)
        if known.any() and (gaps := ~known.loc[known.idxmax() : ours.index[-1]]).any():
            warn(
                f"For want of {listing(terms.columns[terms.loc[gaps.index[gaps]].isna().any()])},"
                f" these periods have no forecast and are left out of the fits:"
                f" {listing(gaps.index[gaps])}."
            )
        return cls(logs, terms[known], others[1].reindex(periods[known]), marks)

    @property
    def per_year(self) -> int:
        return _PER_YEAR[self.logs.index.freqstr[0]]

    def with_outcomes(self, horizon: int) -> pd.DataFrame:
        """The terms, and the growth over so many periods from each origin, in percent a year."""
        furthest = _FURTHEST[self.logs.index.freqstr[0]]
        if horizon not in range(1, furthest + 1):
            unit = "months" if self.per_year == 12 else "quarters"
            raise InputError(f"the horizon must be from 1 to {furthest} {unit}; got {horizon}")
        growth = (self.logs.shift(-horizon) - self.logs) * self.per_year / horizon
        table = self.terms.assign(**{OUTCOME: growth.reindex(self.terms.index)})
        if (known := table[OUTCOME].count()) < LEAST_YEARS * self.per_year:
            raise InputError(
                f"the target is too short: it has {count(known, 'outcome')} beside the index, and a"
                f" fit needs {LEAST_YEARS * self.per_year}, which is {LEAST_YEARS} years"
            )
        return table


def _one_series(source: Any, what: str) -> pd.Series:
    table = read_series(source)
    if table.shape[1] != 1:
        raise InputError(
            f"{what} must be one series, as in read_series(path)[name]; got"
            f" {listing(table.columns)}"
        )
    if table.empty or table.count().item() == 0:
        raise InputError(f"{what} has no values")
    return _by_its_own_period(table.iloc[:, 0].dropna(), what)


def _by_its_own_period(series: pd.Series, what: str) -> pd.Series:
    """A quarterly series in a monthly table is not known before its quarter ends, whichever month
    it stands in."""
    index, unit = series.index, series.index.freqstr[0]
    step = np.gcd.reduce(np.diff(index.asi8)) if len(index) > 2 and unit in _PER_YEAR else 1
    if (unit, step) == ("M", 3):
        return series.set_axis(index.asfreq("Q"))
    if step > 1:
        raise InputError(
            f"{what} has a value only every {count(int(step), FREQUENCIES[unit])}, so it is not"
            " clear when each was known. It must be by month or by quarter"
        )
    return series


def _levels(target: Any) -> pd.Series:
    levels = _one_series(target, "the target")
    if levels.index.freqstr[0] not in _PER_YEAR:
        raise InputError("the target must be by month or by quarter")
    if (wrong := levels <= 0).any():
        raise InputError(
            f"the target must be positive levels, and not growth rates: it is"
            f" {levels[wrong].iloc[0]:g} in {wrong.idxmax()}"
        )
    return levels.reindex(pd.period_range(levels.index[0], levels.index[-1]))


def _index(source: Any) -> tuple[pd.DataFrame, dict[str, bool]]:
    """By period, with its interval if it has one; and its marks."""
    if isinstance(source, CrossSectionFit):
        warn(
            "A fit's index in each month has learnt from later months, so this record is not in"
            " real time. For one that is, give the result of real_time."
        )
        source = source.summary(max(_LEVEL, 1 - (source.model.arguments.get("tail_fraction") or 1)))
    source = source.var if isinstance(source, RealTime) else source
    if not (
        isinstance(source, pd.DataFrame) and {"period", "median", "lower", "upper"} <= {*source}
    ):
        return _one_series(source, "the index").to_frame(INDEX), {}
    table = source[source["level"] == source["level"].min()] if "level" in source else source
    if table["period"].duplicated().any() or table.empty:
        raise InputError("the index needs one row for each period: of one model, without groups")
    columns = {"median": INDEX, "lower": INDEX_ENDS[0], "upper": INDEX_ENDS[1]}
    periods = pd.PeriodIndex([pd.Period(str(period)) for period in table["period"]])
    marks = {k: x for k, x in _MARKS.items() if k in table and table[k].eq(x).any()}
    return table[list(columns)].rename(columns=columns).set_axis(periods).sort_index(), marks


def _others(source: Any, periods: pd.PeriodIndex, what: str) -> pd.DataFrame:
    if source is None:
        return pd.DataFrame(index=periods)
    if isinstance(source, list | tuple):
        raise InputError(f"{what}s must be a dated series, or a table or a dict of them by name")
    named = source if isinstance(source, dict) else dict(read_series(source).items())
    columns = (
        _averaged(_one_series(x, f"the {what} {k}").to_frame(k), periods, f"the {what} {k}")
        for k, x in named.items()
    )
    return pd.concat([pd.DataFrame(index=periods), *columns], axis=1)


def _averaged(table: pd.DataFrame, periods: pd.PeriodIndex, what: str) -> pd.DataFrame:
    """In the target's periods. A quarter of monthly values needs all three."""
    ours, theirs = periods.freqstr, table.index.freqstr
    if coarsest(ours, theirs) != ours:
        raise InputError(f"{what} has longer periods than the target: give the target in those too")
    groups = table.groupby(table.index.asfreq(periods.freq))
    needed = 3 if (theirs[0], ours[0]) == ("M", "Q") else 1
    means = groups.mean().where(groups.count() >= needed).dropna(how="all")
    if means.empty:
        raise InputError(f"{what} is too short: it fills none of the target's periods")
    return means
