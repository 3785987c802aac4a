"""Which regime is called high.

The model is the same with its regimes swapped, and sampling it so is what lets it pass smoothly
through having none. The draws are then lined up along the main axis of the shifts in sizes and in
counts, and the regime that needs more capital is called high.
"""

import numpy as np
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.models.losses.structure import Structure


def named_regimes(structure: Structure, draws: dict[str, Floats]) -> dict[str, Floats]:
    """The draws (chain, draw, ...), with their regimes swapped in place where that is needed."""
    if not structure.chain.learnt:
        return draws
    sizes, counts, centre = structure.sizes, structure.counts, structure.design.rows()
    terms = [term for term in (sizes and sizes.shift, counts and counts.rate_shift) if term]
    shifts = np.concatenate([term.of(draws, centre) for term in terms], axis=-1)
    scaled = shifts / (np.abs(shifts).std(axis=(0, 1)) + 1e-300)
    flat = scaled.reshape(-1, len(terms))
    side = np.sign(scaled @ np.linalg.eigh(flat.T @ flat)[1][:, -1])
    gain = shifts if len(terms) == 1 else np.diff(_log_capital(structure, draws))
    mirrored = side * np.mean(side * gain[..., 0]) < 0
    for name in structure.shifts:
        draws[name][mirrored] *= -1
    for move in structure.chain.parameters():
        draws[move.name][mirrored] = draws[move.name][mirrored][:, ::-1]
    return draws


def _log_capital(structure: Structure, draws: dict[str, Floats]) -> Floats:
    """Roughly, in each regime: the expected loss plus the largest loss of a thousand years."""
    sizes, counts, centre = structure.sizes, structure.counts, structure.design.rows()
    assert sizes and counts
    mean, zero = counts.law(draws, centre)
    count = (mean * (1 - zero))[..., 0, :] * structure.design.data.per_year
    mu, shapes = sizes.location(draws, centre)[..., 0, :], sizes.shapes(draws, (..., None))
    typical = [sizes.log_quantile(chance, mu, shapes) for chance in (np.arange(50) + 0.5) / 50]
    expected = np.log(count / len(typical)) + special.logsumexp(typical, axis=0)
    return np.logaddexp(expected, sizes.log_quantile(1 - 1 / (2 + 1000 * count), mu, shapes))
