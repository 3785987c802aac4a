"""Experts, stress and allocation."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tailcycle.arguments import checked
from tailcycle.report.plot import style
from tailcycle.report.plot.sources import table_from
from tailcycle.wording import percent, short


@checked
def opinions(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Each opinion's return period, beside the ledger's and the fit's.

    Args:
        fit: A fit of `LossModel` with experts, or the table that its `opinions` gave.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        said = pd.DataFrame({"amount": [500], "every": [5], "experience": [20]})
        tc.plot.opinions(tc.LossModel(losses, experts=said, regimes=False).fit(approximate=True))
        ```
    """
    wanted = "a fit of LossModel with experts, or its opinions"
    table = table_from(fit, "opinions", ["row", "every", "data_every", "fitted_every"], wanted)
    ax, y = style.prepare(ax, len(table)), np.arange(len(table))
    for name, label, colour, gap in (
        ("data", "The ledger alone", style.GREY, -0.16),
        ("fitted", "With the opinions", style.BLUE, 0.16),
    ):
        ax.hlines(y + gap, table[f"{name}_lower"], table[f"{name}_upper"], colour, linewidth=1.8)
        ax.plot(table[f"{name}_every"], y + gap, "o", color=colour, markersize=4, label=label)
    for wrong, rows in table.assign(y=y).groupby("contradicted"):
        look: dict[str, Any] = (
            {"marker": "X", "color": style.RED} if wrong else {"marker": "D", "color": style.ORANGE}
        )
        ax.scatter(
            rows["every"],
            rows["y"],
            zorder=3,
            label="Contradicted" if wrong else "The expert",
            **look,
        )
    style.name_rows(ax, (f"Row {row}" for row in table["row"]))
    # A ledger may all but rule a loss out, which would leave the rest no room.
    least = table[["every", "data_lower", "fitted_lower"]].min(axis=None)
    most = min(
        table[["every", "data_upper", "fitted_upper"]].max(axis=None), 1e3 * table["every"].max()
    )
    ax.set_xlim(least / 1.5, most * 1.5)
    style.log_amounts(ax, "x")
    return style.finish(ax, fit, xlabel="Years between such losses, with 90% intervals")


@checked
def stress(table: pd.DataFrame, *, units: str = style.LEDGER_UNITS, ax: Axes | None = None) -> Axes:
    """The expected loss of each quarter along a path, beside the baseline.

    Args:
        table: The result of a fit's `stress`. Its first segment is drawn.
        units: The name of the amounts' units.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        cycle = pd.DataFrame({"year": range(2016, 2020), "jobless": [5, 7, 6, 4]})
        fit = tc.LossModel(losses, macro=cycle, regimes=False).fit(approximate=True)
        tc.plot.stress(fit.stress({"jobless": 7}, 6, level=0.95, draws=10))
        ```
    """
    whole = table_from(
        table, "", ["period", "baseline_expected_loss"], "the table of a stress test"
    )
    rows = whole[(whole["segment"] == whole["segment"].iloc[0]) & (whole["period"] != "total")]
    rows, ax = rows.drop_duplicates("period"), style.prepare(ax)
    x, ends = np.arange(len(rows)), {"median": "loss", "lower": "lower", "upper": "upper"}
    values = {k: rows[f"expected_{v}"].replace(np.inf, np.nan) for k, v in ends.items()}
    style.band(ax, x, values, 3, "Along the path")
    ax.plot(x, rows["baseline_expected_loss"], ".-", color=style.BLUE, label="Baseline")
    some = style.ticks_that_fit(ax, len(x), 10)
    ax.set_xticks(x[some], (str(p).replace(" to ", "\nto ") for p in rows["period"][some]))
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(lambda value, _: short(value))
    return style.finish(ax, whole, ylabel=f"Expected loss ({units})")


@checked
def allocation(fit: Any, *, units: str = style.LEDGER_UNITS, ax: Axes | None = None) -> Axes:
    """Each segment's part of the capital, beside what it would need alone.

    Args:
        fit: A fit of `LossModel`, or the table that its `allocation` gave.
        units: The name of the amounts' units.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.allocation(capital.allocation(0.99, draws=10))
        ```
    """
    wanted = "a fit of LossModel, or its allocation"
    table = table_from(fit, "allocation", ["segment", "allocated", "stand_alone"], wanted)
    table = table.sort_values("allocated", ascending=False)
    ax, y = style.prepare(ax, len(table)), np.arange(len(table))
    ax.barh(y, table["stand_alone"], 0.72, color="#cfdfea", label="Standing alone")
    ax.barh(y, table["allocated"], 0.42, color=style.BLUE, label="Allocated")
    style.name_rows(ax, table["segment"])
    ax.xaxis.set_major_formatter(lambda value, _: short(value))
    return style.finish(
        ax, fit, xlabel=f"Amount to hold at {percent(table['level'].iloc[0])} ({units})"
    )
