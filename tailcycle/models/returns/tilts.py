"""How far a firm's scale counted in each month.

In a crash, calm firms fall nearly as far as volatile ones. So a month has a tilt: its losses follow
the firms' scales to the power 1 + tilt. A forecast draws it with the rest of that month's shocks.
"""

import numpy as np

from tailcycle.arrays import Floats

_FEWEST, _TAIL = 20, 0.2


def tilt(scaled: Floats, scales: Floats) -> tuple[float, float]:
    """One month's estimate and its precision, from the worst scaled losses of the firms with the
    smaller scales and of the others."""
    if scaled.size < _FEWEST:
        return 0.0, 0.0
    logs = np.log(scales)
    halves = np.array_split(np.argsort(logs, kind="stable"), 2)
    tails = [np.sort(scaled[half])[-round(_TAIL * half.size) :] for half in halves]
    gap, means = logs[halves[1]].mean() - logs[halves[0]].mean(), [x.mean() for x in tails]
    if min(means) <= 0 or gap < 1e-6:
        return 0.0, 0.0
    # The variance of a tail's mean, whose edge is estimated too.
    variance = sum(
        (x.var(ddof=1) + (1 - _TAIL) * (x.mean() - x[0]) ** 2) / x.size / x.mean() ** 2
        for x in tails
    )
    return float(np.log(means[1] / means[0]) / gap), gap**2 / max(variance, 1e-4)


def pooled(tilts: list[tuple[float, float]]) -> Floats:
    """Each is shrunk toward 0, wholly if they differ no more than by chance."""
    estimates, precisions = np.transpose(tilts)
    excess = precisions @ estimates**2 - np.count_nonzero(precisions)
    variance = max(excess, 0) / max(precisions.sum(), 1e-300)
    return (estimates * variance * precisions / (1 + variance * precisions)).clip(-1, 1)
