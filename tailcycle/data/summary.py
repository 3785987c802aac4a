"""A checked table as text: in a few lines for a person, or whole as CSV."""

import re

import pandas as pd

from tailcycle.data.doubts import wild_returns
from tailcycle.data.reading.table import count, listing
from tailcycle.data.spreadsheet import to_csv

_MAX_COLUMNS = 30


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    dated = isinstance(table.index, pd.PeriodIndex)
    return table.reset_index(allow_duplicates=True) if dated else table


def tidy_csv(table: pd.DataFrame) -> str:
    """Return the table as CSV, in an order that does not depend on that of the source's rows."""
    if table.attrs["kind"] == "losses":
        table = table.rename_axis(None).sort_values(list(table.columns))
    return to_csv(_flat(table))


def describe(table: pd.DataFrame, name: str) -> str:
    """Say what kind of table this is, how it was read, and what each column holds."""
    flat = _flat(table)
    shown = flat.iloc[:, :_MAX_COLUMNS]
    width = max(map(len, shown.columns))
    lines = [f"{name}: {table.attrs['kind']}, {count(len(table), 'row')}", "", "Understood"]
    lines += [f"  {fact}" for fact in table.attrs["understood"]]
    lines += ["", "Columns"]
    lines += [f"  {header:{width}}  {_content(column)}" for header, column in shown.items()]
    if hidden := flat.shape[1] - shown.shape[1]:
        lines.append(f"  and {hidden:,} more")
    # Not a reader's warning, since the model that takes the returns gives it.
    if table.attrs["kind"] == "returns" and (wild := wild_returns(table)):
        lines += ["", "A model will doubt", *(f"  {finding}" for finding in wild)]
    notes = len(table.attrs["notes"])
    lines += ["", f"{count(notes, 'warning')}." if notes else "No warnings."]
    # A label must not steer the terminal.
    return "".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", line) + "\n" for line in lines)


def _content(column: pd.Series) -> str:
    values = column.dropna()
    if values.empty:
        return "empty"
    if column.dtype.kind == "f":
        text = f"{values.min():.6g} to {values.max():.6g}, median {values.quantile(0.5):.6g}"
    elif column.dtype == "str":
        labels = values.value_counts().index
        text = f"{count(len(labels), 'label')}: {listing(labels.str.slice(0, 45), 3)}"
    else:
        text = f"{values.min()} to {values.max()}, {values.nunique():,} distinct"
    missing = len(column) - len(values)
    return f"{text}; {missing:,} missing" if missing else text
