"""A wide table of firms and dates, either way round, as a long one."""

import numpy as np
import pandas as pd

from tailcycle.data.reading.across import (
    dated_headers,
    header_cells,
    header_dates,
    refuse_repeated,
    stack,
)
from tailcycle.data.reading.columns import find_dates, take, take_dates
from tailcycle.data.reading.labels import to_labels
from tailcycle.data.reading.roles import find, missing_column
from tailcycle.data.reading.table import Table


def stack_firms(table: Table, role: str, own_name: str) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Return every cell's date, firm and value. `own_name` is that of the dates in a result."""
    refuse_repeated(table)
    if headers := dated_headers(table):
        table.say("wide layout: a row for each firm, and a column for each date")
        if not len(others := table.cells.columns.drop(headers)):
            raise table.error(missing_column(table, "firm"))
        firms = to_labels(table, take(table, find(table, "firm") or others[0], "firm"), "firm")
        firms, dates, cells = stack(table, headers, firms, header_dates(table, headers))
        return dates, firms, cells
    table.say("wide layout: a row for each date, and a column for each firm")
    dates = take_dates(table, find_dates(table, own_name))
    if not (headers := list(table.cells.columns)):
        raise table.error(missing_column(table, role))
    return stack(table, headers, dates, to_labels(table, header_cells(table, headers), "firm"))


def without_gaps(table: Table, panel: pd.DataFrame, column: str, what: str) -> pd.DataFrame:
    """Firms come and go, so a wide table is bound to have gaps. Only a firm that is all gaps is
    worth a warning."""
    missing = panel[column].isna().to_numpy()
    if missing.all() or not missing.any():
        return panel
    table.say(f"{missing.sum():,} of the cells have no {what}")
    report_empty_firms(table, panel["firm"], missing)
    return panel[~missing]


def report_empty_firms(table: Table, firms: pd.Series, missing: np.ndarray) -> None:
    """Name the firms all of whose values are missing."""
    if not missing.any():
        return
    if empty := sorted(set(firms[missing].dropna().unique()) - set(firms[~missing].unique())):
        table.warn_of_empty(empty)
