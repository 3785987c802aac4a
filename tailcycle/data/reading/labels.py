"""Cells as text, and text as labels."""

import datetime
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tailcycle.data.reading.table import Table, count, locate, quote

# NA is not among these: it is a ticker, and North America.
_NO_LABEL = ["", "#N/A", "N/A", "n/a"]


# pandas hands some patterns to Python's engine, depending on the data. Arrow's own always takes
# time in step with the text, and its digits are the ASCII ones that a float can be made of.
def matches(text: pd.Series, pattern: str) -> pd.Series:
    """Mark the cells that match `pattern` from end to end."""
    found = pc.match_substring_regex(pa.array(text.array), f"^(?:{pattern})$").fill_null(False)
    return pd.Series(np.array(found, dtype=bool), index=text.index)


def replaced(text: pd.Series, *rules: tuple[str, str]) -> pd.Series:
    """Apply each pair of pattern and replacement in turn."""
    cells = pa.array(text.array)
    for pattern, replacement in rules:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return pd.Series(pd.array(cells, dtype="str"), index=text.index)


def trim(text: pd.Series) -> pd.Series:
    """Remove invisible marks and stray spaces, of any kind, from text."""
    invisible = ("[\ufeff\u200b\u200e\u200f\x1a]", "")
    spaces = ("[ \t\r\n\xa0\u2009\u202f\u3000]+", " ")
    return replaced(text, invisible, spaces).str.strip()


def cell_text(cell: object, decimal: str | None = None) -> str:
    """Spell a typed cell so that it can be read in only one way."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):
        if np.isnan(cell):
            return ""
        text = repr(float(cell)).removesuffix(".0")
        # Three decimals could pass for a group of thousands.
        return (text + "0" if text[-4:-3] == "." else text).replace(".", decimal or ".")
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def as_text(table: Table, cells: pd.Series) -> pd.Series:
    """Return any column as trimmed text, empty where a cell is missing."""
    if isinstance(cells.dtype, pd.StringDtype):
        # The cells of a text file were trimmed as it was read.
        return cells if table.delimiter else trim(cells.astype("str").fillna(""))
    decimal = table.options.get("decimal")
    words = [cell_text(cell, decimal) for cell in cells.astype(object)]
    return trim(pd.Series(words, index=cells.index, dtype="str"))


def distinct(table: Table, cells: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Return each cell's code and the text of each code, so that work is done once a value."""
    if cells.dtype == object:  # it may hold lists, which cannot be hashed
        cells = as_text(table, cells)
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    return codes, as_text(table, pd.Series(values))


def label_codes(table: Table, cells: pd.Series) -> np.ndarray:
    """Number the labels, whatever their case; -1 where there is none."""
    codes, words = distinct(table, cells)
    return pd.factorize(words.mask(words.isin([*_NO_LABEL, "-"])).str.lower())[0][codes]


def to_labels(table: Table, cells: pd.Series, what: str, *, join: bool = True) -> pd.Series:
    """Return labels as text. Spellings that differ only in case become the commonest one."""
    codes, words = distinct(table, cells)
    words = pd.Series([unicodedata.normalize("NFC", word) for word in words.tolist()], dtype="str")
    words = words.mask(words.isin(_NO_LABEL))
    folded = words.str.lower()
    if join and folded.nunique() < words.nunique():
        uses = pd.Series(np.bincount(codes)).groupby(words).transform("sum")
        order = uses.sort_values(ascending=False, kind="stable").index
        usual = words[order].groupby(folded[order]).transform("first").sort_index()
        changed = ((usual != words) & words.notna()).to_numpy()
        first = changed.argmax()
        table.warn(
            f"joined {count(changed.sum(), 'spelling')} of {what} with another that differs only "
            f"in case, such as {quote(words[first])} with {quote(usual[first])} "
            f"({locate(cells.index[changed[codes]])})"
        )
        words = usual
    return pd.Series(words.array.take(codes), index=cells.index)
