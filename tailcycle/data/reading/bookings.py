"""From a ledger's bookings to its events, and the recoveries that go with them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tailcycle.data.reading.basel import EVENT_TYPES, basel_names
from tailcycle.data.reading.currencies import is_converted, without_currency
from tailcycle.data.reading.labels import as_text, label_codes, matches, replaced
from tailcycle.data.reading.options import spell, spell_column
from tailcycle.data.reading.roles import chosen_columns, find, name_key
from tailcycle.data.reading.table import Table, count, locate, quote
from tailcycle.data.reading.units import says_percent

_RECOVERY = r"(?:recover(?:y|ies|ed)|reimbursements?)"
_DIRECT = (
    rf"(?:amount)?(?:direct|other|noninsurance|loss|rapid)?{_RECOVERY}(?:amount|amt|other|direct)?"
)
_DIRECT += rf"|{_RECOVERY}(?:excl\w*|ex|non|otherthan)insurance"
_INSURED = rf"(?:insurance|insurer|ins|indirect){_RECOVERY}(?:amount|amt)?"
_INSURED += rf"|(?:amount)?{_RECOVERY}(?:amount)?(?:from|by)?insur(?:ance|ers?)"
_INSURED += r"|insurance(?:proceeds|payout|payment|paid)s?"
_TOTAL = rf"total{_RECOVERY}(?:amount)?|{_RECOVERY}total"
_ENTRY = r"type|kind|categ|transaction|booking|entry|component|nature|impact|description"
_NO_ID = r"(?i)0+(?:\.0)?|na|none|null|unknown|tb[acd]|\?+"
_NO_ID += r"|\d[.,]\d+e\+\d+"  # a spreadsheet has rounded it, so that it may equal others
_MAYBE_ID = r"(?:(?:parent|root|loss|case|event|incident)+|(?=id$|ref))"
_MAYBE_ID += r"(?:id|ref|reference|code|number|no)+"
# A ledger's other amounts, which add up over an event's bookings as the loss does.
_ADDS_UP = r"loss|amount|provision|cost|recover|insurance|paid"
_MOST_BOOKINGS = 20  # of an event, on average; a label that repeats more often is no id


def _kind(header: str) -> str | None:
    if says_percent(header):
        return None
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
            raise table.error(
                "no column of event ids, by which to sum the bookings. Name it with"
                f" {spell_column('event')}"
            )
        _suggest_ids(table)
        return None
    codes, ids = _ids(table, header)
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


def recovery_rows(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Mark the bookings that are recoveries, by their sign or their type, and those of them that
    come from insurance."""
    back, insured = (rows["amount"] < 0).to_numpy(), np.zeros(len(rows), dtype=bool)
    for header, cells in rows.select_dtypes("str").items():
        if header != "event_type" and re.search(_ENTRY, str(header)):
            words = replaced(cells.fillna("").str.lower(), (r"[^a-z]", ""))
            insured |= matches(words, _INSURED).to_numpy()
            back = back | insured | matches(words, f"{_DIRECT}|{_RECOVERY}from.+").to_numpy()
            of_cover = matches(words, ".*insur.*") & ~matches(words, f"{_DIRECT}|.*(non|un)insur.*")
            insured |= back & of_cover.to_numpy()
    return back, insured


def is_net(header: str) -> bool:
    """Tell whether the header of the amounts says that they are after recoveries."""
    net = r"^net(?:loss|amount)|\bnet(?:to)?\b(?! of (?:vat|tax))"
    return re.search(net, without_currency(header)) is not None


def _set_recoveries_apart(table: Table, rows: pd.DataFrame, net: bool) -> pd.DataFrame:
    """Move such bookings' amounts to columns of their own. `net` amounts keep them too."""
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
            f" ({locate(rows.index[back])}){'' if net else _unless_netted(table)}"
        )
    return rows.assign(amount=rows["amount"].mask(back, -rows["amount"].abs() if net else 0.0))


def _unless_netted(table: Table) -> str:
    if table.options.get("recoveries"):
        return ""
    return (
        f". Amounts are before recoveries: {spell('recoveries', 'net')} subtracts all but those"
        f" from insurance, and {spell('recoveries', 'all')} those too"
    )


def one_row_an_event(
    table: Table, rows: pd.DataFrame, codes: np.ndarray, net: bool
) -> pd.DataFrame:
    """Sum each event's bookings. It has the date, the row and the threshold of its first loss, and
    the labels of its largest. Two firms may use one id."""
    lines, rows = rows.index, rows.reset_index(drop=True)
    own = pd.DataFrame({"id": np.where(codes < 0, -1 - rows.index, codes)})
    if "firm" in rows:  # it may be written on only one of an event's bookings
        firms = rows["firm"].groupby(own["id"])
        own["firm"] = rows["firm"].where(firms.transform("nunique") > 1)
    event = own.groupby(list(own), dropna=False, sort=False).ngroup()
    shared = event.duplicated(keep=False).to_numpy()
    if not shared.any():
        return rows.set_axis(lines)
    part = _set_recoveries_apart(table, rows[shared].set_axis(lines[shared]), net)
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
    unknown = part[[name for name in part if name == "amount" or _kind(name)]].isna().all(axis=1)
    if unknown.any():
        table.warn(
            f"{count(unknown.sum(), 'booking')} of those had no amount, so a loss may be too small"
            f" and dated too late ({locate(lines[part.index[unknown]])})"
        )
    losses = part[part["amount"] > 0].assign(**{"event ": event})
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
    for name in filter(re.compile(_ENTRY).search, losses.select_dtypes("str")):
        odd = matches(losses[name].fillna(""), r"(?i).*(insur|recover|revers|refund).*")
        odd &= ~odd.groupby(losses["event "]).transform("all")
        if odd.any():
            table.warn(
                f"added {count(odd.sum(), 'booking')} such as {quote(losses[name][odd].iloc[0])} to"
                " the losses. If that is money back, make it negative"
                f" ({locate(lines[losses.index[odd]])})"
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
    already = is_net(header)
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
