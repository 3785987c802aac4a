"""Vendors' sheets, where a column is one field of one firm: its close, say, or its volume.

The two stand in two rows of the header, in either order, or together in one cell. Each firm may
have its own column of dates. All of these become a plain table with a column for each firm.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from tailcycle.data.reading.dates import frequency_of, holds_dates, is_date, to_periods
from tailcycle.data.reading.labels import as_text
from tailcycle.data.reading.numerals import filled, parse_numbers, share_of_numbers
from tailcycle.data.reading.options import spell_column
from tailcycle.data.reading.roles import chosen_columns, name_key, rank, roles_among
from tailcycle.data.reading.table import Table, count, listing, quote
from tailcycle.errors import InputError

type Pairs = list[tuple[str, str]]

_ROLES = {"price", "return", "market_cap", "assets"}
_OTHER_FIELDS = {"open", "high", "low", "volume", "dividends", "stocksplits", "capitalgains"}
_OTHER_FIELDS |= {"vol", "repaired"}
_BLOOMBERG = r"(PX|CUR|BS|IS|TOT|CHG|DAY|EQY)_[A-Z0-9_]+"
_DATASTREAM = {"RI": "Total return index", "P": "Price", "PI": "Price", "MV": "Market value"}
_ADJUSTED = {"adjusted": "Adj Close"}  # quantmod's name


def is_field(name: str) -> bool:
    """Tell whether a name is that of something which vendors give for each share."""
    known = roles_among([name]) & _ROLES or name_key(name) in _OTHER_FIELDS
    return bool(known or re.fullmatch(_BLOOMBERG, name))


def find_fields(table: Table, *, joined: bool = False) -> None:
    """Bring a vendor's sheet to one column of dates, and note each other's firm and field. With
    `joined`, headers such as Close_ALDR count too."""
    if not table.raw or table.cells.shape[1] < 2:
        return
    _keep_one_bound(table)
    dated = _date_columns(table)
    if not dated[0] and table.repeated and any(all(map(is_field, row)) for row in table.levels):
        raise table.error("no date column: every column is a field of a firm. Save the dates too")
    values = np.flatnonzero(~dated)
    rows = _without_titles(table, dated)
    levels = [_spread(level, dated) for level in rows]
    tickers = [_spread(level, dated) for level in rows if level[0] == "Ticker"]
    headers = [table.headers[j] for j in values]
    pairs = next(_pairings(levels, tickers), None) if dated[0] else None
    if pairs is None and joined and dated[0]:
        pairs = _split_headers(headers)
    if pairs is None and dated.sum() > 1:
        names = _spread([re.sub(r"^column \d+$", "", name) for name in table.headers], dated)
        pairs = [(name, "") for name in names] if _plain_names(table, names) else None
    if pairs is None:
        return
    if not table.in_memory or dated.sum() > 1:
        headers = [" ".join(pair).strip() for pair in pairs]
    table.cells = _by_date(table, dated, headers)
    table.fields, table.repeated = dict(zip(headers, pairs, strict=True)), []


def _keep_one_bound(table: Table) -> None:
    """Where the first two columns say from when and until when each row runs, keep one. That is the
    end, unless periods start on the first of a month: one from 31 December is of the new year."""
    pair = list(table.cells.columns[:2])
    named = "date" in roles_among(table.headers[:50]) or "date" in chosen_columns(table)
    if named or not all(holds_dates(table, table.cells[h]) for h in pair):
        return
    try:
        trial = replace(table, questions=[], notes=[], understood=[])
        days = pd.DataFrame({h: to_periods(trial, table.cells[h].iloc[:2000]) for h in pair})
    except InputError:
        return
    days = days.dropna().drop_duplicates().sort_values(pair[0])
    if len(days) < 2 or any(frequency_of(days[h]) != "D" for h in pair):
        return
    start, end = sorted(pair, key=lambda h: days[h].min())
    gaps = days[start].array.asi8[1:] - days[end].array.asi8[:-1]
    if not (days[start] < days[end]).all() or np.mean((gaps >= 0) & (gaps <= 4)) < 0.8:
        return
    kept, other = (start, end) if (days[start].dt.day == 1).all() else (end, start)
    (table.say if kept == start else table.warn)(
        f"each row runs from {quote(start)} until {quote(end)}, and was dated by {quote(kept)}."
        f" For the other use {spell_column('date', other)}"
    )
    place = pair.index(other)
    table.cells = table.cells.drop(columns=other)
    table.headers = list(table.cells.columns)
    table.levels = [[*row[:place], *row[place + 1 :]] for row in table.levels]


def name_by_block(table: Table) -> None:
    """Tell repeated headers apart by the labels of their blocks in the row above."""
    for above, own in pairwise(table.levels if table.repeated else []):
        blocks = _spread(above, np.zeros(len(above), dtype=bool))
        names = [
            f"{block} {name}".strip() if name in table.repeated else header
            for block, name, header in zip(blocks, own, table.headers, strict=True)
        ]
        if set(table.repeated) <= set(own) and len(set(names)) == len(names):
            table.cells = table.cells.set_axis(names, axis=1)
            table.headers, table.repeated = names, []
            return


def _without_titles(table: Table, dated: np.ndarray) -> list[list[str]]:
    """A lone label above the fields is a file's title, unless its row says that it is a ticker."""
    if table.in_memory or dated.sum() > 1:
        return table.levels
    return [
        level
        for place, level in enumerate(table.levels)
        if sum(map(bool, level[1:])) > 1
        or level[0] == "Ticker"
        or not any(is_field(later[-1]) for later in table.levels[place + 1 :])
    ]


