"""Which kind of table the headers suggest, and errors that say which kind was assumed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from tailcycle.data.reading.across import dated_headers, header_dates
from tailcycle.data.reading.currencies import without_currency
from tailcycle.data.reading.dates import frequency_of
from tailcycle.data.reading.roles import chosen_columns, name_key, roles_among
from tailcycle.data.reading.stacked_series import names_a_series
from tailcycle.data.reading.table import Table
from tailcycle.errors import InputError

_OF_LEDGERS = {"amount", "business_line", "event_type"}
_OF_PLANS = {"countfactor", "sizefactor", "deductible"}


def infer_kind(table: Table) -> str:
    """Return the kind that the headers and the options suggest."""
    table = replace(table, questions=[], notes=[], understood=[])  # a trial leaves no trace
    options, chosen = table.options, set(chosen_columns(table))
    roles = roles_among(table.headers) | chosen
    roles |= roles_among(map(without_currency, table.headers[:200])) & {"amount"}
    if "series" in chosen:
        return "series"
    if (
        options.get("layout")
        or options.get("prices")
        or "price" in chosen
        or {"firm", "return"} <= roles
    ):
        return "returns"
    if {"amount", "every"} <= roles:
        return "experts"
    if "amount" not in roles and {*map(name_key, table.headers)} & _OF_PLANS:
        return "plan"
    if roles & _OF_LEDGERS or options.get("bookings") or options.get("recoveries"):
        return "losses"
    if {"firm", "assets"} <= roles:
        return "firms"
    if headers := dated_headers(table):
        if any(map(names_a_series, table.headers)):
            return "series"
        slow = frequency_of(header_dates(table, headers[:1])) in "QY"
        return "series" if slow else "returns"
    panel = "firm" in roles or {"return", "sector"} <= roles
    return "returns" if panel else "series"


@contextmanager
def reading_as(table: Table, kind: str, inferred: bool = False) -> Iterator[None]:
    """Gather all questions into one error, and add to any error which kind was being read."""
    try:
        with table.gathering():
            yield
    except InputError as error:
        if inferred:
            assumed = f"Its headers suggested a table of {kind}; --kind names another kind"
        else:
            assumed = f"It was read as a table of {kind}, by read_{kind}"
        raise InputError(f"{error}.\n{assumed}") from None
    except MemoryError:
        raise table.error("too large for the memory that this process may use") from None
