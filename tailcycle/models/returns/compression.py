"""Replacing a period's returns by a few weighted points, so that cost stops growing with firms."""

import numpy as np

from tailcycle.arrays import Floats

BINS = 48


def compress(values: Floats, width: float) -> tuple[Floats, Floats]:
    """Points and weights for ascending `values`, whose interquartile range is about `width`.

    Bins are narrow near the median, where the density has its cusp, and widen in step with the
    distance from it. Each gives the two points that keep its count and first three moments.
    """
    if values.size <= 2 * BINS or values[0] == values[-1]:
        return values, np.ones(values.size)
    stretched = np.arcsinh((values - np.median(values)) / (width / 4))
    position = (stretched - stretched[0]) / (stretched[-1] - stretched[0])
    _, first, counts = np.unique(
        np.minimum((position * BINS).astype(int), BINS - 1), return_index=True, return_counts=True
    )
    mean = np.add.reduceat(values, first) / counts
    deviation = values - np.repeat(mean, counts)
    variance, third = (np.add.reduceat(deviation**power, first) / counts for power in (2, 3))
    spread = variance > (1e-9 * width) ** 2
    lean = np.divide(third, 2 * variance, out=np.zeros_like(mean), where=spread)
    half = np.sqrt(variance + lean**2)
    upper = (1 - np.divide(lean, half, out=np.ones_like(mean), where=spread)) / 2
    points = np.concatenate([mean + lean - half, mean + lean + half])
    weights = np.concatenate([counts * (1 - upper), counts * upper])
    return points[weights > 0], weights[weights > 0]
