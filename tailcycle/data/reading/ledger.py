"""A ledger of losses, and the firm-year table that goes with it."""

import re

import pandas as pd

from tailcycle.data.reading.across import dated_headers
from tailcycle.data.reading.bookings import event_codes, one_row_an_event
from tailcycle.data.reading.columns import (
    assemble,
    find_dates,
    require_all,
    take,
    take_dates,
    take_optional,
)
from tailcycle.data.reading.currencies import find_money, is_converted, require_one_currency
from tailcycle.data.reading.duplicates import settle_duplicates
from tailcycle.data.reading.fields import find_fields, keep_one_field
from tailcycle.data.reading.labels import distinct, to_labels
from tailcycle.data.reading.ledger_dates import find_loss_dates, resolution, take_reported
from tailcycle.data.reading.money_units import MONEY_UNIT, money_unit, record_unit, rescaled
from tailcycle.data.reading.numerals import parse_numbers, share_of_numbers
from tailcycle.data.reading.recoveries import (
    is_net,
    recovery_kind,
    recovery_rows,
    settle_recoveries,
)
from tailcycle.data.reading.roles import (
    check_roles,
    chosen_columns,
    find,
    match_name,
    name_key,
    rank,
)
from tailcycle.data.reading.sense import question_unit
from tailcycle.data.reading.table import Table, count, listing, locate, quote
from tailcycle.data.reading.wide_panel import stack_firms, without_gaps

_LABELS = ["firm", "business_line", "event_type"]
# Under these names, they need no option.
_AMOUNTS = ["threshold", "limit", "recovery", "insurance_recovery"]
_BOUNDS = r"(collection|reporting)?threshold|(policy)?limit|censoredat"
_TIES = 3


def loss_table(table: Table) -> pd.DataFrame:
    """Return `date`, `amount` and the other columns, in order of date and indexed by row."""
    check_roles(table, ["date", "amount", *_LABELS, "event", *_AMOUNTS])
    header, converted = find_money(table, "amount")
    if header and table.raw and "amount" not in chosen_columns(table):
        question_unit(table, header, "amount")
    found = require_all(table, {"date": find_loss_dates(table), "amount": header}, _LABELS)
    dates = take_dates(table, found["date"])
    if table.raw:
        _to_unit_of_amounts(table, found["amount"])
    known = {"date": dates, "amount": _take_money(table, found["amount"], "amount")}
    chosen = {k: match_name(table, v) for k, v in chosen_columns(table).items() if k in _AMOUNTS}
    amounts = {role: _take_money(table, name, role) for role, name in chosen.items()}
    events = event_codes(table)
    losses = assemble(table, known | take_optional(table, _LABELS) | amounts | take_reported(table))
    if (losses["amount"] < 0).any() and not (losses["amount"] > 0).any():
        raise table.error("no amount is positive; losses are written as positive numbers")
    if events is not None:
        losses = one_row_an_event(table, losses, events, is_net(found["amount"]))
    losses = table.drop(losses, losses["amount"].isna(), "with a missing amount")
    losses = table.drop(losses, losses["amount"] == 0, "with an amount of zero")
    back = recovery_rows(losses)[0] if table.raw else losses["amount"] < 0
    unmatched = "with no event to be netted against, taken by their sign or type as recoveries"
    losses = table.drop(losses, back, unmatched)
    losses = table.drop(losses, losses["date"].isna(), "without a date")
    losses = settle_recoveries(table, losses, found["amount"], converted)
    for name in losses.columns.intersection(["threshold", "limit"] if converted else []):
        if not is_converted(chosen.get(name, name)):
            table.doubt(f"each {name} was taken to be in the currency of {quote(found['amount'])}")
    losses["date"] = losses["date"].dt.asfreq(resolution(table, losses["date"]))
    if not table.checked:
        _report_doubts(table, losses)
    return losses.sort_values("date", kind="stable").rename_axis("row")


def firm_table(table: Table) -> pd.DataFrame:
    """Return `firm`, `year`, `assets` and the other columns, sorted by firm and year."""
    check_roles(table, ["firm", "date", "assets"])
    table.tidy |= table.in_memory and {"firm", "year", "assets"} <= set(table.cells)
    find_fields(table)
    keep_one_field(table, ["assets"])
    item = _keep_rows_of_assets(table)
    if wide := _is_wide(table):
        require_one_currency(table, "assets")
        record_unit(table, item, "assets")
        _to_one_unit(table)
        dates, labels, cells = stack_firms(table, "assets", "year")
        assets = _money(table, cells, "assets")
    else:
        headers = {"firm": find(table, "firm"), "assets": find_money(table, "assets")[0]}
        found = require_all(table, headers | {"date": find_dates(table, "year")}, [])
        question_unit(table, found["assets"], "assets")
        record_unit(table, item or found["assets"], "assets")
        dates = take_dates(table, found["date"])
        labels = to_labels(table, take(table, found["firm"], "firm"), "firm")
        assets = _take_money(table, found["assets"], "assets")
    firms = assemble(table, {"firm": labels, "year": dates, "assets": assets})
    if wide:
        firms = without_gaps(table, firms, "assets", "assets")
    firms = table.drop(firms, firms["firm"].isna(), "without a firm")
    firms = table.drop(firms, firms["year"].isna(), "without a year")
    firms = table.drop(firms, ~(firms["assets"] > 0), "whose assets are missing, zero or negative")
    # In order of date, so that the last of a year's rows is the latest.
    firms = firms.sort_values("year", kind="stable")
    firms["year"] = firms["year"].dt.year.astype("int64")
    firms = settle_duplicates(table, firms, ["firm", "year"])
    return firms.sort_values(["firm", "year"], ignore_index=True)


