"""Delisting returns: what a share lost, or gained, on leaving the exchange."""

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags, Floats
from tailcycle.data.reading.labels import as_text
from tailcycle.data.reading.numerals import parse_numbers, times_ten_to
from tailcycle.data.reading.roles import find, name_key, rank
from tailcycle.data.reading.table import Table, count, locate, quote
from tailcycle.data.reading.units import stated_power, to_values

# The column that marks those rows, so that no second reading compounds them again.
INCLUDED = "delisting_included"
_ADJUSTED = {"retadj", "adjret", "adjustedreturn"}
# CRSP's newer files have them in their returns, unless a flag says otherwise.
_NEWER = {"mthret", "mthretx", "dlyret", "dlyretx"}
_FLAGS = {"mthdelflg", "dlydelflg"}
_LISTED, _IN_THE_RETURN = ["N", ""], ["A", "P", "V", "Y"]  # and not G (gap) or M (missing)


def delisting_returns(table: Table, header: str, known: Flags) -> Floats | None:
    """Return each row's delisting return, or NaN, if they are still to be added to the column
    `header`, which has a value in the rows that are `known`."""
    if not table.raw or INCLUDED in table.cells:
        return None
    column = find(table, "delisting")
    if name_key(header).endswith("retx"):  # without dividends, on both sides
        column = next((h for h in table.cells if rank(h, "delisting") == 1), column)
    values = np.full(len(table.cells), np.nan)
    flag = next((h for h in table.cells if name_key(h) in _FLAGS), None)
    if column and name_key(header) in (_ADJUSTED if flag else _ADJUSTED | _NEWER):
        monthly = name_key(header).startswith("mth")
        unless = ", except where MthDelFlg is G. Add that column to find those" if monthly else ""
        table.say(f"{quote(column)} was not added: {quote(header)} includes it{unless}")
        return None
    if column is not None:
        power = stated_power(column) or stated_power(header)
        values, stated = to_values(
            table, table.cells[column], "delisting return", returns=power > -3
        )
        if not stated and (power < -2 or (values < -1).any()):
            values = times_ten_to(values, power)
    left = np.zeros(len(values), dtype=bool)  # with a delisting return that is still to be added
    for name in table.cells:
        if name_key(name) in ("dlstcd", "delistingcode"):
            codes = parse_numbers(table, table.cells[name], name, letter_codes=True)[0]
            left = (codes >= 400) & (codes < 600)
    if flag:
        flags = as_text(table, table.cells[flag]).str.upper()
        included = flags.isin(_IN_THE_RETURN).to_numpy() & known & (rank(header, "price") is None)
        left = ~flags.isin(_LISTED).to_numpy() & ~included
        values = np.where(left, values, np.nan)
    if (unknown := left & np.isnan(values)).any():
        why = f"({quote(flag)})" if flag else "by liquidation or for poor performance"
        table.warn(
            f"{count(unknown.sum(), 'firm')} left {why} with no delisting return"
            f" ({locate(table.cells.index[unknown])}). None was made up, so the tail is too thin by"
            " those losses"
        )
    return None if np.isnan(values).all() else values


def onto_own_period(panel: pd.DataFrame, column: str, periods: pd.Series) -> pd.DataFrame:
    """Move a delisting return that has a row to itself to the firm's return of that period. As a
    duplicate, one of the two would be lost."""
    rows = panel[["firm", "return", column]].assign(period=periods.array).reset_index(drop=True)
    groups = rows.groupby(["firm", "period"])
    paired = (groups.transform("count") == 1).all(axis=1)
    final = rows[column].mask(paired, groups[column].transform("first"))
    return panel.assign(**{column: final.array})[~(paired & rows["return"].isna()).to_numpy()]


def with_delistings(table: Table, panel: pd.DataFrame, final: Floats, prices: bool) -> pd.DataFrame:
    """Compound `final` into the returns, or the prices, and mark the rows. Where the period has no
    value of its own, the share is taken not to have moved before it left."""
    left, values = ~np.isnan(final), panel["return"].to_numpy()
    if prices:
        order = panel.reset_index(drop=True).sort_values("month", kind="stable")
        last = order.groupby("firm")["return"].ffill().reindex(range(len(panel))).to_numpy()
        values = np.where(left, last * (1 + final), values)
    else:
        # A return that equals it was filled in from it.
        own = np.where(np.isnan(values) | (values == final), 0.0, values)
        values = np.where(left, own + final + own * final, values)
    table.warn(
        f"compounded {count(left.sum(), 'delisting return')} into the returns, the lowest"
        f" {np.nanmin(final):.4g} ({locate(panel.index[left])}). If they were in already, leave"
        " that column out"
    )
    return panel.assign(**{"return": values, INCLUDED: left.astype(float)})
