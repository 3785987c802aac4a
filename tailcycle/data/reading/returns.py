"""A panel of monthly returns, from a long or wide table of returns or prices."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from tailcycle.data.reading.across import dated_headers
from tailcycle.data.reading.columns import (
    assemble,
    find_dates,
    require_all,
    take,
    take_dates,
    take_optional,
)
from tailcycle.data.reading.dates import (
    FREQUENCIES,
    are_month_stamps,
    frequency_of,
    refuse_intraday,
    usual_gap,
)
from tailcycle.data.reading.delisting import delisting_returns, onto_own_period, with_delistings
from tailcycle.data.reading.duplicates import settle_duplicates
from tailcycle.data.reading.fields import find_fields, is_field, keep_one_field
from tailcycle.data.reading.labels import distinct, to_labels
from tailcycle.data.reading.numerals import share_of_numbers, to_numbers
from tailcycle.data.reading.options import spell, spell_column
from tailcycle.data.reading.roles import (
    check_roles,
    chosen_columns,
    find,
    is_adjusted,
    name_key,
    rank,
)
from tailcycle.data.reading.sense import question_price_bars, question_prices
from tailcycle.data.reading.table import Table, count, listing, locate, quote
from tailcycle.data.reading.units import (
    report_doubts,
    says_log,
    simple_returns,
    stated_power,
    to_values,
    units_in_name,
)
from tailcycle.data.reading.wide_panel import report_empty_firms, stack_firms, without_gaps

_OPTIONAL = ["sector", "region", "market_cap"]
# Other columns are in lower case, so that these names are free.
_DAY, _FINAL = "Date", "Final"
_MOST_FIELDS = 9
_RETURN_WORD = r"returns?(?![a-z])|(?<![a-z])rets?(?![a-z])"
_DATASTREAM = r" - (TOT RETURN IND|PRICE INDEX)$|\w\((RI|PI?)\)(~.*)?$"
_OF_BARS = r"(?i)(.*[\W_])?(open|adj\W?close|adjusted)([\W_].*)?"
_IF_WIDE = f", or use {spell('layout', 'wide')} if each firm has a column"


def monthly_panel(table: Table) -> pd.DataFrame:
    """Return `month`, `firm`, `return` and the other columns, indexed by the source's rows."""
    check_roles(table, ["date", "firm", "return", "price", "delisting", *_OPTIONAL])
    find_fields(table, joined=True)
    keep_one_field(table, value_roles(table))
    wide = _is_wide(table)
    dates, firms, cells, header, prices = _stack(table) if wide else _take_long(table)
    if (frequency := frequency_of(dates)) in "QY":
        raise table.error(f"the dates are {FREQUENCIES[frequency]}s, not months or days")
    labels = _headers_by_firm(table, header, firms if wide else firms[:0])
    if prices:
        values, stated = to_prices(table, cells, header), True
    else:
        # In basis points, -99 is a return like any other.
        coded = min(map(stated_power, labels.values())) >= -2
        values, stated = to_values(table, cells, "return", returns=coded)
    known = {"month": dates, "firm": firms, "return": pd.Series(values)}
    final = None if wide else delisting_returns(table, header, ~np.isnan(values))
    panel = assemble(table, known | take_optional(table, _OPTIONAL))
    if final is not None and prices:
        panel = with_delistings(table, panel, final, prices)
    elif final is not None:  # they wait until the units of the returns are known
        panel[_FINAL] = final
    panel = _usable_rows(table, panel, wide, "price" if prices else "return")
    if prices and name_key(header) in ("price", "prices"):  # the others can only be of shares
        question_prices(table, panel, header)
    if prices:
        panel["month"] = price_dates(table, panel["month"]).array
    refuse_intraday(table, panel, ["firm", "month"])
    daily = frequency == "D" and _is_daily(table, panel)
    for label in [] if prices else dict.fromkeys(labels.values()):
        own = [firm for firm in labels if labels[firm] == label]
        rows = panel["firm"].isin(own).to_numpy() if wide else slice(None)
        values = panel["return"].to_numpy(copy=True)
        values[rows] = simple_returns(table, values[rows], label, stated, daily)
        panel["return"] = values
    if _FINAL in panel:
        panel = onto_own_period(panel, _FINAL, panel["month"].dt.asfreq("D" if daily else "M"))
        panel = with_delistings(table, panel, panel.pop(_FINAL).to_numpy(), prices)
    if daily:
        panel = settle_duplicates(table, panel.rename(columns={"month": _DAY}), ["firm", _DAY])
        panel = _by_month(table, panel.rename(columns={_DAY: "month"}), prices)
    else:
        panel["month"] = panel["month"].dt.asfreq("M")
        panel = settle_duplicates(table, panel, ["firm", "month"])
    if prices:
        panel = _price_changes(table, panel)
    if not table.checked:
        _report(table, panel)
    return panel


