"""A panel of monthly returns, from a long or wide table of returns or prices."""

from pathlib import Path

import numpy as np
import pandas as pd

from tailcycle.data.reading.columns import assemble, find_dates, take, take_dates, take_optional
from tailcycle.data.reading.dates import (
    FREQUENCIES,
    are_month_stamps,
    frequency_of,
    is_date,
    refuse_intraday,
    to_periods,
    usual_gap,
)
from tailcycle.data.reading.labels import distinct, to_labels
from tailcycle.data.reading.numerals import to_numbers
from tailcycle.data.reading.options import spell
from tailcycle.data.reading.roles import (
    check_roles,
    chosen_columns,
    find,
    is_adjusted,
    missing_column,
    name_key,
    require,
)
from tailcycle.data.reading.table import Table, count, listing, locate, quote, settle_duplicates
from tailcycle.data.reading.units import report_doubts, settle_units, to_values

_OPTIONAL = ["sector", "region", "market_cap"]
# Other columns are in lower case, so that this name is free.
_DAY = "Date"
_IF_WIDE = f", or use {spell('layout', 'wide')} if each firm has a column"


def monthly_panel(table: Table) -> pd.DataFrame:
    """Return `month`, `firm`, `return` and the other columns, indexed by the source's rows."""
    check_roles(table, ["date", "firm", "return", "price", *_OPTIONAL])
    wide = _is_wide(table)
    dates, firms, cells, header, prices = _stack(table) if wide else _take_long(table)
    if (frequency := frequency_of(dates)) in "QY":
        raise table.error(f"the dates are {FREQUENCIES[frequency]}s, not months or days")
    if prices:
        values, stated = to_prices(table, cells, header), True
    else:
        values, stated = to_values(table, cells, "return")
    known = {"month": dates, "firm": firms, "return": pd.Series(values)}
    panel = assemble(table, known | take_optional(table, _OPTIONAL))
    panel = _usable_rows(table, panel, wide, "price" if prices else "return")
    refuse_intraday(table, panel, ["firm", "month"])
    daily = frequency == "D" and _is_daily(table, panel)
    if not stated:
        panel["return"] = settle_units(table, panel["return"].to_numpy(), header, daily)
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


def value_column(table: Table) -> tuple[str | None, bool]:
    """Return the header of the returns or else of the prices, and whether it holds prices."""
    prices = table.options.get("prices")
    if prices or "price" in chosen_columns(table):
        return find(table, "price") or find(table, "return"), True
    if (header := find(table, "return")) or prices is False:
        return header, False
    header = find(table, "price")
    return header, header is not None


def to_prices(table: Table, cells: pd.Series, header: str) -> np.ndarray:
    """Return prices, NaN where they are missing or not positive."""
    prices = to_numbers(table, cells, "price")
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


def dated_headers(table: Table) -> list[str]:
    """Return the headers that are dates, if the table has its dates across and not down."""
    headers = pd.Series(table.cells.columns, dtype="str")
    dated = headers[is_date(headers) & ~headers.isin(chosen_columns(table).values())].tolist()
    return dated if len(dated) > 1 and find_dates(table) is None else []


def _is_wide(table: Table) -> bool:
    if layout := table.options.get("layout"):
        return layout == "wide"
    if dated_headers(table):
        return True
    header = find_dates(table, "month")
    # Datastream heads its dates with "Name".
    if header is None or find(table, "firm", ignore=[header]) or value_column(table)[0]:
        return False
    return 2 * len(distinct(table, table.cells[header])[1]) > len(table.cells)


type _Columns = tuple[pd.Series, pd.Series, pd.Series, str, bool]


def _take_long(table: Table) -> _Columns:
    """Return the dates, firms and values, the values' header, and whether they are prices."""
    dates = take_dates(table, find_dates(table, "month"))
    header, prices = value_column(table)
    role = "price" if prices else "return"
    header = header or require(table, role, _IF_WIDE)
    return dates, _firms(table, dates, prices), take(table, header, role), header, prices


def _stack(table: Table) -> _Columns:
    """Return the same for every cell of a wide table, whose other columns are repeated to fit."""
    if table.repeated:
        raise table.error(f"duplicate columns: {listing(map(quote, table.repeated))} is repeated")

    def header_cells() -> pd.Series:
        return pd.Series(headers, index=[table.header_row] * len(headers))

    if headers := dated_headers(table):
        table.say("wide layout: a row for each firm, and a column for each date")
        if not len(others := table.cells.columns.drop(headers)):
            raise table.error(missing_column(table, "firm"))
        down = to_labels(table, take(table, find(table, "firm") or others[0], "firm"), "firm")
        across = to_periods(table, header_cells())
    else:
        table.say("wide layout: a row for each date, and a column for each firm")
        down = take_dates(table, find_dates(table, "month"))
        if not (headers := list(table.cells.columns)):
            raise table.error(missing_column(table, "return"))
        across = to_labels(table, header_cells(), "firm")
    cells = pd.concat([table.cells[header] for header in headers])
    row = np.tile(np.arange(len(down)), len(headers))
    table.cells = table.cells.drop(columns=headers).take(row)
    down, across = down.take(row), across.repeat(len(down))
    dates, firms = (down, across) if across.dtype == "str" else (across, down)
    prices = table.options.get("prices")
    return dates, firms, cells, "", table.publisher == "Yahoo" if prices is None else prices


def _firms(table: Table, dates: pd.Series, prices: bool) -> pd.Series:
    alone = not table.in_memory and (prices or table.cells.shape[1] == 1) and dates.is_unique
    if alone and find(table, "firm") is None:
        name = Path(table.name).name.removesuffix(".gz").rsplit(".", 1)[0]
        table.warn(f"no firm column, so it was read as one firm, {quote(name)}, after the file")
        return pd.Series(name, index=dates.index, dtype="str")
    return to_labels(table, take(table, require(table, "firm", _IF_WIDE), "firm"), "firm")


def _usable_rows(table: Table, panel: pd.DataFrame, wide: bool, what: str) -> pd.DataFrame:
    missing = panel["return"].isna().to_numpy()
    if wide and missing.any() and not missing.all():
        # Firms come and go, so a wide table is bound to have gaps.
        table.say(f"{count(missing.sum(), 'cell')} without a {what}")
        panel = panel[~missing]
    panel = table.drop(panel, panel["return"].isna(), f"with a missing {what}")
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
    if "dlret" in panel and panel["dlret"].notna().any():
        table.doubt("the delisting returns in 'dlret' are not included in the returns")


def join_panels(table: Table, panels: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack the panels of several sources, which are keyed by their names."""
    joined = pd.concat(panels.values())
    for name in joined.columns[joined.dtypes == np.dtype(object)]:  # numbers here, labels there
        joined[name] = to_labels(table, joined[name], name).array
    if joined.duplicated(["firm", "month"]).any():
        places = [f"{row} of {name}" for name, panel in panels.items() for row in panel.index]
        joined = settle_duplicates(table, joined.set_axis(places), ["firm", "month"])
    return joined
