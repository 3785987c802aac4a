"""The transform of a year's total loss, from the transform of one loss."""

from typing import Any, NamedTuple

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Cube, Indices, Kernel, Matrix, Vector, part, unpack
from tailcycle.compiled.special import angle, cos_sin, exp, log


class YearData(NamedTuple):
    """Complex numbers are pairs along the last axis. A row is a source, a stage and a regime.
    Sources are independent, given the regime and the period's effects."""

    loss: Cube  # (draw, row and severity node, point)
    severity_weights: Vector
    means: Cube  # (draw, row, count node)
    count_weights: Vector
    dispersion: Matrix  # (draw, row)
    zero: Matrix
    first: Cube  # (draw, outlook, regime)
    transition: Cube  # (draw, outlook, period and from and to)
    stages: Indices  # of each period
    out: Cube  # (draw, outlook, point)


@part
def _add_count(gap: Floats, mean: float, delta: float, weight: float, total: Floats) -> None:
    """Add `weight * (1 + delta * mean * gap) ** (-1 / delta)`, the count's generating function at
    `1 - gap`. Arrays are (real and imaginary, point)."""
    real, imaginary, total_real, total_imaginary = gap[0], gap[1], total[0], total[1]
    for j in range(real.size):
        decay, turn = mean * real[j], mean * imaginary[j]
        if delta > 1e-7:  # any less is Poisson, but for rounding errors that the tilt magnifies
            x, y = 1 + delta * decay, delta * turn
            decay, turn = log(x * x + y * y) / (2 * delta), angle(y, x) / delta
        cosine, sine = cos_sin(min(max(turn, -1e6), 1e6))  # beyond that the term has died away
        size = weight * exp(-min(decay, 50.0))  # smaller still, products would turn subnormal
        total_real[j] += size * cosine
        total_imaginary[j] -= size * sine


@part
def _advance(year: Floats, transition: Floats, period: Floats, result: Floats) -> None:
    """One more period. Arrays are (regime, real and imaginary, point)."""
    regimes, points = year.shape[0], year.shape[2]
    for s in range(regimes):
        real, imaginary = result[s, 0], result[s, 1]
        real.fill(0.0)
        imaginary.fill(0.0)
        for r in range(regimes):
            chance, a, b, c, d = (
                transition[r * regimes + s],
                year[r, 0],
                year[r, 1],
                period[s, 0],
                period[s, 1],
            )
            for j in range(points if chance else 0):
                real[j] += chance * (a[j] * c[j] - b[j] * d[j])
                imaginary[j] += chance * (a[j] * d[j] + b[j] * c[j])


@part
def _period(data: YearData, d: int, first: int, step: int, work: Floats, period: Floats) -> None:
    """One period's transform, for the sources in every `step`th row from the `first`."""
    nodes, points = data.severity_weights.size, period.shape[1]
    gap, own, product = work[0], work[1], work[2]
    period.fill(0.0)
    for v in range(nodes):
        for u in range(data.count_weights.size):
            product[0].fill(data.severity_weights[v] * data.count_weights[u])
            product[1].fill(0.0)
            for row in range(first, data.zero.shape[1], step):
                loss, zero = data.loss[d, row * nodes + v], data.zero[d, row]
                for j in range(points):
                    gap[0, j], gap[1, j] = max(1 - loss[2 * j], 0.0), -loss[2 * j + 1]
                own[0].fill(zero)
                own[1].fill(0.0)
                _add_count(gap, data.means[d, row, u], data.dispersion[d, row], 1 - zero, own)
                for j in range(points):
                    a, b = product[0, j], product[1, j]
                    product[0, j] = a * own[0, j] - b * own[1, j]
                    product[1, j] = a * own[1, j] + b * own[0, j]
            for j in range(points):
                period[0, j] += product[0, j]
                period[1, j] += product[1, j]


@Kernel
def year_transform(size: int, point: Any, gradient: Any, address: Any) -> float:
    """Fills `out`. It has no point and no gradient."""
    data = unpack(address, YearData)
    regimes, stages, points = data.first.shape[2], data.stages[-1] + 1, data.out.shape[2] // 2
    work, periods = np.empty((3, 2, points)), np.empty((stages, regimes, 2, points))
    year, spare = np.empty((regimes, 2, points)), np.empty((regimes, 2, points))
    for d in range(data.out.shape[0]):
        for g in range(stages):
            for s in range(regimes):
                _period(data, d, g * regimes + s, stages * regimes, work, periods[g, s])
        for o in range(data.out.shape[1]):
            for s in range(regimes):
                for j in range(points):
                    year[s, 0, j] = data.first[d, o, s] * periods[0, s, 0, j]
                    year[s, 1, j] = data.first[d, o, s] * periods[0, s, 1, j]
            for t in range(data.stages.size - 1):
                matrix = data.transition[d, o, t * regimes * regimes :]
                _advance(year, matrix, periods[data.stages[t + 1]], spare)
                year, spare = spare, year
            for s in range(regimes):
                for j in range(points):
                    data.out[d, o, 2 * j] += year[s, 0, j]
                    data.out[d, o, 2 * j + 1] += year[s, 1, j]
    return 0.0
