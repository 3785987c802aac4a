"""Loadings, checks and comparisons."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from scipy import stats

from tailcycle.arguments import checked
from tailcycle.data.log_losses import has_log_losses
from tailcycle.errors import check_choice, check_kind
from tailcycle.evaluation.rolling import RollingForecasts
from tailcycle.inference.fit import Fit
from tailcycle.report.plot import style
from tailcycle.report.plot.sources import at_level, labelled, table_from
from tailcycle.wording import percent

_MARKERS = "osD^vP"


@checked
def loadings(
    fit: Any, parameter: str = "var", level: float = 0.99, *, ax: Axes | None = None
) -> Axes:
    """Each series' loading with its interval.

    Args:
        fit: A fit of the cross-section with macro series, or its table of loadings.
        parameter: `var` for the VaR, or a parameter such as `scale`.
        level: The level of the VaR. A table that lacks it is drawn at its first level.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.loadings(gpd, "scale")
        ```
    """
    wanted = "a fit of the cross-section with macro series, or its loadings"
    table = table_from(fit, "loadings", ["parameter", "series", "median"], wanted, level)
    known = list(table["parameter"].unique())
    table = table[table["parameter"] == check_choice("parameter", parameter, known)]
    if parameter == "var":
        table, level = at_level(table, level)
    names, sets = list(table["series"].unique()), labelled(table)
    ax = style.prepare(ax, len(names))
    for i, (key, rows) in enumerate(sets):
        y = rows["series"].map(names.index) + 0.7 * ((i + 0.5) / len(sets) - 0.5)
        colour = style.COLOURS[i % len(style.COLOURS)]
        ax.hlines(y, rows["lower"], rows["upper"], color=colour, linewidth=1.6)
        ax.plot(
            rows["median"],
            y,
            _MARKERS[i % len(_MARKERS)],
            color=colour,
            markersize=4.5,
            label=style.plain(key),
        )
    _label_rows(ax, names)
    effect = f"{parameter} (link scale)"
    if parameter == "var":
        style.in_percent(ax.xaxis)
        units = "points of log loss" if has_log_losses(table) else "percentage points"
        effect = f"{percent(level)} VaR ({units})"
    return style.finish(ax, fit, xlabel=f"Change in {effect} per sd, with 90% interval")


@checked
def tail_check(fit: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """How often the fitted data pass each VaR, over how often they should.

    Above the band, the model's tail is too thin. The data were fitted, so this flatters the model.

    Args:
        fit: Any fit, except one of counts alone.
        label: The line's name in the legend.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        ax = tc.plot.tail_check(gpd, label="GPD")
        tc.plot.tail_check(sged, label="SGED", ax=ax)
        ```
    """
    probabilities, count = check_kind(fit, Fit, "a fit").tail_probabilities
    probabilities = probabilities.mean(axis=0)
    ax = style.prepare(ax)
    chance = np.geomspace(
        min(3 / count, 0.02), 0.1 if count > 500 or probabilities.size < count else 0.5, 50
    )
    index = len(ax.lines) // 2
    if not index:
        lower, upper = stats.binom.interval(0.9, count, chance)
        ax.fill_between(
            chance,
            lower / count / chance,
            upper / count / chance,
            color="#000000",
            alpha=0.1,
            linewidth=0,
            label="90% range under the model",
        )
    ax.axhline(1, color=style.GREY, linewidth=0.8)
    seen = np.searchsorted(np.sort(probabilities), chance) / count
    ax.plot(
        chance,
        seen / chance,
        style.LINES[index % 4],
        color=style.COLOURS[index % 6],
        label=style.plain(label or "Data"),
    )
    ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * (1 - value):.6g}"))
    ax.minorticks_off()
    ticks = np.array([0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 1e-3, 1e-4, 1e-5])
    ax.set_xticks(ticks[(ticks >= chance[0]) & (ticks <= chance[-1] * 1.001)])
    return style.finish(ax, fit, xlabel="VaR level (%)", ylabel="Breaches seen / expected")


@checked
def backtest(result: Any, level: float = 0.99, *, ax: Axes | None = None) -> Axes:
    """Losses against their VaR, with the breaches marked.

    Where a period has many losses, it shows the share that breached.

    Args:
        result: The result of `rolling_origin`; or, in sample, a `GJRGarch` fit or its summary.
        level: The level of the VaR. The result of `rolling_origin` keeps its own, and a summary
            that lacks it is drawn at its first level.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.backtest(garch, 0.95)
        ```
    """
    if isinstance(result, RollingForecasts):
        table, level = result.forecasts, result.backtest.level
    else:
        wanted = "the result of rolling_origin, or a fit of GJRGarch or its summary"
        table = table_from(result, "summary", ["period", "loss", "predictive"], wanted, level)
        table, level = at_level(table.rename(columns={"predictive": "value_at_risk"}), level)
    ax, breach = style.prepare(ax), table["loss"] > table["value_at_risk"]
    if table["period"].duplicated().any():
        share = breach.groupby(table["period"]).mean()
        ax.plot(
            style.times(share.index),
            share,
            "o-",
            color=style.BLUE,
            markersize=2.5,
            linewidth=0.8,
            label="Seen",
        )
        ax.axhline(1 - level, color=style.RED, linestyle="--", linewidth=1, label="Expected")
        style.in_percent(ax.yaxis)
        return style.finish(ax, table, ylabel=f"Breaches of {percent(level)} VaR (%)")
    x = style.times(table["period"])
    ax.scatter(x, table["loss"], s=3, color="#999999", linewidths=0, label="Loss", rasterized=True)
    ax.plot(x, table["value_at_risk"], color=style.BLUE, linewidth=1, label=f"{percent(level)} VaR")
    ax.scatter(
        x[breach],
        table["loss"][breach],
        s=18,
        marker="x",
        color=style.RED,
        linewidths=1,
        label="Breach",
    )
    return style.finish(
        ax, table, ylabel="Log loss" if has_log_losses(table) else "Loss (units of the data)"
    )


@checked
def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each model's score against the best, with two standard errors.

    Args:
        table: The result of `compare` or `compare_tails`.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        alike = tc.GPDTail(returns, pooling="complete").fit(approximate=True)
        tc.plot.comparison(tc.compare({"pooled": gpd, "alike": alike}))
        ```
    """
    wanted = "the table of compare or compare_tails"
    table = table_from(table, "", ["model", "elpd_diff", "se_diff"], wanted)
    table = table.dropna(subset="elpd_diff").drop_duplicates("model")
    ax = style.prepare(ax, len(table))
    ax.errorbar(
        table["elpd_diff"], range(len(table)), xerr=2 * table["se_diff"], fmt="o", color=style.BLUE
    )
    _label_rows(ax, list(table["model"]))
    return style.finish(
        ax, table, xlabel="Log predictive score against the best, with two standard errors"
    )


def _label_rows(ax: Axes, names: list[str]) -> None:
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    style.name_rows(ax, names)