def _headers_by_firm(table: Table, header: str, firms: pd.Series) -> dict[str, str]:
    """Return the header that states the unit of each firm's returns. Firms of one unit share one,
    and a long table, which passes no `firms`, has one for all."""
    shared: dict[tuple[int, bool], str] = {}
    labels = {}
    for firm in firms.dropna().unique():
        label = f"{header} {units_in_name(table.with_units(firm))}".strip()
        unit = stated_power(label), says_log(label)
        labels[firm] = shared.setdefault(unit, label if any(unit) else header)
    return labels or {"": table.with_units(header)}


def price_dates(table: Table, dates: pd.Series) -> pd.Series:
    """Date a price of a month's first day as the close of the month before, if it is known to be
    that day's price. A bar, as Yahoo's, holds the close of the month that it is stamped with."""
    days = dates.dropna().drop_duplicates()
    if frequency_of(days) != "D" or days.dt.day.max() > 4 or not 25 <= usual_gap(days) < np.inf:
        return dates
    cells = [*table.headers[:200], *(cell for row in table.levels for cell in row[:200])]
    if any(re.search(_DATASTREAM, cell) for cell in cells):
        table.warn(
            "Datastream's prices are those of each month's first day, so the change up to"
            f" {days.max()} is the return of the month before"
        )
        return dates.dt.asfreq("M").dt.asfreq("D", "start") - 1
    if not _is_yahoo(table) and not any(re.fullmatch(_OF_BARS, cell) for cell in cells):
        table.doubt(
            "prices dated at the start of a month were taken as that month's close. If they are"
            " that day's, every return is dated a month late: date each price by the day before."
            f" To say that they are closes, write the dates as {days.max().asfreq('M')}"
        )
    return dates


def value_roles(table: Table) -> list[str]:
    """Return what may be read as the values, the first choice first."""
    prices = table.options.get("prices")
    return ["price", "return"] if prices else ["return", "price"] if prices is None else ["return"]


def field_is_price(table: Table) -> bool:
    """Tell whether the one field that is left of a vendor's sheet holds prices."""
    prices = table.options.get("prices")
    return rank(table.chosen_field, "price") is not None if prices is None else prices


def value_column(table: Table) -> tuple[str | None, bool]:
    """Return the header of the returns or else of the prices, and whether it holds prices."""
    prices = table.options.get("prices")
    if prices or "price" in chosen_columns(table):
        return find(table, "price") or find(table, "return"), True
    if (header := find(table, "return")) or prices is False:
        return header, False
    header = find(table, "price")
    passed = [h for h in table.cells if re.search(_RETURN_WORD, str(h).lower()) and h != header]
    if header and passed and not is_field(passed[0]):
        table.doubt(
            f"{quote(header)} was read, and {quote(passed[0])} was not. If that holds the returns,"
            f" use {spell_column('return', passed[0])}"
        )
    return header, header is not None


