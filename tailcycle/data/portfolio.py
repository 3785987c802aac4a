"""The monthly return of a portfolio of all the firms in a panel."""

import numpy as np
import pandas as pd

from tailcycle.arguments import checked
from tailcycle.data.readers import read_returns
from tailcycle.data.reading.table import count
from tailcycle.data.residuals.design import previous_month
from tailcycle.data.simulate import is_simulated
from tailcycle.errors import InputError, check_choice
from tailcycle.notices import warn


@checked
def portfolio_returns(returns: pd.DataFrame, weights: str = "equal") -> pd.Series:
    """Return each month's weighted mean return, sum(w r) / sum(w).

    A value weight is the firm's `market_cap` at the end of the month before, so no weight depends
    on the return that it multiplies. Returns without one are left out, with a warning, and so are
    months without any.

    Args:
        returns: Tidy total or residual returns.
        weights: `equal` or `value`.

    Example:
        ```python
        tc.portfolio_returns(returns, weights="value")
        ```
    """
    check_choice("weights", weights, ("equal", "value"))
    panel = read_returns(returns)
    weight = pd.Series(_market_values(panel) if weights == "value" else 1.0, panel.index)
    kept = np.isfinite(weight) & (weight > 0)
    if not kept.any():
        raise InputError("value weights need a positive market_cap in the month before a return")
    month = panel["month"][kept]
    totals = (weight * panel["return"])[kept].groupby(month).sum()
    portfolio = (totals / weight[kept].groupby(month).sum()).rename("return")
    if not kept.all():
        months = count(panel["month"].nunique() - len(portfolio), "month")
        note = (
            f"the value-weighted portfolio leaves out {(~kept).sum():,} of {len(panel):,} returns, "
            f"and {months} altogether, that have no positive market_cap in the month before"
        )
        warn(note)
    portfolio.attrs = {"risk": getattr(returns, "attrs", {}).get("risk", "total")}
    if is_simulated(panel):
        portfolio.attrs["simulated"] = True
    return portfolio


def _market_values(panel: pd.DataFrame) -> np.ndarray:
    if "market_cap" not in panel.select_dtypes("number"):
        raise InputError("value weights need a numeric market_cap column in the returns")
    return previous_month(panel, ["market_cap"])[:, 0]
