"""A ledger of losses, and the firm-year table that goes with it."""

import pandas as pd

from tailcycle.data.reading.columns import assemble, find_dates, take, take_dates, take_optional
from tailcycle.data.reading.dates import are_month_stamps, frequency_of
from tailcycle.data.reading.labels import to_labels
from tailcycle.data.reading.numerals import parse_numbers
from tailcycle.data.reading.roles import check_roles, chosen_columns, match_name, require
from tailcycle.data.reading.table import Table, count, listing, locate, settle_duplicates

_LABELS = ["firm", "business_line", "event_type"]
_BOUNDS = ["threshold", "limit"]  # under these names, they need no option
_TIES = 3


def loss_table(table: Table) -> pd.DataFrame:
    """Return `date`, `amount` and the other columns, in order of date and indexed by row."""
    check_roles(table, ["date", "amount", *_LABELS, *_BOUNDS])
    header = require(table, "amount")
    dates = take_dates(table, find_dates(table))
    known = {"date": dates, "amount": _money(table, header, "amount")}
    chosen = {k: match_name(table, v) for k, v in chosen_columns(table).items() if k in _BOUNDS}
    bounds = {role: _money(table, name, role) for role, name in chosen.items()}
    losses = assemble(table, known | take_optional(table, _LABELS) | bounds)
    if (losses["amount"] < 0).any() and not (losses["amount"] > 0).any():
        raise table.error("no amount is positive; losses are written as positive numbers")
    losses = table.drop(losses, losses["amount"].isna(), "with a missing amount")
    losses = table.drop(losses, losses["amount"] == 0, "with an amount of zero")
    losses = table.drop(losses, losses["amount"] < 0, "with a negative amount, taken as recoveries")
    losses = table.drop(losses, losses["date"].isna(), "without a date")
    losses["date"] = losses["date"].dt.asfreq(_resolution(table, losses["date"]))
    if not table.checked:
        _report_doubts(table, losses)
    return losses.sort_values("date", kind="stable").rename_axis("row")


def firm_table(table: Table) -> pd.DataFrame:
    """Return `firm`, `year`, `assets` and the other columns, sorted by firm and year."""
    check_roles(table, ["firm", "date", "assets"])
    firm, assets = require(table, "firm"), require(table, "assets")
    table.tidy |= table.in_memory and {"firm", "year", "assets"} <= set(table.cells)
    dates = take_dates(table, find_dates(table, "year"))
    labels = to_labels(table, take(table, firm, "firm"), "firm")
    known = {"firm": labels, "year": dates, "assets": _money(table, assets, "assets")}
    firms = assemble(table, known)
    firms = table.drop(firms, firms["firm"].isna(), "without a firm")
    firms = table.drop(firms, firms["year"].isna(), "without a year")
    firms = table.drop(firms, ~(firms["assets"] > 0), "whose assets are missing, zero or negative")
    # In order of date, so that the last of a year's rows is the latest.
    firms = firms.sort_values("year", kind="stable")
    firms["year"] = firms["year"].dt.year.astype("int64")
    firms = settle_duplicates(table, firms, ["firm", "year"])
    return firms.sort_values(["firm", "year"], ignore_index=True)


def _money(table: Table, header: str, role: str) -> pd.Series:
    cells = take(table, header, role)
    values, percent = parse_numbers(table, cells, role)
    if percent.any():
        raise table.error(f"{role} is a percentage, not a sum of money", cells.index[percent])
    return pd.Series(values)


def _resolution(table: Table, dates: pd.Series) -> str:
    """Return what the dates really tell: a ledger often writes a month as its first day."""
    frequency = frequency_of(dates)
    if frequency == "Q":
        table.warn("the dates are quarters, of which only the years were kept")
        return "Y"
    days = dates.drop_duplicates()
    if frequency != "D" or table.tidy or len(days) < 3 or not are_month_stamps(days):
        return frequency
    if days.dt.strftime("%m-%d").isin(["01-01", "12-31"]).all():
        table.say("every date is the first or last day of a year, so they were read as years")
        return "Y"
    table.say("every date is the first or last day of a month, so they were read as months")
    return "M"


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
    for name in losses.columns.intersection(["currency", "ccy"]):
        if len(currencies := losses[name].dropna().unique()) > 1:
            table.doubt(
                f"{name!r} has several currencies ({listing(currencies)}), "
                "but the amounts were taken to be in one"
            )