def _plain_names(table: Table, names: list[str]) -> bool:
    repeats = set(table.repeated).intersection(names)
    return all(names) and not repeats and len(set(names)) == len(names)


def _date_columns(table: Table) -> np.ndarray:
    """Mark the first column if it holds dates, and the others that start a like block."""
    cells = table.cells
    labels = zip(table.headers, *table.levels[-2:], strict=True)
    named = np.array([any(name_key(x) in ("date", "dates") for x in names) for names in labels])
    start = as_text(table, cells.iloc[0].astype(object))
    likely = named | (is_date(start) & (start.str.len() > 6).to_numpy())
    likely[0] = True
    dated = np.zeros(len(likely), dtype=bool)
    for j in np.flatnonzero(likely):
        dated[j] = named[j] or holds_dates(table, cells.iloc[:, j])
    if not any(is_field(level[0]) for level in table.levels):
        dated[0] |= share_of_numbers(table, cells.iloc[:200, 0]) == 1  # day numbers
    widths = np.diff(np.flatnonzero(np.append(dated, True)))
    if dated[0] and dated.sum() > 1 and widths.min() > 1 and np.ptp(widths) == 0:
        first = cells.iloc[:50, ~dated].iloc[:, :20]
        if all(share_of_numbers(table, column) > 0.5 for _, column in first.items()):
            return dated
    return dated & (np.arange(len(dated)) == 0)


def _spread(level: list[str], dated: np.ndarray) -> list[str]:
    """Return a row's labels for the columns of values. A label holds for the blanks on its right,
    as in merged cells; in a block with its own dates it may stand over those."""
    labels, last = [], ""
    for label, is_dates in zip(level, dated, strict=True):
        if is_dates:
            last = label if dated.sum() > 1 else ""
        else:
            labels.append(last := label or last)
    return labels


def _pairings(levels: list[list[str]], tickers: list[list[str]]) -> Iterator[Pairs]:
    """Yield the ways in which two rows give each column a firm and a field, the best first. A row
    of `tickers` is not one of fields, though LOW and OPEN are both."""
    whole = [level for level in levels if level and all(level)]
    for codes in whole:
        if pairs := _datastream(codes, whole):
            yield pairs
    fields = [level for level in whole if np.mean([is_field(x) for x in set(level)]) >= 0.5]
    fields = [level for level in fields if level not in tickers]
    # Any last row that repeats may be of fields too, under names that tell its columns apart.
    repeating = [level for level in whole[-1:] if len(set(level)) < len(level)]
    for row in [*reversed(fields), *repeating]:
        for names in reversed(whole):
            pairs = list(zip(names, row, strict=True))
            one_firm = len(set(names)) == 1 and row in fields
            repeats = len(set(row)) < len(row) and names is not row
            if len(set(pairs)) == len(pairs) and (one_firm or repeats) and names not in fields:
                yield pairs


def _datastream(codes: list[str], levels: list[list[str]]) -> Pairs | None:
    """Codes such as 900001(RI) hold the field, and the names stand in the row above."""
    found = [re.fullmatch(r"(.+?)\((\w{1,7})\)(?:~.*)?", code) for code in codes]
    fields = [match[2] if match else "" for match in found]
    place = levels.index(codes)
    if not place or not set(fields) & set(_DATASTREAM):
        return None
    names = levels[place - 1]
    if len(set(fields) - {""}) > 1:  # a name then ends in its field
        names = [name.rsplit(" - ", 1)[0] for name in names]
    # A request that failed has no name, and no values.
    names = [f"{name} {j}" if name.startswith("#") else name for j, name in enumerate(names, 2)]
    pairs = [(name, _DATASTREAM.get(x, x)) for name, x in zip(names, fields, strict=True)]
    return pairs if len(set(pairs)) == len(pairs) else None


