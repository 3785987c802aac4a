"""Every cell of a text file or a sheet, before anything is known about the table in it."""

import csv
import io
import re
import zipfile
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from python_calamine import CalamineWorkbook, MergedCellsNotSupported

from tailcycle.data.reading.dates import is_date
from tailcycle.data.reading.files import check_size, decode
from tailcycle.data.reading.labels import cell_text, replaced, trim
from tailcycle.data.reading.numerals import is_number
from tailcycle.data.reading.options import spell
from tailcycle.data.reading.table import Table, listing, quote
from tailcycle.data.spreadsheet import ESCAPED
from tailcycle.errors import InputError

# In order of preference: a comma may also be a decimal mark, and a space is in any name.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_BATCH = 200_000

type Records = Iterable[tuple[int, list[str]]]


class Grid(NamedTuple):
    """Cells as positions in `words`, whose first is the empty cell."""

    codes: np.ndarray  # (row, column)
    words: pd.Series
    lines: np.ndarray  # where each row starts in the file
    widths: np.ndarray  # how many cells each row has in the file
    merged: Sequence[tuple[tuple[int, int], tuple[int, int]]] = ()  # first and last (row, column)

    def text(self, codes: np.ndarray) -> pd.Series:
        """Return the text of a row, a column or any other run of cells."""
        return pd.Series(self.words.array.take(codes))


def is_value(text: pd.Series) -> np.ndarray:
    """Mark the cells that are a number or a date."""
    values = is_number(text).to_numpy(copy=True)
    values[~values] = is_date(text[~values])
    return values


def _to_grid(table: Table, records: Records) -> Grid:
    lines, widths = array("q"), array("q")
    batches, batch, widest = [], [""], 0

    def store() -> None:
        check_size(table, rows=len(lines), columns=widest)
        batches.append(pa.array(batch, pa.large_string()).dictionary_encode())
        batch.clear()

    for line, cells in records:
        lines.append(line)
        widths.append(len(cells))
        widest = max(widest, len(cells))
        batch.extend(cells)
        if len(batch) > _BATCH:
            store()
    store()
    unified = pa.chunked_array(batches).unify_dictionaries()
    words = trim(pd.Series(unified.chunk(0).dictionary, dtype="str"))
    words = replaced(words, (f'^="(.*)"$|{ESCAPED}', r"\1\2")).str.strip()
    recode, unique = pd.factorize(words)
    recode = recode.astype(np.int32)
    flat = np.concatenate([recode[chunk.indices.to_numpy()] for chunk in unified.chunks])
    codes = np.zeros((len(lines), widest), dtype=np.int32)
    codes[np.arange(widest) < np.asarray(widths)[:, None]] = flat[1:]
    return Grid(codes, pd.Series(unique), np.asarray(lines), np.asarray(widths))


def text_grid(table: Table, data: bytes) -> Grid:
    """Split delimited text into cells."""
    if data.lstrip()[:15].lower().startswith((b"<!doctype", b"<html", b"<?xml", b"%pdf", b'{"')):
        raise table.error("this is a web page, XML, JSON or PDF, not a table; save it as CSV")
    text, encoding = decode(table, data)
    if encoding == "cp1252" and not table.options.get("encoding"):
        _show_guess(table, text)
    del text  # its lines are read one at a time

    def lines() -> Iterator[str]:
        stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
        return chain([stream.readline().removeprefix("\ufeff")], stream)

    table.delimiter = _find_delimiter([line[:2000] for line in islice(lines(), 300)])
    table.say(f"{encoding} text, separated by {_DELIMITERS[table.delimiter]}")
    try:
        return _to_grid(table, _records(table, lines(), strict=True))
    except csv.Error:
        return _to_grid(table, _records(table, lines(), strict=False))


def _show_guess(table: Table, text: str) -> None:
    """Show the first accent, since text in any other code page is taken for Western too."""
    if accent := re.search(r"[^\0-\x7f][^\r\n,;\t]{0,20}", text):
        start, row = accent.start(), text.count("\n", 0, accent.start()) + 1
        word = re.split(r"[\r\n,;\t]", text[max(0, start - 20) : start])[-1] + accent[0]
        table.warn(
            f"not UTF-8 (row {row}), so read as cp1252, which gives {quote(word)}. If that is"
            f" misspelled, use {spell('encoding', 'NAME')}"
        )