def to_prices(table: Table, cells: pd.Series, header: str) -> np.ndarray:
    """Return prices, NaN where they are missing or not positive."""
    prices = to_numbers(table, cells, "price")
    if says_log(header):
        table.ask(f"{quote(header)} holds logarithms. Give the prices themselves")
    if name_key(header) in ("prc", "mthprc", "dlyprc") and (prices < 0).any():
        table.say("negative prices are CRSP's mark for a bid-ask average; the sign was dropped")
        prices = np.abs(prices)
    if (unusable := prices <= 0).any():
        table.warn(
            f"took {count(unusable.sum(), 'price')} of zero or less as missing "
            f"({locate(cells.index[unusable])})"
        )
    table.say("prices were turned into simple returns; the first price gives none")
    if header and not is_adjusted(header) and not table.options.get("prices"):
        table.warn(
            f"returns were computed from {quote(header)}; unless it is adjusted, they leave out "
            "dividends and show splits as losses"
        )
    return np.where(unusable, np.nan, prices)


def _is_wide(table: Table) -> bool:
    if layout := table.options.get("layout"):
        return layout == "wide"
    if table.chosen_field or dated_headers(table):
        return True
    header = find_dates(table, "month")
    # Datastream heads its dates with "Name".
    if header is None or find(table, "firm", ignore=[header]) or value_column(table)[0]:
        return False
    return 2 * len(distinct(table, table.cells[header])[1]) > len(table.cells)


type _Columns = tuple[pd.Series, pd.Series, pd.Series, str, bool]


def _take_long(table: Table) -> _Columns:
    """Return the dates, firms and values, the values' header, and whether they are prices."""
    dated = find_dates(table, "month")
    header, prices = value_column(table)
    role = "price" if prices else "return"
    firm = find(table, "firm", ignore=[dated or ""])
    dates = take_dates(table, dated) if dated else pd.Series()
    # One share's prices, or a file of returns with nothing beside them, need no firm.
    alone = dates.is_unique and (prices or (table.cells.shape[1] == 1 and not table.in_memory))
    needed = {role: header} | ({} if alone else {"firm": firm}) | ({} if dated else {"date": None})
    found = require_all(table, needed, _OPTIONAL, _IF_WIDE if dates.is_unique else "")
    firms = (
        _one_firm(table, dates, found[role])
        if firm is None
        else to_labels(table, take(table, firm, "firm"), "firm")
    )
    return dates, firms, take(table, found[role], role), found[role], prices


