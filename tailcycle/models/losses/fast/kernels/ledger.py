"""The likelihood of a loss ledger: severities and counts, with the regime path summed out."""

from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.compiled.kernel import Cube, Kernel, unpack
from tailcycle.models.fast.kernels.markov import ChainData, sum_out
from tailcycle.models.losses.fast.kernels.counts import CountData, add_counts, pull_counts
from tailcycle.models.losses.fast.kernels.severity import SeverityData, add_severity, pull_severity


class LedgerData(NamedTuple):
    """A part that the model does without has -1 for the position of its first parameter."""

    severity: SeverityData
    counts: CountData
    chain: ChainData
    periods: int
    states: int
    out: Cube  # if not empty, receives the log emissions (part, period, state)


@Kernel
def ledger_likelihood(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, LedgerData)
    parts = data.out if data.out.size else np.empty((2, data.periods, data.states))
    parts.fill(0.0)
    if data.severity.sigma >= 0:
        severity_slopes = add_severity(theta, data.severity, parts[0])
    if data.counts.level >= 0:
        count_slopes = add_counts(theta, data.counts, parts[1])
    if data.out.size:
        return 0.0
    emission = parts[0]
    for t in range(data.periods):
        for s in range(data.states):
            emission[t, s] += parts[1, t, s]
    value = sum_out(theta, grad, data.chain, emission)
    if data.severity.sigma >= 0:
        pull_severity(theta, grad, data.severity, severity_slopes, emission)
    if data.counts.level >= 0:
        pull_counts(theta, grad, data.counts, count_slopes, emission)
    return value
