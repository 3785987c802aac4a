"""The compiled likelihoods of the cross-section, given each cell's link values."""

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.data.panel import Panel
from tailcycle.models.fast.pooled import MonthlyLikelihood
from tailcycle.models.returns.compression import compress
from tailcycle.models.returns.exceedances import Exceedances
from tailcycle.models.returns.kernels import gpd
from tailcycle.models.returns.kernels.skewed import SkewedData

ROUNDING = 0.035  # of the interquartile range
_LANES = 8  # cells are padded to whole vectors, so that no point is left to a scalar loop


def tail_likelihood(tails: Exceedances) -> MonthlyLikelihood:
    starts = np.concatenate([[0], np.cumsum(tails.k)])
    at = np.flatnonzero(tails.censored)
    data = gpd.TailData(
        tails.excesses,
        starts,
        tails.above,
        tails.below,
        tails.offset,
        tails.slope,
        at,
        tails.cell[at],
    )
    floor = 1, gpd.least_log_scale.bind(gpd.EndData(tails.largest))
    return MonthlyLikelihood(
        gpd.tail_likelihood.bind(data), *tails.rough(), tails.information, floor
    )


def weighted_points(panel: Panel, sd: Floats, fast: bool) -> SkewedData:
    """The returns: all of them, or if `fast` compressed. `sd` is a rough one for each cell."""
    ranges = panel.quantile(0.75) - panel.quantile(0.25)
    widths = np.where((panel.counts >= 20) & (ranges > 0), ranges, sd)
    points, weights = [], []
    for losses, width in zip(panel.cells(), widths, strict=True):
        x, w = compress(-losses[::-1], width) if fast else (-losses, np.ones(losses.size))
        points.append(np.pad(x, (0, -x.size % _LANES), mode="edge" if x.size else "constant"))
        weights.append(np.pad(w, (0, -x.size % _LANES)))
    starts = np.cumsum([0, *map(len, points)])
    rounding = ROUNDING * widths * fast
    counts = panel.counts.astype(float)
    return SkewedData(np.concatenate(points), np.concatenate(weights), starts, counts, rounding)
