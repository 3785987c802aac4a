"""The transform of a year's total loss in NumPy, for a law of counts that has no kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.risk.frequency import Frequency


def period_transform(
    loss: Any,
    counts: Sequence[Frequency],
    severity_weights: Floats,
    effects: Floats,
    weights: Floats,
) -> Any:
    """One period's transform (draw, regime, point), from one loss's (draw, row, severity node,
    point). The sources' `counts` share the period's `effects`, which have these `weights`."""
    each = [count.masses(effects) for count in counts]
    if len(counts) == 1:  # the effect can be summed out first
        each, weights = [np.tensordot(each[0], weights, (2, 0))[:, :, None]], np.ones(1)
    product: Any = 1
    for masses, own in zip(each, np.split(loss, len(counts), axis=1), strict=True):
        own = own[:, :, None]
        generating = np.zeros(np.broadcast_shapes(own.shape, (*masses.shape[:3], 1, 1)), complex)
        for mass in np.moveaxis(masses, -1, 0)[::-1]:  # Horner's rule
            generating *= own
            generating += mass[..., None, None]
        product = product * generating
    return np.einsum("druvj,u,v->drj", product, weights, severity_weights)


def along_regimes(period: Any, first: Floats, transition: Floats, stages: Sequence[int]) -> Any:
    """The year's transform (draw, outlook, point), from each stage and regime's."""
    period = period.reshape(len(period), 1, -1, first.shape[2], period.shape[-1])
    year = first[..., None] * period[:, :, 0]
    for t, stage in enumerate(stages[1:]):
        year = (transition[:, :, t].mT @ year) * period[:, :, stage]
    return year.sum(axis=2)
