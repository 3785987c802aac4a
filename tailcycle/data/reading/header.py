"""The table within a grid: its header and rows, apart from titles, notes and further tables."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailcycle.data.reading.dates import is_date
from tailcycle.data.reading.grid import Grid, is_value
from tailcycle.data.reading.labels import matches
from tailcycle.data.reading.numerals import FLAGGED, is_missing, is_number
from tailcycle.data.reading.roles import chosen_columns, name_key, roles_among
from tailcycle.data.reading.table import Table, count, locate, quote

_TOP_ROWS, _TOP_COLUMNS = 400, 40
_TOTAL = r"(?:grand |sub-?)?totals?\b|sum(?:me)?\b|gesamt|average\b|mean\b|count\b"
_REMARK = r"#[^N]|\*|sources?\b|notes?\b|copyright|©|exported|generated|downloaded|printed|page\b"
_FRED_CODES = r"(?:transform|factors):?"
# What vendors call the further rows of a header, which may hold numbers.
_HEADER_ROWS = (
    r"(?i)(?:\w+ )?(?:codes?|currency|ticker|symbol|mnemonic|isin|sedol|cusip|ric|permno|id|name"
    r"|units?|scale|dates?|datatype|type|price):?"
)
_MOST_LEVELS = 8
# Headers of numbers that hold for each row of a merged cell. An amount is the total of those rows.
_OF_EACH_ROW = r"(id|ref|reference|number|no|nr|code|date|year|month|threshold|limit)$"
_ROLES_OF_EACH_ROW = {"date", "firm", "event", "business_line", "event_type", "sector", "region"}
_ROLES_OF_EACH_ROW |= {"threshold", "limit", "every", "experience", "series"}
_FRENCH = r"This file was created (?:using|by)|Kenneth R\. French"


def find_table(table: Table, grid: Grid) -> pd.DataFrame:
    """Return the cells of the first table as text, under its headers and indexed by line."""
    filled = np.flatnonzero(grid.codes.any(axis=1))
    if not len(filled):
        raise table.error("the file is empty")
    top = filled[:_TOP_ROWS]
    key, header, start = _find_header(table, grid, top)
    above = filled[filled < (start if header is None else header)]
    if len(above):
        table.say(f"{count(len(above), 'title line')} set aside ({locate(grid.lines[above])})")
    margin = grid.text(grid.codes[np.append(above, filled[-3:]), 0])
    if margin.str.contains(_FRENCH).any():
        table.publisher = "French"
    further = _further_header_rows(table, grid, top[top >= start], key, header)
    if header is not None:
        _fill_merged(table, grid, header, start + len(further))
    rows = _data_rows(table, grid, filled[filled >= start][len(further) :], key, header)
    if not len(rows):
        raise table.error("there is a header, but no rows with a date or a number under it")
    names = [""] * grid.codes.shape[1]
    if header is not None:
        table.header_row = grid.lines[header]
        names = grid.text(grid.codes[header]).tolist()
        _check_widths(table, grid, rows, header)
        table.say(f"header in row {grid.lines[header]}, and {count(len(rows), 'row')} under it")
    used = [j for j, name in enumerate(names) if name or grid.codes[rows, j].any()]
    if header is not None and len(above) + len(further):
        levels = [*above[-_MOST_LEVELS:], header, *further[:_MOST_LEVELS]]
        table.levels = [grid.text(grid.codes[row, used]).tolist() for row in levels]
    cells = pd.DataFrame({j: grid.words.array.take(grid.codes[rows, j]) for j in used}, copy=False)
    return cells.set_axis([names[j] for j in used], axis=1).set_axis(grid.lines[rows])


def _fill_merged(table: Table, grid: Grid, header: int, start: int) -> None:
    """Copy a cell that is merged over rows of data into each of them, unless it is an amount."""
    if not grid.merged:
        return
    names, numbers = grid.text(grid.codes[header]).tolist(), is_number(grid.words).to_numpy()
    chosen = {name.lower(): role for role, name in chosen_columns(table).items()}
    of_each_row = [
        (roles_among([name]) | {chosen.get(name.lower())}) & _ROLES_OF_EACH_ROW
        or re.search(_OF_EACH_ROW, name_key(name))
        for name in names
    ]
    for (top, column), (bottom, _) in grid.merged:
        within = start <= top < min(bottom, len(grid.codes)) and column < len(names)
        if within and (of_each_row[column] or not numbers[grid.codes[top, column]]):
            grid.codes[top : bottom + 1, column] = grid.codes[top, column]
            table.say("a label or date that is merged over several rows holds for each")


def _find_header(table: Table, grid: Grid, top: np.ndarray) -> tuple[int, int | None, int]:
    """Return the column that tells data from text, the header's row, and the first row after it."""
    codes = grid.codes[top, :_TOP_COLUMNS]
    unique, inverse = np.unique(codes, return_inverse=True)
    words = grid.text(unique)
    values, dates = is_value(words)[inverse], is_date(words)[inverse]
    fill = (codes > 0).sum(axis=1)
    # Lines such as "Exported, 2024-01-05" above the table are not its first rows.
    captions = np.argmin((fill <= 2) & (codes[:, 0] > 0) & ~values[:, 0])
    text = np.array(words.tolist(), dtype=object)[inverse]
    if values[captions:].any() or any(len(roles_among(row)) >= 2 for row in text[captions:]):
        values[:captions] = dates[:captions] = False
    if not values.any():
        start = quote(" ".join(words.iloc[inverse[0]]).strip())
        raise table.error(f"no rows with a date or a number; the file starts with {start}")
    usual_fill = np.median(fill[values.any(axis=1)])
    tally = dates.sum(axis=0)
    if tally.max() <= values.any(axis=1).sum() / 2:
        tally = values.sum(axis=0)
    key = int(np.argmax(tally >= 0.8 * tally.max()))
    named = {name.lower() for name in chosen_columns(table).values()}

    def roles(row: int) -> int:
        return len(roles_among(text[row])) + sum(cell.lower() in named for cell in text[row])

    known = [row for row in np.flatnonzero(~values[:, key]).tolist() if roles(row) >= 2]
    data = np.flatnonzero(values[:, key] & (fill >= min(2, usual_fill)))
    first = data[0] if len(data) else int(np.argmax(values[:, key]))
    # A title can hold a date too, so a row of known names counts even below a few such rows.
    known = [row for row in known if (data < row).sum() <= 2 and fill[row] >= usual_fill / 2]
    if known and known[0] > first and (data > known[0]).any():
        first = data[data > known[0]][0]
    across = dates[first, key:][codes[first, key:] > 0]
    if dates[first].sum() > 2:  # remarks may follow the dates, and only the last be complete
        across = dates[first][values[first]]
    dates_down = 2 * dates[first + 1 :, key].sum() >= len(top) - first - 1
    if not known and len(across) > 1 and across.all() and not dates_down:
        return key, top[first], top[first] + 1  # the dates are the header
    if first == 0:
        return key, None, top[0]
    breaks = np.flatnonzero(np.diff(top[:first]) > 1)
    nearest = range(breaks[-1] + 1 if len(breaks) else 0, first)
    width = (codes[data] > 0).any(axis=0)

    def merit(row: int) -> tuple[bool, int, int, int, int]:
        spread = len(set(codes[row, width])) - (codes[row, width][1:] == 0).any()
        return row in known, spread, roles(row), -values[row].sum(), row

    header = max([*nearest, *(row for row in known if row < first)], key=merit)
    return key, top[header], top[header] + 1


