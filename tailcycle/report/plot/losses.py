"""Regimes and capital."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from tailcycle.arguments import checked
from tailcycle.errors import InputError
from tailcycle.evaluation.scores import rejected
from tailcycle.report.plot import style
from tailcycle.report.plot.sources import table_from
from tailcycle.wording import percent, short

_LEVELS = 0.9, 0.95, 0.99, 0.995, 0.999
_CHANGES = {
    "none": "#222222",
    "law": style.BLUE,
    "tail": style.GREEN,
    "losses": style.RED,
    "threshold": style.ORANGE,
}


@checked
def regimes(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The probability of the high regime, filtered and smoothed.

    Args:
        fit: A fit with regimes, or its table of them.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.regimes(regimes)
        ```
    """
    wanted = "a fit with regimes, or its table of them"
    table = table_from(fit, "regimes", ["period", "filtered", "smoothed"], wanted)
    ax, x = style.prepare(ax), style.times(table["period"])
    ax.fill_between(
        x,
        table["smoothed"],
        step="mid",
        color=style.BLUE,
        alpha=0.45,
        linewidth=0,
        label="Given all the data (smoothed)",
    )
    ax.step(
        x,
        table["filtered"],
        where="mid",
        color="#222222",
        linewidth=0.8,
        label="As known at the time (filtered)",
    )
    ax.set_ylim(0, 1.02)
    return style.finish(ax, fit, ylabel="Probability of the high regime")


@checked
def aggregate_loss(
    fit: Any, *, firm: str | None = None, units: str = style.LEDGER_UNITS, ax: Axes | None = None
) -> Axes:
    """Next year's total loss at each level, with the posterior of capital around it.

    Args:
        fit: A fit of `LossModel`, or its table of capital, whose first segment is drawn.
        firm: For a fit, the firm to draw. By default, the last year's firm with the most losses.
        units: The name of the amounts' units.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.aggregate_loss(capital.capital([0.9, 0.99], draws=20))
        ```
    """
    wanted, columns = "a fit of LossModel, or its capital", ["segment", "regime", "predictive"]
    table = table_from(fit, "capital", columns, wanted, _LEVELS, firm=firm)
    if "model" in table and table["model"].nunique() > 1:
        raise InputError(
            """the table has two models: choose one, with query("model == 'regime'")"""
        )
    table = table[table["segment"] == table["segment"].iloc[0]].sort_values("level")
    ax, coming = style.prepare(ax), table[table["regime"].isin(["forecast", "path"])]
    years = 1 / (1 - coming["level"].to_numpy())
    ax.set(xscale="log", xlim=(years.min() / 1.25, years.max() * 1.25))  # one level has no range
    style.band(ax, years, coming, label="Median")
    ax.plot(
        years,
        coming["predictive"],
        "o",
        color="#222222",
        markersize=4,
        label="Capital to hold",
    )
    for regime, line, point, colour in (
        ("high", "--", "^", style.RED),
        ("low", ":", "v", style.GREEN),
    ):
        if (rows := table["regime"] == regime).any():
            look = line if years.size > 1 else point  # a line of one point is invisible
            ax.plot(years, table["median"][rows], look, color=colour, label=f"A {regime} year")
    if (table["lower"] > 0).all():
        style.log_amounts(ax, "y")
        ax.margins(y=0.12)
    narrow = style.is_narrow(ax)
    names = [percent(x) + ("" if narrow else f"\n1 in {1 / (1 - x):,.0f}") for x in coming["level"]]
    ax.set_xticks(years, names, rotation=90 if narrow else 0)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))
    ax.minorticks_off()
    return style.finish(
        ax,
        fit,
        xlabel="Level" if narrow else "Level, and years in which it is exceeded",
        ylabel=f"Total loss ({units})",
    )


@checked
def capital_stability(
    fit: Any, *, level: float = 0.999, units: str = style.LEDGER_UNITS, ax: Axes | None = None
) -> Axes:
    """The median capital under other laws, tails and thresholds, and without the largest losses.

    Args:
        fit: A fit of `LossModel`, or the table that its `stability` gave.
        level: For a fit, that of the capital.
        units: The name of the amounts' units.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.capital_stability(capital.stability(0.99, draws=50))
        ```
    """
    wanted = "a fit of LossModel, or its stability"
    table = table_from(fit, "stability", ["change", "variant", "median", "score"], wanted, level)
    ax, rows, first = style.prepare(ax, len(table)), np.arange(len(table)), table.iloc[0]
    colours = table["change"].map(_CHANGES).to_list()
    ax.axvspan(first["lower"], first["upper"], color=style.GREY, alpha=0.1, linewidth=0)
    ax.hlines(rows, table["lower"], table["upper"], colours, linewidth=2)
    ax.scatter(table["median"], rows, c=colours, s=28, zorder=3)
    style.name_rows(ax, table["variant"])
    ax.set_ylim(len(table) - 0.5, -1.5)
    scores = [
        f"{row.score:+.1f} ± {row.score_se:.1f}" if row.score_se > 0 else ""
        for row in table.itertuples()
    ]
    scores[0] = "0"
    for at in np.flatnonzero(rejected(table["score"].to_numpy(), table["score_se"].to_numpy())):
        scores[at] += "\nrejected" if style.is_narrow(ax) else ", rejected"
    side = ax.secondary_yaxis("right")
    side.set_ticks([-1, *rows], ["Tail score", *scores])
    pad, size = (10, 6.5) if style.is_narrow(ax) else (16, 8.5)
    side.tick_params(length=0, pad=pad, labelsize=size, labelcolor=style.GREY)
    side.spines["right"].set_visible(False)
    if (table["lower"] > 0).all():
        style.log_amounts(ax, "x")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))
    ax.minorticks_off()
    label = f"A year's loss at {percent(first['level'])} ({units})"
    return style.finish(ax, fit, xlabel=label)
