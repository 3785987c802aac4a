"""A firm's own scale of loss:

    loss[firm, t] = exp(effects . terms[firm, t]) * a loss from the law of month t

Once the effects are right, the scaled losses of a month are alike, whatever their law. So the
effects are those that leave being among the largest scaled losses unrelated to the terms, within
each month. That needs no law and no month's parameters, and it answers to the tail alone. Their
posterior is normal: the prior, times the large-sample law of those conditions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from tailcycle.arrays import Floats, Ints
from tailcycle.data.firm_history import RECENT, VOLATILITY
from tailcycle.inference.priors import Parameter, normal

EFFECTS, STEPS, DIM = "firm_effects", "firm_steps", "firm_term"
# A power of volatility lies between 0 and 1. The other terms are per standard deviation.
_PRIORS, _OTHER_PRIOR = {VOLATILITY: (0.5, 0.3), RECENT: (0.0, 0.3)}, (0.0, 0.15)
_LEVELS = 0.9, 0.95, 0.99  # beyond which a scaled loss counts as large
_ROUNDS = 60


@dataclass(frozen=True)
class FirmScale:
    """The effects are `mean + root @ steps`, for standard normal steps. The terms are measured from
    `centre`, their mean over the data."""

    names: list[str]
    centre: Floats
    mean: Floats
    root: Floats
    settled: bool

    @classmethod
    def of(cls, names: Sequence[str], terms: Floats, losses: Floats, cell: Ints) -> "FirmScale":
        """From `terms` (loss, term), and each loss's cell: its month, or its group's."""
        known = np.isfinite(terms)
        centre = np.nansum(terms, axis=0) / np.maximum(known.sum(axis=0), 1)
        terms = np.nan_to_num(terms - centre)
        counts = np.maximum(np.bincount(cell), 1)
        within = terms - (_by_cell(terms, cell) / counts[:, None])[cell]
        expected, sd = prior(names)
        effects, settled = expected, False
        for _ in range(_ROUNDS):
            gap, slope, noise = _conditions(losses * np.exp(-terms @ effects), within, cell)
            weighted = slope.T @ np.linalg.pinv(noise, hermitian=True)
            covariance = np.linalg.inv(weighted @ slope + np.diag(sd**-2))
            step = covariance @ (weighted @ gap + (expected - effects) / sd**2)
            if settled := bool((np.abs(step) < 0.02 * np.sqrt(np.diag(covariance))).all()):
                break
            # Short steps, since the conditions are far from linear in a small panel.
            effects = effects + np.clip(0.6 * step, -sd / 2, sd / 2)
        return cls(list(names), centre, effects, np.linalg.cholesky(covariance), settled)

    @property
    def parameter(self) -> Parameter:
        return replace(normal(STEPS, sigma=1, dims=(DIM,)), in_likelihood=False)

    def factors(self, terms: Floats, effects: Floats | None = None) -> Floats:
        """The scales (..., firm) for `terms` (firm, term), by default at the mean effects."""
        effects = self.mean if effects is None else effects
        return np.exp(effects @ np.nan_to_num(terms - self.centre).T)

    def prior_steps(self, steps: Floats) -> Floats:
        """From standard normal ones, the steps that make the effects a draw from their prior."""
        expected, sd = prior(self.names)
        return (expected + sd * steps - self.mean) @ np.linalg.inv(self.root).T


def prior(names: Sequence[str]) -> Floats:
    """Its means and standard deviations."""
    return np.array([_PRIORS.get(name, _OTHER_PRIOR) for name in names]).T


def _by_cell(values: Floats, cell: Ints) -> Floats:
    return np.column_stack([np.bincount(cell, column) for column in values.T])


def _conditions(scaled: Floats, terms: Floats, cell: Ints) -> tuple[Floats, Floats, Floats]:
    """How far being large goes with each term, how fast the effects undo that, and its variance."""
    middle, *edges = np.quantile(scaled, [0.5, *_LEVELS])
    large, steep = np.zeros((2, scaled.size))
    for edge in edges:
        width = 0.2 * (edge - middle) or scaled.std()
        beyond = special.expit((scaled - edge) / width)
        large, steep = large + beyond, steep + beyond * (1 - beyond) * scaled / width
    counts = np.bincount(cell)
    large -= (np.bincount(cell, large) / np.maximum(counts, 1))[cell]
    variance = (np.bincount(cell, large**2) / np.maximum(counts - 1, 1))[cell]
    alike, months = terms.T @ (variance[:, None] * terms), _by_cell(terms * large[:, None], cell)
    # Real effects differ from month to month. Where the months vary by more than chance, they are
    # the units, and not the firms.
    alike += 1e-9 * np.eye(len(alike))
    apart = months - months.mean(axis=0)
    excess, axes = linalg.eigh(apart.T @ apart, alike)
    noise = alike @ (axes * np.maximum(excess, 1)) @ axes.T @ alike
    return months.sum(axis=0), terms.T @ (steep[:, None] * terms), (noise + noise.T) / 2
