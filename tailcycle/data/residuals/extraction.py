"""Common factors of an unbalanced panel. A panel is (month, firm), NaN where a firm is absent."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from tailcycle.arrays import Floats

type Mask = NDArray[np.bool_]

# Residuals beyond this many standard deviations lose weight, so that no outlier becomes a factor.
OUTLIER = 3.0
# No firm or month is taken to have less noise than this share of its variance, lest a factor
# become a copy of it.
NOISE_FLOOR = 0.01
REFINING_STEPS = 6


def jones(panel: Floats, count: int, steps: int = 50) -> Floats:
    """Return up to `count` factors (month, factor), by Jones's heteroscedastic factor analysis.

    C[s, t] is the mean product of returns over the firms present in both months. From
    D = diag(C) / 2, it repeats F = D^(1/2) V (L - 1)^(1/2), for the largest eigenvalues L and their
    vectors V of D^(-1/2) C D^(-1/2), and D = diag(C - F F'). Months that share no firm take F F'.
    """
    filled = np.nan_to_num(panel)
    active = filled.any(axis=1)
    filled, present = filled[active], ~np.isnan(panel[active]) * 1.0
    months = len(filled)
    count = min(count, months - 1)
    if count < 1:
        return np.zeros((len(panel), 0))
    shared = present @ present.T
    cross = filled @ filled.T / np.maximum(shared, 1)
    total = cross.diagonal().copy()
    noise = total / 2
    for _ in range(steps):
        sd = np.sqrt(noise)
        largest = (months - count, months - 1)
        values, vectors = linalg.eigh(cross / np.outer(sd, sd), subset_by_index=largest)
        found = (sd[:, None] * vectors * np.sqrt(np.maximum(values - 1, 0)))[:, values > 1]
        fitted = found @ found.T
        cross = np.where(shared > 0, cross, fitted)
        before, noise = noise, np.maximum(total - fitted.diagonal(), NOISE_FLOOR * total)
        if np.mean(np.abs(noise / before - 1)) < 1e-3:
            break
    factors = np.zeros((len(panel), found.shape[1]))
    factors[active] = found[:, ::-1]
    return factors


def count_factors(residuals: Floats, used: float, rng: np.random.Generator) -> int:
    """Count the eigenvalues above the largest that remains when signs are drawn at random.

    Factors already taken out have `used` up a share of the dimensions, which crowds the noise
    into the rest; the bar is raised to match.
    """
    filled = np.nan_to_num(residuals)
    flipped = (filled * rng.choice([-1, 1], filled.shape) for _ in range(3))
    bar = max(_eigenvalues(noise)[-1] for noise in flipped) / (1 - used)
    return int(np.sum(_eigenvalues(filled) > bar))


def _eigenvalues(panel: Floats) -> Floats:
    return np.linalg.eigvalsh(panel @ panel.T if len(panel) < panel.shape[1] else panel.T @ panel)


@dataclass(frozen=True)
class FactorFit:
    """Factors, and by month and firm: the studentised residual in standard deviations, capped for
    outliers, and the share of its own return that a firm puts into its fitted value through them.
    """

    factors: Floats
    scores: Floats
    leverage: Floats


def refine(panel: Floats, factors: Floats, exposed: Mask) -> FactorFit:
    """Improve `factors` of standardised returns by alternating weighted least squares.

    Averaging over pairs of months treats the loadings of the firms present as always alike. Here
    each month's factors are fitted to the firms that are in it, weighted by firm and by month.
    `exposed` (firm, factor) says which loadings may differ from 0.
    """
    present, returns = ~np.isnan(panel), np.nan_to_num(panel)
    weights, by_month = present * 1.0, np.ones((len(panel), 1))
    members = present @ (exposed * 1.0)
    free = np.column_stack([np.ones(len(exposed)), exposed])
    for _ in range(REFINING_STEPS):
        size = np.sqrt((members * factors**2).sum(axis=0) / members.sum(axis=0))
        design = np.column_stack([np.ones(len(panel)), factors / np.maximum(size, 1e-12)])
        loadings, over_time = _ridge(returns.T, weights.T, design, free)
        centred = returns - loadings[:, 0]
        factors, across_firms = _ridge(centred, weights, loadings[:, 1:], np.ones((1, 1)))
        errors = present * (centred - factors @ loadings[:, 1:].T)
        errors /= np.sqrt((1 - over_time.T) * (1 - across_firms))

        squares = errors**2 * np.minimum(1, OUTLIER**2 / np.maximum(errors**2 * weights, 1e-12))
        by_firm = np.maximum((squares / by_month).sum(axis=0) / present.sum(axis=0), NOISE_FLOOR)
        # Ten made-up firms of average noise steady the variance of a thin month.
        by_month = ((squares / by_firm).sum(axis=1) + 10) / (present.sum(axis=1) + 10)
        by_month = by_month[:, None] / by_month.mean()
        scores = errors / np.sqrt(by_month * by_firm)
        weights = present / (by_month * by_firm) * OUTLIER / np.maximum(np.abs(scores), OUTLIER)
    scores = np.where(present, np.clip(scores, -OUTLIER, OUTLIER), np.nan)
    return FactorFit(factors, scores, across_firms)


def _ridge(targets: Floats, weights: Floats, design: Floats, free: Floats) -> tuple[Floats, Floats]:
    """Regress each row of `targets` on `design`, with a N(0, 1) prior on its `free` coefficients.

    Return the coefficients, and the leverage of each element of `targets`.
    """
    size = design.shape[1]
    i, j = np.triu_indices(size)
    products = design[:, i] * design[:, j]
    pairs = free[:, :, None] * free[:, None, :]
    gram = np.empty((len(targets), size, size))
    gram[:, i, j] = gram[:, j, i] = weights @ products
    covariance = np.linalg.inv(gram * pairs + np.eye(size)) * pairs
    leverage = weights * ((covariance[:, i, j] * (2 - (i == j))) @ products.T)
    return np.matvec(covariance, (weights * targets) @ design), leverage
