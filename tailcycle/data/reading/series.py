"""Dated series at their own frequency, and one series of returns."""

import numpy as np
import pandas as pd

from tailcycle.data.reading.across import dated_headers, refuse_repeated
from tailcycle.data.reading.columns import find_dates, take_dates, truth_values
from tailcycle.data.reading.dates import (
    FREQUENCIES,
    are_month_stamps,
    frequency_of,
    holds_dates,
    refuse_intraday,
    usual_gap,
)
from tailcycle.data.reading.delisting import delisting_returns
from tailcycle.data.reading.duplicates import settle_duplicates
from tailcycle.data.reading.fields import find_fields, keep_one_field, name_by_block
from tailcycle.data.reading.numerals import share_of_numbers, times_ten_to
from tailcycle.data.reading.options import spell
from tailcycle.data.reading.returns import (
    field_is_price,
    price_dates,
    to_prices,
    value_column,
    value_roles,
)
from tailcycle.data.reading.roles import check_roles, match_name, roles_among
from tailcycle.data.reading.stacked_series import from_across, series_keys, side_by_side, take_names
from tailcycle.data.reading.table import Table, count, listing, quote
from tailcycle.data.reading.units import says_log, stated_power, to_values

# Headers are trimmed, so that this name is free.
_DATE = "date "


def series_table(table: Table) -> pd.DataFrame:
    """Return the numeric columns as floats, indexed by sorted periods."""
    check_roles(table, ["date", "series"])
    find_fields(table)
    if not table.in_memory:  # a DataFrame's columns are the user's own choice
        keep_one_field(table, ["price", "return"], needed=False)
    name_by_block(table)
    refuse_repeated(table)
    dates, names = _dates_and_names(table)
    numeric = _numeric_columns(table)
    if text := [name for name in table.cells if name not in numeric]:
        table.warn(f"left out {count(len(text), 'column')} of text: {listing(map(quote, text))}")
    values = {
        name: to_values(table, cells, name, returns="return" in roles_among([name]))[0]
        for name, cells in numeric.items()
    }
    frame = pd.DataFrame(values, index=table.cells.index)
    if names is not None:
        frame, dates = side_by_side(table, frame, dates, names)
    market = frame.get("Mkt-RF")
    if market is not None and market.abs().median() > 0.25 and not table.options.get("units"):
        table.doubt(f"'Mkt-RF' seems to be in percent; if so use {spell('units', 'percent')}")
    return _index_by_period(table, frame, dates)


def _dates_and_names(table: Table) -> tuple[pd.Series, pd.Series | None]:
    """Return each row's date, and its series where one column holds several."""
    if headers := dated_headers(table):
        return from_across(table, headers)
    header = _find_dates(table)
    rows = pd.Series(table.cells.index, index=table.cells.index)
    if header is None and table.in_memory and holds_dates(table, rows):
        table.cells[header := "index"] = rows
    dates = take_dates(table, header)
    keys = series_keys(table, dates)
    return dates, take_names(table, keys) if keys else None


def return_series(table: Table, column: str | None) -> pd.Series:
    """Return one column of returns, without its missing values."""
    check_roles(table, ["date", "return", "price"])
    find_fields(table)
    if str(column).strip() not in table.fields:
        keep_one_field(table, value_roles(table), needed=False)
    name = None if column is None else match_name(table, str(column).strip())
    header = _find_dates(table)
    dates = None if header is None or header == name else take_dates(table, header)
    if dates is not None and (keys := series_keys(table, dates)):
        raise table.error(
            f"it holds several series, which differ in {listing(map(quote, keys))}. Keep the rows"
            " of one; or for a panel of firms use read_returns (--portfolio)"
        )
    name, prices = _choose_column(table, name)
    cells, power = table.cells[name], stated_power(table.with_units(name))
    if prices:
        values = to_prices(table, cells, name)
        dates = None if dates is None else price_dates(table, dates)
    else:
        values, stated = to_values(table, cells, name, returns=power >= -2)
        if stated and power == -2:
            table.carried["units"] = "fraction"  # whatever its header still says
    if delisting_returns(table, name, ~np.isnan(values)) is not None:
        table.warn("the delisting returns are not in this series; read_returns compounds them in")
    if not prices and power < -2 and not stated:  # no model would know these by their size
        table.warn(f"{quote(name)} was divided by {10**-power:,}, which gives fractions")
        values, name = times_ten_to(values, power), "log return" if says_log(name) else "return"
    frame = pd.DataFrame({name: values}, index=cells.index)
    missing = np.isnan(values)
    frame = table.drop(frame, missing, f"with a missing {'price' if prices else 'return'}")
    if dates is None:
        table.say("there are no dates, so the rows were taken in their order")
        series = frame[name].reset_index(drop=True)
    else:
        series = _index_by_period(table, frame, dates[~missing])[name]
    if prices:
        return _price_changes(table, series)
    if len(series) >= 30 and series.min() > 0 and table.options.get("prices") is None:
        table.doubt(
            f"every value of {quote(name)} is positive; for prices use {spell('prices', True)}"
        )
    return series


