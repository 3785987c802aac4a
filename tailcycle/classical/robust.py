"""What spoils a correlation or a regression: wild estimates, and series that move together."""

import numpy as np
from scipy.cluster import hierarchy

from tailcycle.arrays import Flags, Floats

_WILD = 6  # standard deviations
_ALIKE = 0.5  # the mean correlation, of either sign, within a set of series


def wild_estimates(points: Floats, draws: Floats) -> Flags:
    """Which point estimates (group, period) lie far from the draws (draw, group, period).

    Far is by the spread of the draws over all the periods, and by that of the period's own.
    """
    lower, median, upper = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    across = np.nanstd(median, axis=-1, keepdims=True)
    return np.abs(points - median) > _WILD * np.maximum(across, (upper - lower) / 2)


def moving_together(values: Floats) -> list[Floats]:
    """Sets among standardised series (period, series). For each, how far every series moves with
    one standard deviation of the set's first principal component; those outside it stay still."""
    count = values.shape[1]
    if count < 2:
        return []
    correlation = values.T @ values / len(values)
    distances = np.maximum(1 - np.abs(correlation[np.triu_indices(count, 1)]), 0)
    labels = hierarchy.fcluster(hierarchy.linkage(distances, "average"), 1 - _ALIKE, "distance")
    sets = []
    for label in dict.fromkeys(labels):
        if (members := np.flatnonzero(labels == label)).size > 1:
            variances, axes = np.linalg.eigh(correlation[np.ix_(members, members)])
            moves = np.zeros(count)
            moves[members] = axes[:, -1] * np.sqrt(variances[-1])
            sets.append(moves * np.sign(moves[np.abs(moves).round(12).argmax()]))
    return sets
