"""Which of a loss's dates to read, and how much they really tell."""

import re

import pandas as pd

from tailcycle.data.reading.columns import find_dates
from tailcycle.data.reading.dates import are_month_stamps, frequency_of, holds_dates, to_periods
from tailcycle.data.reading.numerals import filled, share_of_numbers
from tailcycle.data.reading.options import spell_column
from tailcycle.data.reading.roles import choose, chosen_columns, name_key, plain, rank
from tailcycle.data.reading.table import Table, quote
from tailcycle.errors import InputError

REPORTED = "reported"
_REPORTED_NAMES = REPORTED, "reporteddate", "datereported", "reportedon"
_NO_LAG = 1900  # larger numbers are years or Excel's days, not flags or lags in days
_WHEN = r"date|datum|dt$|^dt|fecha|year|month|period"
# Of a header in which a dash stands for such a word.
_MEANINGS = {
    "occurrence": r"oc?cur|happen|eintritt|survenance|^-?(of)?(loss|event|incident|accident)-?$"
    r"|^-?(occ|(event|loss|incident)(start|begin))-?$",
    "discovery": r"discover|detect|identified|identification|entdeck|decouverte|^report(ed)?-$"
    r"|descubr|^-?(disc|found)-?$",
    "accounting": r"accounting|acct|book(ed|ing)|posting|posted|recogni|^gl-$|buchung|comptab"
    r"|contab|^-?acc-?$",
}
_WHICH = (
    " Basel's standardised capital goes by the accounting date; the occurrence is nearer to a"
    " loss's causes."
)


def _meaning(table: Table, header: str) -> str | None:
    key = re.sub(_WHEN, "-", plain(re.sub(r"[\W_]", "", header)))
    meaning = next((name for name, words in _MEANINGS.items() if re.search(words, key)), None)
    cells = table.cells[header]
    if meaning is None or not filled(table, cells).any():
        return None
    # A loss of 2000, or an event of that number, is no year.
    dated = "-" in key or (rank(header, "amount") is None and _holds_days(table, cells))
    return meaning if dated else None


def _holds_days(table: Table, cells: pd.Series) -> bool:
    return cells.dtype.kind == "M" or (
        holds_dates(table, cells) and share_of_numbers(table, cells.iloc[:200]) < 0.5
    )


def find_loss_dates(table: Table) -> str | None:
    """Return the header of the dates. A loss occurs, is discovered and is booked, often years
    apart, so where the ledger has several of those and no plain date, the user is asked."""
    if "date" in chosen_columns(table) or (table.tidy and "date" in table.cells):
        return find_dates(table)
    meant = [header for header in table.cells if _meaning(table, header)]
    usual = {header: place for header in table.cells if (place := rank(header, "date")) is not None}
    best = [header for header, place in usual.items() if place == min(usual.values())]
    if best and not set(best) & set(meant):
        return find_dates(table)
    # A year beside its own date is no rival.
    whole = {_meaning(table, h) for h in meant if not re.search("year|month", name_key(h))}
    rivals = [
        h
        for h in meant
        if not re.search("year|month", name_key(h)) or _meaning(table, h) not in whole
    ]
    if len({_meaning(table, header) for header in rivals}) > 1:
        return choose(table, "date", list(dict.fromkeys([*best, *rivals])), _WHICH)
    starts = [h for h in table.cells if name_key(h) in ("startdate", "begindate")]
    header = find_dates(table) or next(iter(rivals + starts), None)
    if header and not usual:  # no name vouches for it, so any other column of days might do as well
        days = [h for h in table.cells if h != header and _holds_days(table, table.cells[h])]
        if days:
            table.doubt(
                f"losses were dated by {quote(header)}. For another of their dates use"
                f" {' or '.join(spell_column('date', other) for other in days[:4])}"
            )
    return header


def take_reported(table: Table) -> dict[str, pd.Series]:
    """Return the dates on which the losses became known, under their usual name, if a column has
    them. One of that name that holds anything else stays as it is."""
    for header, cells in () if table.saved else table.cells.items():
        if name_key(str(header)) in _REPORTED_NAMES and (
            holds_dates(table, cells) or pd.to_numeric(cells, errors="coerce").median() > _NO_LAG
        ):
            try:
                dates = to_periods(Table(table.name, table.options), cells)
            except InputError as error:
                table.doubt(f"{quote(str(header))} cannot be read as dates ({table.cause(error)})")
                continue
            table.say(f"the dates of reporting from {quote(str(header))}")
            del table.cells[header]
            return {REPORTED: dates}
    return {}


def resolution(table: Table, dates: pd.Series) -> str:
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
