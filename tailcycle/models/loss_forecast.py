"""Predictive quantiles for a ledger's held-out periods, by simulation from a fit to earlier
ones."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.exposure import CATEGORIES
from tailcycle.models.loss_simulation import arrays, draw_amounts, draw_spread
from tailcycle.models.loss_structure import frame, loss_frame
from tailcycle.risk import markov
from tailcycle.risk.measures import sample_tail

if TYPE_CHECKING:
    from tailcycle.models.loss_base import LossBase
    from tailcycle.models.loss_fit import LossFit

SIMULATIONS = 10_000
_DRAWS = 500
_COLUMNS = ["period", "level", "loss", "value_at_risk", "shortfall"]


def held_out(
    fit: "LossFit", full: "LossBase", stop: int, levels: Sequence[float]
) -> dict[str, pd.DataFrame]:
    """Forecasts made at the end of the fit's data, with macro series held at their last values.

    A firm whose VaR is 0 is left out at that level: its chance of any loss is below `1 - level`, so
    its breaches would be rarer than the level says even under a perfect model.
    """
    model, data, structure = fit.model, full._data, fit.model._structure
    rng, draws = np.random.default_rng(fit.seed), fit._draws(_DRAWS)
    which = np.arange(SIMULATIONS) % draws.sizes["draw"]
    p = arrays(draws)
    known = len(model._data.periods)
    first, transition = fit._outlook(draws, stop - known)
    macro = model._macro.iloc[[-1] * len(data.periods)]
    labels = model._data.losses.filter(CATEGORIES)
    each = {
        name: p[name][which]
        for name in ("sigma", "tail_scale", "tail_shape", "dispersion")
        if name in p
    }
    singles: list[Any] = []
    totals: list[Any] = []

    def effect(name: str) -> Floats:
        return (
            p[f"{name}_sd"][which] * rng.standard_normal(SIMULATIONS)
            if name in p
            else np.zeros(SIMULATIONS)
        )

    state = markov.choose(first[which], rng)
    for t in range(known, stop):
        period, losses = str(data.periods[t]), data.losses[data.losses["time"] == t]
        size_effect, count_effect = effect("severity_period_effect"), effect("count_period_effect")
        if structure.severity and len(losses):
            mu = structure.log_means(p, loss_frame(data, macro, losses))[which, :, state]
            sizes = draw_amounts(
                structure, mu + size_effect[:, None], {k: v[:, None] for k, v in each.items()}, rng
            )
            singles += _rows(period, losses["amount"].to_numpy(), sizes, levels)
        if structure.counts:
            exposed = np.arange(data.first[t], data.last[t])
            rows = frame(data, macro, np.full(exposed.size, t), exposed)
            mean, zero = structure.count_laws(p, rows)
            likely = np.flatnonzero(mean.mean(axis=(0, 2)) > (1 - max(levels)) / 2)
            if structure.severity:
                seen = np.bincount(losses["row"] - data.first[t], losses["amount"], exposed.size)
                kinds = labels.value_counts(normalize=True) if labels.shape[1] else pd.Series([1.0])
                cells = (
                    kinds.index.to_frame(index=False)
                    if labels.shape[1]
                    else pd.DataFrame(index=[0])
                )
                by_cell = structure.log_means(p, cells)
                by_firm = np.broadcast_to(
                    structure.predictor("severity", rows).of(p), mean.shape[:2]
                )
            else:
                seen = data.counts[data.cell_time == t]
            # Each firm is forecast on its own, so they can share these random numbers.
            spread = np.exp(count_effect) * draw_spread(each.get("dispersion"), SIMULATIONS, rng)
            chance, law = rng.random(SIMULATIONS), which * structure.states + state
            for i in likely:
                present = chance >= zero[:, i].ravel()[law]
                counts = rng.poisson(np.minimum(mean[:, i].ravel()[law] * spread, 1e9) * present)
                total: Any = counts
                if structure.severity:
                    at = np.repeat(np.arange(SIMULATIONS), counts)
                    cell = rng.choice(len(kinds), at.size, p=kinds.to_numpy())
                    mu = (
                        by_cell[which[at], cell, state[at]]
                        + by_firm[which[at], i]
                        + size_effect[at]
                    )
                    sizes = draw_amounts(structure, mu, {k: v[at] for k, v in each.items()}, rng)
                    total = np.bincount(at, sizes, SIMULATIONS)
                totals += _rows(period, seen[i : i + 1], total[:, None], levels)
        state = markov.choose(transition[which, t - known, state], rng)

    tables = {"single loss": singles} if structure.severity else {}
    if structure.counts:
        tables["firm total" if structure.severity else "firm count"] = totals
    return {name: pd.DataFrame(rows, columns=_COLUMNS) for name, rows in tables.items()}


def _rows(
    period: str, seen: Floats, simulated: Floats, levels: Sequence[float]
) -> Iterator[tuple[Any, ...]]:
    testable = np.count_nonzero(simulated, axis=0).max() / len(simulated)
    simulated = np.sort(simulated, axis=0)
    for level in levels:
        if testable > 1 - level:
            for row in zip(seen, *sample_tail(simulated, level, ascending=True), strict=True):
                yield (period, level, *row)
