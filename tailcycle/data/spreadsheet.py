"""CSV that is safe to open in a spreadsheet, and reads back to the same labels."""

import re

import pandas as pd

# A spreadsheet runs a cell that starts with one of these signs, and shows it as text after an
# apostrophe. Text that already looks escaped gets one more, so that escaping can be undone.
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def escape(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def to_csv(frame: pd.DataFrame) -> str:
    """Return the columns of `frame` as CSV at full precision. The index is not written."""
    safe = frame.copy(deep=False)
    safe.attrs = {}
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O" and not isinstance(dtype, pd.PeriodDtype):
            cells = safe.iloc[:, position].astype(object)
            safe.isetitem(position, cells.map(escape))
    safe.columns = pd.Index([escape(name) for name in frame.columns])
    return safe.to_csv(index=False, lineterminator="\n")
