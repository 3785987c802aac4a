"""When each part of a loss was posted to the accounts, which Basel's standardised approach needs.

A ledger has one row for each event. The dates and amounts of the bookings that were summed into it
travel as JSON in `attrs["postings"]`. They are found again by the event's date and id, so that they
outlast a filter or a sort, and they are scaled to the row's amount, so that they follow its units.
"""

import json
import re

import numpy as np
import pandas as pd

from tailcycle.data.reading.dates import to_periods
from tailcycle.data.reading.recoveries import recovered
from tailcycle.data.reading.table import Table, quote
from tailcycle.errors import InputError

POSTINGS = "postings"
_POSTED = r"(accounting|acct|book(ed|ing)|post(ed|ing)|recogni(tion|[sz]ed)|gl)"
_POSTING_DATE = rf"{_POSTED}(date|dt|on|month|period|year)|date(of)?{_POSTED}|buchungsdatum"
_RECOVERY_DATE = r"recover.*(date|dt\b|[ _]on\b|month|year)|(date|month|year).*recover"


def net_amounts(ledger: pd.DataFrame) -> pd.Series:
    """Return each row's amount less the recoveries that it is not yet net of."""
    return ledger["amount"].fillna(0) - sum(recovered(ledger))


def posting_columns(ledger: pd.DataFrame) -> list[str]:
    """Return the columns that say when a loss was posted."""
    return [name for name in ledger if re.fullmatch(_POSTING_DATE, re.sub(r"[\W_]", "", str(name)))]


def posting_dates(table: Table, rows: pd.DataFrame) -> pd.Series:
    """Return each row's accounting day, where a column has it, and else the first day of its
    `date`. `table` gives the options for reading dates, and takes any warning."""
    days = rows["date"].dt.asfreq("D", "start")
    # A year beside the day tells less.
    names = posting_columns(rows)
    name = min(names, key=lambda name: bool(re.search("year|month|period", name)), default=None)
    if name is None or rows[name].isna().all():
        return days
    try:
        posted = to_periods(Table(table.name, table.options), rows[name])
    except InputError as error:
        table.warn(
            f"the column {quote(name)} cannot be read as dates ({table.cause(error)}), so Basel's"
            " standardised capital goes by the losses' other date"
        )
        return days
    same = posted == days.dt.asfreq(posted.array.freq)
    return days.mask(posted.notna() & ~same, posted.dt.asfreq("D", "start"))


def record_postings(
    table: Table, bookings: pd.DataFrame, events: pd.DataFrame, id_column: str, net: pd.Series
) -> None:
    """Keep the date and the `net` amount of each booking. `events` has each booking's event as the
    ledger will show it, with its `row`."""
    first = events["date"].dt.asfreq("D", "start")
    posted = posting_dates(table, bookings).fillna(first)
    keys = events.filter([id_column, "firm", "row", "amount"]).map(str)
    record = keys.assign(date=first.astype(str), posted=posted.astype(str), net=net)
    content = {"id": id_column, "bookings": record[first.notna()].to_dict("list")}
    table.carried[POSTINGS] = json.dumps(content)


def postings(table: Table, ledger: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each booking: its `event`, as a position in the ledger; the day on which it
    was `posted`; and its amount `net` of recoveries. `table` is as in `posting_dates`."""
    rows = ledger.reset_index(drop=True)
    net = net_amounts(rows)
    for name in rows:
        if re.search(_RECOVERY_DATE, str(name)) and rows[name].notna().any():
            table.warn(
                f"Basel's standardised capital does not use {quote(name)}: it subtracts a recovery"
                " in the year of its row. Give a later one its own row, with the event's id"
            )
    whole = pd.DataFrame({"event": rows.index, "posted": posting_dates(table, rows), "net": net})
    parts = _recorded(ledger)
    if parts.empty:
        return whole
    totals = parts.groupby("event")["net"].transform("sum").to_numpy()
    scale = np.divide(net[parts["event"]], totals, out=np.ones(len(parts)), where=totals != 0)
    parts = parts.assign(net=parts["net"].to_numpy() * np.asarray(scale))
    return pd.concat([whole[~whole["event"].isin(parts["event"])], parts], ignore_index=True)


def _recorded(ledger: pd.DataFrame) -> pd.DataFrame:
    """Return the recorded bookings of the events that the ledger still has."""
    if POSTINGS not in ledger.attrs:
        return pd.DataFrame()
    content = json.loads(ledger.attrs[POSTINGS])
    record, name = pd.DataFrame(content["bookings"]), content["id"]
    if record.empty:
        return record
    record["date"] = pd.PeriodIndex(record["date"], freq="D").asfreq(ledger["date"].array.freq)
    record["posted"] = pd.PeriodIndex(record["posted"], freq="D")
    keys = ledger.filter([name, "firm", "amount"]).assign(row=ledger.index).map(str)
    keys = keys.reset_index(drop=True).assign(date=ledger["date"].array, event=range(len(ledger)))
    if name in keys:
        # Two firms may use one id.
        shared = "firm" in keys and "firm" in record and keys["firm"].isin(record["firm"]).any()
        choices = [[name, "firm"] if shared else [name]]
    else:
        choices = [["row"], ["amount"]]
    found = [record.merge(keys[["date", *on, "event"]], on=["date", *on]) for on in choices]
    return max(found, key=len)[["event", "posted", "net"]]
