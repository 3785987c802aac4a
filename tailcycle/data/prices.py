"""Restating a ledger's amounts in the prices of its last period."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.data.exposure import Exposure, Note
from tailcycle.data.macro import macro_design
from tailcycle.data.readers import read_series
from tailcycle.errors import InputError

# An index under this name is 1 in the prices to be used. A refit to earlier periods has its index
# so, which keeps its amounts in the units of the whole ledger's.
RELATIVE = "relative_price"


def price_table(source: Any) -> pd.DataFrame | None:
    if source is None:
        return None
    table = read_series(source)
    if table.shape[1] != 1:
        raise InputError(
            f"price_index needs one series; got {', '.join(table.columns)}. Give one column alone"
        )
    if (wrong := table.iloc[:, 0] <= 0).any():
        raise InputError(
            f"price_index must be a level of prices, not their change: it is"
            f" {table.iloc[:, 0][wrong].iloc[0]:g} in {table.index[wrong][0]}"
        )
    return table


def price_levels(table: pd.DataFrame, periods: pd.Index, note: Note) -> pd.DataFrame:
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
    if (jumps := np.abs(np.log(levels).diff()) > np.log(2)).any():
        note(
            f"The price index doubles or halves in {levels.index[jumps][0]}. It must be a level of"
            " prices on one base, not a rate of inflation."
        )
    return (levels if RELATIVE in table else levels / levels.iloc[-1]).to_frame(RELATIVE)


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
