"""Which column holds the money, so that amounts in several currencies are never added up."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tailcycle.data.reading.labels import distinct, matches
from tailcycle.data.reading.numerals import (
    CURRENCY,
    CURRENCY_CODES,
    currency_names,
    is_missing,
    parse_numbers,
    share_of_numbers,
)
from tailcycle.data.reading.roles import choose, chosen_columns, find, plain, rank, roles_among
from tailcycle.data.reading.table import Table, listing, quote

_CURRENCY_WORDS = r"currency|currencies|ccy|curr?|crcy|curcd|waehrung|wahrung|devise|moneda|valuta"
_CURRENCY_WORDS += r"|divisa|moeda|waluta"
_SPELLED = r"(?:[\w.]+ ){0,2}(?:euro|dollar|yen|pound|sterling|franc|yuan|kron[ae]r?|rupee|peso)s?"
_ANY_CURRENCY = rf"(?i)[kmt]?(?:{CURRENCY})|{_SPELLED}"
_LOCAL = r"local|orig|original|transaction|txn|native|foreign|lcy|lc|booking"
_COMMON = r"converted|conv|reporting|base|group|equivalent|equiv|eq|home|rcy"
_ONE = rf"[kmb]?(?:{CURRENCY_CODES.lower()}|euros?)[kmb]?|[€£$]"
_MONEY = r"amount|amt|loss|value|cost|gross|equivalent|equiv|assets"


def header_words(header: str) -> list[str]:
    """Return the words and currency signs of a header, in lower case."""
    return re.findall(r"[^\W_]+|[€£$]", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)))


def _has(header: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in header_words(header))


def without_currency(header: str) -> str:
    """Return a header without the words that say which currency it is in."""
    about = f"{_CURRENCY_WORDS}|{_LOCAL}|{_COMMON}|{_ONE}|in"
    return " ".join(word for word in header_words(header) if not re.fullmatch(about, word))


def is_converted(header: str) -> bool:
    """Tell whether a header says that its amounts are all in one currency."""
    return _has(header, f"{_ONE}|{_COMMON}") and not _has(header, _LOCAL)


def _mixed(table: Table) -> Iterator[tuple[str, pd.Series]]:
    """Yield the header and the cells of each column with several currencies, by name or content."""
    for header, cells in table.cells.items():
        if cells.dtype.kind != "O" and not _has(str(header), _CURRENCY_WORDS):
            continue
        named = _has(str(header), _CURRENCY_WORDS) or "currency" in str(header).lower()
        if not named and len(distinct(table, cells.iloc[:2000])[1]) > 200:
            continue
        codes, words = distinct(table, cells)
        names = currency_names(words).mask(is_missing(words))
        # Tickers may look like codes, but not like signs.
        spellings = "[$€£¥]" if roles_among([str(header)]) else _ANY_CURRENCY
        signs = (matches(names.fillna(""), spellings) | matches(words, spellings)).to_numpy()
        # ISO 4217 has numbers too. Any others are amounts or rates: "Loss in local currency".
        labels = share_of_numbers(table, cells) < 0.5 or not _has(str(header), f"{_MONEY}|rate|fx")
        labels = labels and not matches(words, r".*\d[.,]\d.*|\d{4,}").any()
        coded = signs[codes].sum() >= 0.7 * names.notna().to_numpy()[codes].sum()
        if names.nunique() > 1 and ((named and labels) or (coded and names[signs].nunique() > 1)):
            yield str(header), pd.Series(names.array.take(codes), index=cells.index)


def _refuse(table: Table, role: str, column: str, currencies: pd.Series, hint: str) -> None:
    known = currencies.dropna()
    table.ask(
        f"{quote(column)} has several currencies ({listing(known.unique())}), which cannot be added"
        f" up. Convert the {role} to one currency{hint}",
        known.index[known != known.iloc[0]],
    )


def require_one_currency(table: Table, role: str) -> None:
    """Refuse a wide table whose columns, headers or rows of headers name several currencies."""
    for column, currencies in _mixed(table):
        _refuse(table, role, column, currencies, "")
    whole, unit = rf"^({CURRENCY})$", rf"[(\[_](?:in )?({CURRENCY})\b"
    for row in [table.headers, *table.levels]:
        labels = pd.Series(row[1:], index=[table.header_row] * len(row[1:]), dtype="str")
        named = labels.str.extract(whole if _has(row[0], _CURRENCY_WORDS) else unit)[0].dropna()
        if currency_names(named).nunique() > 1:
            _refuse(table, role, "the header", currency_names(named), "")


def find_money(table: Table, role: str) -> tuple[str | None, bool]:
    """Return the header of the amounts, and whether they were converted from others in the
    table."""
    if not table.raw or not (mixed := list(_mixed(table))):
        return find(table, role), False
    # If the reporting currency varies too, it is the one that matters.
    column, currencies = max(mixed, key=lambda found: is_converted(found[0]))
    numeric = [h for h in table.cells if share_of_numbers(table, table.cells[h].iloc[:2000]) > 0.5]
    ranks = {h: place for h in numeric if (place := _rank(h, role)) is not None}
    # Members of a consortium may each report in a currency of their own.
    converted = [
        h for h in ranks if is_converted(h) and (_has(h, _ONE) or not is_converted(column))
    ]
    if not converted and any(_has(h, _LOCAL) for h in ranks) and not is_converted(column):
        local = {without_currency(h) for h in ranks if _has(h, _LOCAL)}
        converted = [h for h in ranks if not _has(h, _LOCAL) and without_currency(h) in local]
    if role in chosen_columns(table):
        header = str(find(table, role))
        marked = is_converted(header) and (_has(header, _ONE) or not is_converted(column))
        local_one = _has(header, _LOCAL) or (header in ranks and bool(converted))
        twins = (
            h for h in numeric if h != header and _differ_by_a_rate(table, header, h, currencies)
        )
        safe = marked or header in converted or (not local_one and any(twins))
    elif safe := bool(converted):
        best = min(ranks[h] for h in converted)
        header = choose(table, role, [h for h in converted if ranks[h] == best])
    if safe:
        table.say(f"{quote(column)} has several currencies; {quote(header)} was taken to be in one")
        if set(ranks) == {header} and not _has(column, _LOCAL):
            table.doubt(
                f"{quote(column)} has several currencies, and only its header says that"
                f" {quote(header)} was converted already. If it was not, the result is wrong"
            )
        return header, any(not is_converted(h) for h in ranks if h != header)
    hint = f", and only then name that in the header, as in '{role} (EUR)'"
    hint += "".join(f"; {quote(h)} is such a column" for h in converted[:1])
    _refuse(table, role, column, currencies, hint)
    return next(iter(ranks), None) or find(table, role), False


def _rank(header: str, role: str) -> int | None:
    """A header such as "EUR equivalent" can only be of the amounts, but is the last choice."""
    rest = without_currency(header).replace("amt", "amount")
    if (place := rank(rest, role)) is None and rest in ("", "value") and is_converted(header):
        return 9
    return place


def _differ_by_a_rate(table: Table, header: str, other: str, currencies: pd.Series) -> bool:
    """Tell whether one column could be the other's conversion: their ratio is steady within each
    currency, and not the same for all."""
    one, two = (parse_numbers(table, table.cells[name], name)[0] for name in (header, other))
    both = (one > 0) & (two > 0)
    ratio = pd.Series(np.log(one[both] / two[both])).groupby(currencies.to_numpy()[both])
    level = ratio.median()
    home = level.abs().min() < 0.01 or ratio.size().min() > 1
    return bool(len(level) > 1 and np.ptp(level) > 0.01 and home and not ratio.std().max() > 0.4)
