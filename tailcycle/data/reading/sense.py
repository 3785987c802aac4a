"""Checks of sense: readings that a file's form allows, and its values make absurd."""

import re

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.reading.options import spell, spell_column
from tailcycle.data.reading.table import Table, count, listing, locate, quote

_STAND_INS = {"1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01", "1960-01-01", "1969-12-31"}
_STAND_INS |= {"1970-01-01"}
_FAR, _FAR_FOR_A_STAND_IN = 15, 5  # years
_FEW = 3
# Where the open, high, low and close stand among four columns, in the orders that vendors use.
_BARS = [(0, 1, 2, 3), (1, 2, 3, 0), (3, 1, 2, 0), (2, 0, 1, 3), (0, 2, 1, 3), (0, 2, 3, 1)]
_NOT_MONEY = (
    r"[(\[](?:[a-z]+ ){0,2}(barrels?|bbls?|gal|gallons?|litres?|liters?|m3|m?mcf|tons?|tonnes?"
    r"|kg|lbs|[kmg]wh?|acres|hectares|minutes|hours|hrs|days|count|records|lives|people|percent|%"
    r"|bps|logs?|ln)(?: of [^)\]]*)?[)\]]"
)
_MONEY = r"cost|amount|damage|paid|usd|eur|gbp|[$€£]"


def question_unit(table: Table, header: str, role: str) -> None:
    """Ask for another column if the header of sums of money says that they are none."""
    if not (unit := re.search(_NOT_MONEY, table.with_units(header).lower())):
        return
    others = [h for h in table.cells if h != header and re.search(_MONEY, str(h).lower())]
    table.ask(
        f"{quote(header)} is in {unit[1]}, not in money. Name the {role} with {spell_column(role)}:"
        f" {listing(map(quote, others), 12) or 'another column'}"
        + (", or this one if it is meant" if role == "amount" else "")
    )


def question_far_dates(table: Table, dates: pd.Series) -> None:
    """Warn of the few dates that lie decades before or after all the others."""
    periods = pd.PeriodIndex(dates.dropna().unique()).sort_values()
    if len(periods) < 3:
        return
    days = periods.asfreq("D", "start")
    gaps = np.diff(days.asi8) / 365.25
    for place in np.argsort(-gaps)[:2]:
        early = place < len(gaps) / 2
        few, rest = periods[: place + 1], periods[place + 1 :]
        if not early:
            few, rest = rest, few
        usual = np.median(np.delete(gaps, place))
        stand_ins = _STAND_INS.issuperset(few.asfreq("D", "start").astype(str))
        far = gaps[place] >= max(_FAR_FOR_A_STAND_IN if stand_ins else _FAR, 10 * usual)
        if far and len(few) <= min(_FEW, len(rest) - 1):
            rows = dates.index[dates.isin(few)]
            rest = rest.asfreq("M") if rest.freqstr == "D" else rest
            bound = spell("start", str(rest[0])) if early else spell("end", str(rest[-1]))
            table.doubt(
                f"kept {count(len(rows), 'row')} dated {listing(few)}, {gaps[place]:.0f} years from"
                f" all the others ({locate(rows)}). That may be a placeholder for an unknown date,"
                f" and a model would count the years between. Correct it, or give the model {bound}"
            )


def question_price_bars(table: Table, headers: list[str], values: Floats) -> None:
    """Ask if the columns of a wide table are one share's open, high, low and close.

    `values` has a row for each date, in order. Two columns then lie between two others, and cross
    each other all the time, which the prices of four firms do not.
    """
    for start in range(len(headers) - 3):
        block = values[:, start : start + 4]
        block = block[(block > 0).all(axis=1)]
        for order in _BARS if len(block) >= 3 else []:
            if _are_bars(*block[:, order].T):
                named = listing(quote(headers[start + place]) for place in order)
                finding = (
                    f"the columns {named} look like the open, high, low and close of one share,"
                    f" not four firms. For that one use"
                    f" {spell_column('price', headers[start + order[3]])}"
                )
                if table.options.get("layout"):
                    table.doubt(f"{finding}, without the layout")
                else:
                    table.ask(f"{finding}; if they are firms, {spell('layout', 'wide')}")
                return


def _are_bars(opening: Floats, high: Floats, low: Floats, close: Floats) -> bool:
    within = (high >= np.maximum(opening, close)) & (low <= np.minimum(opening, close))
    if within.mean() < 0.95 or not 1 < np.mean(high / low) < 2:
        return False
    crossings = np.mean(np.diff(np.sign(close - opening)) != 0)
    # An open is nearer to the close before it than the next close is. This tells the two apart.
    night, whole = np.abs(opening[1:] - close[:-1]), np.abs(np.diff(close))
    return bool(night.sum() < whole.sum() / (1 if crossings >= 0.2 else 4))


def question_prices(table: Table, panel: pd.DataFrame, header: str) -> None:
    """Refuse as share prices values that multiply or vanish from one row to the next."""
    if panel["firm"].is_unique:
        return
    ordered = panel.sort_values(["firm", "month"])
    follows = np.diff(pd.factorize(ordered["firm"])[0]) == 0
    with np.errstate(divide="ignore", invalid="ignore"):  # a delisting can leave nothing
        typical = np.nanmedian(np.abs(np.diff(np.log(ordered["return"].to_numpy())))[follows])
    if not typical > np.log(2.5):
        return
    finding = (
        f"{quote(header)} was taken for share prices, but a firm's typically changes by a factor"
        f" of {np.exp(typical):.3g} from one row to the next. If these are fines or other losses,"
        f" read it as losses (--kind losses) with {spell_column('amount', header)}"
    )
    if table.options.get("prices"):
        table.doubt(finding)
    else:
        raise table.error(f"{finding}. If they are prices after all, use {spell('prices', True)}")