def _stack(table: Table) -> _Columns:
    """Return the same for every cell of a wide table."""
    columns = table.cells.shape[1] - 1
    dates, firms, cells = stack_firms(table, "return", "month")
    if 4 <= columns <= _MOST_FIELDS and firms.nunique() == columns and not table.chosen_field:
        grid = to_numbers(table, cells, "value") if share_of_numbers(table, cells) == 1 else None
        if grid is not None and len(set(firms.iloc[: len(cells) // columns])) == 1:
            by_date = np.argsort(dates.array.asi8[: len(cells) // columns])
            question_price_bars(table, list(firms.unique()), grid.reshape(columns, -1).T[by_date])
    # Yahoo's close is adjusted unless an adjusted one stands beside it, and so is Datastream's.
    adjusted = (table.chosen_field == "Close" and _is_yahoo(table)) or table.chosen_field == "Price"
    header = "" if adjusted else table.chosen_field
    return dates, firms, cells, header, field_is_price(table)


def _is_yahoo(table: Table) -> bool:
    return any(row[0] == "Ticker" for row in table.levels)


def _one_firm(table: Table, dates: pd.Series, header: str) -> pd.Series:
    if table.in_memory:
        name, source = table.subject or table.name, "header" if table.subject else "table"
    else:
        name, source = Path(table.name).name.removesuffix(".gz").rsplit(".", 1)[0], "file"
    others = [h for h in table.cells if h != header and not is_field(h)]
    unread = f"; {listing(map(quote, others))} gave no returns" if others else ""
    table.warn(
        f"no firm column, so it was read as one firm, {quote(name)}, after the {source}{unread}"
    )
    return pd.Series(name, index=dates.index, dtype="str")


def _usable_rows(table: Table, panel: pd.DataFrame, wide: bool, what: str) -> pd.DataFrame:
    if wide:
        panel = without_gaps(table, panel, "return", what)
    missing = panel.filter(["return", _FINAL]).isna().all(axis=1)
    firms, panel = panel["firm"], table.drop(panel, missing, f"with a missing {what}")
    report_empty_firms(table, firms, missing.to_numpy())
    panel = table.drop(panel, panel["month"].isna(), "without a date")
    hint = " (pandas.read_csv takes the ticker NA as missing)" if table.in_memory else ""
    return table.drop(panel, panel["firm"].isna(), f"without a firm{hint}")


def _is_daily(table: Table, panel: pd.DataFrame) -> bool:
    gap = usual_gap(panel["month"], panel["firm"])
    if gap >= 20 or are_month_stamps(panel["month"]):
        table.say("each date stands for its month")
        return False
    if gap > 4:
        table.warn(f"dates are about {gap:g} days apart; each step was put in the month it ends in")
    return True


def _by_month(table: Table, days: pd.DataFrame, prices: bool) -> pd.DataFrame:
    """Keep each firm's last row of a month, with its price or with the compounded return."""
    days = days.sort_values(["firm", "month"])
    month = days["month"].dt.asfreq("M")
    firm = pd.factorize(days["firm"])[0]
    last = np.flatnonzero(np.append((np.diff(firm) != 0) | (np.diff(month.array.asi8) != 0), True))
    first = np.append(0, last[:-1] + 1)
    months = days.assign(month=month.array).iloc[last]
    if prices:
        table.say("daily data: the last price of each month was used")
        end = days["month"].iloc[last].dt
        partial = (end.days_in_month - end.day > 10).to_numpy()
    else:
        if (impossible := (days["return"] < -1).to_numpy()).any():
            cause = "a daily return below -100% cannot be compounded"
            raise table.error(cause, days.index[impossible])
        table.say("daily returns were compounded to months")
        months["return"] = np.multiply.reduceat(1 + days["return"].to_numpy(), first) - 1
        partial = last - first + 1 < 0.7 * np.median(last - first + 1)
    if partial.any():
        table.warn(
            f"kept {count(partial.sum(), 'monthly return')} for only part of the month "
            f"({locate(months.index[partial])})"
        )
    return months


def _price_changes(table: Table, panel: pd.DataFrame) -> pd.DataFrame:
    """Turn monthly prices into returns, never across a missing month."""
    panel = panel.sort_values(["firm", "month"])
    price = panel["return"].to_numpy()
    follows = np.append(False, np.diff(pd.factorize(panel["firm"])[0]) == 0)
    if not follows.any():
        raise table.error("no firm has prices in two months, so there are no returns")
    gap = np.diff(panel["month"].array.asi8, prepend=0) != 1
    panel["return"] = price / np.roll(price, 1) - 1
    return table.drop(panel[follows], gap[follows], "with no price in the month before")


def _report(table: Table, panel: pd.DataFrame) -> None:
    report_doubts(table, panel)
    months = panel["month"].drop_duplicates()
    if len(months) > 3 and (gap := usual_gap(months)) > 2:
        table.doubt(f"dates are about {gap:g} months apart, but each return was taken as monthly")


def join_panels(table: Table, panels: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack the panels of several sources, which are keyed by their names."""
    joined = pd.concat(panels.values())
    for name in joined.columns[joined.dtypes == np.dtype(object)]:  # numbers here, labels there
        joined[name] = to_labels(table, joined[name], name).array
    if joined.duplicated(["firm", "month"]).any():
        places = [f"{row} of {name}" for name, panel in panels.items() for row in panel.index]
        joined = settle_duplicates(table, joined.set_axis(places), ["firm", "month"])
    return joined
