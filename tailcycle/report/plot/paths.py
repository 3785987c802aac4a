"""Quantities through time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tailcycle.errors import InputError, check_choice
from tailcycle.inference.fit import summarise
from tailcycle.report.plot import style
from tailcycle.studies.study import percent


def value_at_risk(
    fit: Any, level: float = 0.99, *, recessions: pd.Series | None = None, ax: Axes | None = None
) -> Axes:
    """VaR with its interval and the classical points, with a line for each group.

    `fit` is a fit of returns, or a table with its `period`, `median`, `lower` and `upper`, such as
    a summary, a forecast or CATFIN. `recessions` is a series of 0 and 1 to shade.
    """
    table = fit if isinstance(fit, pd.DataFrame) else fit.summary(level)
    if "level" in table:
        level = level if (table["level"] == level).any() else table["level"].iloc[0]
        table = table[table["level"] == level]
    ax = bands(style.prepare(ax), table)
    style.shade(ax, recessions)
    amounts = not isinstance(fit, pd.DataFrame) and "amount" in getattr(fit.model, "_table", ())
    own_units = amounts or "loss" in table or "horizon" in table or "market_cap" in table
    if not own_units:
        style.in_percent(ax.yaxis)
    return style.finish(
        ax,
        fit,
        ylabel=f"{percent(level)} VaR ({'units of the data' if own_units else '% of value'})",
    )


def parameter_path(
    fit: Any, name: str = "scale", *, recessions: pd.Series | None = None, ax: Axes | None = None
) -> Axes:
    """One monthly parameter of a cross-sectional model, with its interval."""
    if not hasattr(fit.model, "_pooling"):
        raise InputError("only a model of the cross-section has monthly parameters")
    draws = fit.model._monthly_draws(fit._draws())
    values = draws[check_choice("name", name, draws)]
    ax = bands(
        style.prepare(ax),
        fit.model._cell_table().assign(**summarise(values.reshape(len(values), -1))),
    )
    style.shade(ax, recessions)
    unit = "units of the data" if name in ("scale", "mean", "threshold") else "no unit"
    return style.finish(ax, fit, ylabel=f"{name.capitalize()} ({unit})")


def bands(ax: Axes, table: pd.DataFrame) -> Axes:
    """A band for each group of a table. One group alone also gets its classical points."""
    groups = list(table.groupby("group")) if "group" in table else [("all", table)]
    for index, (group, rows) in enumerate(groups):
        alone = len(groups) == 1
        style.band(
            ax, style.times(rows["period"]), rows, index, None if alone else str(group), named=alone
        )
    if len(groups) == 1 and "classical" in table and table["classical"].notna().any():
        # A thin month's estimate can be wild, and would flatten all else.
        top = 1.25 * table["upper"].max()
        x, points = style.times(table["period"]), table["classical"].to_numpy()
        size = 5 if len(table) < 1000 else 0.6
        ax.scatter(
            x,
            np.where(points <= top, points, np.nan),
            s=size,
            color=style.ORANGE,
            linewidths=0,
            label="Classical estimate",
            zorder=1.5,
        )
        if (points > top).any():
            ax.scatter(
                x[points > top],
                np.full((points > top).sum(), top),
                s=14,
                marker="^",
                color=style.ORANGE,
                label="Off the scale",
            )
    return ax
