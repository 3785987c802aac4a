"""From a ledger's bookings to its events."""

import re

import numpy as np
import pandas as pd

from tailcycle.data.reading.basel import CATEGORIES, EVENT_TYPES, basel_names
from tailcycle.data.reading.labels import as_text, label_codes, matches
from tailcycle.data.reading.options import spell, spell_column
from tailcycle.data.reading.postings import net_amounts, record_postings
from tailcycle.data.reading.recoveries import ENTRY_TYPE, recovery_kind, set_recoveries_apart
from tailcycle.data.reading.roles import chosen_columns, find, name_key
from tailcycle.data.reading.table import Table, count, locate, quote

SUMMED = "that share an event id into"  # words by which the warning is recognised
_ZERO = r"0+(?:\.0)?"
_NO_ID = rf"(?i){_ZERO}|na|none|null|unknown|tb[acd]|\?+"
_NO_ID += r"|\d[.,]\d+e\+\d+"  # a spreadsheet has rounded it, so that it may equal others
_MAYBE_ID = r"(?:(?:parent|root|loss|case|event|incident)+|(?=id$|ref))"
_MAYBE_ID += r"(?:id|ref|reference|code|number|no)+"
# A ledger's other amounts, which add up over an event's bookings as the loss does.
_ADDS_UP = r"loss|amount|provision|cost|recover|insurance|paid"
_MOST_BOOKINGS = 20  # of an event, on average; a label that repeats more often is no id


def event_codes(table: Table) -> np.ndarray | None:
    """Number the rows by their event id, with -1 for none. None if no rows are to be joined."""
    wanted = table.options.get("bookings")
    if wanted == "separate" or not (table.raw or wanted):
        return None
    if (header := find(table, "event")) is None:
        if wanted:
            raise table.error(
                "no column of event ids, by which to sum the bookings. Name it with"
                f" {spell_column('event')}"
            )
        _suggest_ids(table)
        return None
    codes, ids = _ids(table, header)
    if (zeros := matches(as_text(table, table.cells[header]), _ZERO)).sum() > 1:
        table.doubt(
            f"0 in {quote(header)} was taken as no id, so each such row is a loss of its own. If"
            f" they are bookings of one event, give it another id ({locate(zeros.index[zeros])})"
        )
    if len(np.unique(codes[codes >= 0])) == len(ids):
        return None
    kinds = basel_names(ids, "event_type").isin(list(EVENT_TYPES)).mean() > 0.5
    wordy = name_key(header) in ("event", "incident") and matches(ids, r"\D{4,}").mean() > 0.5
    crowded = len(ids) > _MOST_BOOKINGS * ids.nunique()
    if (kinds or wordy or crowded) and not wanted and "event" not in chosen_columns(table):
        table.doubt(
            f"{quote(header)} repeats, but seems to hold kinds of event, so each row is a loss of"
            f" its own. If its rows are bookings of one event, use {spell('bookings', 'sum')}"
        )
        return None
    table.say(f"event is the column {quote(header)}")
    return codes


def _ids(table: Table, header: str) -> tuple[np.ndarray, pd.Series]:
    """Return each row's code, and the text of the rows that have an id."""
    text = as_text(table, table.cells[header])
    codes = np.where(matches(text, _NO_ID), -1, label_codes(table, text))
    return codes, text[codes >= 0]


def _suggest_ids(table: Table) -> None:
    """A header such as "Reference" does not say what it identifies, so its rows are not joined."""
    for header in table.cells:
        if re.fullmatch(_MAYBE_ID, name_key(header)):
            ids = _ids(table, header)[1]
            if ids.nunique() < len(ids) <= _MOST_BOOKINGS * ids.nunique():
                table.doubt(
                    f"{quote(header)} repeats ({locate(ids.index[ids.duplicated(keep=False)])}),"
                    " but each row was taken as a loss of its own. If they are bookings of one"
                    f" event, use {spell_column('event', header)}"
                )


