"""The regimes of the coming periods, when the counts to come drive their transitions."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.models.losses.simulation import arrays
from tailcycle.models.losses.structure import frame

if TYPE_CHECKING:
    from tailcycle.models.losses.base import LossBase


def coming_transitions(model: "LossBase", draws: xr.Dataset, today: Floats, steps: int) -> Floats:
    """Matrices (draw, step, from, to) for the steps after the last period, whose regime has the
    probabilities `today` (draw, regime).

    The driver is the count of the last few periods, so the chain has a memory of their regimes. It
    is followed with that memory, and each step is then averaged over it. That keeps every period's
    regime probabilities, and leaves out that a firm's own large count makes a switch likelier.
    """
    mean, variance = _total_count(model, draws)
    known = model._data.totals[-model._memory :]
    nodes, weights = special.roots_hermitenorm(5)
    count, result = len(today), []
    # Each history is the regimes of the periods to come that the driver now counts, and its chance
    # is by the latest regime.
    chances: dict[tuple[int, ...], Floats] = {(): today}
    matrices: dict[tuple[int, ...], Floats] = {}
    for _ in range(steps):
        flows = np.full((count, 2, 2), 1e-300)
        following: dict[tuple[int, ...], Floats] = {}
        for history, chance in chances.items():
            if history not in matrices:
                unseen = _gamma_nodes(mean[:, history].sum(1), variance[:, history].sum(1), nodes)
                seen = known[max(0, known.size - model._memory + len(history)) :].sum()
                each = model._chain.transitions(draws, np.log1p(seen + unseen)[..., None])
                matrices[history] = np.average(each, axis=1, weights=weights)
            flow = chance[..., None] * matrices[history]
            flows += flow
            for state, column in enumerate(np.eye(2)):
                later = (*history, state)[-model._memory :]
                following[later] = following.get(later, 0) + flow.sum(axis=1) * column
        result.append(flows / flows.sum(axis=-1, keepdims=True))
        chances = following
    return np.stack(result, axis=1)


def _total_count(model: "LossBase", draws: xr.Dataset) -> tuple[Floats, Floats]:
    """The mean and variance (draw, regime) of a period's count over the last period's firms."""
    data, p = model._data, arrays(draws)
    ones = np.ones((draws.sizes["draw"], 2))
    if not model._structure.counts:
        return data.totals.mean() * ones, data.totals.var() * ones
    rows = np.arange(data.first[-1], data.last[-1])
    firms = frame(data, model._macro, np.full(rows.size, -1), rows).drop(columns="period")
    mean, zero = model._structure.count_laws(p, firms)
    dispersion = np.reshape(p.get("dispersion", 0), (-1, 1, 1))
    spread = np.exp(np.reshape(p.get("count_period_effect_sd", 0), (-1, 1)) ** 2)
    total = (mean * (1 - zero)).sum(axis=1) * np.sqrt(spread)
    excess = (mean**2 * (1 - zero) * (dispersion + zero)).sum(axis=1) * spread**2
    return total, total + excess + total**2 * (spread - 1)


def _gamma_nodes(mean: Floats, variance: Floats, nodes: Floats) -> Floats:
    """Normal nodes carried to a gamma distribution, by Wilson and Hilferty's cube."""
    ninth = (variance / (9 * mean**2 + 1e-300))[:, None]
    return mean[:, None] * np.maximum(1 - ninth + np.sqrt(ninth) * nodes, 0) ** 3
