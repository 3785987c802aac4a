"""A ledger as it is, and what a model finds to move it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tailcycle.arguments import checked
from tailcycle.data.readers import read_losses
from tailcycle.errors import InputError, check_choice
from tailcycle.report.plot import style
from tailcycle.report.plot.sources import recession_series, table_from
from tailcycle.studies.ledger import describe_losses
from tailcycle.wording import number

_BY_PERIOD = {
    "count": ("losses", "Number of losses"),
    "total": ("total", "Total loss"),
    "mean": ("mean", "Mean loss"),
    "sd": ("sd", "Standard deviation of a loss"),
}
_PARTS = {
    "severity": ("Size", style.BLUE),
    "count": ("Number", style.GREEN),
    "zero": ("Odds of no loss", style.ORANGE),
    "switch": ("Switch odds", style.RED),
}
_NAMES = {
    "high regime": "The high regime",
    "trend, a year": "Each year that passes",
    "log_assets": "Twice the assets",
}
_MOST_LABELS = 10  # of one kind: the largest effects


@checked
def ledger(
    losses: Any,
    kind: str = "losses",
    *,
    recessions: Any = None,
    units: str = style.LEDGER_UNITS,
    ax: Axes | None = None,
) -> Axes:
    """A ledger through time, or the spread of its sizes.

    Args:
        losses: A ledger, as `read_losses` takes it.
        kind: `losses` draws each one, and `histogram` their sizes. `count`, `total`, `mean` and
            `sd` are by month, or by year if the ledger has only years.
        recessions: A dated series of 0 and 1, to shade.
        units: The name of the amounts' units.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.ledger(losses, "mean", recessions=macro["recession"])
        ```
    """
    check_choice("kind", kind, ["losses", "histogram", *_BY_PERIOD])
    table, ax = read_losses(losses), style.prepare(ax)
    amounts, dates = table["amount"], pd.PeriodIndex(table["date"])
    if kind == "histogram":
        edges = np.geomspace(amounts.min() * 0.999, amounts.max() * 1.001, 31)
        ax.hist(amounts, list(edges), color=style.BLUE, rwidth=0.92)
        style.log_amounts(ax, "x")
        return style.finish(ax, table, xlabel=f"Loss ({units})", ylabel="Number of losses")
    if kind == "losses":
        marks: dict[str, Any] = {
            "s": 10,
            "alpha": 0.55,
            "linewidths": 0,
            "rasterized": len(table) > 2000,
        }
        ax.scatter(dates.to_timestamp(), amounts, color=style.BLUE, **marks)
        style.log_amounts(ax, "y")
        label = f"Loss ({units})"
    else:
        by, (column, label) = "year" if dates.freqstr[0] == "Y" else "month", _BY_PERIOD[kind]
        rows = describe_losses(table, by).iloc[:-1]
        x = pd.PeriodIndex(rows[by], freq=by[0].upper()).to_timestamp()
        ax.bar(
            x,
            rows[column],
            np.timedelta64(300 if by == "year" else 26, "D"),
            align="edge",
            color=style.BLUE,
        )
        label += "" if kind == "count" else f" ({units})"
    style.shade(ax, recession_series(recessions))
    return style.finish(ax, table, ylabel=label)


@checked
def effects(fit: Any, *, ax: Axes | None = None) -> Axes:
    """What multiplies the size and the number of losses, with 90% intervals.

    Of many business lines or event types, it shows the ten with the largest effects.

    Args:
        fit: A fit of a loss model, or its table of coefficients.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.effects(capital)
        ```
    """
    wanted = "a fit of a loss model, or its coefficients"
    table = plain_effects(table_from(fit, "coefficients", ["part", "term", "median"], wanted))
    if table.empty:
        raise InputError("this model has no covariates, cells, regimes or trends to show")
    ax, table = style.prepare(ax, len(table)), table.reset_index(drop=True)
    for part, rows in table.groupby("part", sort=False):
        colour = _PARTS[str(part)][1]
        ax.hlines(rows.index, rows["lower"], rows["upper"], color=colour, linewidth=1.8)
        ax.axhline(rows.index[-1] + 0.5, color="#cccccc", linewidth=0.6)
        ax.plot(rows["median"], rows.index, "o", color=colour, markersize=4.5)
    ax.axvline(1, color=style.GREY, linewidth=0.8)
    style.name_rows(ax, (f"{_PARTS[row.part][0]}: {row.name}" for row in table.itertuples()))
    style.log_amounts(ax, "x", prefix="\N{MULTIPLICATION SIGN}")
    return style.finish(ax, fit, xlabel="Multiplier, with 90% interval")


def plain_effects(coefficients: pd.DataFrame) -> pd.DataFrame:
    """Those that are multipliers, as such, each with a plain `name`. The rest describe a law."""
    table, terms = coefficients.copy(), coefficients["term"]
    kind = terms.str.extract(r"^(business_line|event_type|new_cell): ")[0]
    spread = table.reindex(columns=["covariate_sd"])["covariate_sd"]
    step = spread.map(lambda sd: float(f"{sd:.1g}"))  # a usual change, in round figures
    table["name"] = list(map(_plain_name, terms, kind.notna(), step))
    doubled, ends = terms == "log_assets", ["median", "lower", "upper"]
    step = step.mask(doubled, np.log(2)).fillna(1)
    table[ends] = np.exp(table[ends].mul(step, axis=0).clip(-30, 30))
    rank = np.log(table["median"]).abs().groupby(kind).rank(ascending=False)
    return table[table["name"].ne("") & ~(rank > _MOST_LABELS)]


def _plain_name(term: str, of_a_cell: bool, step: float) -> str:
    if of_a_cell:
        return term.partition(": ")[2]
    usual = (
        f"{term[:1].upper()}{term[1:].replace('_', ' ')} up by {number(step)}" if step > 0 else ""
    )
    return _NAMES.get(term, usual)