def _records(table: Table, lines: Iterable[str], strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield each row and its line. Where quoting is loose, no row may span lines."""
    reader = csv.reader(lines, delimiter=table.delimiter, skipinitialspace=True, strict=strict)
    unclosed = "a quotation mark is not closed, or a cell is far too long"
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                # An open quote takes the rows that follow for the text of one cell.
                inner = "".join(cell for cell in cells if "\n" in cell or "\r" in cell)
                whole_rows = (reader.line_num - line) * max(len(cells) - 1, 1)
                dated = re.search(r"[\r\n].*\d.*", inner) is not None
                if not strict or (inner.count(table.delimiter) >= whole_rows and dated):
                    raise table.error(unclosed, line)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise
        raise table.error(unclosed, line) from None


def _find_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that sets a number or a date apart on the most lines."""
    lines = [line.strip("\r\n") for line in lines if line.strip()]
    if lines and (declared := re.fullmatch(r'"?sep=([\t;|,])"?', lines[0])):
        return declared[1]
    if len(lines) > 1 and all(re.fullmatch(r"-?\d+(,\d+)?%?", line) for line in lines[1:]):
        return "," if "," in lines[0] else ";"  # one column, with decimal commas
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))[:20]
            for line in lines
            # After another delimiter, a tab or a space is padding.
            if delimiter in line.strip()
            and not (
                delimiter.isspace() and re.search(f"[,;]{delimiter}|{delimiter}[,;](?!\\d)", line)
            )
        ]
        rows = [row for row in rows if len(row) > 1]
        cells = pd.Series([cell for row in rows for cell in row], dtype="str")
        owner = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        scores[delimiter] = len(np.unique(owner[is_value(trim(cells))])) if rows else 0
    spaces = scores.pop(" ")
    if best := max(scores.values()):
        return next(delimiter for delimiter, score in scores.items() if score >= best / 2)
    return " " if spaces > len(lines) / 2 else ","


def workbook_grid(table: Table, data: bytes) -> Grid:
    """Return the cells of a workbook's only sheet, or of the one that the option names."""
    try:
        _check_extent(table, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        name = _choose_sheet(table, book)
        try:
            sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        except MergedCellsNotSupported:  # OpenDocument
            sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        rows, merged = sheet.to_python(skip_empty_area=False), sheet.merged_cell_ranges or ()
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in the Rust parser is not an Exception
        raise table.error(f"the workbook is damaged or locked ({quote(error)})") from None
    table.say(f"sheet {quote(name)} of a workbook")
    decimal = table.options.get("decimal")
    text = ([cell_text(cell, decimal) for cell in row] for row in rows)
    return _to_grid(table, enumerate(text, 1))._replace(merged=merged)


def _check_extent(table: Table, data: bytes) -> None:
    """Refuse a sheet whose corners lie too far apart: the parser fills in all between them."""
    if not data.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(data))
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            rows = columns = 0
            with archive.open(name) as stream:
                while block := stream.read(2**22):
                    # Cells that are only formatted close their own tag, and take no room.
                    found = re.findall(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>', block)
                    rows = max([rows, *(int(row) for _, row in found)])
                    columns = max([columns, *map(_column_number, {c for c, _ in found})])
            check_size(table, sheet_cells=rows * columns)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _choose_sheet(table: Table, book: CalamineWorkbook) -> str:
    names = book.sheet_names
    if (wanted := table.format_option("sheet")) is not None:
        numbered = {str(number): name for number, name in enumerate(names, 1)}
        known = numbered | {name.strip().lower(): name for name in names}
        if (name := known.get(str(wanted).strip().lower())) is None:
            raise table.error(f"no sheet {quote(wanted)}; the sheets are {listing(names, 12)}")
        return name
    if len(names) == 1:
        return names[0]
    values = {name: _values_by_row(book, name) for name in names}
    tables = [name for name in names if len(values[name]) > 1]  # not empty, nor one of notes
    if len(tables) > 1:
        fullest = max(tables, key=lambda name: sum(values[name]))
        raise table.error(
            f"the workbook has several sheets with data: {listing(map(quote, tables), 12)}. "
            f"Choose one with {spell('sheet', fullest)}"
        )
    return (tables or names)[0]


def _values_by_row(book: CalamineWorkbook, name: str) -> list[int]:
    """Count the numbers and dates in the first rows of a sheet that have any."""
    rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(nrows=200)
    text = (pd.Series([cell_text(cell) for cell in row[:20]], dtype="str") for row in rows)
    return list(islice(filter(None, (int(is_value(trim(row)).sum()) for row in text)), 20))
