"""The regressors of Allen and Bali's eq. 21, one row for each firm and month."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, varies
from tailcycle.data.readers import read_series
from tailcycle.data.reading.table import count, listing
from tailcycle.data.residuals.rows import labels
from tailcycle.errors import InputError


@dataclass(frozen=True)
class Regressors:
    """`values` is NaN where a regressor is unknown. Its first `markets` columns are returns of
    portfolios, on which firms are expected to load alike."""

    values: Floats
    markets: int
    notes: list[str]


def regressors(
    panel: pd.DataFrame,
    macro: pd.DataFrame | None,
    factors: pd.DataFrame | None,
    columns: Sequence[str],
    as_printed: bool,
) -> Regressors:
    """Return mean returns, factors, macro changes, the lagged return and changes in `columns`."""
    months = pd.PeriodIndex(panel["month"])
    notes: list[str] = []
    blocks = [_sector_means(panel) if as_printed else _peer_means(panel)]
    if factors is not None:
        blocks.append(_on_months(_factor_returns(factors), months, "factors", notes))
    markets = sum(block.shape[1] for block in blocks)
    if macro is not None:
        blocks.append(_on_months(_macro_changes(macro), months, "macro", notes))
    blocks.append(previous_month(panel, ["return"]))
    if len(columns):
        blocks.append(_firm_changes(panel, list(columns), notes))
    values = np.hstack(blocks)
    return Regressors(np.where(np.isfinite(values), values, np.nan), markets, notes)


def previous_month(panel: pd.DataFrame, columns: list[str]) -> Floats:
    """Return each row's `columns` as they were for its firm one calendar month before, or NaN."""
    before = pd.MultiIndex.from_arrays([panel["firm"], panel["month"] - 1])
    table = panel.set_index(["firm", "month"])[columns]
    return table.reindex(before).to_numpy(float, na_value=np.nan)


def _mean_of(
    panel: pd.DataFrame, members: pd.Series, within: list[pd.Series], with_own: bool = False
) -> pd.Series:
    """Return the month's mean return of the `members` that share each row's `within` labels."""
    own = pd.DataFrame({"sum": panel["return"] * members, "firms": members.astype(float)})
    total = own.groupby([panel["month"], *within]).transform("sum")
    if not with_own:
        total -= own
    return total["sum"] / total["firms"].where(total["firms"] > 0)


def _sector_means(panel: pd.DataFrame) -> Floats:
    sector, region = labels(panel, "sector"), labels(panel, "region")
    means = [_mean_of(panel, sector == name, [region], with_own=True) for name in sector.unique()]
    return np.column_stack(means)


def _peer_means(panel: pd.DataFrame) -> Floats:
    """Return means without the firm itself. An empty group takes the next wider one's."""
    sector, region = labels(panel, "sector"), labels(panel, "region")
    everyone = pd.Series(True, panel.index)
    means = [_mean_of(panel, everyone, [])]
    if region.nunique() > 1:
        means.append(_mean_of(panel, everyone, [region]).fillna(means[0]))
    if sector.nunique() > 1:
        market = means[-1]
        means.append(_mean_of(panel, everyone, [region, sector]).fillna(market))
        # The largest sectors only, so that a fine classification does not swamp the window.
        for name in sector.value_counts().index[:10]:
            means.append(_mean_of(panel, sector == name, [region]).fillna(market))
    return np.column_stack(means)


def _dated(source: pd.DataFrame) -> pd.DataFrame:
    dated = isinstance(source, pd.DataFrame) and isinstance(source.index, pd.PeriodIndex)
    table = (
        source.sort_index()
        if dated and source.size and source.index.is_unique
        else read_series(source)
    )
    return table.loc[:, [str(name).lower() != "rf" for name in table]]


def _factor_returns(factors: pd.DataFrame) -> pd.DataFrame:
    table = _dated(factors)
    if table.index.freqstr[0] in "QY":
        raise InputError("factors must be monthly or daily returns, not quarterly or yearly ones")
    if table.index.freqstr == "M":
        return table
    return (1 + table).groupby(table.index.asfreq("M")).prod(min_count=1) - 1


def _macro_changes(macro: pd.DataFrame) -> pd.DataFrame:
    """Difference month-end levels. A quarter's or a year's change falls in its last month."""
    table = _dated(macro)
    levels = table.groupby(table.index.asfreq("M", "end")).last()
    levels = levels.reindex(pd.period_range(levels.index[0], levels.index[-1]))
    if between := {"Q": 2, "Y": 11}.get(table.index.freqstr[0]):
        levels = levels.ffill(limit=between)
    now = levels.to_numpy(float)
    changes = pd.DataFrame(
        _change(now, levels.shift().to_numpy(float)), levels.index, levels.columns
    )
    # The changes of a straight line differ by the rounding error of its levels.
    steady = _change(np.abs(now) + changes.diff().to_numpy(), np.abs(now)) == 0
    return changes.mask(steady).ffill().where(changes.notna())


def _change(now: Floats, before: Floats) -> Floats:
    """Return the difference, with 0 for one that is only rounding."""
    change = now - before
    return np.where(varies([now, before]) | ~np.isfinite(change), change, 0.0)


def _on_months(table: pd.DataFrame, months: pd.PeriodIndex, name: str, notes: list[str]) -> Floats:
    table = table.reindex(months.unique().sort_values())
    if table.shape[1] and table.isna().all(axis=None):
        raise InputError(
            f"the {name} table has no value in the months of the returns, {months.min()} to "
            f"{months.max()}"
        )
    # A difference costs the first month of a series that starts with the returns.
    missing = table.iloc[1:].isna().sum()
    if missing.any():
        gaps = listing(f"{key} ({count(n, 'month')})" for key, n in missing[missing > 0].items())
        notes.append(f"in the {name} table, a window's mean stands in for what is missing: {gaps}")
    if constant := list(table.columns[~varies(table) & table.notna().any().to_numpy()]):
        what = "the change in " if name == "macro" else ""
        notes.append(
            f"in the {name} table, {what}{listing(constant)} does not vary, so it has no effect"
        )
    return table.reindex(months).to_numpy(float)


def _firm_changes(panel: pd.DataFrame, columns: list[str], notes: list[str]) -> Floats:
    numeric = [name for name in panel.select_dtypes("number") if name != "return"]
    for name in columns:
        if name not in numeric:
            have = listing(numeric) or "none"
            raise InputError(f"the returns have no numeric firm column {name!r}; they have {have}")
        if missing := panel[name].isna().sum():
            notes.append(f"a window's mean stands in for {count(missing, 'row')} without {name}")
    if "market_cap" in columns:
        notes.append(
            "a change in market_cap contains the return itself, so it absorbs the residual"
        )
    return _change(panel[columns].to_numpy(float, na_value=np.nan), previous_month(panel, columns))
