"""Losses that were recorded only up to a limit, and are at least that large."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags, Floats
from tailcycle.data.reading.recoveries import before_netting
from tailcycle.data.reading.roles import name_key
from tailcycle.data.reading.table import listing, locate
from tailcycle.errors import InputError

LIMIT_NAMES = "limit", "policylimit", "censoredat"
ROUNDING = 1e-9  # a loss this near its limit, as a share, is at it
_TIES, _PILE = 3, 5  # at the largest amount, and below it


def money_column(
    table: pd.DataFrame, names: Collection[str], note: Callable[[str], None] = lambda _: None
) -> pd.Series | None:
    """The column that has one of these names, if it holds amounts. A 0 says nothing, like a
    blank."""
    name = next((name for name in table if name_key(str(name)) in names), None)
    if name is None or table[name].isna().all():
        return None
    if table[name].dtype.kind not in "fiu":
        note(f"The column {name!r} does not hold numbers alone, so it is not used.")
        return None
    if (negative := table[name] < 0).any():
        raise InputError(f"{name} is negative ({locate(table.index[negative])})")
    return table[name].where(table[name] > 0) if table[name].any() else None


def limits(table: pd.DataFrame, given: float | None, note: Callable[[str], None]) -> Floats | None:
    """Each amount's limit, from the table's column and the one `given` for all; None without any.

    A loss that was at its limit before its recoveries were subtracted is at least its net amount,
    which is then its limit.
    """
    column, amounts = money_column(table, LIMIT_NAMES, note), table["amount"]
    gross = before_netting(table)

    def after_recoveries(limit: Any) -> pd.Series:
        return amounts.where(np.isclose(gross, limit, rtol=ROUNDING, atol=0), limit)

    if given is not None:
        if not 0 < given < np.inf:
            raise InputError(f"censored_at must be a positive number; got {given}")
        if (above := amounts > given * (1 + ROUNDING)).any():
            raise InputError(
                f"censored_at is {given:g}, but losses of up to {amounts.max():g} were recorded"
                f" ({locate(table.index[above])}). If limits differ, give a column limit"
            )
    for_all = after_recoveries(given or np.inf).to_numpy(float)
    if column is None:
        return None if given is None else for_all
    column = after_recoveries(column)
    above = amounts > column * (1 + ROUNDING)
    if above.sum() > np.isclose(amounts, column, rtol=ROUNDING, atol=0).sum():
        note(
            f"More losses pass their limit than stop at it ({locate(table.index[above])}), so that"
            " column is no limit on what was recorded, and is not used."
        )
        return None if given is None else for_all
    if above.any():
        note(f"Losses above their limit are taken as exact ({locate(table.index[above])}).")
    return np.fmin(column.mask(above).to_numpy(float), for_all)


def censored(table: pd.DataFrame) -> Flags:
    """Which amounts are at their `limit`, if they have one."""
    limit = table["limit"].to_numpy() if "limit" in table else np.inf
    return table["amount"].to_numpy() >= limit * (1 - ROUNDING)


def beyond_limits(survival: Floats, at_limit: Flags, seed: int) -> Floats:
    """Chances (draw, loss) of a greater loss, with each censored one put anywhere beyond its
    limit."""
    return survival * np.where(at_limit, np.random.default_rng(seed).random(survival.shape), 1)


def tied_at_the_top(table: pd.DataFrame, gross: pd.Series) -> str | None:
    """The finding, if large amounts pile up as at a limit that nobody has declared: as they are, or
    as they were before netting, which is `gross`."""
    return _pile(table, gross) or _pile(table, table["amount"])


def _pile(table: pd.DataFrame, every: pd.Series) -> str | None:
    """Below the very largest amount, a pile counts only if the amounts are not simply rounded."""
    amounts, largest = every[~censored(table)], every.max()
    tally = amounts[amounts >= every.quantile(0.8)].value_counts()
    rest = tally[tally < _PILE]
    rounded = rest[rest > 1].sum() >= 0.2 * rest.sum()
    piles = tally[
        ((tally.index == largest) & (tally >= _TIES)) | ((tally >= _PILE) & (not rounded))
    ]
    if piles.empty:
        return None
    where = listing(f"{amount:,.15g}" for amount in piles.index.sort_values())
    alone = list(piles.index) == [largest] and not censored(table).any()
    return (
        f"{piles.sum()} losses tie at {'the largest amount, ' * alone}{where}"
        f" ({locate(amounts.index[amounts.isin(piles.index)])}). If that is a limit on what was"
        " recorded, the tail looks far too light. Give"
        f" {f'censored_at={largest:.15g} (--censored-at), or ' * alone}a column limit."
    )