def _further_header_rows(
    table: Table, grid: Grid, rows: np.ndarray, key: int, header: int | None
) -> np.ndarray:
    """Return the rows between the header and the first date, in a table that starts with dates."""
    lead = grid.text(grid.codes[rows, key])
    first = int(np.argmax(is_value(lead)))
    numbered = key == 1 and grid.text(grid.codes[rows[first:][:2], 0]).tolist() == ["0", "1"]
    if header is None or not first or (grid.codes[rows, :key].any() and not numbered):
        return rows[:0]
    named = lead[:first].str.fullmatch(_HEADER_ROWS).to_numpy()
    wordy = np.array(
        [not is_value(grid.text(grid.codes[row, :_TOP_COLUMNS])).any() for row in rows[:first]]
    )
    again = (grid.codes[rows[:first]] == grid.codes[header]).all(axis=1)
    further = rows[: int(np.argmin(np.append((named | wordy) & ~again, False)))]
    if len(further):
        table.say(f"the header goes on in {locate(grid.lines[further])}")
    return further


class _Odd(NamedTuple):
    """What each row without a value in the key column may be."""

    lead: pd.Series  # its first text
    wordy: np.ndarray  # it has no value anywhere
    total: np.ndarray
    remark: np.ndarray
    again: np.ndarray  # it repeats the header
    fred: np.ndarray  # FRED-MD's codes


def _classify(
    grid: Grid, rows: np.ndarray, keyed: np.ndarray, key: int, header: int | None, across: bool
) -> _Odd:
    odd, last = rows[~keyed], rows[keyed].max(initial=-1)
    cells = grid.codes[odd]
    unique, inverse = np.unique(cells, return_inverse=True)
    values = is_value(grid.text(unique))
    if across:
        values |= matches(grid.text(unique), FLAGGED).to_numpy()
    wordy = ~values[inverse].any(axis=1)
    lead = grid.text(cells[np.arange(len(odd)), (cells > 0).argmax(axis=1)])
    # A firm may be called Total or Source; its row still has something where the date belongs.
    undated = (cells[:, :key] == 0).all(axis=1) | is_missing(grid.text(cells[:, key])).to_numpy()
    total = lead.str.match(_TOTAL, case=False).to_numpy() & ~wordy & undated
    remark = lead.str.match(_REMARK, case=False).to_numpy() & (undated | (odd > last))
    if across:  # there a gap only means that the firm starts late
        total &= lead.str.fullmatch(_TOTAL, case=False).to_numpy()
        remark &= wordy
    again = (cells == grid.codes[header]).all(axis=1) if header is not None else wordy & False
    fred = lead.str.fullmatch(_FRED_CODES, case=False).to_numpy() & (odd < rows[:3].max(initial=0))
    return _Odd(lead, wordy, total, remark, again, fred)


