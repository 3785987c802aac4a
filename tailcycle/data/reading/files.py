"""The bytes of a file: unpacked, within the limits, and with their encoding known."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import chardet

from tailcycle.data.reading.options import spell
from tailcycle.data.reading.table import Table, listing
from tailcycle.errors import InputError

MAX_BYTES = 2 * 2**30
MAX_ROWS = 50_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 500_000_000
MAX_SHEET_CELLS = 50_000_000

_BLOCK = 2**22
_MAX_NESTING = 3
_COMPRESSED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    **{b"BZh%d1AY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
    b"\xfd7zXZ": ("xz", lzma.open),
}
_TABLE_SUFFIXES: tuple[str, ...] = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".gz")
_TABLE_SUFFIXES += (".dta", ".sas7bdat", ".xpt", ".arrow", ".feather")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
# With more code pages to choose from, a lone accent in a short table is often misread.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def check_size(
    table: Table,
    *,
    size: int = 0,
    rows: int = 0,
    columns: int = 0,
    cells: int = 0,
    sheet_cells: int = 0,
) -> None:
    """Refuse a source beyond the stated limits."""
    for amount, limit, unit in [
        (size, MAX_BYTES, "bytes, unpacked"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (max(rows * columns, cells), MAX_CELLS, "cells"),
        (sheet_cells, MAX_SHEET_CELLS, "cells in a sheet, from A1 to its last row and column"),
    ]:
        if amount > limit:
            raise table.error(f"too large: the limit is {limit:,} {unit}")


def read_bytes(table: Table, path: Path) -> bytes:
    """Return the content of a file, unpacked. Formats are told by content, not by name."""
    try:
        check_size(table, size=path.stat().st_size)
        with path.open("rb") as stream:
            if stream.seekable():
                data = _measure_and_read(table, stream)
            else:  # a pipe does not state its size
                data = b"".join(_blocks(table, stream))
    except FileNotFoundError:
        raise table.error("no such file") from None
    except IsADirectoryError:
        raise table.error("this is a folder, not a file") from None
    except OSError as error:
        raise table.error(f"cannot be read: {error.strerror}") from None
    for _ in range(_MAX_NESTING):
        try:
            inner = _unpack(table, data)
        except (*_DAMAGE, zipfile.BadZipFile) as error:
            if isinstance(error, InputError):
                raise
            raise table.error(f"the archive is damaged, cut short or locked ({error})") from None
        if inner is None:
            if not data:
                raise table.error("the file is empty")
            return data
        data = inner
    raise table.error("too many archives within archives; unpack it first")


def _unpack(table: Table, data: bytes) -> bytes | None:
    """Return what an archive holds, or None if `data` is not one."""
    for magic, (name, opener) in _COMPRESSED.items():
        if data.startswith(magic):
            table.say(f"compressed with {name}")
            return _measure_and_read(table, opener(io.BytesIO(data)))
    if not data.startswith(b"PK") or data[2:4] not in (b"\x03\x04", b"\x05\x06"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(table, size=sum(member.file_size for member in archive.infolist()))
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return None
    member = _choose_member(table, archive.namelist())
    table.say(f"{member} in a zip archive")
    return _measure_and_read(table, archive.open(member))


def _blocks(table: Table, stream: Any) -> Iterator[bytes]:
    """Yield the content, until it is known to be beyond a limit."""
    size = 0
    marks: Counter[bytes] = Counter()
    while block := stream.read(_BLOCK):
        size += len(block)
        if b"\0" not in block[:4096]:  # text, in which a delimiter ends a cell
            marks.update({mark: block.count(mark) for mark in (b",", b";", b"\t", b"|", b"\n")})
        check_size(table, size=size, rows=marks[b"\n"], cells=max(marks.values(), default=0))
        yield block


def _measure_and_read(table: Table, stream: Any) -> bytes:
    # The first pass keeps nothing, so that a refusal takes no memory.
    with stream:
        size = sum(map(len, _blocks(table, stream)))
        stream.seek(0)
        return stream.read(size)


def _choose_member(table: Table, names: list[str]) -> str:
    files = [name for name in names if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX)", name)]
    if table.options.get("sheet") in files:
        return str(table.format_option("sheet"))
    tables = [name for name in files if name.lower().endswith(_TABLE_SUFFIXES)] or files
    if not tables:
        raise table.error("the archive holds no file")
    if len(tables) > 1:
        raise table.error(
            f"the archive holds several files: {listing(tables)}. "
            f"Choose one with {spell('sheet', tables[0])}"
        )
    return tables[0]


def decode(table: Table, data: bytes) -> tuple[str, str]:
    """Return the text and its encoding: the one that was given, or else the one chardet finds."""
    advice = spell("encoding", "NAME")
    encoding = (
        table.format_option("encoding")
        or chardet.detect(data, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS)["encoding"]
    )
    if encoding is None:
        raise table.error(
            "the file is damaged, or is binary and not Excel, Parquet, Stata or SAS. If it is text,"
            f" name its encoding with {advice}"
        )
    encoding = codecs.lookup(encoding).name
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)]
        cause = f"not valid {encoding}: the file is damaged or needs {advice}"
        raise table.error(cause, before.count(b"\n") + 1) from None
    if "\0" in text:
        cause = f"a zero byte: the file is damaged, is binary, or needs {advice}"
        raise table.error(cause, text.count("\n", 0, text.index("\0")) + 1)
    return text, encoding
