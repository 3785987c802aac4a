"""Naming what a user gave and a result does not use, for every table and mapping."""

import re
from collections.abc import Collection, Container, Iterable

import pandas as pd

from tailcycle.data.delisted import delisting_columns
from tailcycle.data.reading.basel import CATEGORIES
from tailcycle.data.reading.dates import holds_dates
from tailcycle.data.reading.delisting import INCLUDED
from tailcycle.data.reading.recoveries import NETTED, SET_APART, recovery_kind
from tailcycle.data.reading.roles import name_key
from tailcycle.data.reading.table import Table, listing, quote

_OF_A_PANEL = "month", "firm", "return", "sector", "region", "market_cap", "factors_used", INCLUDED
REMARK = re.compile(r"(notes?|comments?|remarks?|description|narrative|title|name)$")
_IDENTIFIER = re.compile(r"((^|\W|_|event|loss|claim)(id|ref|reference|no|key)|^unnamed.*|^index)$")


def unused_note(
    source: str, noun: str, given: Iterable[object], used: Container[object] = (), advice: str = ""
) -> list[str]:
    """One sentence that names whatever is `given` and not `used`, or none if all is used.

    `source` is what was given, as in "the scenario", and `noun` one part of it, as in "column".
    """
    names = [name for name in dict.fromkeys(given) if name not in used]
    if not names:
        return []
    subject = f"{noun} {quote(names[0])} is"
    if len(names) > 1:
        subject = f"{noun}s {listing(map(quote, names), 20)} are"
    return [f"In {source}, the {subject} not used. {advice}".strip()]


def unused_columns(
    source: str, table: pd.DataFrame, used: Container[object], advice: str = ""
) -> list[str]:
    """`unused_note` for those columns of a table that could change an answer."""
    telling = (name for name in table if name not in used and not _is_harmless(table, name))
    return unused_note(source, "column", telling, advice=advice)


def unused_in_ledger(
    ledger: pd.DataFrame, *roles: Collection[str], chosen: Iterable[object] = ()
) -> list[str]:
    """The same for a ledger. Each of `roles` holds the usual names of one more column that is
    used, and options have `chosen` others."""
    netted = [name for name in ledger if NETTED in str(name)]
    used = {
        "date",
        "amount",
        "firm",
        *CATEGORIES,
        *netted,
        *ledger.attrs.get(SET_APART, ()),
        *chosen,
    }
    used |= {first_named(ledger, names) for names in roles}
    advice = "Each row counts as one loss of exactly its amount"
    if any(recovery_kind(str(name)) for name in ledger if name not in used):
        advice += ", before recoveries: recoveries='net' (--recoveries net) subtracts them"
    return unused_columns("the ledger", ledger, used, f"{advice}.")


def unused_in_panel(panel: pd.DataFrame, chosen: Iterable[object]) -> list[str]:
    """The same for a panel of returns, of which options have `chosen` some columns."""
    used = {*_OF_A_PANEL, *delisting_columns(panel), *chosen}
    advice = "Every return counts alike. A column can be named in by= or firm_terms=."
    return unused_columns("the returns", panel, used, advice)


def first_named(table: pd.DataFrame, names: Collection[str]) -> str:
    """The first header that is one of `names`, whatever its case and units, or else ""."""
    return next((name for name in table if name_key(str(name)) in names), "")


def _is_harmless(table: pd.DataFrame, name: object) -> bool:
    """Whether a column is blank, or only names its rows or describes their firms in words."""
    values, header = table[name].dropna(), str(name).lower()
    if values.empty or (_IDENTIFIER.search(header) and 2 * values.nunique() > len(table)):
        return True
    if values.dtype.kind in "biuf":
        return not values.any()
    if holds_dates(Table(header, {}), values):
        return False
    firms = table["firm"] if "firm" in table else pd.Series(0, table.index)
    same_within_firms = table[name].groupby(firms.to_numpy()).nunique(dropna=False).max() == 1
    free_text = values.nunique() > max(20, len(values) / 2)
    return bool(REMARK.search(header)) or free_text or same_within_firms
