"""Which rows of a tidy panel of returns say that their firm left the exchange."""

import re

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags
from tailcycle.data.reading.delisting import INCLUDED
from tailcycle.data.reading.roles import name_key, rank

_CODE = r"dlstcd|delist\w*(code|cd)"
_FLAG = (
    r"(mth|dly)?delflg|del(action|reason)type|(is|was|has)?delist(ed|ing)?(flag|flg|dummy|reason)?"
)
_DATE = r"dlstdt|dldte|delist\w*(date|dt|month|on)"
_STATUS = r"(listing|trading|firm|company|security)?status"
_GONE = r"delisted|dead|bankrupt|acquired|inactive|merge[dr]|liquidat|defunct|dissolved|failed"
_GONE += r"|insolven|closed|ceased|taken (over|private)|bought out"
_ACTIVE = r"(is)?(active|listed|alive)(flag)?"
_NO = {"0", "0.0", "n", "no", "f", "false"}
_DENIALS = {*_NO, "", "na", "n/a", "none", "-", "active", "listed"}
_LEAST_CODE = 200  # CRSP's codes from 100 to 199 are those of active shares


def marked_delisted(table: pd.DataFrame) -> tuple[Flags, Flags]:
    """For each row: whether a return, code, flag or date says that the firm was delisted, and
    whether that holds for this very month.

    A code or a flag alone may have been copied onto every month of the firm.
    """
    marks = [mark for name in table if (mark := _marks(table, name)) is not None]
    marked = np.any(marks, axis=0) if marks else np.zeros(len(table), dtype=bool)
    dated = np.zeros(len(table), dtype=bool)
    for name in table:
        if re.fullmatch(_DATE, name_key(name)):
            month = _months(table[name])
            dated = (month <= table["month"]).to_numpy()
            # CRSP gives an active share the file's last day, so a code overrules a date.
            marked = marked & ~(month > table["month"]).to_numpy() if marks else dated
    total_loss = (table["return"] == -1).to_numpy()
    return marked | total_loss, (marked & dated) | total_loss


def delisting_columns(table: pd.DataFrame) -> list[str]:
    """The columns that `marked_delisted` reads."""
    dates = [name for name in table if re.fullmatch(_DATE, name_key(name))]
    return [name for name in table if name in dates or _marks(table, name) is not None]


def _marks(table: pd.DataFrame, name: str) -> Flags | None:
    """What one column says of each row, or None if it is not about delisting."""
    key, cells = name_key(name), table[name]
    if name == INCLUDED:
        # It is also set where the blanks among the delisting returns were filled with 0.
        return None if cells.mean() > 0.5 else (cells == 1).to_numpy()
    if rank(name, "delisting") is not None:
        values = pd.to_numeric(cells, errors="coerce")
        filled = (values == 0).mean() > 0.5
        return (values.notna() & ~((values == 0) & filled)).to_numpy()
    if re.fullmatch(_STATUS, key):
        gone = _words(cells).str.match(_GONE).to_numpy(bool)
        # A status in words that are not known is not read, and so is named as unused.
        return gone if gone.any() or _words(cells).isin(_DENIALS).all() else None
    if re.fullmatch(_ACTIVE, key):
        return _words(cells).isin({*_NO, "inactive"}).to_numpy()
    if re.fullmatch(_CODE, key) or re.fullmatch(_FLAG, key):
        active = pd.to_numeric(cells, errors="coerce").between(100, _LEAST_CODE, "left")
        return (~_words(cells).isin(_DENIALS) & ~active).to_numpy()
    return None


def _words(cells: pd.Series) -> pd.Series:
    return cells.astype("str").fillna("").str.strip().str.lower()


def _months(dates: pd.Series) -> pd.Series:
    """The month of each date, and NaT for whatever is none. A number is as in 20080328."""
    text = _words(dates).str.replace(r"\.0$", "", regex=True)
    text = text.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)
    return (
        pd.to_datetime(text, errors="coerce", format="mixed", utc=True)
        .dt.tz_localize(None)
        .dt.to_period("M")
    )
