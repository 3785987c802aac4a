"""Why capital has moved, and how the model fits a firm's own losses."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special, stats

from tailcycle.arguments import checked
from tailcycle.errors import InputError, wrong_kind
from tailcycle.models.losses.evidence.goodness import (
    FEWEST_TESTED,
    chances_of_greater,
    own_segments,
)
from tailcycle.models.losses.fit import CapitalFit
from tailcycle.report.plot import style
from tailcycle.report.plot.sources import table_from
from tailcycle.wording import short

ACROSS, MOST_PANELS = 4, 24


@checked
def bridge(table: pd.DataFrame, *, units: str = style.LEDGER_UNITS, ax: Axes | None = None) -> Axes:
    """A waterfall from the earlier capital to the later. A whisker shows where a step would end if
    the steps were taken in other orders.

    Args:
        table: The result of `tailcycle.bridge`.
        units: The name of the amounts' units.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        early = tc.LossModel(losses, regimes=False, end="2018").fit(approximate=True)
        tc.plot.bridge(tc.bridge(early, early.update(end="2019", approximate=True), 0.99))
        ```
    """
    table = table_from(table, "", ["step", "capital", "change", "least"], "the table of a bridge")
    ax, x = style.prepare(ax), np.arange(1, len(table) + 1)
    narrow = style.is_narrow(ax)
    size = 7 if narrow else None
    after, change = table["capital"].to_numpy(), table["change"].to_numpy()
    before = after - change
    ends = ax.bar([0, x.size + 1], [before[0], after[-1]], 0.6, color=style.BLUE)
    ax.bar_label(ends, [short(before[0]), short(after[-1])], padding=2, weight="bold", size=size)
    ax.bar(x, change, 0.6, before, color=np.where(change > 0, style.RED, style.GREEN))
    ax.hlines([before[0], *after], np.append(0, x) - 0.3, np.append(0, x) + 1.3, style.GREY, lw=0.6)
    low, high = before + table["least"].to_numpy(), before + table["most"].to_numpy()
    ax.vlines(x, low, high, "#222222", linewidth=1.3)
    for at, top, amount in zip(x, np.fmax(np.maximum(before, after), high), change, strict=True):
        text = ("+" if amount >= 0 else "\N{MINUS SIGN}") + short(abs(amount))
        ax.annotate(text, (at, top), (0, 3), textcoords="offset points", ha="center", size=size)
    names = ["Before", *(textwrap.fill(step.capitalize(), 12) for step in table["step"]), "Now"]
    ax.set_xticks(range(x.size + 2), names, rotation=90 if narrow else 0)
    ax.set_ylim(0, 1.12 * np.nanmax([*before, *after, *high]) or 1)
    ax.yaxis.set_major_formatter(lambda value, _: short(value))
    return style.finish(ax, table, ylabel=f"Capital ({units})")


@checked
def yearly_check(fit: Any, *, units: str = style.LEDGER_UNITS, ax: Axes | None = None) -> Axes:
    """A firm's total loss in each year, against the model's median and interval.

    Args:
        fit: A fit of `LossModel`, or the table that its `yearly_check` gave.
        units: The name of the amounts' units.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.yearly_check(capital)
        ```
    """
    wanted = "a fit of LossModel, or its yearly_check"
    table, ax = (
        table_from(fit, "yearly_check", ["year", "total", "rank"], wanted),
        style.prepare(ax),
    )
    x, amounts = table["year"], table[["total", "lower", "median", "upper"]]
    # A year without a loss has no place on a log scale, so it lies on the floor.
    floor = np.nan_to_num(amounts[amounts > 0].min(axis=None), nan=1) / 2
    shown, none = amounts.clip(lower=floor), table["total"] == 0
    ax.vlines(x, shown["lower"], shown["upper"], "#a9cbe3", linewidth=7, label="90% interval")
    ax.plot(x, shown["median"], "_", color=style.BLUE, markersize=9, mew=2, label="Model's median")
    ax.plot(x[~none], shown["total"][~none], "o", color="#222222", markersize=4.5, label="Seen")
    if none.any():
        ax.plot(x[none], shown["total"][none], "v", color="#222222", mfc="white", label="No loss")
    style.log_amounts(ax, "y")
    ax.set_xticks(x[style.ticks_that_fit(ax, len(x), 14)])
    return style.finish(ax, fit, ylabel=f"Year's total ({units})")


@checked
def goodness_of_fit(
    fit: CapitalFit,
    by: str | Sequence[str] | None = None,
    *,
    firm: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A QQ plot for each segment that `fit.goodness_of_fit` tests, up to 24. Each loss is a normal
    score under its own covariates and threshold, and lies above the line if it is larger than the
    model expects. The band holds each point nine times in ten.

    Args:
        fit: A fit of `LossModel`.
        by: As in its `goodness_of_fit`.
        firm: As in its `capital`.
        ax: The axes to divide among the segments. By default, new ones.

    Example:
        ```python
        tc.plot.goodness_of_fit(capital, "event_type", firm="all")
        ```
    """
    if not isinstance(fit, CapitalFit):
        raise wrong_kind(fit, "a fit of LossModel")
    segments = [x for x in own_segments(fit, by, firm) if len(x[1]) >= FEWEST_TESTED][:MOST_PANELS]
    if not segments:
        raise InputError(f"no segment has the {FEWEST_TESTED} losses that a test of fit needs")
    ax = style.prepare(ax, rows_for_panels(len(segments)))
    letters, most = (48, 2) if style.is_narrow(ax) else (125, ACROSS)
    across, down = min(len(segments), most), math.ceil(len(segments) / most)
    ax.grid(False)
    ax.spines[:].set_visible(False)
    ax.set(xticks=[], yticks=[])
    wide, margin = 1 / across, 5 / letters
    for at, (name, losses) in enumerate(segments):
        left, bottom = at % across * wide, 1 - (at // across + 1) / down
        panel = ax.inset_axes(
            (left + margin, bottom + 0.11 / down, wide - 1.25 * margin, 0.66 / down)
        )
        _quantiles(panel, chances_of_greater(fit, losses).mean(axis=0))
        title = textwrap.fill(style.plain(name), letters // across, max_lines=2, placeholder="...")
        panel.set_title(f"{title} ({len(losses):,})", fontsize=7.5, pad=3)
    return style.finish(ax, fit, xlabel="Normal score expected", ylabel="Normal score seen")


def rows_for_panels(panels: int) -> int:
    """The height of that figure, as a number of labelled rows."""
    return 6 if panels < 3 else 6 * math.ceil(panels / ACROSS) - 3


def _quantiles(ax: Axes, chances: np.ndarray) -> None:
    size, ranks = chances.size, np.arange(1, chances.size + 1)
    expected = special.ndtri((ranks - 0.5) / size)
    some = np.unique(
        np.searchsorted(expected, np.linspace(expected[0], expected[-1], 300)).clip(0, size - 1)
    )
    band = (
        special.ndtri(stats.beta.ppf(x, ranks[some], size + 1 - ranks[some])) for x in (0.05, 0.95)
    )
    ax.fill_between(expected[some], *band, color=style.BLUE, alpha=0.18, linewidth=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=style.BLUE, linewidth=0.8)
    ax.plot(
        expected[some], np.sort(-special.ndtri(chances))[some], ".", color="#222222", markersize=3
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=7.5)
