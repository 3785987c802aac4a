"""A table of experts' opinions: a loss above an amount comes once in so many years."""

import re
from collections.abc import Iterator
from itertools import permutations

import numpy as np
import pandas as pd

from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.reading.columns import assemble, take, take_optional
from tailcycle.data.reading.money_units import record_unit
from tailcycle.data.reading.numerals import parse_numbers
from tailcycle.data.reading.roles import check_roles, require
from tailcycle.data.reading.table import Table, locate, quote
from tailcycle.data.reading.units import says_percent

_MEANINGS = {
    "amount": "a sum of money, in the ledger's units",
    "every": "the years between two losses above the amount",
    "experience": "the years of data that the opinion is worth",
}
_MOST = 500
_IN_A_YEAR = {"quarter": 4, "month": 12, "week": 365.25 / 7, "day": 365.25}


def opinion_table(table: Table) -> pd.DataFrame:
    """Return `amount`, `every`, `experience`, any labels and the other columns, indexed by row."""
    check_roles(table, [*_MEANINGS, "firm", *CATEGORIES])
    if len(table.cells) > _MOST:
        raise table.error(f"{len(table.cells):,} opinions are more than the limit of {_MOST}")
    known = {}
    for role, meaning in _MEANINGS.items():
        header = require(table, role, f". It is {meaning}")
        cells, stated = take(table, header, role), table.with_units(header)
        if says_percent(stated) or (role == "every" and re.search(r"(?i)(per|/)[ _]?y", stated)):
            raise table.error(f"{quote(header)} is a rate, but {role} is {meaning}")
        values, percent = parse_numbers(table, cells, role)
        if (bad := percent | ~(np.isfinite(values) & (values > 0))).any():
            raise table.error(f"{role} must be a number above 0: it is {meaning}", cells.index[bad])
        if role == "amount":
            record_unit(table, header, role)
        elif step := re.search(f"({'|'.join(_IN_A_YEAR)})s?(?![a-z])", stated.lower()):
            table.say(f"{quote(header)} was converted from {step[1]}s to years")
            values = values / _IN_A_YEAR[step[1]]
        known[role] = pd.Series(values)
    labels = take_optional(table, ["firm", *CATEGORIES], blank_is_any=True)
    opinions = assemble(table, known | labels).rename_axis("row")
    for name in opinions.columns.intersection(CATEGORIES):
        opinions[name] = opinions[name].mask(opinions[name].str.lower().isin(["all", "any"]))
    check_consistent(table, opinions)
    return opinions


def check_consistent(table: Table, opinions: pd.DataFrame) -> None:
    """Refuse a loss that is said to be commoner than a wider kind of loss that includes it."""
    for narrow, wide, same in _nested(opinions):
        if narrow["every"] >= wide["every"]:
            continue
        rows = [narrow.name, wide.name]
        if not same:
            raise table.error(
                f"these opinions contradict each other. Row {narrow.name} has a loss above"
                f" {narrow['amount']:,.15g} once in {narrow['every']:g} years. Every such loss also"
                f" counts for row {wide.name}, which has one above {wide['amount']:,.15g} only once"
                f" in {wide['every']:g}",
                rows,
            )
        table.doubt(
            f"{locate(rows)} contradict each other: the same loss comes once in"
            f" {narrow['every']:g} years, and once in {wide['every']:g}. They are taken as two"
            " experts, each with the weight of their experience"
        )


def _nested(opinions: pd.DataFrame) -> Iterator[tuple[pd.Series, pd.Series, bool]]:
    """Pairs whose first's losses are all among the second's, and whether they are the same ones."""
    labels = opinions.reindex(columns=["firm", *CATEGORIES]).astype(object).fillna("").to_numpy()
    amounts = opinions["amount"].to_numpy()
    for a, b in permutations(range(len(opinions)), 2):
        equal = labels[a] == labels[b]
        if amounts[a] >= amounts[b] and equal[0] and (equal | (labels[b] == ""))[1:].all():
            yield opinions.iloc[a], opinions.iloc[b], amounts[a] == amounts[b] and equal.all()
