"""CSV that is safe to open in a spreadsheet, and reads back to the same labels."""

import re

import pandas as pd

# A spreadsheet runs a cell that starts with one of these signs, and shows it as text after an
# apostrophe. Text that already looks escaped gets one more, so that escaping can be undone.
_FORMULA = re.compile(r"'*\s*[=+\-@]")
ESCAPED = r"^'('*\s*[=+\-@].*)$"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _escape(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    # A bare carriage return is written without quotes, and would start a row of its own.
    text = re.sub("\r\n?", "\n", cell)
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def to_csv(frame: pd.DataFrame) -> str:
    """Return the columns of `frame` as CSV at full precision. The index is not written."""
    safe = frame.copy(deep=False)
    safe.attrs = {}
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O" and not isinstance(dtype, pd.PeriodDtype):
            cells = safe.iloc[:, position].astype(object)
            safe.isetitem(position, pd.array([_escape(cell) for cell in cells], dtype=object))
    safe.columns = pd.Index([_escape(name) for name in frame.columns])
    return safe.to_csv(index=False, lineterminator="\n")
