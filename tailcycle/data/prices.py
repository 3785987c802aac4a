"""Restating a ledger's amounts in the prices of its last period."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.data.exposure import Exposure, Note
from tailcycle.data.macro import macro_design
from tailcycle.data.macro.alignment import months_in, own_periods
from tailcycle.data.readers import read_series
from tailcycle.data.reading.table import quote
from tailcycle.data.reading.units import says_percent
from tailcycle.errors import InputError
from tailcycle.wording import number

# An index under this name is 1 in the prices to be used. A refit to earlier periods has its index
# so, which keeps its amounts in the units of the whole ledger's.
RELATIVE = "relative_price"
_NAMES_A_RATE = r"inflation|growth|(?<![a-z])(change|rate|yoy|mom)(?![a-z])"
_NAMES_A_RATE += r"|_(pc[1ha]|cc[ha]|ch[1g])$"  # FRED's endings
_MOVING_BASE = r"(prev(ious)?|preceding|prior|last|same)\W+(month|quarter|year|period).*100"
_NO_RATES = "must be a level of prices on one base, not a rate of inflation"


def price_table(source: Any) -> pd.DataFrame | None:
    """One dated series of price levels. Rates whose header says what they are, are refused."""
    if source is None:
        return None
    table = read_series(pd.Series(source) if isinstance(source, Mapping) else source)
    if table.shape[1] != 1:
        raise InputError(
            f"price_index needs one series; got {', '.join(table.columns)}. Give one column alone"
        )
    if (wrong := table.iloc[:, 0] <= 0).any():
        raise InputError(
            f"price_index must be a level of prices, not their change: it is"
            f" {table.iloc[:, 0][wrong].iloc[0]:g} in {table.index[wrong][0]}"
        )
    # A saved fit is of the index that it was given.
    if not table.attrs.get("saved") and _named_as_rates(table.iloc[:, 0].dropna()):
        raise InputError(
            f"price_index {_NO_RATES}, which {quote(table.columns[0])} seems to be. From yearly"
            " rates in percent, an index is (1 + rates / 100).cumprod()"
        )
    return table


def _named_as_rates(values: pd.Series) -> bool:
    """An index may be called inflation too, but it is near 100 or moves smoothly."""
    header = str(values.name).lower()
    if values.median() > 50 and not (values.pct_change() < -0.1).any():
        return False
    falls = (values.pct_change() < -0.05).any()
    return says_percent(header) or bool(falls and re.search(_NAMES_A_RATE, header))


def price_levels(table: pd.DataFrame, periods: pd.Index, note: Note, doubt: Note) -> pd.DataFrame:
    """Each period's prices, as a multiple of those to be used."""
    try:
        design = macro_design(table.set_axis(["price_index"], axis=1), ["price_index"], periods)
        levels = design.table["price_index"].iloc[: len(periods)]
    except InputError:
        levels = None
    if levels is None or levels.isna().any():
        known = table.dropna().index
        raise InputError(
            f"price_index must cover every period from {periods[0]} to {periods[-1]}; it runs from"
            f" {known.min()} to {known.max()}, with {len(known)} values"
        )
    for message in design.notes:
        note(message)
    given = own_periods(table.iloc[:, 0], periods)[0].dropna()
    used = given[given.index.end_time >= periods[0].start_time]
    for message in [*_doubts(used)] or _header_doubts(table.iloc[:, 0].dropna()):
        doubt(message)
    return (levels if RELATIVE in table else levels / levels.iloc[-1]).to_frame(RELATIVE)


def _header_doubts(values: pd.Series) -> Iterator[str]:
    """Steady rates move as prices do, so only their header tells. An index that is called
    inflation is near 100, or moves smoothly past 1."""
    header = str(values.name).lower()
    smooth = values.is_monotonic_increasing or values.pct_change().abs().median() < 0.08
    from_one = smooth and values.between(0.9, 1.15).any()
    like_levels = values.median() > 50 or from_one or re.search("index|level|factor", header)
    if re.search(_MOVING_BASE, header) or (re.search(_NAMES_A_RATE, header) and not like_levels):
        yield f"By its header, {quote(str(values.name))} is no price index. That {_NO_RATES}."


def _doubts(levels: pd.Series) -> Iterator[str]:
    """Prices seldom fall far, and even fast inflation builds up over several periods. Rates do
    fall far, and a change of base is one step that is unlike those beside it."""
    steps = np.log(levels).diff().dropna()
    steps = steps[steps != 0]  # a yearly index may be written out by month
    if (falls := steps[steps < -0.1]).size > 1:
        yield (
            f"The price index falls by over a tenth {falls.size} times, first in {falls.index[0]}."
            f" It {_NO_RATES}."
        )
        return
    yearly = months_in(levels.index) == 12
    beside = np.fmax(steps.shift().abs(), steps.shift(-1).abs()).clip(lower=steps.abs().median())
    # A new base starts near 100, which tells it from a year of deflation or the January sales.
    near_base = np.abs(levels[steps.index] - 100) < (0.01 if yearly else 1)
    to_base = near_base & (steps < -np.maximum(0.025, (0.5 if yearly else 3) * beside))
    falling = (steps < -0.2) | (steps < -np.maximum(0.06 if yearly else 0.04, 0.5 * beside))
    rising = (steps > 0.1) & (steps > 8 * beside)
    if (breaks := steps.index[to_base | falling | rising]).size:
        before, after = levels.shift()[breaks[0]], levels[breaks[0]]
        yield (
            f"The price index jumps from {number(before)} to {number(after)} in {breaks[0]}, as if"
            f" it were rebased there. It {_NO_RATES}: chain its parts if so."
        )
    elif yearly and _like_yearly_ratios(levels, steps):
        yield f"The price index seems to have each year before as its base. It {_NO_RATES}."


def _like_yearly_ratios(levels: pd.Series, steps: pd.Series) -> bool:
    """Whether it is always a little above 1 or 100, as an index based on the year before is."""
    ratios = levels / (100 if levels.median() > 50 else 1)
    wanders = len(steps) > 4 and (steps < 0).mean() >= 0.3
    return bool(wanders and ratios.between(1.002, 1.2).all())


def restated(data: Exposure, levels: pd.DataFrame) -> Exposure:
    """Amounts, thresholds and limits alike. A threshold that was fixed then falls as prices
    rise."""
    prices, losses = levels[RELATIVE].to_numpy(), data.losses
    losses = losses.assign(threshold=losses.get("threshold", data.threshold))
    money = losses.filter(["amount", "threshold", "limit"]).div(prices[losses["time"]], axis=0)
    by_cell = data.threshold if data.thresholds is None else data.thresholds
    thresholds = by_cell / prices[data.cell_time]
    lowest = float(min(thresholds.min(), money["threshold"].min()))
    return replace(data, losses=losses.assign(**money), threshold=lowest, thresholds=thresholds)
