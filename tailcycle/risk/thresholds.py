"""Choosing a threshold, and the evidence for the choice."""

import math

import numpy as np

from tailcycle.arrays import Floats


def tail_threshold(losses: Floats, fraction: float) -> tuple[float, bool]:
    """The threshold that leaves the worst `fraction` of ascending `losses` strictly above it.

    It is the greatest loss outside the tail. Where rounded data tie there, a threshold on the tied
    value would overstate the VaR, so it moves halfway to the next distinct value, on the side that
    keeps the count nearer its target. Also returns whether the threshold is itself a loss.
    """
    count = math.floor(fraction * losses.size + 1e-9)
    value = losses[-count - 1]
    first, last = np.searchsorted(losses, value), np.searchsorted(losses, value, side="right")
    if last - first == 1 or last - first == losses.size:
        return float(value), True
    target = losses.size - count
    upward = first == 0 or (last < losses.size and abs(last - target) <= abs(first - target))
    return float(value + losses[last if upward else first - 1]) / 2, False


def mean_excess(losses: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
    """The mean excess over each threshold, and its standard error. It is linear in a GPD tail."""
    excesses = [losses[losses > u] - u for u in thresholds]
    means = np.array([x.mean() for x in excesses])
    return means, np.array([x.std() / math.sqrt(x.size) for x in excesses])
