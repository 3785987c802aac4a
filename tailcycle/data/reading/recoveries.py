"""Money that came back from a loss: its columns, its bookings, and netting it."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tailcycle.data.reading.currencies import is_converted, without_currency
from tailcycle.data.reading.labels import matches, replaced
from tailcycle.data.reading.options import spell
from tailcycle.data.reading.roles import name_key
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
NETTED = " (netted)"  # ends the name of a column that has been subtracted
SET_APART = "set_apart"  # in attrs: the columns that the reader made from bookings
# The headers of columns that may say what kind of booking a row is.
ENTRY_TYPE = r"type|kind|categ|transaction|booking|entry|component|nature|impact|description"


def recovery_kind(header: str) -> str | None:
    """Return the kind of recovery that a header names, if any: direct, insured or total."""
    if says_percent(header):
        return None
    key = name_key(without_currency(header))
    kinds = {"direct": _DIRECT, "insured": _INSURED, "total": _TOTAL}
    return next((kind for kind, pattern in kinds.items() if re.fullmatch(pattern, key)), None)


def recovery_columns(headers: Iterable[str], kind: str) -> list[str]:
    """Return the headers of one kind of recovery: direct, insured, or the total of both."""
    found = [h for h in headers if recovery_kind(h) == kind]
    return [h for h in found if is_converted(h)] or found


def recovered(ledger: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return what each loss has got back and is not yet net of: directly, and from insurance."""
    numbers = ledger.select_dtypes("number")
    direct, insured, total = (
        numbers[recovery_columns(numbers.columns, kind)].abs().sum(axis=1)
        for kind in ("direct", "insured", "total")
    )
    return np.maximum(direct, total - insured), insured


def before_netting(ledger: pd.DataFrame) -> pd.Series:
    """Return each amount with the recoveries that were subtracted from it added back."""
    marked = {name: str(name).removesuffix(NETTED) for name in ledger if NETTED in str(name)}
    direct, insured = recovered(ledger.rename(columns=marked) if marked else ledger[[]])
    back = direct + (insured if recovery_columns(marked.values(), "insured") else 0)
    gross = (ledger["amount"] + back).astype(float)
    # Without its rounding error, so that amounts which were equal are equal again.
    gross[back > 0] = gross[back > 0].map(lambda amount: float(f"{amount:.13g}")).to_numpy(float)
    return gross


def recovery_rows(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Mark the bookings that are recoveries, by their sign or their type, and those of them that
    come from insurance."""
    back, insured = (rows["amount"] < 0).to_numpy(), np.zeros(len(rows), dtype=bool)
    for header, cells in rows.select_dtypes("str").items():
        if header != "event_type" and re.search(ENTRY_TYPE, str(header)):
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


def set_recoveries_apart(table: Table, rows: pd.DataFrame, net: bool) -> pd.DataFrame:
    """Move such bookings' amounts to columns of their own. `net` amounts keep them too."""
    back, insured = recovery_rows(rows)
    for name, kind, mask in [
        ("recovery", "direct", back & ~insured),
        ("insurance_recovery", "insured", insured),
    ]:
        if mask.any():
            own = next(iter(recovery_columns(rows.select_dtypes("number").columns, kind)), name)
            if own not in rows:
                table.carried.setdefault(SET_APART, []).append(own)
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


def settle_recoveries(
    table: Table, losses: pd.DataFrame, header: str, converted: bool
) -> pd.DataFrame:
    """Subtract the recoveries that the option asks for. Their columns are then marked as netted, so
    that nothing subtracts them again. `header` is that of the amounts."""
    wanted = table.options.get("recoveries")
    columns = [name for name in losses if recovery_kind(name)]
    if converted and (local := [name for name in columns if not is_converted(name)]):
        if wanted in ("net", "all") and {recovery_kind(n) for n in local} - {
            recovery_kind(n) for n in columns if n not in local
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
    done = [name for name in columns if wanted == "all" or recovery_kind(name) != "insured"]
    losses = losses.assign(amount=losses["amount"] - back)
    losses = losses.rename(columns={name: name + NETTED for name in done})
    return table.drop(losses, losses["amount"] <= 0, "recovered in full")
