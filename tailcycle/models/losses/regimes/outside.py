"""Regimes given from outside, and whether they were read off the losses that they explain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.data.exposure import Exposure
from tailcycle.data.macro import macro_design
from tailcycle.data.macro.alignment import coarser_index, own_periods
from tailcycle.data.readers import read_series
from tailcycle.data.reading.table import listing
from tailcycle.errors import InputError
from tailcycle.models.regimes.fit import RegimeFit
from tailcycle.notices import warn
from tailcycle.risk import markov

_READ_OFF = (
    "Two-step regimes: they were read off these same losses, which overstates their effect and can"
    " invent one. Let the model learn the regimes itself."
)
_SUSPECT = (
    "Two-step regimes, it seems: they follow these losses closely, though the losses alone show no"
    " regimes. A series read off the same losses does that, and invents an effect. If it was fixed"
    " without sight of them, give it as a macro series to measure its effect."
)
CAUTION = (
    "The losses alone show no regimes. Those from outside are evidence of any only if they were"
    " fixed without sight of these losses."
)


def regime_table(regimes: Any, ledger: pd.DataFrame) -> bool | pd.DataFrame:
    """True or False, or a table by period whose column `high` is the probability of that regime.

    It keeps what shows where they came from: the number of `losses` that they were read off, and
    for a fit the share of this ledger that was `among_them`.
    """
    if regimes is None or isinstance(regimes, bool | np.bool_):
        return bool(regimes)
    if isinstance(regimes, RegimeFit):
        periods, theirs = regimes.model.periods, regimes.model.arguments["losses"]
        if not isinstance(periods, pd.PeriodIndex):
            raise InputError("a fit that gives the regimes must have dates")
        regimes = regimes.regimes().filter(["smoothed", "losses"]).set_index(periods)
        if isinstance(theirs, pd.DataFrame) and "amount" in ledger:
            ours, theirs = (
                pd.MultiIndex.from_frame(t[["date", "amount"]]) for t in (ledger, theirs)
            )
            regimes["among_them"] = ours.isin(theirs).mean()
    if isinstance(regimes, pd.DataFrame):
        regimes = regimes.drop(columns="most_likely", errors="ignore")
    table = read_series(pd.Series(regimes) if isinstance(regimes, Mapping) else regimes)
    column = next((name for name in ("high", "smoothed") if name in table), None)
    if column is None and table.shape[1] != 1:
        raise InputError(
            f"regimes need one column, or one named smoothed; got {', '.join(table.columns)}"
        )
    return table.filter(["losses", "among_them"]).assign(high=table[column or table.columns[0]])


def high_probabilities(table: pd.DataFrame, periods: pd.Index) -> Floats:
    """The probability of the high regime in each of the periods."""
    if not isinstance(periods, pd.PeriodIndex):
        raise InputError("regimes from outside need data with dates")
    try:
        high = macro_design(table, ["high"], periods).table["high"].to_numpy()
    except InputError:
        raise InputError(
            f"the regimes must cover every period from {periods[0]} to {periods[-1]}; they run"
            f" from {table.index[0]} to {table.index[-1]}, with {table['high'].count()} values"
        ) from None
    if not ((high >= 0) & (high <= 1)).all():
        raise InputError("regimes must be probabilities of the high regime, from 0 to 1")
    given, carried = own_periods(table["high"], periods)
    lacking = given.index[given.isna() & carried.notna()]
    if len(lacking := lacking[lacking.end_time >= periods[0].start_time]):
        warn(f"The regimes lack {listing(lacking)}: the last probability is carried forward.")
    return high


def in_coming_order(path: Any, data: Exposure) -> Any:
    """A path of regimes by date, as a list for next year's periods. Any other is left as it is."""
    if isinstance(path, Mapping):
        path = pd.Series(path)
    if not isinstance(path, pd.Series) or (
        path.index.dtype.kind in "iu" and path.index.max() < 1900
    ):
        return path
    coming = pd.period_range(data.periods[-1] + 1, periods=data.per_year)
    codes, regimes = path.factorize()
    dated = read_series(pd.Series(codes, path.index, name="path"))["path"]
    wanted = coarser_index(coming, dated.index)
    if wanted.freq != dated.index.freq or not (dated.reindex(wanted) >= 0).all():
        raise InputError(
            f"path needs one regime for each period from {coming[0]} to {coming[-1]}; it is dated"
            f" {dated.index[0]} to {dated.index[-1]}, with {len(dated)} values"
        )
    return list(regimes[dated[wanted].to_numpy(int)])


