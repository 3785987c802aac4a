"""Capital beside the losses that were seen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.exposure import Exposure
from tailcycle.risk.compound import Compound, Resolution
from tailcycle.wording import number, percent

_WIDE, _FAR = 10, 10  # an interval's ends over each other, and capital over the worst year


def sense_of_scale(
    data: Exposure,
    losses: pd.DataFrame,
    firms: Sequence[str],
    columns: Mapping[str, Floats],
    typical: Compound,
    levels: Sequence[float],
    resolution: Resolution,
) -> dict[str, Floats]:
    """More `columns` (outlook, level) for a table of capital. `losses` are the segment's, of all
    firms, since all of them taught the model its tail. `typical` is the year at the median
    parameters."""
    own = losses[np.isin(data.rows["firm"].to_numpy()[losses["row"]], firms)]
    worst = own["amount"].groupby(data.periods.year[own["time"]]).sum().max()
    largest = (losses if len(losses) else data.losses)["amount"].max()
    seen = typical.with_sizes(lambda sizes: replace(sizes, maximum=min(largest, sizes.maximum)))
    within = seen.value_at_risk(levels, resolution)[0]
    capital, whole = columns["median"], columns["plug_in"]
    return {
        "times_worst_year": capital / worst,
        "times_largest_loss": capital / largest,
        "beyond_largest": np.maximum(whole - within, 0) / np.where(whole > 0, whole, 1),
    }


def in_proportion(row: Any) -> str:
    """A row of a table of capital, in words."""
    year = f"{number(row['times_worst_year'])} times the firm's worst year and "
    return (
        f"The median capital is {year if np.isfinite(row['times_worst_year']) else ''}"
        f"{number(row['times_largest_loss'])} times the largest loss in the ledger. Losses larger"
        f" than any seen make up {row['beyond_largest']:.0%} of it."
    )


def not_fixed(row: Any, capped: bool) -> str | None:
    """The finding, if a capital rests on losses that the ledger cannot speak for."""
    width = row["upper"] / row["lower"] if row["lower"] > 0 else 0
    reasons = [f"its interval spans a factor of {number(width)}"] * bool(width > _WIDE)
    if row["times_worst_year"] > _FAR and row["beyond_largest"] > 0.5:
        reasons.append(f"it is {number(row['times_worst_year'])} times the firm's worst year")
    if not reasons:
        return None
    cap = "a lower maximum loss" if capped else "the most that one event can cost"
    return (
        f"The data cannot fix the {percent(row['level'])} capital: {', and '.join(reasons)}. To"
        f" narrow it, state {cap} with maximum_loss= (--maximum-loss), use a lower level, or add"
        " experts' opinions of the largest losses with experts= (--experts)."
    )


def already_passed(row: Any) -> str | None:
    """The finding, if a year that should hardly ever come is among the few that were seen."""
    if not (row["level"] >= 0.999 and 0 < row["times_worst_year"] < 1):
        return None
    return (
        f"The {percent(row['level'])} capital is below the firm's worst year in the ledger. Unless"
        " its risk has since fallen or is insured, it is too low: compare the model with regimes,"
        " and drift=False (--no-drift)."
    )
