"""Laws of a loss other than the model's, and the capital that they need. Nothing here uses the
package."""

from collections.abc import Callable

import numpy as np
from scipy import stats

type Law = Callable[[np.ndarray], np.ndarray]
"""The amount that a loss exceeds with each of these chances."""


def _g_and_h(g: float, h: float) -> Law:
    return lambda chance: np.expm1(g * (z := stats.norm.isf(chance))) / g * np.exp(h * z * z / 2)


def _splice(sigma: float, share: float, shape: float) -> Law:
    """A lognormal whose largest `share` is generalised Pareto, with no step in the density."""
    body = stats.lognorm(sigma)
    tail = stats.genpareto(shape, body.isf(share), share / body.pdf(body.isf(share)))
    return lambda c: np.where(c > share, body.isf(c), tail.isf(np.minimum(c / share, 1)))


def _mixture(share: float, body: tuple[float, float], rare: tuple[float, float]) -> Law:
    logs = np.linspace(-10, 30, 40_000)
    survival = (1 - share) * stats.norm(*body).sf(logs) + share * stats.norm(*rare).sf(logs)
    return lambda chance: np.exp(np.interp(-np.log(chance), -np.log(survival), logs))


def _above(law: Law, recorded: float) -> Law:
    """The largest share `recorded`, in units that put the threshold at 10,000."""
    return lambda chance: 1e4 * law(recorded * chance) / law(np.array(recorded))


LAWS = {
    "Lognormal": _above(stats.lognorm(1.8).isf, 0.8),
    "Pareto": _above(stats.pareto(1.5).isf, 1),
    "Burr": _above(stats.burr12(1.5, 1).isf, 0.8),
    "Weibull": _above(stats.weibull_min(0.5).isf, 0.8),
    "g-and-h": _above(_g_and_h(1.8, 0.15), 0.42),
    "Splice": _above(_splice(1.4, 0.1, 0.75), 0.8),
    "Mixture": _above(_mixture(0.05, (0, 1.3), (1.5, 2)), 0.8),
}


def fine_sample(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Amounts and their probabilities, which reach one in a billion."""
    edges = np.geomspace(1, 1e-9, 400_001)
    return law(np.sqrt(edges[1:] * edges[:-1])), -np.diff(edges)


def true_capital(amounts: np.ndarray, chances: np.ndarray, rate: float, level: float) -> float:
    """The quantile of a Poisson sum."""
    order = np.argsort(-amounts)
    one = amounts[order][np.searchsorted(chances[order].cumsum(), (1 - level) / rate)]
    span = 3 * (one + rate * np.minimum(amounts, one) @ chances)
    grid, cdf = _panjer(amounts, chances, rate, span)
    assert cdf[-1] > level
    return float(np.interp(level, cdf, grid))


def true_breach(amounts: np.ndarray, chances: np.ndarray, rate: float, capital: float) -> float:
    """The chance that a Poisson sum passes `capital`."""
    return float(1 - np.interp(capital, *_panjer(amounts, chances, rate, 1.5 * capital)))


def _panjer(
    amounts: np.ndarray, chances: np.ndarray, rate: float, span: float
) -> tuple[np.ndarray, np.ndarray]:
    """Totals up to `span` and their distribution function, on a grid that keeps the mean."""
    size = 8000
    step = span / size
    cell, part = np.divmod(np.minimum(amounts / step, size), 1)
    cell = cell.astype(int)
    mass = np.bincount(cell, chances * (1 - part), size + 2)
    mass += np.bincount(cell + 1, chances * part, size + 2)
    total, weighted = np.zeros(size), rate * np.arange(size) * mass[:size]
    total[0] = np.exp(rate * (mass[0] - 1))
    for n in range(1, size):
        total[n] = weighted[1 : n + 1] @ total[n - 1 :: -1] / n
    return step * (np.arange(size) + 0.5), total.cumsum()
