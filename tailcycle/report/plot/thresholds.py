"""Evidence for choosing a threshold."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.classical.gpd import maximum_likelihood
from tailcycle.data.observations import losses_table
from tailcycle.errors import InputError
from tailcycle.inference.fit import Fit
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.report.plot import style
from tailcycle.risk import thresholds

_Z = 1.645
_FEWEST = 15


@checked
def mean_excess(data: Any, *, ax: Axes | None = None) -> Axes:
    """The mean excess over each threshold. Choose the lowest beyond which it is a straight line.

    Args:
        data: Anything that `GPDTail` takes, or a model or fit of the cross-section, with at least
            60 observations. All periods are taken together.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.mean_excess(returns)
        ```
    """
    table, losses, grid = _candidates(data)
    mean, error = thresholds.mean_excess(losses, grid)
    return _curve(ax, table, grid, mean, error, "Mean excess (units of the data)")


@checked
def stability(data: Any, *, ax: Axes | None = None) -> Axes:
    """The maximum-likelihood GPD shape at each threshold. Choose the lowest where it turns flat.

    Fits that end on the bound of -1 are no estimates, and are marked apart from the line.

    Args:
        data: As in `mean_excess`.
        ax: The axes to draw on. By default, new ones.

    Example:
        ```python
        tc.plot.stability(losses["amount"])
        ```
    """
    table, losses, grid = _candidates(data)
    fits = [maximum_likelihood(losses[losses > u] - u) for u in grid]
    shape, error = np.array([(fit.shape, fit.shape_se) for fit in fits]).T
    bound, ax = np.array([fit.on_bound for fit in fits], dtype=bool), style.prepare(ax)
    if bound.any():
        label = "Fit stopped at the bound of -1"
        ax.plot(grid[bound], shape[bound], "x", color=style.RED, markersize=4, label=label)
    return _curve(ax, table, grid, np.where(bound, np.nan, shape), error, "GPD shape (no unit)")


def _candidates(data: Any) -> tuple[pd.DataFrame, Floats, Floats]:
    data = data.model if isinstance(data, Fit) else data
    if isinstance(data, CrossSection):
        table, losses = data.arguments["returns"], data.panel.losses
    else:
        table = losses_table(data)
        losses = (-table["return"] if "return" in table else table["amount"]).to_numpy(float)
    losses = np.sort(losses)
    if losses.size < 4 * _FEWEST:
        raise InputError(f"choosing a threshold needs at least {4 * _FEWEST} losses")
    above = np.geomspace(0.3 * losses.size, max(_FEWEST, losses.size / 2000), 40).astype(int)
    grid = np.unique(losses[-above - 1])
    return table, losses, grid[grid < losses[-1]]


def _curve(
    ax: Axes | None, data: pd.DataFrame, grid: Floats, value: Floats, error: Floats, label: str
) -> Axes:
    ax = style.prepare(ax)
    table = pd.DataFrame(
        {"median": value, "lower": value - _Z * error, "upper": value + _Z * error}
    )
    style.band(ax, grid, table, label="Estimate")
    # A line does not show an estimate that has no neighbour.
    shown = np.pad(np.isfinite(value), 1)
    if (alone := shown[1:-1] & ~shown[:-2] & ~shown[2:]).any():
        ax.plot(grid[alone], value[alone], ".", color=style.COLOURS[0], markersize=3)
    return style.finish(ax, data, xlabel="Threshold (loss, in the units of the data)", ylabel=label)