def two_step_doubt(table: pd.DataFrame, high: Floats, data: Exposure) -> str | None:
    """Why the regimes seem to come from these losses, or `CAUTION` if that cannot be ruled out.

    A bare series does not say where it came from, so it is judged by what it knows. Probabilities
    from a filter echo each period's own noise. And any path picked to fit the losses explains them,
    so for a path that could have been picked, explaining them counts only if they also show regimes
    without being told it.
    """
    counted = table["losses"].reindex(data.periods) if "losses" in table else None
    # The same ledger, perhaps less the losses that have no exposure row.
    if counted is not None and (counted == data.totals).mean() > 0.5:
        return _READ_OFF
    if "among_them" in table and table["among_them"].max() > 0.5:
        return _READ_OFF
    sizes, counts = _summaries(data)
    if any(_echoes(high, values) for values in (*sizes, counts)):
        return _READ_OFF
    by_size, by_count = (
        [values for values in group if abs(_t_values(values, high)[0]) > 2.5]
        for group in (sizes, [counts])
    )
    if not (by_size or by_count) or _evidence_of_regimes([*by_size[:1], *by_count]) > np.log(20):
        return None
    fitted = any(_could_be_fitted(high, values) for values in (*by_size, *by_count))
    return _SUSPECT if fitted else CAUTION


def _could_be_fitted(high: Floats, values: Floats) -> bool:
    """Whether the series is restless enough to follow noise, or switches just where that suits
    the values. A few long spells from a calendar do neither."""
    if np.corrcoef(high[1:], high[:-1])[0, 1] < 0.8:
        return True
    upper, seen = high > (high.min() + high.max()) / 2, np.isfinite(values)
    switches = np.flatnonzero(np.diff(upper))
    edges = np.intersect1d(np.concatenate([switches, switches + 1]), np.flatnonzero(seen))
    if not edges.size or np.unique(upper[seen]).size < 2:
        return False
    means = np.array([values[seen & (upper == side)].mean() for side in (False, True)])
    nearer = np.abs(values[edges, None] - means).argmin(axis=1)
    return bool(np.mean(nearer == upper[edges]) > 0.8)


def _summaries(data: Exposure) -> tuple[list[Floats], Floats]:
    """What regimes are read from, by period: the mean log loss and the log of the mean loss, and
    the number of losses for each exposed firm. They are normal scores of ranks, so that a skewed
    law is not taken for a second regime."""

    def scores(values: pd.Series) -> Floats:
        values = values.reindex(range(len(data.periods)))
        normal = special.ndtri(values.rank() / (values.count() + 1))
        return ((normal - normal.mean()) / (normal.std() or np.nan)).to_numpy()

    amounts, time = data.losses["amount"], data.losses["time"]
    sizes = [np.log(amounts).groupby(time).mean(), amounts.groupby(time).mean()]
    rates = pd.Series(data.counts).groupby(data.cell_time).mean()
    return [scores(values) for values in sizes if len(values)], scores(rates)


def _t_values(values: Floats, *columns: Floats) -> Floats:
    """Of the slopes in a regression on the columns; 0 where there is too little to go by."""
    seen = np.isfinite(values)
    x, y = np.column_stack([np.ones(len(values)), *columns])[seen], values[seen]
    if len(y) < x.shape[1] + 3:
        return np.zeros(len(columns))
    inverse = np.linalg.pinv(x)
    variance = np.sum((y - x @ inverse @ y) ** 2) / (len(y) - x.shape[1])
    return (inverse @ y / np.sqrt(variance * (inverse**2).sum(axis=1) + 1e-20))[1:]


def _echoes(high: Floats, values: Floats) -> bool:
    """A filter's log odds are the period before's plus this period's own value. So given its
    own log odds, a value falls with those before it, as it does not for regimes from elsewhere."""
    odds = special.logit(np.clip(high, 1e-6, 1 - 1e-6))
    if np.unique(odds).size <= 3:
        return False
    own, before, *_ = _t_values(values[1:-1], odds[1:-1], odds[:-2], odds[2:], high[1:-1])
    return bool(abs(own) > 4 and before * np.sign(own) < -4)


def _evidence_of_regimes(series: list[Floats]) -> float:
    """The log Bayes factor of two hidden regimes against none, for standard normal series. Without
    regimes it passes log(20) in at most one ledger in twenty, whatever was tried on them before."""
    rng, count = np.random.default_rng(0), 2000
    moves = special.logit(np.exp(rng.uniform(np.log(0.01), np.log(0.3), (count, 2))))
    matrices = markov.transition_matrices(moves, 2)
    odds = matrices[:, 0, 1] / matrices[:, 1, 0]
    gain = np.zeros((count, len(series[0]), 2))
    for values in series:
        # The regimes' means and their common spread keep the series standard.
        share = rng.uniform(-1, 1, count) * 0.9
        means = share[:, None] * np.column_stack([-np.sqrt(odds), 1 / np.sqrt(odds)])
        variance = (1 - share**2)[:, None, None]
        gaps = values[:, None] - means[:, None]
        gain += np.nan_to_num(values[:, None] ** 2 - gaps**2 / variance - np.log(variance)) / 2
    first = np.column_stack([np.ones(count), odds]) / (1 + odds[:, None])
    steps = np.broadcast_to(matrices[:, None], (*gain.shape, 2))
    totals = markov.forward(gain, steps, first).log_terms.sum(axis=1)
    return float(special.logsumexp(totals) - np.log(count))
