"""From a ledger's bookings to its events, and the recoveries that go with them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tailcycle.data.reading.basel import EVENT_TYPES, basel_names
from tailcycle.data.reading.currencies import is_converted, without_currency
from tailcycle.data.reading.labels import as_text, label_codes, matches, replaced
from tailcycle.data.reading.options import spell
from tailcycle.data.reading.roles import chosen_columns, find, name_key, rank
from tailcycle.data.reading.table import Table, count, locate, quote

_RECOVERY = r"(?:recover(?:y|ies|ed)|reimbursements?)"
_DIRECT = rf"(?:amount)?(?:direct|other|noninsurance|loss)?{_RECOVERY}(?:amount|amt|other|direct)?"
_DIRECT += rf"|{_RECOVERY}(?:excl\w*|ex|non|otherthan)insurance"
_INSURED = rf"(?:insurance|insurer|ins|indirect){_RECOVERY}(?:amount|amt)?"
_INSURED += rf"|{_RECOVERY}(?:from|by)?insurance|insurance(?:proceeds|payout|payment|paid)s?"
_TOTAL = rf"total{_RECOVERY}(?:amount)?|{_RECOVERY}total"
_ENTRY = r"type|kind|categ|transaction|booking|entry|component|nature|impact|description"
_NO_ID = r"(?i)0+(?:\.0)?|na|none|null|unknown|tb[acd]|\?+"
# A ledger's other amounts, which add up over an event's bookings as the loss does.
_ADDS_UP = r"loss|amount|provision|cost|recover|insurance|paid"


def _kind(header: str) -> str | None:
    key = name_key(without_currency(header))
    kinds = {"direct": _DIRECT, "insured": _INSURED, "total": _TOTAL}
    return next((kind for kind, pattern in kinds.items() if re.fullmatch(pattern, key)), None)


def recovery_columns(headers: Iterable[str], kind: str) -> list[str]:
    """Return the headers of one kind of recovery: direct, insured, or the total of both."""
    found = [h for h in headers if _kind(h) == kind]
    return [h for h in found if is_converted(h)] or found


def recovered(ledger: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return what each loss has got back and is not yet net of: directly, and from insurance."""
    numbers = ledger.select_dtypes("number")
    direct, insured, total = (
        numbers[recovery_columns(numbers.columns, kind)].abs().sum(axis=1)
        for kind in ("direct", "insured", "total")
    )
    return np.maximum(direct, total - insured), insured


def event_codes(table: Table) -> np.ndarray | None:
    """Number the rows by their event id, with -1 for none. None if no rows are to be joined."""
    wanted = table.options.get("bookings")
    if wanted == "separate" or not (table.raw or wanted):
        return None
    if (header := find(table, "event")) is None:
        if wanted:
            raise table.error("no column of event ids, by which to sum the bookings")
        return None
    text = as_text(table, table.cells[header])
    codes = np.where(matches(text, _NO_ID), -1, label_codes(table, text))
    ids = text[codes >= 0]
    if len(np.unique(codes[codes >= 0])) == len(ids):
        return None
    kinds = basel_names(ids, "event_type").isin(list(EVENT_TYPES)).mean() > 0.5
    wordy = name_key(header) in ("event", "incident") and matches(ids, r"\D{4,}").mean() > 0.5
    crowded = len(ids) > 20 * ids.nunique()
    if (kinds or wordy or crowded) and not wanted and "event" not in chosen_columns(table):
        table.doubt(
            f"{quote(header)} repeats, but seems to hold kinds of event, so each row is a loss of"
            f" its own. If its rows are bookings of one event, use {spell('bookings', 'sum')}"
        )
        return None
    table.say(f"event is the column {quote(header)}")
    return codes


