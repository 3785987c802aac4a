"""Reasons to doubt a firm's capital, in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Flags, Floats
from tailcycle.data.exposure import Exposure
from tailcycle.data.ledger_doubts import IMPOSSIBLE
from tailcycle.data.reading.options import spell
from tailcycle.data.reading.table import locate
from tailcycle.inference.misfit import Misfit
from tailcycle.wording import number, percent

# A backtest has a row for each target and level, so one of them often fails at 5% by chance.
_SURE, _LARGE = 0.02, 1.5
TAIL_OPTION = "tail_threshold= (--tail-threshold)"


def has_left(data: Exposure, row: int, own: Flags, listed: bool) -> str | None:
    """`listed` firms say when they were exposed. Others have only their losses to show it."""
    firm, year = data.rows[["firm", "year"]].iloc[row]
    if year < data.periods[-1].year:
        return (
            f"{firm} was last exposed in {year}, and the data run to {data.periods[-1]}. Its"
            f" capital is that of a firm of its size in {year}, if it were still there."
        )
    time = data.losses["time"].to_numpy()[own]
    if listed or not time.size:
        return None
    idle, active = len(data.periods) - 1 - time.max(), np.ptp(time) + 1
    # Ten losses that did not come are no chance.
    if idle >= 2 * data.per_year and (time.size - 1) / max(active, data.per_year) * idle > 10:
        return (
            f"{firm} has had no loss since {data.periods[time.max()]}, and may have left. Its"
            " capital mixes its active and its idle years. Give a table of firms, to say when it"
            " was exposed."
        )
    return None


def differs(firm: str, survival: Floats) -> str | None:
    """`survival` is the chance of a greater loss, for each draw and each of the firm's losses."""
    count = survival.shape[1]
    if not count:
        return None
    lean = float(np.median(-special.ndtri(np.clip(survival, 1e-4, 1 - 1e-4)).mean(axis=1)))
    if abs(lean) < max(0.2, 3.3 / np.sqrt(count)):
        return None
    size, error = ("larger", "low") if lean > 0 else ("smaller", "high")
    return (
        f"The losses of {firm} are {size} than the model expects of a firm of its size and Basel"
        f" cells: {np.mean(survival < 0.5):.0%} of its {count:,} lie above the model's median. Its"
        f" capital is likely too {error}. Fit its ledger alone, or add a covariate that sets it"
        " apart."
    )


def impossible_loss(losses: pd.DataFrame, survival: Floats) -> Iterator[Misfit]:
    """A loss that a thousand such ledgers would hardly show, in its own cell and period."""
    chances = survival.mean(axis=0) * len(losses)
    if chances.min() < 1e-3:
        at = chances.argmin()
        finding = (
            f"it finds the loss of {number(losses['amount'].iloc[at])} ({locate(losses.index[at])})"
            f" {IMPOSSIBLE}"
        )
        yield Misfit(finding, True, 1 / len(losses))


def backtest_failure(table: pd.DataFrame) -> str | None:
    """The failures in a backtest that are both sure and large: for each target, the clearest and
    that at the highest level."""
    if table.empty:
        return None
    ratio = table["breaches"] / table["expected"]
    failed = table[(table["kupiec_p_value"] < _SURE) & ~ratio.between(1 / _LARGE, _LARGE)]
    if failed.empty:
        return None
    targets = failed.groupby("target")
    shown = failed.loc[sorted({*targets["kupiec_p_value"].idxmin(), *targets["level"].idxmax()})]
    evidence = "; ".join(
        f"its {percent(row.level)} VaR of a {row.target} {row.breaches:,} times, where"
        f" {number(row.expected)} were expected"
        for row in shown.itertuples()
    )
    errors = {"low" if above else "high" for above in ratio[shown.index] > 1}
    return (
        "The model fails its backtest. Fitted to the periods before"
        f" {table['held_out_from'].iloc[0]}, it then breached {evidence}. Capital is likely too"
        f" {' or too '.join(sorted(errors))}. If losses or their collection changed abruptly, give"
        f" the thresholds or try a later {spell('start', 'YEAR')}. Otherwise see how far other"
        " tails move capital, with stability()."
    )
