"""Serguieva et al.'s checks that firms, and months, are alike enough to be pooled."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arguments import checked
from tailcycle.classical.gpd import bootstrap_moments
from tailcycle.data.panel import Panel
from tailcycle.data.readers import read_returns
from tailcycle.errors import interval_ends
from tailcycle.risk.thresholds import tail_threshold

FEWEST_EXCESSES = 5


@checked
def exceedance_rates(returns: Any, by: str, threshold: float = 0.1) -> pd.DataFrame:
    """Each group's share of losses above a common threshold, with a 90% Jeffreys interval.

    The interval takes returns as independent, and those of one month are not: it is too narrow.

    Args:
        returns: Anything that `read_returns` takes.
        by: The column that holds the groups.
        threshold: A loss as a positive fraction, so 0.1 is a return of -10%.

    Example:
        ```python
        tc.exceedance_rates(returns, "sector", threshold=0.15)
        ```
    """
    panel = Panel.of(read_returns(returns), period=None, by=by, log_returns=False)
    above = np.array([(losses > threshold).sum() for losses in panel.cells()])
    lower, upper = special.betaincinv(above + 0.5, panel.counts - above + 0.5, [[0.05], [0.95]])
    columns = {"observations": panel.counts, "exceedances": above, "rate": above / panel.counts}
    return pd.DataFrame({"group": panel.groups} | columns | {"lower": lower, "upper": upper})


@checked
def poolable_years(
    returns: Any, tail_fraction: float = 0.1, *, seed: int = 0, interval: float = 0.95
) -> pd.DataFrame:
    """For each year, whether its months could share one GPD.

    A year is `poolable` if its months' bootstrap intervals for the shape have a point in
    common, and so do those for the scale. The `_lower` and `_upper` columns bound that overlap.
    Months with fewer than five distinct exceedances are left out.

    Args:
        returns: Anything that `read_returns` takes.
        tail_fraction: The share of each month's returns that lies in the tail.
        seed: The seed of the bootstrap.
        interval: The probability of its intervals.

    Example:
        ```python
        tc.poolable_years(returns, tail_fraction=0.2)
        ```
    """
    panel = Panel.of(read_returns(returns), period="month", by=None, log_returns=False)
    rng, rows = np.random.default_rng(seed), []
    for period, losses in zip(panel.periods, panel.cells(), strict=True):
        excesses = losses - tail_threshold(losses, tail_fraction)[0] if losses.size else losses
        if np.unique(excesses[excesses > 0]).size >= FEWEST_EXCESSES:
            bounds = np.nanquantile(
                bootstrap_moments(excesses[excesses > 0], rng, 500), interval_ends(interval), axis=1
            )
            rows.append([period.year, 1, *bounds.T.ravel()])
    how = {
        "months": "sum",
        "scale_lower": "max",
        "scale_upper": "min",
        "shape_lower": "max",
        "shape_upper": "min",
    }
    table = pd.DataFrame(rows, columns=["year", *how]).groupby("year", as_index=False).agg(how)
    overlap = (table["scale_lower"] <= table["scale_upper"]) & (
        table["shape_lower"] <= table["shape_upper"]
    )
    return table.assign(poolable=overlap)
