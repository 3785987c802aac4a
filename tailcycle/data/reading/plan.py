"""A plan for next year: factors on the number and the size of losses, and insurance, by cell."""

import numpy as np
import pandas as pd

from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.reading.columns import assemble, take, take_optional
from tailcycle.data.reading.money_units import money_unit, record_unit, rescaled
from tailcycle.data.reading.numerals import filled, to_numbers
from tailcycle.data.reading.roles import check_roles, chosen_columns, match_name, name_key
from tailcycle.data.reading.table import Table, listing, locate, quote
from tailcycle.data.reading.units import says_percent

FACTORS, COVER = ("count_factor", "size_factor"), ("deductible", "limit")
ROLES = *CATEGORIES, *FACTORS, *COVER


def plan_table(table: Table) -> pd.DataFrame:
    """Return any labels, any of the four changes, and the other columns, indexed by row."""
    check_roles(table, list(ROLES))
    table.cells = table.cells.loc[:, [filled(table, x).any() for _, x in table.cells.items()]]
    headers = {role: header for role in (*FACTORS, *COVER) if (header := _header(table, role))}
    if not headers:
        raise table.error(
            f"it changes nothing: it needs numbers under one of {', '.join((*FACTORS, *COVER))},"
            f" and its columns are {listing(map(quote, table.headers), 12)}"
        )
    known, unit = {}, None
    for role, header in headers.items():
        cells, stated = take(table, header, role), table.with_units(header)
        values = to_numbers(table, cells, role)
        if (
            role in FACTORS
            and says_percent(stated)
            and not cells.astype("str").str.contains("%").any()
        ):
            values = values / 100
        if (negative := values < 0).any():
            meaning = ". It multiplies, so that a fall by 30% is 0.7" if role in FACTORS else ""
            raise table.error(f"{role} is negative{meaning}", cells.index[negative])
        if role in COVER and (own := money_unit(stated)):
            unit = unit or record_unit(table, header, role) or own
            values = rescaled(table, values, header, own, unit)
        known[role] = pd.Series(values)
    labels = take_optional(table, list(CATEGORIES), blank_is_any=True)
    plan = assemble(table, labels | known).rename_axis("row")
    for name in plan.columns.intersection(CATEGORIES):
        plan[name] = plan[name].mask(plan[name].str.lower().isin(["all", "any"]))
    if (idle := np.isnan(plan[list(known)]).all(axis=1)).any():
        table.doubt(f"nothing is changed by {locate(plan.index[idle])}")
    return plan


def _header(table: Table, role: str) -> str | None:
    if role in (chosen := chosen_columns(table)):
        return match_name(table, chosen[role])
    found = [str(header) for header in table.cells if name_key(str(header)) == name_key(role)]
    if len(found) > 1:
        raise table.error(f"the columns {listing(map(quote, found))} could each be the {role}")
    return found[0] if found else None
