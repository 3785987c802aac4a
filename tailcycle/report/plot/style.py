"""What the figures share: colours, axes, time, bands and intervals."""

import math
import textwrap
from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from tailcycle.data.simulate import is_simulated
from tailcycle.inference.fit import Fit
from tailcycle.wording import short

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
BLUE, ORANGE, GREEN, RED = COLOURS[:4]
GREY = "#555555"
LINES = "-", "--", "-.", ":"
SIZE = 7.5, 3.4
_NARROW = 4.5  # inches
LEDGER_UNITS = "units of the ledger"
_ALARM = {"color": RED, "weight": "bold", "ha": "right", "backgroundcolor": "#ffffffb0"}
_OUTSIDE = {"y": 1, "fontsize": 8.5, "rotation": -90}  # the axes, where a mark hides nothing
_MARKS: dict[str, dict[str, Any]] = {
    "Not converged": {"x": 0.99, "y": 0.97, **_ALARM},
    "Approximate": {"x": 1.04, "color": RED, "weight": "bold", **_OUTSIDE},
    "Simulated data": {"x": 1.005, "color": GREY, **_OUTSIDE},
}


def prepare(ax: Axes | None, rows: int = 0) -> Axes:
    """The user's axes or new ones, tall enough for `rows` labelled rows, in the common style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(SIZE[0], height(rows)), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="x" if rows else "y", color="#e4e4e4", linewidth=0.8)
    ax.set_axisbelow(True)
    return ax


def height(rows: int) -> float:
    return 1.3 + 0.3 * rows if rows else SIZE[1]


def is_narrow(ax: Axes) -> bool:
    """Whether the axes' part of their figure is only about a journal's column wide."""
    place = ax.get_subplotspec()
    share = len(place.colspan) / place.get_gridspec().ncols if place else ax.get_position().width
    return bool(share * ax.figure.bbox.width / ax.figure.dpi < _NARROW)


def ticks_that_fit(ax: Axes, ticks: int, most: int) -> slice:
    """Every so many ticks: at most `most` of them, and two fifths of that in a narrow figure."""
    return slice(None, None, math.ceil(ticks / (0.4 * most if is_narrow(ax) else most)))


def plain(text: object) -> str:
    """A user's label, with nothing that Matplotlib would read as a formula."""
    return str(text).replace("$", r"\$")


def name_rows(ax: Axes, names: Iterable[object]) -> None:
    """From the top down."""
    letters, lines = (18, 2) if is_narrow(ax) else (52, 1)
    labels = [textwrap.fill(plain(x), letters, max_lines=lines, placeholder="...") for x in names]
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def log_amounts(ax: Axes, which: str, prefix: str = "") -> None:
    """A log scale on the axis `x` or `y`, with round numbers written out."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = (1,) if decades > 3 else (1, 3) if decades > 1.8 else (1, 2, 5)
    ticks = 6
    if which == "x" and is_narrow(ax):
        steps, ticks = (1,) if decades > 2 else (1, 3), 2
    axis.set_major_locator(
        LogLocator(subs=steps, numticks=9) if decades > 0.9 else MaxNLocator(ticks)
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: prefix + short(value)))
    ax.minorticks_off()


def finish(ax: Axes, source: Any = None, **labels: str) -> Axes:
    """Label the axes, put a legend above them, and mark what is simulated or unreliable."""
    narrow = is_narrow(ax)
    letters = 26 if narrow else 200
    ax.set(**{name: textwrap.fill(plain(text), letters) for name, text in labels.items()})
    if narrow:
        ax.tick_params(labelsize=7.5)
        ax.xaxis.label.set_size(8.5)  # type: ignore[attr-defined]
        ax.yaxis.label.set_size(8.5)  # type: ignore[attr-defined]
    if isinstance(locator := ax.xaxis.get_major_locator(), AutoDateLocator):
        if narrow:
            ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=6))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    names = ax.get_legend_handles_labels()[1]
    if len(names) > 1:
        across = 3 if len(names) > 4 else 4
        if narrow:
            across = 1 if max(map(len, names)) > 22 else 2
        ax.legend(
            loc="lower right" if narrow else "lower left",
            bbox_to_anchor=(int(narrow), 1),
            ncols=across,
            frameon=False,
            fontsize=7 if narrow else 8.5,
            borderaxespad=0.2,
            columnspacing=1.2,
        )
    for mark in _marks(source):
        if mark not in [text.get_text() for text in ax.texts]:
            size: dict[str, Any] = {"fontsize": 7} if narrow else {}
            ax.text(s=mark, transform=ax.transAxes, va="top", **_MARKS[mark] | size)
    return ax


def _marks(source: Any) -> list[str]:
    """What a reader must know of a fit, or of a table that one gave."""
    table = source.marked(pd.DataFrame(index=[0])) if isinstance(source, Fit) else source
    if not isinstance(table, pd.DataFrame):
        return []
    approximate = table.get("approximate", pd.Series(False, table.index)).eq(True)
    failed = table.filter(["converged", "run_converged"]).eq(False).any(axis=1) & ~approximate
    simulated = is_simulated(table) or table.filter(["simulated"]).eq(True).any(axis=None)
    return list(compress(_MARKS, (failed.any(), approximate.any(), simulated)))


def times(periods: Any) -> Any:
    """Period labels as dates, or as positions if they are not dates."""
    labels = pd.Index(periods).astype(str)
    if labels.str.fullmatch(r"\d{4}(-\d\d){1,2}").all():
        return pd.to_datetime(labels, format="ISO8601").to_numpy()
    if labels.str.fullmatch(r"\d{4}Q\d").all():
        return pd.PeriodIndex(labels, freq="Q").to_timestamp().to_numpy()
    return labels.astype(int).to_numpy() if labels.str.isdigit().all() else np.arange(len(labels))


def band(
    ax: Axes, x: Any, table: Any, index: int = 0, label: str | None = None, *, named: bool = True
) -> None:
    """A median and its interval, in the `index`th colour and line."""
    colour = COLOURS[index % len(COLOURS)]
    if len(x) == 1:
        ax.vlines(x, table["lower"], table["upper"], color=colour, alpha=0.4, linewidth=8)
    ax.fill_between(
        x,
        table["lower"],
        table["upper"],
        color=colour,
        alpha=0.22,
        linewidth=0,
        label="90% interval" if named else None,
    )
    marker = "o" if len(x) == 1 else None
    ax.plot(
        x,
        table["median"],
        LINES[index % len(LINES)],
        color=colour,
        linewidth=1.1,
        marker=marker,
        label=plain(label or "Posterior median"),
    )


def shade(ax: Axes, recessions: pd.Series | None) -> None:
    """Shade the periods in which a series of 0 and 1 is 1."""
    if recessions is None or not ax.xaxis.have_units():
        return
    limits = ax.get_xlim()
    x = recessions.index.to_timestamp()
    on = recessions.fillna(0).to_numpy() > 0.5
    at = ax.xaxis.convert_units(x.to_numpy())
    if (on & (at >= limits[0]) & (at <= limits[1])).any():
        ax.fill_between(
            x,
            0,
            on * 1.0,
            step="post",
            transform=ax.get_xaxis_transform(),
            color="#000000",
            alpha=0.1,
            linewidth=0,
            label="Recession",
            zorder=0,
        )
    ax.set_xlim(limits)


def in_percent(axis: Any) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.4g}"))
