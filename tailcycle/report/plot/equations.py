"""The terms of a model's equations."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tailcycle.arguments import checked
from tailcycle.errors import check_choice
from tailcycle.report.plot import style
from tailcycle.report.plot.sources import table_from


@checked
def terms(
    fit: Any, term: str | None = None, equation: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """One term with its interval: a slope through time, a curve, or an effect for each label.

    Args:
        fit: A fit of the cross-section or of losses, or its table of `terms()`.
        term: As that table names it. By default the first that has several rows, or else all the
            plain slopes together.
        equation: By default the first that has the term.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.terms(capital, "Pooled(event_type)")
        ```
    """
    wanted = "a fit of the cross-section or of losses that has terms, or its terms()"
    table = table_from(fit, "terms", ["equation", "term", "at", "median"], wanted)
    for column, name in (("equation", equation), ("term", term)):
        if name is not None:
            table = table[table[column] == check_choice(column, name, table[column].unique())]
    several = table[table["at"].notna()]
    if several.empty:
        names = table["equation"] + ": " + table["term"]
        return style.finish(_by_row(ax, table, names), fit, xlabel=_label("Effect per unit"))
    equation, term = several[["equation", "term"]].iloc[0]
    rows = several[(several["equation"] == equation) & (several["term"] == term)]
    at, effect = rows["at"].astype(str), f"Effect of {term} on {equation}"
    numbers = pd.to_numeric(at, errors="coerce")
    dated = at.str.fullmatch(r"\d{4}(-\d\d|Q\d)?").all()
    if not dated and not (numbers.notna().all() and at.str.contains(".", regex=False).any()):
        return style.finish(_by_row(ax, rows, at), fit, xlabel=_label(effect))
    ax = style.prepare(ax)
    ax.margins(y=0.2)  # room for the marks of an approximate or unconverged fit
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    style.band(ax, style.times(at) if dated else numbers, rows)
    inputs = str(term).partition("(")[2].rstrip(")")
    inputs = "log assets" if inputs == "assets" else inputs
    ylabel = f"{term} on {equation}\n(link scale)"
    return style.finish(ax, fit, xlabel="Period" if dated else inputs, ylabel=ylabel)


def _by_row(ax: Axes | None, rows: pd.DataFrame, names: pd.Series) -> Axes:
    ax, y = style.prepare(ax, len(rows)), np.arange(len(rows))
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.hlines(y, rows["lower"], rows["upper"], color=style.BLUE, linewidth=1.6)
    ax.plot(rows["median"], y, "o", color=style.BLUE, markersize=4.5)
    style.name_rows(ax, names)
    return ax


def _label(effect: str) -> str:
    return f"{textwrap.fill(effect, 40)}\n(link scale, 90% interval)"