def _data_rows(
    table: Table, grid: Grid, rows: np.ndarray, key: int, header: int | None
) -> np.ndarray:
    """Return `rows` without totals, notes, repeated headers and any further table."""
    codes, unique = pd.factorize(grid.codes[rows, key])
    keyed = is_value(grid.text(unique))[codes]
    odd, last = rows[~keyed], rows[keyed].max(initial=-1)
    across = header is not None and is_date(grid.text(grid.codes[header, [key]]))[0]
    lead, wordy, total, remark, again, fred = _classify(grid, rows, keyed, key, header, across)
    if fred.any():
        table.publisher = "FRED-MD"
        table.say(
            f"FRED-MD: its transformation codes ({locate(grid.lines[odd[fred]])}) were set aside, "
            "and the series are in levels"
        )
    end = _second_table(table, grid, rows[keyed], odd[wordy | again], key, header)
    within = odd < end
    text = (wordy | remark) & ~again & ~fred & within
    below = text & (odd > rows[keyed & (rows < end)].max(initial=-1))
    if across:
        # An empty series has the labels that the others have, and no blank line above it.
        labels = (grid.codes[rows[keyed], :key] > 0).all(axis=0)
        empty = text & ~remark & (grid.codes[odd, :key][:, labels] > 0).all(axis=1)
        empty &= ~below | (odd - last == np.cumsum(odd > last))
        if empty.any():
            table.warn_of_empty(lead[empty], locate(grid.lines[odd[empty]]))
        text, below = text & ~empty, below & ~empty
    footer = (odd > last) & within & ~(text | total | again)
    if footer.any() and not across and last >= 0 and is_date(grid.text(grid.codes[[last], key]))[0]:
        # Numbers under a label in place of a date, after a blank line or a note.
        apart = (odd - last > np.cumsum(odd > last)) | (np.cumsum(below) > 0)
        footer &= apart & (key == 0) & ~is_missing(grid.text(grid.codes[odd, key])).to_numpy()
    else:
        footer[:] = False
    if below.any():
        notes = locate(grid.lines[odd[below]])
        table.say(f"{count(below.sum(), 'line')} of notes below the table set aside ({notes})")
    for mask, what in [
        (total & within, "of totals"),
        (again & within, "repeating the header"),
        (text & ~below, "of text without data"),
        (footer, "below the table, with no date"),
    ]:
        if mask.any():
            table.warn(
                f"left out {count(mask.sum(), 'row')} {what} ({locate(grid.lines[odd[mask]])}),"
                f" starting with {quote(lead[mask].iloc[0])}"
            )
    aside = odd[wordy | remark | total | again | fred | footer]
    return rows[(rows < end) & ~np.isin(rows, aside)]


def _second_table(
    table: Table, grid: Grid, data: np.ndarray, text: np.ndarray, key: int, header: int | None
) -> int:
    """Return the row at which another table starts, or the end of the grid."""

    def shape(row: int) -> str:
        return re.sub(r"\d", "0", grid.words.iloc[grid.codes[row, key]])

    if header is None or not len(data):
        return len(grid.codes)
    for row in text[(text > data[0]) & (text < data[-1])]:
        position = np.searchsorted(data, row)
        before, after = data[position - 1], data[position]
        set_apart = not grid.codes[before + 1 : row].any(axis=1).all()
        same = (grid.codes[row] == grid.codes[header]).all()
        if same:  # a page break, unless its dates are of another kind
            new = table.publisher == "French" or (len(shape(after)) == 4 < len(shape(before)))
        else:
            wide = np.count_nonzero(grid.codes[row]) >= max(2, int((grid.codes[after] > 0).sum()))
            new = bool(set_apart and wide and after == row + 1)
        if new:
            tell = table.say if table.publisher == "French" else table.warn
            tell(f"left out a second table, from row {grid.lines[row]} to the end")
            return int(before + 1)
    return len(grid.codes)


def _check_widths(table: Table, grid: Grid, rows: np.ndarray, header: int) -> None:
    """Refuse rows with more cells than the header: their values have shifted."""
    width = grid.widths[header]
    named = np.flatnonzero(grid.codes[header])[-1] + 1
    if len(long := rows[grid.codes[rows, width:].any(axis=1)]):
        raise table.error(
            f"{grid.widths[long[0]]} cells, but the header has {width}. "
            f"A name or number that holds {table.delimiter!r} must be in quotation marks",
            grid.lines[long],
        )
    if len(short := rows[grid.widths[rows] < named]):
        table.warn(
            f"{count(len(short), 'row')} with fewer cells than the header, as in a file that was "
            f"cut short; the rest were taken as empty ({locate(grid.lines[short])})"
        )
