"""A total's quantile, split among the segments that make it up."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from tailcycle.arrays import Flags, Floats, Ints
from tailcycle.risk.compound import Compound, Resolution

_NUDGE = 1e-3  # the step of a derivative, relative to the grid's span
_NEAR = 0.02  # totals this close to the quantile, as a share of it, count as at it
_SPANS, _APART = 4, 8  # the grids that together show a segment's whole distribution
_SIMULATIONS = 2**18


def euler_shares(
    year: Compound, segments: Sequence[Flags], quantile: float, resolution: Resolution
) -> Floats:
    """Each segment's mean share of a total that equals `quantile`, under the mixture of the
    draws. Segments are sets of cells, and `year` has one outlook.

    Discounting a segment's losses by exp(-t * loss) takes from each total's probability t times
    that segment's mean part of it.
    """
    size, span = resolution.grid, np.full(len(year), 1.6 * quantile)
    position = np.arange(size) / size
    near = np.maximum(1 - np.abs(1.6 * position - 1) / _NEAR, 0)

    def block(draws: Ints) -> Floats:
        part = year[draws]
        each = [part.of_cells(cells).masses(span[draws], resolution) for cells in segments]
        whole = np.sum(each, axis=0)
        whole[..., 0] -= len(each) - 1  # each has the others' losses as 0
        variants = [whole, *(whole + own * np.expm1(-_NUDGE * position) for own in each)]
        chances = np.column_stack([part.total(x, resolution)[:, 0] @ near for x in variants])
        return chances[:, :1] - chances[:, 1:]

    parts = np.maximum(year.mixed(year.in_blocks(block, size * resolution.severity_nodes)), 0)
    return parts / parts.sum()


def distribution(year: Compound, most: float, resolution: Resolution) -> tuple[Floats, Floats]:
    """Ascending totals up to `most`, and the chance of no more than each under the mixture."""
    totals, chances = distribution_by_draw(year, most, resolution)
    return totals, np.maximum.accumulate(year.mixed(chances)).clip(0, 1)


def distribution_by_draw(
    year: Compound, most: float, resolution: Resolution
) -> tuple[Floats, Floats]:
    """The same totals, with their chances as (draw, total)."""
    middles = (np.arange(resolution.grid) + 0.5) / resolution.grid
    totals, chances = [], []
    for k in reversed(range(_SPANS)):
        span, lowest = most / 0.75 / _APART**k, 0 if k == _SPANS - 1 else 0.75 / _APART
        used = (middles > lowest) & (middles <= 0.75)
        totals.append(span * middles[used])
        chances.append(year.cdf(np.full(len(year), span), resolution)[:, 0, used])
    return np.concatenate(totals), np.hstack(chances)


def under_t_copula(
    margins: Sequence[tuple[Floats, Floats]],
    level: float,
    correlation: float,
    freedom: float,
    seed: int,
) -> Floats:
    """Each margin's part of their sum's quantile, if a t copula with one correlation joins them."""
    points = stats.qmc.Sobol(len(margins) + 2, rng=seed).random(_SIMULATIONS).clip(1e-12, 1 - 1e-12)
    # Extreme years come with a small common divisor, so those are drawn more often.
    weights = 3 * points[:, 0] ** 2 / _SIMULATIONS
    divisor = np.sqrt(stats.chi2.ppf(points[:, 0] ** 3, freedom) / freedom)
    normal = special.ndtri(points[:, 1:].T)
    shocks = (np.sqrt(correlation) * normal[0] + np.sqrt(1 - correlation) * normal[1:]) / divisor
    parts = np.array(
        [
            np.interp(shock, stats.t.ppf(chances.clip(1e-12, 1 - 1e-12), freedom), totals, left=0)
            for shock, (totals, chances) in zip(shocks, margins, strict=True)
        ]
    )
    total = parts.sum(axis=0)
    order = np.argsort(-total)
    quantile = total[order[np.searchsorted(weights[order].cumsum(), 1 - level)]]
    near = parts @ (weights * (np.abs(total - quantile) <= 5 * _NEAR * quantile))
    return quantile * near / max(near.sum(), 1e-300)