def _price_changes(table: Table, prices: pd.Series) -> pd.Series:
    if len(prices) < 2:
        raise table.error("one price gives no return")
    returns = (prices / prices.shift() - 1).iloc[1:].rename("return")
    if not isinstance(prices.index, pd.PeriodIndex):
        return returns.reset_index(drop=True)
    # Markets close for days, but a missing week or month would make one return of two.
    steps, longest = np.diff(prices.index.asi8), 1.0
    if frequency_of(prices.index) == "D":
        usual = np.quantile(steps, 0.5, method="lower")
        longest = 1.5 * usual if usual >= 5 else 14
    gap = steps > longest
    if gap.any() and not gap.all():
        dates = listing(returns.index[gap])
        table.warn(f"left out {count(gap.sum(), 'return')} across a gap in the prices ({dates})")
        return returns[~gap]
    return returns


def _find_dates(table: Table) -> str | None:
    first = table.cells.columns[0]
    typed = table.cells[first].dtype.kind == "M" or isinstance(
        table.cells[first].dtype, pd.PeriodDtype
    )
    if typed and not table.options.get("columns"):
        return first
    if table.cells.shape[1] == 1 and "date" not in roles_among([first]):
        return None
    return find_dates(table)


def _numeric_columns(table: Table) -> dict[str, pd.Series]:
    columns = {str(name): truth_values(table, cells) for name, cells in table.cells.items()}
    numeric = {name: c for name, c in columns.items() if share_of_numbers(table, c) >= 0.5}
    if not numeric:
        raise table.error(f"no column of numbers among {listing(map(quote, table.headers), 12)}")
    return numeric


def _choose_column(table: Table, name: str | None) -> tuple[str, bool]:
    """Return the header of the series, and whether it holds prices."""
    prices = table.options.get("prices")
    if name is None and table.cells.shape[1] > 1:
        name, named_prices = value_column(table)
        if name:
            table.say(f"the series is the column {quote(name)}")
            return name, named_prices
    if name is None:
        names = list(table.cells) if table.cells.shape[1] == 1 else list(_numeric_columns(table))
        if len(names) > 1:
            raise table.error(
                f"several columns could be the series: {listing(map(quote, names), 12)}. "
                f"Choose one with {spell('column', names[0])}"
            )
        name = names[0]
    if prices is None:
        named = "price" in roles_among([name]) or "price" in (table.options.get("columns") or {})
        prices = (named or field_is_price(table)) and not table.checked
        # The pct_change of a pandas Series keeps the name of its prices.
        if prices and table.cells[name].dtype.kind == "f" and table.in_memory:
            prices = not (table.cells[name] < 0).any()
    return name, prices


def _index_by_period(table: Table, values: pd.DataFrame, dates: pd.Series) -> pd.DataFrame:
    frame = values.assign(**{_DATE: dates.array})
    frame = table.drop(frame, frame[_DATE].isna(), "without a date")
    refuse_intraday(table, frame, [_DATE])
    stamps = frame[_DATE]
    if frequency_of(stamps) == "D" and not table.tidy:
        frame[_DATE] = stamps.dt.asfreq(frequency_of_stamps(stamps.drop_duplicates()))
    if frame[_DATE].nunique() < stamps.nunique():
        # Some series may be stamped at the start of the month, and others at its end.
        months = frame.groupby(_DATE)
        if months.count().max(axis=None) <= 1:
            frame = months.first().reset_index()
    frame = settle_duplicates(table, frame, [_DATE]).set_index(_DATE).sort_index()
    unit = FREQUENCIES[frequency_of(frame.index)]
    table.say("rows are dated to the day" if unit == "day" else f"one row a {unit}")
    return frame.rename_axis("date" if unit == "day" else unit)


def frequency_of_stamps(days: pd.Series) -> str:
    """Return D, M, Q or Y: the period that each of these distinct days stands for."""
    months = days.dt.asfreq("M").drop_duplicates()
    spaced = 25 <= usual_gap(days) < np.inf and len(months) >= 0.9 * len(days)
    if not spaced and not are_month_stamps(days):
        return "D"
    steps = np.diff(np.sort(months.array.asi8))
    common = np.gcd.reduce(steps) if len(steps) > 1 else 1
    return "Y" if common % 12 == 0 else "Q" if common % 3 == 0 else "M"
