"""The area under the exponential of a piecewise cubic, up to many points."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tailcycle.compiled.kernel import Cube, IndexMatrix, Kernel, Matrix, part, unpack
from tailcycle.compiled.special import exp

_NODES, _WEIGHTS = special.roots_sh_legendre(4)


class AreaData(NamedTuple):
    """The rows of one draw are together, and share its knots and points."""

    powers: Cube  # (power, row, piece), in the share of the piece that is passed
    knots: Matrix  # (draw, knot)
    points: Matrix  # (draw, point)
    pieces: IndexMatrix  # that of each point
    out: Matrix  # (row, point)


@part
def _area(a: float, b: float, c: float, d: float, share: float) -> float:
    total = 0.0
    for n in range(4):
        t = share * _NODES[n]
        total += _WEIGHTS[n] * exp(a + t * (b + t * (c + t * d)))
    return share * total


@Kernel
def areas(size: int, point: Any, gradient: Any, address: Any) -> float:
    """Fills `out`, from the first knot. It has no point and no gradient."""
    data = unpack(address, AreaData)
    (draws, points), count = data.points.shape, data.powers.shape[2]
    each, before, work = data.out.shape[0] // draws, np.zeros(count), np.empty((6, points))
    a, b, c, d, shares, steps = work[0], work[1], work[2], work[3], work[4], work[5]
    for draw in range(draws):
        knots, pieces = data.knots[draw], data.pieces[draw]
        for j in range(points):
            steps[j] = knots[pieces[j] + 1] - knots[pieces[j]]
            shares[j] = (data.points[draw, j] - knots[pieces[j]]) / steps[j]
        for row in range(draw * each, (draw + 1) * each):
            p, out = data.powers[:, row], data.out[row]
            for k in range(count - 1):
                whole = _area(p[0, k], p[1, k], p[2, k], p[3, k], 1.0)
                before[k + 1] = before[k] + (knots[k + 1] - knots[k]) * whole
            for j in range(points):  # gathered, so that the next loop vectorises
                at = np.uint64(pieces[j])
                a[j], b[j], c[j], d[j], out[j] = p[0, at], p[1, at], p[2, at], p[3, at], before[at]
            for j in range(points):
                out[j] += steps[j] * _area(a[j], b[j], c[j], d[j], shares[j])
    return 0.0