def _split_headers(headers: list[str]) -> Pairs | None:
    """Close_ALDR, ALDR.Close or ('Close', 'ALDR'), if every header is one and the fields differ."""
    pairs = []
    for header in headers:
        text = re.sub(r"^\('(.*)', '(.*)'\)$", r"\1 \2", header)
        text = re.sub(r"\((RI|PI?|MV)\)$", lambda code: f" {_DATASTREAM[code[1]]}", text)
        cuts = [(text[: m.start()], text[m.end() :]) for m in re.finditer(r"[ _.:|-]+", text)]
        ways = [(a, _ADJUSTED.get(b.lower(), b)) for a, b in cuts] + [(b, a) for a, b in cuts]
        ways = [(name, field) for name, field in ways if name and is_field(field)]
        # The M of Close_M may be millions, or a ticker.
        ways = [way for way in ways if not is_field(header) or re.fullmatch("[KMB]", way[0])]
        if not ways:
            return None
        pairs.append(max(ways, key=lambda way: len(name_key(way[1]))))
    several = len({field for _, field in pairs}) > 1 or any(map(is_field, headers))
    alone = all(map(is_field, headers)) and len({name for name, _ in pairs}) == 1
    return pairs if several and not alone and len(set(pairs)) == len(pairs) else None


def _by_date(table: Table, dated: np.ndarray, headers: list[str]) -> pd.DataFrame:
    """Return the values under `headers`, beside one column of dates."""
    cells = table.cells
    if dated.sum() == 1:
        first = cells.columns[0]
        kept = "date" in roles_among([first]) or first in chosen_columns(table).values()
        return cells.set_axis([first if kept else "Date", *headers], axis=1)
    table.say(f"{dated.sum():,} blocks side by side, each with its own dates")
    blocks, rows = [], []
    for columns in np.split(np.arange(len(dated)), np.flatnonzero(dated)[1:]):
        block = pd.DataFrame({j: as_text(table, cells.iloc[:, j]) for j in columns})
        block = block[filled(table, block[columns[0]]) | filled(table, block[columns[1]])]
        dates = block.pop(columns[0])
        for _, column in block.items():  # while a bad cell's row is still known
            parse_numbers(table, column, "value", letter_codes=True)
        place = pd.MultiIndex.from_arrays([dates, dates.groupby(dates).cumcount()])
        blocks.append(block.set_axis(place))
        rows.append(pd.Series(block.index, place))
    joined = pd.concat(blocks, axis=1, sort=False).fillna("").set_axis(headers, axis=1)
    joined.insert(0, "Date", joined.index.get_level_values(0))
    line = pd.concat(rows).groupby(level=[0, 1]).first()
    return joined.set_axis(line[joined.index].to_numpy())


def keep_one_field(table: Table, roles: list[str], *, needed: bool = True) -> None:
    """Leave one column for each firm, under its name: the best that it has for the first of `roles`
    that any has. A single firm keeps all its fields, under theirs. If no field is `needed`, unknown
    ones are all kept."""
    if not table.fields:
        return
    cells, pairs = table.cells, table.fields
    names = list(dict.fromkeys(name for name, _ in pairs.values()))
    if len(names) == 1 and len(pairs) > 1:
        table.say(f"the columns are those of {quote(names[0])}")
        table.cells = cells.rename(columns={header: pair[1] for header, pair in pairs.items()})
        table.headers, table.subject = list(table.cells), names[0]
        return
    usable = {h: pair for h, pair in pairs.items() if filled(table, cells[h]).any()} or pairs
    fields = list(dict.fromkeys(field for _, field in usable.values()))
    order = _ranked(table, fields, roles)
    if not order and not needed:
        return
    if not order:
        table.ask(
            f"each firm has the fields {listing(map(quote, fields), 12)}. Name the one to read, as"
            f" in {' or '.join(spell_column(role, fields[0]) for role in roles)}"
        )
        order = fields[:1]
    own: dict[str, dict[str, str]] = defaultdict(dict)
    for header, (name, field) in usable.items():
        own[name][field] = header
    best = {name: next((field for field in order if field in own[name]), None) for name in names}
    kept = {name: field for name, field in best.items() if field is not None}
    if empty := [name for name in names if name not in kept]:
        table.warn_of_empty(empty)
    read = [field for field in order if field in kept.values()]
    if len(read) > 1:
        lesser = listing(quote(name) for name, field in kept.items() if field != read[0])
        table.warn(
            f"read {quote(read[1])} for {lesser}, with no {quote(read[0])} as the others have"
        )
    if read[0]:
        table.say(f"the field {quote(read[0])} was read, for {count(len(kept), 'name')}")
    table.chosen_field = read[0]
    chosen = [cells.columns[0], *(own[name][field] for name, field in kept.items())]
    table.cells = cells[chosen].set_axis([chosen[0], *kept], axis=1)


def _ranked(table: Table, fields: list[str], roles: list[str]) -> list[str]:
    """Return the fields that may be read, the best first."""
    chosen = chosen_columns(table)
    for role in set(roles) & set(chosen):
        if named := [field for field in fields if field.lower() == chosen[role].lower()]:
            rest = {other: name for other, name in chosen.items() if other != role}
            table.options = {**table.options, "columns": rest}
            if role in ("price", "return"):
                table.options["prices"] = role == "price"
            return named
    for role in roles:
        ranks = {field: place for field in fields if (place := rank(field, role)) is not None}
        if ranks:
            return sorted(ranks, key=ranks.__getitem__)
    return fields if len(fields) == 1 else []
