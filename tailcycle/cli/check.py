"""`tailcycle check`: what a file was understood to hold."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

from tailcycle.cli import reading


def check(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A CSV, Excel, Parquet, Stata or SAS file.")],
    kind: Annotated[
        str | None,
        typer.Option(
            metavar="returns|series|losses|firms|experts|plan",
            help="The kind of table. By default its headers tell.",
        ),
    ] = None,
    tidy: Annotated[
        bool, typer.Option("--tidy", help="Print only the parsed table, as sorted CSV.")
    ] = False,
    columns: reading.Columns = None,
    units: reading.Units = None,
    prices: reading.Prices = None,
    layout: reading.Layout = None,
    duplicates: reading.Duplicates = None,
    dayfirst: reading.Dayfirst = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    origin: reading.Origin = None,
    bookings: reading.Bookings = None,
    recoveries: reading.Recoveries = None,
) -> None:
    """Show how a file is understood, without fitting anything."""
    from tailcycle.cli.flags import warn_of_repeats
    from tailcycle.data.readers import read_table
    from tailcycle.data.summary import describe, tidy_csv

    warn_of_repeats(context)
    table = read_table(file, kind, **reading.given(context.params))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console's code page may lack a firm's letters, and a saved table should be UTF-8.
        sys.stdout.reconfigure(encoding="utf-8" if tidy else None, errors="backslashreplace")
    sys.stdout.write(tidy_csv(table) if tidy else describe(table, str(file)))
