"""Taking typed columns out of a table: its dates, its labels, and whatever else it holds."""

import numpy as np
import pandas as pd

from tailcycle.data.reading.basel import CATEGORIES, basel_names
from tailcycle.data.reading.dates import MONTHS, holds_dates, to_periods
from tailcycle.data.reading.labels import as_text, distinct, matches, to_labels
from tailcycle.data.reading.money_units import record_unit
from tailcycle.data.reading.numerals import is_missing, share_of_numbers, to_numbers
from tailcycle.data.reading.roles import basel_level, chosen_columns, find, missing_column, name_key
from tailcycle.data.reading.sense import question_far_dates
from tailcycle.data.reading.table import Table, quote
from tailcycle.errors import InputError

_MONTH_NUMBERS = MONTHS | {
    f"{month:{form}}": month for month in range(1, 13) for form in ("", "02")
}
_TRUTH = {"true": 1.0, "false": 0.0}


def take(table: Table, header: str, role: str) -> pd.Series:
    """Remove the column that holds `role` from the table, and return it."""
    if header not in table.cells:
        raise table.error(f"the column {quote(header)} holds dates, so it cannot be the {role}")
    if header != role:
        table.say(f"{role} is the column {quote(header)}")
    return table.cells.pop(header)


def _month_of_year(table: Table) -> str | None:
    """Return the header of a column of months without their years."""
    for header in table.cells:
        if name_key(header) == "month":
            _, words = distinct(table, table.cells[header].iloc[:200])
            words = words[~is_missing(words)].str.lower()
            if len(words) and words.isin(_MONTH_NUMBERS).mean() > 0.8:
                return header
    return None


def find_dates(table: Table, own_name: str = "date") -> str | None:
    """Return the header of the dates: by its name, or else the first column by its content."""
    as_named = table.tidy and own_name in table.cells and "date" not in chosen_columns(table)
    if as_named and holds_dates(table, table.cells[own_name]):
        return own_name
    header = find(table, "date", ignore=[_month_of_year(table) or ""])
    first = table.cells.columns[0]
    if header is None and holds_dates(table, table.cells[first]):
        return None if name_key(first) in ("permno", "amount", "assets", "loss") else first
    return header


def take_dates(table: Table, header: str | None) -> pd.Series:
    """Remove the dates from the table and return them, joining a year to its month and day."""
    if header is None:
        raise table.error(missing_column(table, "date"))
    dates = _dates(table, header)
    question_far_dates(table, dates)
    return dates


def _dates(table: Table, header: str) -> pd.Series:
    keys = {name_key(name): name for name in table.cells}
    month = _month_of_year(table)
    part = name_key(header) in ("year", "day", "quarter") or header == month
    if not (part and "year" in keys):
        table.dates_as_given = take(table, header, "date")
        return to_periods(table, table.dates_as_given)
    pieces = [keys["year"]]
    if month:
        pieces += [month, keys["day"]] if "day" in keys else [month]
    elif header != keys["year"]:
        if holds_dates(table, table.cells[header]):
            return to_periods(table, take(table, header, "date"))
        pieces.append(header)
    table.say(f"dates are from the column{'s' * (len(pieces) > 1)} {', '.join(map(quote, pieces))}")
    year, *rest = (as_text(table, table.cells.pop(name)) for name in pieces)
    for piece in rest:
        joined = year + "-" + piece if month else year + "Q" + piece.str.lstrip("Qq")
        year = joined.mask(is_missing(year) | is_missing(piece), "")
    return to_periods(table, year.rename(header))


def _find_optional(table: Table, role: str) -> str | None:
    vague = [header for header in table.cells if name_key(header) == "name"]  # of a firm, or a loss
    header = find(table, role, ignore=vague)
    if header is None and role in CATEGORIES and table.raw:
        for other in table.cells:  # any header of the first level, if its labels are Basel's
            if basel_level(other) == 1:
                labels = basel_names(as_text(table, table.cells[other]), role, coarsen=True)
                if labels.isin(list(CATEGORIES[role])).mean() > 0.5:
                    return other
    return header


def require_all(
    table: Table, headers: dict[str, str | None], optional: list[str], advice: str = ""
) -> dict[str, str]:
    """Return the headers of roles that must be there. If one is not, stop, with every question
    that can be asked without it."""
    found = {role: header for role, header in headers.items() if header is not None}
    if missing := [role for role in headers if role not in found]:
        for role in missing:
            last = role == missing[-1] and role != "date"
            table.ask(missing_column(table, role) + (advice if last else ""))
        for role in optional:
            _find_optional(table, role)
        if "date" in found:
            take_dates(table, found["date"])
        table.stop_to_ask()
    return found


def take_optional(
    table: Table, roles: list[str], blank_is_any: bool = False
) -> dict[str, pd.Series]:
    """Remove and return those of the roles that the table has. An empty column is left out, with a
    warning unless a blank has a meaning."""
    found = {}
    for role in roles:
        if (header := _find_optional(table, role)) is None:
            continue
        cells = take(table, header, role)
        if role == "market_cap":
            record_unit(table, header, role)
            found[role] = pd.Series(to_numbers(table, cells, role), index=cells.index)
            continue
        if role in CATEGORIES:
            spelled = to_labels(table, cells, role, join=False)
            cells = basel_names(spelled, role, coarsen=basel_level(header) == 1).fillna("")
        labels = to_labels(table, cells, role)
        if labels.notna().any():
            found[role] = labels
        elif not blank_is_any:
            table.warn(f"left out the column {quote(header)}, which is empty")
    return found


def assemble(table: Table, known: dict[str, pd.Series], reserved: str = "") -> pd.DataFrame:
    """Return the known columns, then the table's others as floats or labels."""
    columns = dict(known)
    for header, cells in table.cells.items():
        name = str(header).lower()
        while name in columns or name == reserved:
            name += "_other"
        columns[name] = _typed(table, cells, name)
    arrays = {name: column.array for name, column in columns.items()}
    return pd.DataFrame(arrays, index=table.cells.index, copy=False)


def truth_values(table: Table, cells: pd.Series) -> pd.Series:
    """Turn a column of TRUE and FALSE into 1 and 0, and leave any other as it is."""
    if (
        cells.dtype.kind != "O"
        or not as_text(table, cells.iloc[:50]).str.lower().isin(_TRUTH).any()
    ):
        return cells
    text = as_text(table, cells).str.lower()
    return text.map(_TRUTH).astype(float) if (text.isin(_TRUTH) | is_missing(text)).all() else cells


def _typed(table: Table, cells: pd.Series, name: str) -> pd.Series:
    if cells.dtype.kind in "biuf":
        return pd.Series(cells.to_numpy(dtype=float, na_value=np.nan))
    if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
        return cells
    if table.checked and cells.dtype == "str":
        return cells
    cells = truth_values(table, cells)
    share = share_of_numbers(table, cells)
    if share > 0.8:
        words = distinct(table, cells)[1]
        # A leading zero or a long run of digits marks an identifier, which a float would spoil.
        identifier = matches(words, r"0\d+|\d{16,}").any()
        region = (words == "NA").any() and (words[words != ""] == "NA").all()
        if not identifier and not region:
            try:
                with table.gathering():
                    return pd.Series(to_numbers(table, cells, name))
            except InputError as error:
                table.doubt(f"kept the column {quote(name)} as text ({table.cause(error)})")
    return to_labels(
        table, cells, name, join=cells.dtype == "str" and 2 * cells.nunique() < len(cells)
    )
