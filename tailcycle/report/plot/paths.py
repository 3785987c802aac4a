"""Quantities through time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from tailcycle.arguments import checked
from tailcycle.data.log_losses import has_log_losses
from tailcycle.errors import InputError, check_choice
from tailcycle.inference.draws import summarise
from tailcycle.models.returns.fit import check_fit
from tailcycle.report.plot import style
from tailcycle.report.plot.sources import at_level, labelled, recession_series, table_from
from tailcycle.wording import percent

_BAND = "period", "median", "lower", "upper"
_MOST_POINTS = 1000  # beyond which dots would merge, so a line is drawn


@checked
def value_at_risk(
    fit: Any,
    level: float = 0.99,
    *,
    recessions: pd.Series | None = None,
    classical: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """VaR through time, with its interval.

    There is a line for each model, risk and group. One line alone also gets the classical points.

    Args:
        fit: A fit of returns, or a table with its `period`, `median`, `lower` and `upper`, such as
            a summary, a forecast or CATFIN.
        level: The level of the VaR. A table that lacks it is drawn at its first level.
        recessions: A dated series of 0 and 1 to shade, or a macro table with a column `recession`.
        classical: Whether to draw the classical points.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.value_at_risk(gpd, 0.99, recessions=macro["recession"])
        ```
    """
    wanted = "a fit of returns, or its table of VaR"
    table, level = at_level(table_from(fit, "summary", _BAND, wanted, level), level)
    if "p_total_positive" in table:
        raise InputError("this table holds ratios: draw it with plot.residual_ratio")
    shaded = recession_series(recessions)
    ax = _bands(style.prepare(ax), table if classical else table.assign(classical=np.nan))
    style.shade(ax, shaded)
    amounts = not isinstance(fit, pd.DataFrame) and "amount" in getattr(fit.model, "_table", ())
    own_units = amounts or "loss" in table or "horizon" in table or "market_cap" in table
    if not own_units:
        style.in_percent(ax.yaxis)
    units = "units of the data" if own_units else "% of value"
    if has_log_losses(table):
        units = "log loss" if own_units else "log loss, %"
    return style.finish(ax, fit, ylabel=f"{percent(level)} VaR ({units})")


@checked
def parameter_path(
    fit: Any, name: str = "scale", *, recessions: pd.Series | None = None, ax: Axes | None = None
) -> Axes:
    """One monthly parameter of a cross-sectional model, with its interval.

    Args:
        fit: A fit of the cross-section.
        name: `scale` or `shape`; a GPD's `threshold` or `rate`; `mean` or `skew`; an SGT's `tail`.
        recessions: A dated series of 0 and 1 to shade, or a macro table with a column `recession`.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.parameter_path(gpd, "shape")
        ```
    """
    fit, shaded = check_fit(fit), recession_series(recessions)
    draws = fit.monthly()
    values = draws[check_choice("name", name, draws)]
    ax = _bands(
        style.prepare(ax),
        fit.model.cell_table().assign(**summarise(values.reshape(len(values), -1))),
    )
    style.shade(ax, shaded)
    unit = "log returns" if fit.model.log_losses else "units of the data"
    unit = unit if name in ("scale", "mean", "threshold") else "no unit"
    return style.finish(ax, fit, ylabel=f"{name.capitalize()} ({unit})")


@checked
def residual_ratio(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Residual over total VaR. A period is left blank where either VaR may be 0 or less.

    Args:
        table: The result of `residual_ratio`.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        residual = tc.GPDTail(tc.factor_residuals(returns, min_history=12)).fit(approximate=True)
        tc.plot.residual_ratio(tc.residual_ratio(residual, gpd))
        ```
    """
    table = table_from(table, "", [*_BAND, "p_total_positive"], "the table of residual_ratio")
    table = at_level(table, 0.99)[0]
    clear = (table["p_total_positive"] == 1) & (table["lower"] > 0)
    shown = table.drop(columns="classical", errors="ignore")
    shown.loc[~clear, ["median", "lower", "upper"]] = np.nan
    ax = _bands(style.prepare(ax), shown)
    ax.axhline(1, color=style.GREY, linewidth=0.8)
    ax.set_yscale("log", base=2)
    ax.yaxis.set_major_locator(LogLocator(base=2, subs=(1, 1.5)))
    ax.yaxis.set_major_formatter("{x:g}")
    return style.finish(ax, table, ylabel="Residual VaR / total VaR")


@checked
def growth_at_risk(
    result: Any, *, recessions: pd.Series | None = None, ax: Axes | None = None
) -> Axes:
    """The lowest quantile of growth by its origin, with its interval and the growth that followed.

    Args:
        result: That of `growth_at_risk`, or its table. The first horizon is drawn.
        recessions: A dated series of 0 and 1 to shade, or a macro table with a column `recession`.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        months = pd.period_range("2000-01", periods=120, freq="M")
        stress = pd.Series(np.random.default_rng(0).gamma(2, size=120), months)
        output = np.exp((0.005 - 0.002 * stress.shift(fill_value=2)).cumsum())
        tc.plot.growth_at_risk(tc.growth_at_risk(stress, output, 1, start="2009", approximate=True))
        ```
    """
    source = result if isinstance(result, pd.DataFrame) else getattr(result, "table", result)
    table = table_from(source, "", [*_BAND, "quantile", "outcome"], "the result of growth_at_risk")
    first = table.nsmallest(1, ["horizon", "quantile"]).iloc[0]
    table = table[(table["horizon"] == first["horizon"]) & (table["quantile"] == first["quantile"])]
    ax, x = style.prepare(ax), style.times(table["period"])
    style.band(ax, x, table, label=f"{percent(first['quantile'])} quantile")
    ax.plot(x, table["outcome"], color="#222222", linewidth=0.8, label="What followed")
    style.shade(ax, recession_series(recessions))
    unit = "quarter" if "Q" in first["period"] else "month"
    ahead = f"{first['horizon']}-{unit}"
    return style.finish(ax, table, ylabel=f"{ahead} growth (% a year)")


def _bands(ax: Axes, table: pd.DataFrame) -> Axes:
    """A band for each group of a table. One group alone also gets its classical estimates."""
    groups = labelled(table)
    alone = len(groups) == 1
    for index, (group, rows) in enumerate(groups):
        style.band(ax, style.times(rows["period"]), rows, index, group, named=alone)
    if alone and "classical" in table and table["classical"].notna().any():
        _classical(ax, table)
    return ax


def _classical(ax: Axes, table: pd.DataFrame) -> None:
    x, points = style.times(table["period"]), table["classical"].to_numpy()
    look: dict[str, Any] = {"color": style.ORANGE, "label": "Classical estimate"}
    if len(table) >= _MOST_POINTS:
        ax.plot(x, points, linewidth=0.8, zorder=1.5, **look)
        return
    top = 1.25 * table["upper"].max()  # a thin month's estimate can be wild, and flatten all else
    off = points > top
    ax.scatter(x[~off], points[~off], s=5, linewidths=0, zorder=1.5, **look)
    if off.any():
        ax.scatter(x[off], [top] * off.sum(), 14, style.ORANGE, marker="^", label="Off the scale")
