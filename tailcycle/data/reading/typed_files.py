"""Files whose columns have types: Parquet, Arrow, Stata and SAS."""

import io
import re
from collections.abc import Callable

import pandas as pd
import pyarrow as pa

from tailcycle.data.reading.files import check_size, decode
from tailcycle.data.reading.options import spell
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
    if not re.match(rb"<stata_dta><header><release>1(?!17)", data):  # it is not yet Unicode
        frame = _decoded(table, frame)
    # Stata's usual float has seven digits: 0.1 is meant, not 0.10000000149.
    short = frame.select_dtypes("float32").columns
    return frame.astype(dict.fromkeys(short, "str")).astype(dict.fromkeys(short, float)).copy()


def _sas(table: Table, data: bytes) -> pd.DataFrame:
    table.origin = "sas"
    encoding = table.format_option("encoding") or "infer"  # the file records its own
    return pd.read_sas(io.BytesIO(data), format="sas7bdat", encoding=encoding)


def _sas_transport(table: Table, data: bytes) -> pd.DataFrame:
    if not data.startswith(b"HEADER RECORD*******LIBRARY"):
        raise table.error(
            "this SAS transport file is XPORT version 8 or CPORT, and only XPORT version 5 can be"
            " read. Save it as version 5 (libname xport; in R, haven::write_xpt with version = 5),"
            " sas7bdat or CSV"
        )
    table.origin = "sas"
    frame = pd.read_sas(io.BytesIO(data), format="xport", encoding="latin-1")
    numbers = frame.select_dtypes("float")
    frame[numbers.columns] = numbers.mask(numbers.abs() < 1e-78, 0.0)  # pandas reads 0 as 5e-79
    return _decoded(table, frame.copy())


def _decoded(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """Decode the text of a format that names no encoding, which pandas read a byte a letter."""
    text = frame.select_dtypes(["str", "category"])
    words = [w for w in pd.unique(text.to_numpy().ravel()) if isinstance(w, str) and w.strip("\0")]
    raw = {word: word.rstrip("\0").encode("latin-1") for word in words}
    encoding = decode(table, b" ".join(raw.values()))[1]
    table.say(f"{encoding} text")
    spelled = {word: raw[word].decode(encoding) for word in words}
    for name, cells in text.items():
        frame[name] = cells.astype(object).map(lambda cell: spelled.get(cell, cell))
    return frame


_FORMATS: dict[str, tuple[bytes, Callable[[Table, bytes], pd.DataFrame]]] = {
    "Parquet": (rb"PAR1", _parquet),
    "Arrow": (rb"ARROW1", _arrow),
    "Stata": (rb"<stata_dta>|[f-s][\x00-\x02]\x01", _stata),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", _sas),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*", _sas_transport),
}


def typed_file(table: Table, data: bytes) -> pd.DataFrame | None:
    """Return the table in such a file, or None if it is of another format."""
    for name, (mark, read) in _FORMATS.items():
        if not re.match(mark, data):
            continue
        # pandas teaches Arrow its period type only when it first converts one.
        pa.array(pd.PeriodIndex([], freq="M").array)
        try:
            frame = read(table, data)
        except (InputError, MemoryError):
            raise
        except UnicodeError as error:
            raise table.error(f"{error}; use {spell('encoding', 'NAME')}") from None
        except Exception as error:  # damaged metadata fails in any part of Arrow or pandas
            cause = f"the {name} file is damaged or cut short ({quote(error)})"
            raise table.error(cause) from None
        check_size(table, rows=frame.shape[0], columns=frame.shape[1])
        table.say(f"{name} format, with rows counted from 1")
        return frame
    return None
