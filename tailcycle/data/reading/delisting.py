"""Delisting returns: what a share lost, or gained, on leaving the exchange."""

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.reading.numerals import hundredth, parse_numbers
from tailcycle.data.reading.roles import find, name_key, rank
from tailcycle.data.reading.table import Table, count, locate, quote
from tailcycle.data.reading.units import says_percent, to_values

# The column that marks those rows, so that no second reading compounds them again.
INCLUDED = "delisting_included"
# CRSP's newer files have them in their returns already.
_INCLUSIVE = {"mthret", "mthretx", "dlyret", "dlyretx", "retadj", "adjret", "adjustedreturn"}


def delisting_returns(table: Table, header: str) -> Floats | None:
    """Return each row's delisting return, or NaN, if they are still to be added to `header`."""
    if not table.raw or INCLUDED in table.cells:
        return None
    column = find(table, "delisting")
    if name_key(header).endswith("retx"):  # without dividends, on both sides
        column = next((h for h in table.cells if rank(h, "delisting") == 1), column)
    values = np.full(len(table.cells), np.nan)
    if column is not None and name_key(header) in _INCLUSIVE:
        table.say(f"{quote(header)} includes delisting returns, so {quote(column)} was not added")
        return None
    if column is not None:
        values, stated = to_values(table, table.cells[column], "delisting return")
        if not stated and (says_percent(column) or says_percent(header)) and (values < -1).any():
            values = hundredth(values)
    _report_unknown(table, values)
    return None if np.isnan(values).all() else values


def _report_unknown(table: Table, values: Floats) -> None:
    for header in table.cells:
        if name_key(header) in ("dlstcd", "delistingcode"):
            codes = parse_numbers(table, table.cells[header], header, letter_codes=True)[0]
            if (unknown := (codes >= 400) & (codes < 600) & np.isnan(values)).any():
                table.warn(
                    f"{count(unknown.sum(), 'firm')} left by liquidation or for poor performance"
                    f" with no delisting return ({locate(table.cells.index[unknown])}). None was"
                    " made up, so the tail is too thin by those losses"
                )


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