def recovery_rows(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Mark the bookings that are recoveries, by their sign or their type, and those of them that
    come from insurance."""
    back, insured = (rows["amount"] < 0).to_numpy(), np.zeros(len(rows), dtype=bool)
    for header, cells in rows.select_dtypes("str").items():
        if header != "event_type" and re.search(_ENTRY, str(header)):
            words = replaced(cells.fillna("").str.lower(), (r"[^a-z]", ""))
            insured |= matches(words, _INSURED).to_numpy()
            insured |= back & (words == "insurance").to_numpy()
            back = back | insured | matches(words, _DIRECT).to_numpy()
    return back, insured


def _set_recoveries_apart(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Move such bookings' amounts to columns of their own."""
    back, insured = recovery_rows(rows)
    for name, kind, mask in [
        ("recovery", "direct", back & ~insured),
        ("insurance_recovery", "insured", insured),
    ]:
        if mask.any():
            own = next(iter(recovery_columns(rows.select_dtypes("number").columns, kind)), name)
            stated = rows[own].abs() if own in rows else pd.Series(0.0, rows.index)
            # A row may give its recovery twice: as a negative amount, and in that column.
            rows[own] = stated.mask(mask, np.fmax(stated, rows["amount"].abs()))
    if back.any():
        table.warn(
            f"took {count(back.sum(), 'booking')} as recoveries of their events"
            f" ({locate(rows.index[back])}){_unless_netted(table)}"
        )
    return rows.assign(amount=rows["amount"].mask(back, 0.0))


def _unless_netted(table: Table) -> str:
    if table.options.get("recoveries"):
        return ""
    return (
        f". Amounts are before recoveries: {spell('recoveries', 'net')} subtracts all but those"
        f" from insurance, and {spell('recoveries', 'all')} those too"
    )


def one_row_an_event(table: Table, rows: pd.DataFrame, codes: np.ndarray) -> pd.DataFrame:
    """Sum each event's bookings. It has the date, the row and the threshold of its first loss, and
    the labels of its largest. Two firms may use one id."""
    lines, rows = rows.index, rows.reset_index(drop=True)
    own = pd.DataFrame({"id": np.where(codes < 0, -1 - rows.index, codes)}).join(
        rows.filter(["firm"])
    )
    event = own.groupby(list(own), dropna=False, sort=False).ngroup()
    shared = event.duplicated(keep=False).to_numpy()
    if not shared.any():
        return rows.set_axis(lines)
    part = _set_recoveries_apart(table, rows[shared].set_axis(lines[shared]))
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
            amounts = part[name].abs() if _kind(name) else part[name]
            events[name] = amounts.groupby(event).sum(min_count=1)
    for name in part.columns.intersection(["date", "threshold"]):
        events[name] = part[name][first].array
    joined = pd.concat([rows[~shared], events.set_axis(first.to_numpy())]).sort_index()
    return joined.set_axis(lines[joined.index])


def _report(table: Table, part: pd.DataFrame, event: pd.Series, lines: pd.Index) -> None:
    table.warn(
        f"summed {count(len(part), 'booking')} that share an event id into"
        f" {count(event.nunique(), 'loss')}, each dated by its first ({locate(lines[part.index])})."
        f" If each row is a loss of its own, use {spell('bookings', 'separate')}"
    )
    losses = part[part["amount"] > 0].assign(**{"event ": event})
    if (again := losses.duplicated(["event ", "date", "amount"])).any():
        table.warn(
            f"{count(again.sum(), 'booking')} of those repeat another's event, date and amount, and"
            f" were added too; remove any that is a copy ({locate(lines[losses.index[again]])})"
        )
    for name in losses.columns.intersection(["business_line", "event_type"]):
        if (split := losses.groupby("event ")[name].transform("nunique") > 1).any():
            table.warn(
                f"an event whose bookings differ in {name} has that of its largest"
                f" ({locate(lines[losses.index[split]])})"
            )


def settle_recoveries(
    table: Table, losses: pd.DataFrame, header: str, converted: bool
) -> pd.DataFrame:
    """Subtract the recoveries that the option asks for. Their columns are then marked as netted, so
    that nothing subtracts them again. `header` is that of the amounts."""
    wanted = table.options.get("recoveries")
    columns = [name for name in losses if _kind(name)]
    if converted and (local := [name for name in columns if not is_converted(name)]):
        if wanted in ("net", "all") and {_kind(n) for n in local} - {
            _kind(n) for n in columns if n not in local
        }:
            raise table.error(
                f"{quote(local[0])} cannot be netted: its header does not say that it is in the"
                f" currency of {quote(header)}"
            )
        losses = losses.rename(columns={name: f"{name} (unconverted)" for name in local})
        columns = [name for name in columns if name not in local]
    already = rank(without_currency(header), "amount") == 1 and name_key(header).startswith("net")
    if wanted not in ("net", "all"):
        if columns and already:
            table.doubt(
                f"{quote(header)} is net already, but Basel's standardised capital would subtract"
                f" {quote(columns[0])} from it. {spell('recoveries', 'all')} marks that as done"
            )
        elif columns:
            table.say(f"recoveries are in {', '.join(map(quote, columns))}{_unless_netted(table)}")
        return losses
    if text := [name for name in columns if losses[name].dtype.kind != "f"]:
        raise table.error(f"the recoveries in {quote(text[0])} are not all amounts")
    if not columns:
        table.doubt("there are no recoveries to net: no column of them, and none with an event id")
        return losses
    direct, insured = recovered(losses)
    back = 0 * direct if already else direct + insured if wanted == "all" else direct
    table.say(f"amounts are net of recoveries{', but for insurance' if wanted == 'net' else ''}")
    done = [name for name in columns if wanted == "all" or _kind(name) != "insured"]
    losses = losses.assign(amount=losses["amount"] - back)
    losses = losses.rename(columns={name: f"{name} (netted)" for name in done})
    return table.drop(losses, losses["amount"] <= 0, "recovered in full")
