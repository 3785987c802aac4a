"""The equity papers' descriptive tables, and their tests of mean ratios."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tailcycle.arguments import checked
from tailcycle.classical.correlation import newey_west_lags
from tailcycle.data.panel import group_labels
from tailcycle.data.readers import read_returns
from tailcycle.data.simulate import is_simulated
from tailcycle.errors import InputError


@checked
def describe_returns(
    returns: Any, by: str | list[str] | None = None, *, residuals: Any = None
) -> pd.DataFrame:
    """The numbers of firms and returns, and the returns' moments, by group and then for `all`.

    `share` is a group's share of the returns, and `tail_share` its share of those in the worst
    tenth of their month.

    With `residuals`, `mean_ratio` is Allen and Bali's residual share of risk: the mean over months
    of the mean residual over the mean return. A month whose mean return is near 0 can decide it, so
    `median_ratio` and `variance_share`, the residuals' variance over the returns', stand beside it.

    Args:
        returns: Anything that `read_returns` takes.
        by: One column of groups, or several.
        residuals: The same firms' residual returns.

    Example:
        ```python
        residuals = tc.factor_residuals(returns, min_history=12)
        tc.describe_returns(returns, "sector", residuals=residuals)
        ```
    """
    table = read_returns(returns)
    names = [by] if isinstance(by, str) else list(by or [])
    table["worst"] = table.groupby("month")["return"].rank(pct=True) <= 0.1
    if residuals is not None:
        errors = read_returns(residuals).set_index(["month", "firm"])["return"]
        table = table.join(errors.rename("residual return"), on=["month", "firm"])
    groups = list(table.groupby([group_labels(table, name) for name in names])) if names else []
    rows = []
    for labels, part in (*groups, (["all"] * len(names), table)):
        values = part["return"]
        row = dict(zip(names, labels, strict=True)) | {
            "firms": part["firm"].nunique(),
            "returns": len(part),
        }
        row |= {
            "share": len(part) / len(table),
            "tail_share": part["worst"].sum() / max(table["worst"].sum(), 1),
        }
        row |= dict(
            values.agg(
                mean="mean", sd="std", skewness="skew", excess_kurtosis="kurt", min="min", max="max"
            )
        )
        rows.append(row | ({} if residuals is None else _residual_share(part)))
    result = pd.DataFrame(rows)
    result.attrs = {"simulated": 1} if is_simulated(table) else {}
    return result


def _residual_share(table: pd.DataFrame) -> dict[str, float]:
    pairs = table[["month", "return", "residual return"]].dropna()
    means = pairs.groupby("month").mean()
    ratios = means["residual return"] / means["return"].where(means["return"] != 0)
    share = pairs["residual return"].var() / pairs["return"].var()
    return {"mean_ratio": ratios.mean(), "median_ratio": ratios.median(), "variance_share": share}


@checked
def mean_ratio(ratios: pd.DataFrame, column: str = "classical") -> pd.DataFrame:
    """Allen and Bali's tests that the mean monthly ratio of VaRs is 0, and that it is 1.

    `t` takes the months as independent, and `newey_west_t` allows for some of their dependence. A
    period in which total VaR may be 0 or less is `left_out`.

    Args:
        ratios: The table of `residual_ratio`.
        column: `classical` for the papers' estimates, or `median` for ours.

    Example:
        ```python
        residual = tc.GPDTail(tc.factor_residuals(returns, min_history=12)).fit(approximate=True)
        tc.mean_ratio(tc.residual_ratio(residual, gpd), "median")
        ```
    """
    from statsmodels.api import OLS

    if not isinstance(ratios, pd.DataFrame) or not {column, "p_total_positive"} <= set(ratios):
        raise InputError(f"this needs the table of residual_ratio, with a column {column!r}")
    rows = []
    for group, part in ratios.groupby("group", sort=False):
        values = part[column][
            np.isfinite(part[column]) & (part["p_total_positive"] == 1)
        ].to_numpy()
        if values.size < 3:
            raise InputError(f"the group {group!r} has a ratio in under three periods")
        lags = int(newey_west_lags(values.size))
        robust = OLS(values, np.ones(values.size)).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
        for null in (0, 1):
            plain, t = stats.ttest_1samp(values, null), (values.mean() - null) / robust.bse[0]
            rows.append(
                {"group": group, "periods": values.size, "left_out": len(part) - values.size}
                | {
                    "mean": values.mean(),
                    "null": null,
                    "t": plain.statistic,
                    "p_value": plain.pvalue,
                }
                | {"newey_west_t": t, "newey_west_p_value": 2 * stats.norm.sf(abs(t))}
            )
    result = pd.DataFrame(rows).assign(**ratios.filter(["approximate", "converged"]).iloc[0])
    result.attrs = dict(ratios.attrs)
    return result
