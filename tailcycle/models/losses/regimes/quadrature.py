"""Summing out a normal effect from many likelihoods at once, each with a peak of its own."""

from collections.abc import Callable

import numpy as np

from tailcycle.arrays import Floats

_REACH = 4.5  # standard deviations of the effect
# The trapezoid rule is exact to 1e-4 once its step is 1.5 standard deviations of the integrand.
_STEP = 1.3
_MOST_NODES = 121
_WORTH_A_SEARCH = 40  # nodes
_NEGLIGIBLE = 12.0  # the integrand's fall from its peak, as a log


def summed_out(log_likelihood: Callable[[Floats], Floats], sharpness: Floats) -> Floats:
    """log E exp(log_likelihood(z)) for a standard normal z, as (part, period, regime).

    `log_likelihood` takes z as (node, part, period), where the last may have length 1, and adds an
    axis of regimes. `sharpness` is, for each part, the most that a period's likelihood adds to the
    precision of z. Where peaks are narrow, a coarse pass finds them, and the nodes go only there.
    """
    steps = np.maximum(_STEP / np.sqrt(1 + sharpness), 2 * _REACH / (_MOST_NODES - 1))[:, None]
    count = 2 * int(np.ceil(_REACH / steps.min())) + 1
    low, high = np.full(steps.shape, -_REACH), np.full(steps.shape, _REACH)

    def heights(nodes: Floats) -> Floats:
        return log_likelihood(nodes) - nodes[..., None] ** 2 / 2

    if count > _WORTH_A_SEARCH:
        coarse, gap = np.linspace(-_REACH, _REACH, int(np.sqrt(2 * count)), retstep=True)
        found = heights(coarse[:, None, None] * np.ones(steps.shape))
        near = (~(found < found.max(axis=0) - _NEGLIGIBLE)).any(axis=-1)
        low = np.maximum(coarse[near.argmax(axis=0)] - gap, -_REACH)
        high = np.minimum(coarse[::-1][near[::-1].argmax(axis=0)] + gap, _REACH)
        count = int(np.ceil(((high - low) / steps).max())) + 1
    weights = (high - low) / (count - 1) / np.sqrt(2 * np.pi)
    found = heights(np.linspace(low, high, count))
    peak = found.max(axis=0)
    return peak + np.log(np.exp(found - peak).sum(axis=0) * weights[..., None])