def _to_unit_of_amounts(table: Table, header: str) -> None:
    """Bring thresholds, limits and recoveries to the unit of the amounts under `header`."""
    unit = record_unit(table, header, "amount")
    chosen = {match_name(table, v): k for k, v in chosen_columns(table).items() if k in _AMOUNTS}
    for name in table.cells.columns.drop(header):
        recovery = recovery_kind(chosen.get(name, name))
        if not (recovery or name in chosen or re.fullmatch(_BOUNDS, name_key(name))):
            continue
        if name in chosen or not recovery:
            question_unit(
                table, name, chosen.get(name, "limit" if "limit" in name.lower() else "threshold")
            )
        if (own := money_unit(table.with_units(name))) is None:
            continue
        renamed = name
        if unit is None:
            if own.power and not table.tidy:
                table.doubt(
                    f"{quote(name)} is in {own}, and {quote(header)} was taken to be so too. If it"
                    " is not, state its unit in its header"
                )
        elif recovery and name not in chosen and not own.same_currency(unit):
            table.doubt(f"{quote(name)} is not in {unit}, so it is never subtracted")
            renamed = f"{name} (unconverted)"
        elif own.power != unit.power or not own.same_currency(unit):
            values = _money(table, table.cells[name], name).to_numpy()
            table.cells[name] = rescaled(table, values, name, own, unit)
            renamed = name if name in chosen else f"{name_key(name)} ({unit})"
        if renamed not in table.cells:
            table.cells = table.cells.rename(columns={name: renamed})
        elif renamed != name:  # the same sums, given in two units
            del table.cells[name]


def _to_one_unit(table: Table) -> None:
    """Bring the columns of a wide table to the unit of the first that states one, as in "Alder
    (EUR m)". A lone capital in brackets is a class of share."""
    brackets = re.compile(r" ?[(\[](?![A-Z][)\]])(.*?)[)\]]")
    stated = {h: money_unit(" ".join(brackets.findall(table.with_units(h)))) for h in table.cells}
    if not (units := {name: unit for name, unit in stated.items() if unit}):
        return
    first = next(iter(units.values()))
    table.carried[MONEY_UNIT] = str(first)
    if len({unit.power for unit in units.values()}) > 1:
        for name, unit in units.items():
            values = _money(table, table.cells[name], "assets").to_numpy()
            table.cells[name] = rescaled(table, values, name, unit, first)
        table.cells = table.cells.rename(columns={name: brackets.sub("", name) for name in units})


def _keep_rows_of_assets(table: Table) -> str:
    """Keep only the total assets among the rows of a balance sheet, and return their label."""
    if not table.raw or any(rank(header, "assets") is not None for header in table.cells):
        return ""
    for header in table.cells.select_dtypes(["str", "object", "category"]).columns[:10]:
        codes, items = distinct(table, table.cells[header])
        usual = pd.Series([rank(item, "assets") == 0 for item in items[:1000]], dtype=bool)
        if usual.any():
            wanted = usual.reindex(items.index, fill_value=False).to_numpy()
            if len(set(map(money_unit, items[wanted])) - {None}) > 1:
                table.ask(f"the rows {listing(map(quote, items[wanted]))} are in several units")
            others = f"of items other than assets, such as {listing(map(quote, items[~wanted]), 3)}"
            table.cells = table.drop(table.cells.drop(columns=header), ~wanted[codes], others)
            return str(items[wanted].iloc[0])
    return ""


def _is_wide(table: Table) -> bool:
    """Assets with a column for each year, or for each firm: numbers alone, and no date twice."""
    if dated_headers(table):
        return True
    header = find_dates(table, "year")
    if header is None or find(table, "firm", ignore=[header]) or find(table, "assets"):
        return False
    others = table.cells.drop(columns=header)
    numeric = all(share_of_numbers(table, cells) > 0.5 for _, cells in others.iloc[:, :50].items())
    return numeric and table.cells[header].is_unique


def _take_money(table: Table, header: str, role: str) -> pd.Series:
    return _money(table, take(table, header, role), role)


def _money(table: Table, cells: pd.Series, role: str) -> pd.Series:
    values, percent = parse_numbers(table, cells, role)
    if percent.any():
        raise table.error(f"{role} is a percentage, not a sum of money", cells.index[percent])
    return pd.Series(values)


def _report_doubts(table: Table, losses: pd.DataFrame) -> None:
    keys = ["date", "amount", *(name for name in _LABELS if name in losses)]
    if (repeats := losses.duplicated(keys)).any():
        table.doubt(
            f"kept {count(repeats.sum(), 'possible duplicate')}, with the same {', '.join(keys)} "
            f"as an earlier row ({locate(losses.index[repeats])})"
        )
    smallest = losses["amount"].min()
    if (ties := losses["amount"] == smallest).sum() >= _TIES:
        table.doubt(
            f"kept {count(ties.sum(), 'loss')} tied at the smallest amount, {smallest:,.15g}, "
            f"which may be the collection threshold ({locate(losses.index[ties])})"
        )
    for name in losses.columns.intersection(_LABELS):
        if (blank := losses[name].isna()).any():
            table.doubt(
                f"kept {count(blank.sum(), 'loss')} with no {name} ({locate(losses.index[blank])})"
            )
