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

from tailcycle.data.reading.options import spell
from tailcycle.data.reading.table import Table, listing, quote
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
# UTF-32 comes first, because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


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
    if (wanted := table.options.get("sheet")) in files:
        return str(wanted)
    tables = [name for name in files if name.lower().endswith(_TABLE_SUFFIXES)] or files
    if not tables:
        raise table.error("the archive holds no file")
    if len(tables) > 1:
        raise table.error(
            f"the archive holds several files: {listing(tables)}. "
            f"Choose one with {spell('sheet', tables[0])}"
        )
    return tables[0]


def find_encoding(table: Table, data: bytes) -> str:
    """Return the encoding of text: by its mark, the option, UTF-8, or else a reported guess."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or table.options.get("encoding") or _unmarked_utf16(data)
    line = _first_bad_line(table, data, encoding or "utf-8")
    if line is None:
        return encoding or "utf-8"
    if encoding:
        cause = f"not valid {encoding}: the file is damaged"
        raise table.error(
            cause if marked else f"{cause} or needs {spell('encoding', 'NAME')}", line
        )
    return _guess_code_page(table, data, line)


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _first_bad_line(table: Table, data: bytes, encoding: str) -> int | None:
    if b"\0" in data and not codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")):
        cause = (
            "a zero byte: the file is damaged, or is binary and not Excel, Parquet, Stata or SAS"
        )
        raise table.error(cause, data.count(b"\n", 0, data.index(b"\0")) + 1)
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    for start in range(0, len(data), _BLOCK):
        try:
            text = decoder.decode(data[start : start + _BLOCK], start + _BLOCK >= len(data))
        except UnicodeDecodeError as error:
            return line + error.object.count(b"\n", 0, error.start)
        except UnicodeError:
            return line
        line += text.count("\n") or text.count("\r")
        check_size(table, rows=line - 1)
    return None


def _guess_code_page(table: Table, data: bytes, line: int) -> str:
    found = re.finditer(rb"[\x80-\xff][^\r\n,;\t]{0,40}", data)
    words = [
        re.split(rb"[\r\n,;\t]", data[max(0, match.start() - 20) : match.start()])[-1] + match[0]
        for _, match in zip(range(2000), found, strict=False)
    ]
    sample = b"\n".join(dict.fromkeys(words))
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall("[^\0-\x7f]", as_utf8)) > 3 * as_utf8.count("\ufffd"):
        cause = "a byte that is not UTF-8, in text that otherwise is. Retype it, or use "
        raise table.error(cause + spell("encoding", "NAME"), line)
    # Western text has lone accented letters, on which statistical detection is at its worst.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    rare = re.findall(rb"[\x81-\x84\x86-\x89\x8b\x8d\x8f\x90\x95\x98\x9b\x9d]", sample)
    western = sum(map(len, runs)) < 2 * len(runs) and 5 * len(rare) < len(runs)
    guesses = ["cp1252"] if western else []
    if not guesses or _first_bad_line(table, data, "cp1252"):
        from charset_normalizer import from_bytes

        guesses = [match.encoding for match in from_bytes(sample)]
    for encoding in guesses:
        if not encoding.startswith("utf") and _first_bad_line(table, data, encoding) is None:
            table.warn(
                f"not UTF-8 (row {line}), so read as {encoding}, which gives "
                f"{quote(words[0].decode(encoding, 'replace'))}. "
                f"If that is misspelled, use {spell('encoding', 'NAME')}"
            )
            return encoding
    raise table.error(f"not UTF-8 text. Name its encoding with {spell('encoding', 'NAME')}", line)