def one_row_an_event(
    table: Table, rows: pd.DataFrame, codes: np.ndarray, net: bool
) -> pd.DataFrame:
    """Sum each event's bookings. It has the date, the row and the threshold of its first loss, and
    the labels of its largest. Two firms may use one id. Each booking's own date is recorded."""
    lines, rows = rows.index, rows.reset_index(drop=True)
    own = pd.DataFrame({"id": np.where(codes < 0, -1 - rows.index, codes)})
    if "firm" in rows:  # it may be written on only one of an event's bookings
        firms = rows["firm"].groupby(own["id"])
        own["firm"] = rows["firm"].where(firms.transform("nunique") > 1)
    event = own.groupby(list(own), dropna=False, sort=False).ngroup()
    shared = event.duplicated(keep=False).to_numpy()
    if not shared.any():
        return rows.set_axis(lines)
    part = set_recoveries_apart(table, rows[shared].set_axis(lines[shared]), net)
    part, event = part.set_axis(rows.index[shared]), event[shared]
    _report(table, part, event, lines)
    order = part.assign(late=~(part["amount"] > 0))[["late", "date"]].sort_values(["late", "date"])
    first = order.index.to_series().groupby(event).first()
    largest = part.loc[part["amount"].sort_values(ascending=False, kind="stable").index]
    events = largest.groupby(event).first()
    for name in part.select_dtypes("number"):
        if re.search(_ADDS_UP, name) and not re.search(
            r"limit|threshold|rate|id$|ref|year|date", name
        ):
            amounts = part[name].abs() if recovery_kind(name) else part[name]
            events[name] = amounts.groupby(event).sum(min_count=1)
    for name in part.columns.intersection(["date", "threshold", "reported"]):
        events[name] = part[name][first].array
    each = events.assign(row=lines[first]).loc[event].set_axis(part.index)
    posted = part["amount"].fillna(0) if net else net_amounts(part)
    record_postings(table, part, each, str(find(table, "event")).lower(), posted)
    joined = pd.concat([rows[~shared], events.set_axis(first.to_numpy())]).sort_index()
    return joined.set_axis(lines[joined.index])


def _report(table: Table, part: pd.DataFrame, event: pd.Series, lines: pd.Index) -> None:
    table.warn(
        f"summed {count(len(part), 'booking')} {SUMMED}"
        f" {count(event.nunique(), 'loss')}, each dated by its first ({locate(lines[part.index])})."
        f" If each row is a loss of its own, use {spell('bookings', 'separate')}"
    )
    unknown = (
        part[[name for name in part if name == "amount" or recovery_kind(name)]].isna().all(axis=1)
    )
    if unknown.any():
        table.warn(
            f"{count(unknown.sum(), 'booking')} of those had no amount, so a loss may be too small"
            f" and dated too late ({locate(lines[part.index[unknown]])})"
        )
    losses = part[part["amount"] > 0].assign(**{"event ": event})
    _question_copies(table, losses, lines)
    _question_labels(table, losses, lines)


def _question_copies(table: Table, losses: pd.DataFrame, lines: pd.Index) -> None:
    """Warn of bookings whose sum may count the same money twice."""
    if (again := losses.duplicated(["event ", "date", "amount"])).any():
        table.warn(
            f"{count(again.sum(), 'booking')} of those repeat another's event, date and amount, and"
            f" were added too; remove any that is a copy ({locate(lines[losses.index[again]])})"
        )
    amounts = losses.groupby("event ")["amount"]
    same = (amounts.transform("nunique") == 1) & (amounts.transform("size") > 1)
    if same.any() and same.sum() == losses.duplicated("event ", keep=False).sum():
        table.warn(
            "the bookings of each event all have one amount. If that is the event's total, it was"
            f" counted more than once: keep one row of each ({locate(lines[losses.index[same]])})"
        )


def _question_labels(table: Table, losses: pd.DataFrame, lines: pd.Index) -> None:
    """Warn of bookings whose labels set them apart from the others of their event."""
    for name in filter(re.compile(ENTRY_TYPE).search, losses.select_dtypes("str")):
        odd = matches(losses[name].fillna(""), r"(?i).*(insur|recover|revers|refund).*")
        odd &= ~odd.groupby(losses["event "]).transform("all")
        if odd.any():
            table.warn(
                f"added {count(odd.sum(), 'booking')} such as {quote(losses[name][odd].iloc[0])} to"
                " the losses. If that is money back, make it negative"
                f" ({locate(lines[losses.index[odd]])})"
            )
    for name in losses.columns.intersection(list(CATEGORIES)):
        if (split := losses.groupby("event ")[name].transform("nunique") > 1).any():
            table.warn(
                f"an event whose bookings differ in {name} has that of its largest"
                f" ({locate(lines[losses.index[split]])})"
            )
