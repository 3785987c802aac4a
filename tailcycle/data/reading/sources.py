"""Any source, a file or data in memory, as a table of cells under distinct headers."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from tailcycle.data.reading.dates import is_date
from tailcycle.data.reading.files import read_bytes
from tailcycle.data.reading.grid import text_grid, workbook_grid
from tailcycle.data.reading.header import find_table
from tailcycle.data.reading.labels import as_text, cell_text
from tailcycle.data.reading.options import Options
from tailcycle.data.reading.roles import is_crsp, roles_among
from tailcycle.data.reading.table import Table
from tailcycle.data.reading.typed_files import from_arrow, typed_file
from tailcycle.data.unused import unused_note
from tailcycle.errors import InputError

type Source = str | os.PathLike[str] | pd.DataFrame

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def as_pandas(source: Any) -> Any:
    """Return a polars or Arrow table as a DataFrame, a dated xarray DataArray of one dimension as
    a Series, and all else unchanged.

    The Series is indexed by the array's dates, whichever coordinate holds them. An array without
    dates is left as it is, so that it goes by position.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        return source
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # a lazy polars frame
        source = source.collect()
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        return from_arrow(pa.table(source))
    if not hasattr(source, "coords") or not hasattr(source, "to_series"):
        return source
    array = source.squeeze() if source.ndim > 1 else source
    if array.ndim != 1:
        return source
    # The dimension's own coordinate comes first.
    for name in sorted(array.coords, key=lambda name: name not in array.dims):
        if array.coords[name].ndim == 1 and _are_dates(index := pd.Index(array.coords[name].data)):
            series = pd.Series(array.to_numpy(), index.rename("date"), name=array.name)
            series.attrs = dict(array.attrs)
            return series
    return source


def _are_dates(labels: pd.Index) -> bool:
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    if labels.empty or labels.dtype.kind not in "OU":
        return False
    return bool(is_date(pd.Series(labels.astype("str"))).mean() > 0.8)


def load(source: object, options: Options, kind: str) -> Table:
    """Return the cells of a file, DataFrame or Series. `kind` names it in messages."""
    source = as_pandas(source)
    if isinstance(source, pd.Series):
        frame = source.to_frame("value" if source.name is None else source.name)
        frame.attrs = source.attrs
        source = frame
    if isinstance(source, pd.DataFrame):
        table = Table(f"the {kind} table", options, in_memory=True)
        if source.attrs.get("kind") == kind:
            table.checked, table.carried = True, dict(source.attrs)
            table.earlier_notes = list(source.attrs.get("notes", []))
            table.understood = list(source.attrs.get("understood", []))
        if source.attrs.get("saved"):
            table.saved, table.carried = True, dict(source.attrs)
        cells = _from_frame(table, source)
    elif isinstance(source, str | os.PathLike):
        table = Table(os.fspath(source), options)
        try:
            cells = _from_file(table, Path(os.path.expanduser(source)))  # noqa: PTH111
        except MemoryError:
            raise table.error("too large for the memory that this process may use") from None
    else:
        raise InputError(
            f"a table of {kind} must be a path or a DataFrame; got {type(source).__name__}"
        )
    given = [name for name in ("sheet", "encoding") if options.get(name) is not None]
    table.notes += unused_note(f"reading {table.name}", "option", given, table.used_options)
    if cells.empty:
        raise table.error("it is empty: there are no rows or no columns")
    table.cells = _name_columns(table, cells)
    table.headers = list(table.cells.columns)
    if is_crsp(table.headers):
        table.publisher = "CRSP"
    periods = any(isinstance(dtype, pd.PeriodDtype) for dtype in cells.dtypes)
    table.tidy = table.checked or (table.in_memory and periods)
    return table


def _from_file(table: Table, path: Path) -> pd.DataFrame:
    data = read_bytes(table, path)
    if (frame := typed_file(table, data)) is not None:
        return _from_frame(table, frame).set_axis(pd.RangeIndex(1, len(frame) + 1))
    grid = (workbook_grid if data.startswith(_WORKBOOKS) else text_grid)(table, data)
    del data
    return find_table(table, grid)


def _from_frame(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """Move an index that holds data into the columns; one of whole numbers names the rows."""
    cells = _without_index(frame)
    if frame.columns.nlevels > 1:
        added = list(cells.columns[: cells.shape[1] - frame.shape[1]])
        levels = zip(*frame.columns, strict=True)
        table.levels = [[*added, *map(cell_text, level)] for level in levels]
    return cells


def _without_index(frame: pd.DataFrame) -> pd.DataFrame:
    cells = frame.copy(deep=False)
    cells.attrs = {}
    if isinstance(cells.columns, pd.MultiIndex):
        cells.columns = pd.Index([" ".join(map(cell_text, name)) for name in cells.columns])
    index = cells.index
    names = [cell_text(name) for name in index.names]
    if index.dtype.kind in "iu" and not roles_among(names):
        return cells if index.is_unique else cells.reset_index(drop=True)
    cells = cells.reset_index(drop=True)
    headers = set(map(cell_text, cells.columns))
    for level, name in reversed(list(enumerate(names))):
        if not name or name not in headers:
            cells.insert(0, name, index.get_level_values(level), allow_duplicates=True)
    return cells


def _name_columns(table: Table, cells: pd.DataFrame) -> pd.DataFrame:
    """Give every column a distinct name, and pass over a nameless one that counts the rows."""
    found = as_text(table, pd.Series(list(cells.columns), dtype=object)).tolist()
    found = ["" if name.startswith("Unnamed: ") else name for name in found]
    # Above the row numbers, pandas writes what each row of the header holds.
    nameless = not found[0] or {"Price", "Ticker"} <= {level[0] for level in table.levels}
    if nameless and len(found) > 1 and any(found) and _counts_rows(table, cells.iloc[:, 0]):
        cells, found = cells.iloc[:, 1:], found[1:]
        table.levels = [[level[1] or level[0], *level[2:]] for level in table.levels]
    names: dict[str, None] = {}
    seen: Counter[str] = Counter()
    for position, header in enumerate(found, 1):
        name = header = header or f"column {position}"
        while name in names:
            seen[header] += 1
            name = f"{header} ({seen[header] + 1})"
        names[name] = None
    table.repeated = list(seen)
    return cells.set_axis(list(names), axis=1)


def _counts_rows(table: Table, cells: pd.Series) -> bool:
    start = as_text(table, cells.iloc[:50]).tolist()
    return any(start == [str(first + row) for row in range(len(start))] for first in (0, 1))
