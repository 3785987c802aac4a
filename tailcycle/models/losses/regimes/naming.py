"""Which regime is called high.

The model is the same with its regimes swapped, and sampling it so is what lets it pass smoothly
through having none. The draws are then lined up along the main axis of the shifts in sizes and in
counts, and the regime that needs more capital is called high.
"""

from typing import Any

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.functions import NUMPY, symbolic
from tailcycle.models.losses.counts.laws import stock
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.terms.block import Values


def named_regimes(structure: Structure, draws: dict[str, Floats]) -> dict[str, Floats]:
    """The draws (chain, draw, ...), with their regimes swapped in place where that is needed."""
    if not structure.chain.learnt:
        return draws
    shifts = np.concatenate(_shifts(structure, draws), axis=-1)
    scaled = shifts / (np.abs(shifts).std(axis=(0, 1)) + 1e-300)
    flat = scaled.reshape(-1, shifts.shape[-1])
    side = np.sign(scaled @ np.linalg.eigh(flat.T @ flat)[1][:, -1])
    gain = shifts if shifts.shape[-1] == 1 else np.diff(_log_capital(structure, draws))
    mirrored = side * np.mean(side * gain[..., 0]) < 0
    for name in structure.shifts:
        draws[name][mirrored] *= -1
    for move in structure.chain.parameters():
        draws[move.name][mirrored] = draws[move.name][mirrored][:, ::-1]
    return draws


def order_of_regimes(structure: Structure, p: Values, used: set[str]) -> Any:
    """A user's term on one regime needs the names before sampling. This potential calls high the
    regime with the larger product of typical size and count. Its value for a point and for the
    mirror image add up to 1, so it chooses between them and changes nothing else."""
    moves = [move.name for move in structure.chain.parameters()]
    if not used & {*structure.shifts, *moves, "mu", "count_mean", "zero_probability"}:
        return None
    return symbolic().log_expit(sum(shift[0] for shift in _shifts(structure, p, symbolic())) / 0.1)


def _shifts(structure: Structure, p: Values, xp: Any = NUMPY) -> list[Any]:
    """Of the sizes and of the counts, at the covariates' centre, each as (..., 1)."""
    centre, counts = structure.design.rows(), structure.counts
    shifts = [part.shifts[0].of(p, centre) for part in structure.parts]
    if counts and not stock(counts.law):  # whose zero equation may move the mean too
        logs = xp.log(counts.expected(p, *counts.mean_and_zero(p, centre, xp), xp))
        shifts[-1] = logs[..., 1] - logs[..., 0]
    return shifts


def _log_capital(structure: Structure, draws: dict[str, Floats]) -> Floats:
    """Roughly, in each regime: the expected loss plus the largest loss of a thousand years."""
    sizes, counts, centre = structure.sizes, structure.counts, structure.design.rows()
    assert sizes and counts
    count = (
        counts.expected(draws, *counts.mean_and_zero(draws, centre))[..., 0, :]
        * structure.design.data.per_year
    )
    mu, shapes = sizes.location(draws, centre)[..., 0, :], sizes.shapes(draws, (..., None))
    typical = [sizes.log_quantile(chance, mu, shapes) for chance in (np.arange(50) + 0.5) / 50]
    expected = np.log(count / len(typical)) + special.logsumexp(typical, axis=0)
    return np.logaddexp(expected, sizes.log_quantile(1 - 1 / (2 + 1000 * count), mu, shapes))
