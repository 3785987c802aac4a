"""The regimes of the coming periods, when the counts to come drive their transitions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.regimes.emissions import hidden_chain
from tailcycle.models.terms.block import Values


def outlook(
    structure: Structure, p: Values, periods: int, seed: int, macro: Floats | None = None
) -> tuple[Floats, Floats]:
    """Next period's regime probabilities (draw, regime), and the transitions (draw, period, from,
    to) out of it and of those that follow. Beyond any path of `macro` (period, series), the series
    stay at their last values."""
    count = len(next(iter(p.values())))
    if structure.chain.states == 1:
        return np.ones((count, 1)), np.ones((count, periods, 1, 1))
    today = hidden_chain(structure, p, integrate=False).forward().filtered[:, -1]
    if structure.chain.learnt:
        matrices = _coming_transitions(structure, p, today, _steps(structure, p, periods, macro))
    else:
        moves = structure.drivers[:-1].T @ structure.drivers[1:] + 0.5
        matrices = np.random.default_rng(seed).gamma(moves, size=(count, 1, 2, 2))
        matrices = (matrices / matrices.sum(axis=-1, keepdims=True)).repeat(periods + 1, axis=1)
    return (today[:, None] @ matrices[:, 0])[:, 0], matrices[:, 1:]


class _Step(NamedTuple):
    """A coming period's macro series, and the mean and variance (draw, regime) of its count."""

    series: Floats
    mean: Floats
    variance: Floats


def _steps(structure: Structure, p: Values, periods: int, macro: Floats | None) -> list[_Step]:
    """One more than the periods. Without a path they are all the middle of next year."""
    design, data = structure.design, structure.design.data
    firms = design.next_year(np.arange(data.first[-1], data.last[-1])) if structure.counts else None
    if macro is None:
        return [_Step(design.coming_macro, *_total_count(structure, p, firms))] * (periods + 1)
    steps = []
    for time, series in enumerate([*macro, macro[-1]], len(data.periods)):
        values = dict(zip(design.macro.add_prefix("x:"), series, strict=True))
        frame = None if firms is None else firms.assign(time=time, period="", **values)
        steps.append(_Step(series, *_total_count(structure, p, frame)))
    return steps


def _coming_transitions(
    structure: Structure, p: Values, today: Floats, steps: list[_Step]
) -> Floats:
    """Matrices (draw, step, from, to) for the steps after the last period, whose regime has the
    probabilities `today` (draw, regime).

    One driver is the count of the last few periods, so the chain has a memory of their regimes. It
    is followed with that memory, and each step is then averaged over it. That keeps every period's
    regime probabilities, and leaves out that a firm's own large count makes a switch likelier.
    """
    memory = structure.design.memory
    known = structure.design.data.completed(structure.design.data.totals)[-memory:]
    nodes, weights = special.roots_hermitenorm(5)
    count, result = len(today), []
    # Each history is the regimes of the periods to come that the driver now counts, and its chance
    # is by the latest regime.
    chances: dict[tuple[int, ...], Floats] = {(): today}
    matrices: dict[tuple[int, ...], Floats] = {}
    for at, step in enumerate(steps):
        if step is not steps[0] or structure.chain.terms:
            matrices = {}
        flows = np.full((count, 2, 2), 1e-300)
        following: dict[tuple[int, ...], Floats] = {}
        for history, chance in chances.items():
            if history not in matrices:
                mean, variance = np.zeros((2, count))
                for past, state in zip(steps[at - len(history) : at], history, strict=True):
                    mean, variance = mean + past.mean[:, state], variance + past.variance[:, state]
                unseen = _gamma_nodes(mean, variance, nodes)
                seen = known[max(0, known.size - memory + len(history)) :].sum()
                recent, time = np.log1p(seen + unseen), len(structure.drivers) + at
                drivers = structure.design.drivers_at(recent, step.series, time)
                each = structure.chain.transitions(p, drivers)
                matrices[history] = np.average(each, axis=1, weights=weights)
            flow = chance[..., None] * matrices[history]
            flows += flow
            for state, column in enumerate(np.eye(2)):
                later = (*history, state)[-memory:]
                following[later] = following.get(later, 0) + flow.sum(axis=1) * column
        result.append(flows / flows.sum(axis=-1, keepdims=True))
        chances = following
    return np.stack(result, axis=1)


def _total_count(
    structure: Structure, p: Values, firms: pd.DataFrame | None
) -> tuple[Floats, Floats]:
    """The mean and variance (draw, regime) of a period's count over a frame of firms."""
    design, data, counts = structure.design, structure.design.data, structure.counts
    draws = len(next(iter(p.values())))
    if not counts:
        return np.full((draws, 2), data.totals.mean()), np.full((draws, 2), data.totals.var())
    mean, zero = counts.mean_and_zero(p, design.rows(firms))
    spread = np.exp(counts.rate.period_sd(p, draws)[:, None] ** 2)
    total, excess = counts.summed(p, mean, zero)
    total, excess = total * np.sqrt(spread), excess * spread**2
    return total, total + excess + total**2 * (spread - 1)


def _gamma_nodes(mean: Floats, variance: Floats, nodes: Floats) -> Floats:
    """Normal nodes carried to a gamma distribution, by Wilson and Hilferty's cube."""
    ninth = (variance / (9 * mean**2 + 1e-300))[:, None]
    return mean[:, None] * np.maximum(1 - ninth + np.sqrt(ninth) * nodes, 0) ** 3
