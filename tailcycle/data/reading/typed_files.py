"""Files whose columns have types: Parquet, Arrow, Stata and SAS."""

import io
import re
import warnings
from collections.abc import Callable

import pandas as pd
import pyarrow as pa

from tailcycle.data.reading.files import check_size
from tailcycle.data.reading.table import Table, quote
from tailcycle.errors import InputError


def from_arrow(columns: pa.Table) -> pd.DataFrame:
    """Return an Arrow table as a DataFrame, with its days as timestamps."""
    return columns.to_pandas(date_as_object=False)


def _parquet(table: Table, data: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(data))
    about = file.metadata
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    check_size(table, size=size, rows=about.num_rows, columns=about.num_columns)
    return from_arrow(file.read())


def _arrow(table: Table, data: bytes) -> pd.DataFrame:
    file = pa.ipc.open_file(data)
    batches, rows = [], 0
    for number in range(file.num_record_batches):
        batches.append(file.get_batch(number))
        check_size(table, rows=(rows := rows + len(batches[-1])), columns=len(file.schema))
    return from_arrow(pa.Table.from_batches(batches, file.schema))


def _stata(table: Table, data: bytes) -> pd.DataFrame:
    table.origin = "stata"
    try:
        frame = pd.read_stata(io.BytesIO(data))
    except ValueError:  # two values may share a label
        frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    # Stata's usual float has seven digits: 0.1 is meant, not 0.10000000149.
    short = frame.select_dtypes("float32")
    return frame.assign(
        **{name: short[name].to_numpy().astype(str).astype(float) for name in short}
    )


def _sas(table: Table, data: bytes) -> pd.DataFrame:
    table.origin = "sas"
    transport = data.startswith(b"HEADER")
    frame = pd.read_sas(io.BytesIO(data), format="xport" if transport else "sas7bdat")
    for name, column in frame.items():
        if column.dtype == object:
            frame[name] = column.map(lambda cell: _decoded(table, cell), na_action="ignore")
        elif transport and column.dtype.kind == "f":  # pandas reads its zero as 5e-79
            frame[name] = column.mask(column.abs() < 1e-78, 0.0)
    return frame


def _decoded(table: Table, cell: object) -> object:
    if not isinstance(cell, bytes):
        return cell
    try:
        return cell.decode(table.options.get("encoding") or "utf-8")
    except UnicodeDecodeError:
        return cell.decode("cp1252", "replace")  # SAS's own default


_FORMATS: dict[str, tuple[bytes, Callable[[Table, bytes], pd.DataFrame]]] = {
    "Parquet": (rb"PAR1", _parquet),
    "Arrow": (rb"ARROW1", _arrow),
    "Stata": (rb"<stata_dta>|[f-s][\x00-\x02]\x01", _stata),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", _sas),
}


def typed_file(table: Table, data: bytes) -> pd.DataFrame | None:
    """Return the table in such a file, or None if it is of another format."""
    for name, (mark, read) in _FORMATS.items():
        if not re.match(mark, data):
            continue
        # pandas teaches Arrow its period type only when it first converts one.
        pa.array(pd.PeriodIndex([], freq="M").array)
        try:
            with warnings.catch_warnings(action="ignore"):  # of encodings and of pandas' own speed
                frame = read(table, data)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # damaged metadata fails in any part of Arrow or pandas
            cause = f"the {name} file is damaged or cut short ({quote(error)})"
            raise table.error(cause) from None
        check_size(table, rows=frame.shape[0], columns=frame.shape[1])
        table.say(f"{name} format, with rows counted from 1")
        return frame
    return None
