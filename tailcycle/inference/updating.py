"""A model's settings on longer data."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from tailcycle.data.panel import parse_period
from tailcycle.data.reading.table import count
from tailcycle.data.revisions import OBSERVATIONS, account, dates_of, read_like, whole_history
from tailcycle.errors import InputError
from tailcycle.inference.specification import Specification


def continued_tables(earlier: Specification, given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments `given`, with each table read, and joined to the earlier model's if it holds
    only what came after that."""
    first = earlier.periods[0] if isinstance(earlier.periods, pd.PeriodIndex) else None
    start = parse_period("start", given["start"]) if given.get("start") else first
    tables = dict(given)
    for name, source in given.items():
        old = earlier.arguments.get(name)
        if isinstance(old, pd.DataFrame | pd.Series) and source is not None:
            words = {
                "macro": "macro series",
                "price_index": "prices",
                "external": "external losses",
            }
            new = read_like(old, source, name)
            tables[name] = whole_history(old, new, words.get(name, name), start)
    return tables


def on_longer_data[M: Specification](earlier: M, given: Mapping[str, Any]) -> M:
    """The model with these arguments. New observations outlast an `end` that was set before."""
    if unknown := [name for name in given if name not in earlier.arguments]:
        raise InputError(
            f"update takes the options of fit, and the model's own arguments, which are"
            f" {', '.join(earlier.arguments) or 'none'}; got {', '.join(unknown)}"
        )
    reopened = {"end": None} if earlier.arguments.get("end") and given.keys() & OBSERVATIONS else {}
    model = earlier.replace(**reopened | continued_tables(earlier, given))
    refuse_unused_periods(earlier, model)
    for sentence in changes_in_words(earlier, model):
        model._note(sentence)
    return model


def refuse_unused_periods(earlier: Specification, model: Specification) -> None:
    """Refuse later losses that the model had to leave out, since it would pass for updated."""
    if (firms := model.arguments.get("firms")) is None or earlier.arguments.get("firms") is None:
        return
    losses, end, last = model.arguments["losses"], model.arguments["end"], earlier.periods[-1].year
    years = losses["date"].dt.year
    new = losses[(years > last) & (years <= (parse_period("end", end).year if end else years))]
    names = firms["firm"].str.casefold()
    whose = new["firm"].str.casefold() if "firm" in new else pd.Series(names.iloc[0], new.index)
    rows = pd.MultiIndex.from_arrays([whose, new["date"].dt.year])
    lacking = ~rows.isin([*zip(names, firms["year"], strict=True)])
    if (lacking := lacking & whose.isin(names[firms["year"] == last])).any():
        name, year = rows[lacking].sort_values()[0]
        own = firms[names == name]
        raise InputError(
            f"{count(lacking.sum(), 'new loss')} cannot be used: the first is of {year}, and for"
            f" {own['firm'].iloc[0]} the table of firms ends in {own['year'].max()}. Add"
            " their years to firms= (--firms), or give an earlier end= (--end)"
        )


def changes_in_words(earlier: Specification, model: Specification) -> list[str]:
    """What is new, revised or gone among the data that the two models use."""
    said = []
    for name, new in model.arguments.items():
        old = earlier.arguments.get(name)
        if type(old) is type(new) and dates_of(old) is not None and dates_of(new) is not None:
            said.append(account(as_used(earlier, name), as_used(model, name), name))
        elif name in OBSERVATIONS and isinstance(old, pd.Series):
            said.append(account(old, new, name))
    before, now = (len(getattr(one, "ledger", ())) for one in (earlier, model))
    if before != now:
        said.append(f"The model uses {count(now, 'loss')}, where it used {before:,}.")
    if (ends := [str(one.periods[-1]) for one in (earlier, model)])[0] != ends[1]:
        said.append(f"The data now end in {ends[1]}, where they ended in {ends[0]}.")
    return [*filter(None, said)] or ["The data are those of the earlier fit."]


def as_used(model: Specification, name: str) -> Any:
    """One of a model's dated tables, without the rows from after its last period."""
    table, last = model.arguments[name], model.periods[-1]
    dates = dates_of(table)
    if dates is None or not isinstance(last, pd.Period):
        return table
    return table[dates.start_time <= last.end_time]
