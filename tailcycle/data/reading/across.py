"""Wide tables: whether their dates run across, and their cells as one long column."""

import re

import numpy as np
import pandas as pd

from tailcycle.data.reading.columns import find_dates
from tailcycle.data.reading.dates import holds_dates, is_date, to_periods
from tailcycle.data.reading.numerals import share_of_numbers
from tailcycle.data.reading.roles import chosen_columns
from tailcycle.data.reading.table import Table, listing, quote


def _as_dates(headers: list[str]) -> list[str]:
    """R, Stata and others put a letter before a name that starts with a digit."""
    return [re.sub(r"^[XYFy_](?=\d{4})", "", header) for header in headers]


def dated_headers(table: Table) -> list[str]:
    """Return the headers that are dates, if the table has its dates across and not down."""
    headers = pd.Series(table.cells.columns, dtype="str")
    spelled = pd.Series(_as_dates(headers.tolist()), dtype="str")
    dated = headers[is_date(spelled) & ~headers.isin(chosen_columns(table).values())].tolist()
    if len(dated) < 2 or (down := find_dates(table)) is None:
        return dated if len(dated) > 1 else []
    # The labels may be headed "Time", after the row that they share with the dates.
    cells = table.cells[down].iloc[:200]
    return [] if holds_dates(table, cells) or share_of_numbers(table, cells) > 0.5 else dated


def header_cells(table: Table, headers: list[str]) -> pd.Series:
    """Return headers as a column of cells, which knows its row."""
    return pd.Series(headers, index=[table.header_row] * len(headers))


def header_dates(table: Table, headers: list[str]) -> pd.Series:
    """Return the periods that dated headers stand for."""
    return to_periods(table, header_cells(table, _as_dates(headers)))


def refuse_repeated(table: Table) -> None:
    """Refuse a wide table in which two columns have one name."""
    if table.repeated:
        raise table.error(
            f"duplicate columns: {listing(map(quote, table.repeated))} is repeated. Give each"
            " column a name of its own, or name each block in a row above the header"
        )


def stack(
    table: Table, headers: list[str], down: pd.Series, across: pd.Series
) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Remove these columns and return their cells as one, after each cell's row's and column's
    label. The table's other columns are repeated to fit."""
    refuse_repeated(table)
    cells = pd.concat([table.cells[header] for header in headers])
    row = np.tile(np.arange(len(down)), len(headers))
    table.cells = table.cells.drop(columns=headers).take(row)
    return down.take(row), across.repeat(len(down)), cells
