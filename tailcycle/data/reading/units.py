"""Returns as fractions or percent, and the values in them that look wrong."""

import re

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.reading.numerals import is_missing_code, parse_numbers, times_ten_to
from tailcycle.data.reading.options import spell
from tailcycle.data.reading.table import Table, count, locate, quote

_STALE_RUN = 3
_POWERS = {
    -2: r"%|(?<![a-z])(pct|per ?cent)(?![a-z])",
    -3: r"‰|per ?mille",
    -4: r"(?<![a-z])(bps|basis[ _]?points?)|[(\[_](in )?bp(?![a-z])",
}
_LOG = r"(?<![a-z])log(arithmic|ret|(?![a-z]))|(^|[(\[_])ln(ret|(?![a-z]))|continuous"
_YEARLY = r"annuali[sz]ed|per (annum|year)|(?<![a-z])p\.a\b"


def to_values(
    table: Table, cells: pd.Series, what: str, *, returns: bool = True
) -> tuple[Floats, bool]:
    """Return the values with missing codes as NaN, and whether the source states their units.

    Values that are stated to be percent, by a sign, the option or the publisher, become fractions.
    """
    values, percent = parse_numbers(table, cells, what, letter_codes=returns)
    codes = is_missing_code(values) & ~percent
    if table.publisher == "French":
        codes &= values < -99
    elif table.checked or (not returns and (values[~codes] < -1).any()):
        codes[:] = False  # -99 is an ordinary value of a series that goes well below zero
    if codes.any():
        shown = ", ".join(f"{code:g}" for code in np.unique(values[codes]))
        table.warn(
            f"took {count(codes.sum(), 'value')} of {what} ({shown}) as a code for missing "
            f"({locate(cells.index[codes])})"
        )
        values[codes] = np.nan
    units = table.options.get("units")
    if units == "percent" or (units is None and table.publisher == "French"):
        percent = np.ones(len(values), dtype=bool)
    if percent.any():
        source = " (a file of French's library)" if table.publisher == "French" else ""
        table.say(f"values in percent were turned into fractions{source}")
        values[percent] = times_ten_to(values[percent], -2)
    return values, bool(units or percent.any())


def stated_power(header: str) -> int:
    """Return -2 if a header says percent, -3 for per mille, -4 for basis points, and else 0."""
    return next((power for power, words in _POWERS.items() if re.search(words, header.lower())), 0)


def says_percent(header: str) -> bool:
    """Tell whether a header states that its column is in percent."""
    return stated_power(header) == -2


def says_log(header: str) -> bool:
    """Tell whether a header states that its column holds logarithms."""
    return re.search(_LOG, header.lower()) is not None


def units_in_name(firm: str) -> str:
    """Return the part of a firm's column header that may be a unit. Tickers are in capitals."""
    parts = re.findall(r"[(\[].*?[)\]]|(?i:log[ _]?ret)|_(?:pct|bps)$", firm)
    return " ".join(part for part in parts if not part.isupper())


def simple_returns(table: Table, values: Floats, header: str, stated: bool, daily: bool) -> Floats:
    """Return simple returns as fractions, from whatever their header says that they are. Their
    scale is settled already if the option, a sign or the publisher has `stated` it."""
    if (power := stated_power(header)) < -2 and stated:
        table.doubt(f"the unit in {quote(header)} gave way to the option, or to percent signs")
    elif power < -2:
        table.warn(f"{quote(header)} was divided by {10**-power:,}, which gives fractions")
        values = times_ten_to(values, power)
    elif not stated:
        values = _settle_units(table, values, header, daily)
    if re.search(_YEARLY, header.lower()):
        table.doubt(f"{quote(header)} may be a rate a year, but was taken as each period's return")
    if says_log(header):
        table.warn(f"{quote(header)} holds log returns, which were turned into simple ones")
        return np.expm1(values)
    return values


def _settle_units(table: Table, values: Floats, header: str, daily: bool) -> Floats:
    """Return as fractions values that bear no sign of their units, or ask."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if table.checked or not len(sizes):
        return values
    typical, beyond = np.median(sizes), np.mean(sizes > 1)
    large = typical > (0.15 if daily else 0.25)
    if says_percent(header):
        # A spreadsheet stores 5% as 0.05, under a header that still says percent.
        if large:
            table.say(f"returns are in percent, as {header!r} says, and were turned into fractions")
            return times_ten_to(values, -2)
        unclear = True
    elif table.in_memory and header == "return":
        unclear = bool(typical > 2)  # simulated returns and residuals can be of any size
    else:
        unclear = bool(large and (daily or beyond >= 0.15))
    advice = f"Use {spell('units', 'percent', 'fraction')}"
    never_falls = np.nanmin(values) >= 0
    if never_falls:  # levels, far more likely than returns, so that this advice comes first
        advice = f"Use {spell('prices', True)} if they are prices. If not, u{advice[1:]}"
    evidence = f"their typical size is {typical:.3g}, which as a fraction is {typical:.1%}"
    if unclear:
        table.ask(f"returns may be in percent or fractions: {evidence}. {advice}")
        return times_ten_to(values, -2)
    if large:
        table.warn(f"returns were read as fractions, but {evidence}. {advice}")
    elif never_falls and len(sizes) >= 50:
        table.warn(f"none of the {len(sizes):,} returns is negative. {advice}")
    table.say("returns are fractions")
    return values


def report_doubts(table: Table, panel: pd.DataFrame) -> None:
    """Report returns below -100% and stale zeros, in a panel indexed by the source's rows."""
    if table.checked:
        return
    values = panel["return"].to_numpy()
    if (impossible := values < -1).any():
        table.doubt(
            f"kept {count(impossible.sum(), 'return')} below -100%, which no share can lose; "
            f"the lowest is {values.min():.4g} ({locate(panel.index[impossible])})"
        )
    zeros = panel.loc[values == 0, ["firm", "month"]].sort_values(["firm", "month"])
    step = np.diff(zeros["month"].array.asi8, prepend=0)
    run = np.cumsum((zeros["firm"] != zeros["firm"].shift()).to_numpy() | (step != 1))
    stale = np.bincount(run)[run] >= _STALE_RUN
    if len(zeros) >= 10 and len(zeros) > 0.1 * len(panel):
        stale, detail = np.ones(len(zeros), dtype=bool), "over a tenth of all returns"
    else:
        detail = f"in runs of {_STALE_RUN} months or more"
    if stale.any():
        table.doubt(
            f"kept {count(stale.sum(), 'return')} of exactly zero, {detail}, which suggests "
            f"stale prices ({locate(zeros.index[stale])})"
        )
