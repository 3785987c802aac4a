"""The normal law of a standardised log loss, and the free tail beyond its knot."""

import math
from typing import Any, NamedTuple

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Cube, Kernel, Matrix, Vector, part, unpack
from tailcycle.compiled.special import LOG_ROOT_2PI, exp, log, softplus, upper_tail

RAMP = 0.3  # the cumulative hazard over which the tail takes its own weight
SHARP = 4.0  # of the bend in the taper at 0
# An index below LEAST_INDEX adds PULL times the shortfall to the taper, around a bend of this
# width.
LEAST_INDEX, PULL, BEND = 0.85, 0.75, 0.1


class Knot(NamedTuple):
    z: float
    log_survival: float
    hazard: float
    taper: float
    taper_by_z: float  # its slopes
    taper_by_pace: float
    taper_by_index: float  # in the log of the tail index


@part
def place(hidden: float, deviations: float) -> tuple[float, float]:
    """The knot, and its slope in the standardised threshold `hidden`."""
    root = math.sqrt(hidden * hidden + 4)
    squared = (hidden + root) * (hidden + root) / 4
    z = math.sqrt(squared + deviations * deviations)
    return z, squared / (root * z)


@part
def pace_of(parameter: float) -> tuple[float, float]:
    """From `tail_taper`, with its slope."""
    value, slope = softplus(SHARP * parameter)
    return value / SHARP, slope


@part
def knot_at(z: float, pace: float, width: float) -> Knot:
    """`width` is sigma times the tail's weight."""
    log_survival, hazard = upper_tail(z)
    own, by_z = 1 - z / hazard, (z * (hazard - z) - 1) / hazard
    gap = (LEAST_INDEX - hazard / width) / BEND
    small = exp(-min(abs(gap), 100.0))  # `softplus`, in a form that vectorises
    short, slope = max(gap, 0.0) + log(1 + small), (1.0 if gap > 0 else small) / (1 + small)
    taper, by_index = own * pace + PULL * BEND * short + 1e-12, -PULL * slope * hazard / width
    return Knot(
        z, log_survival, hazard, taper, by_z * pace + by_index * (hazard - z), own, by_index
    )


@part
def beyond(z: float, knot: Knot, log_weight: float, density: bool) -> tuple[float, ...]:
    """Past the knot: the log survival or the log density, and its slopes in z, the knot, the log
    weight, the pace and the log of sigma. It has no branch, so a loop over it vectorises."""
    rate, depth, taper = exp(-log_weight), knot.hazard * (z - knot.z), knot.taper
    ramp, x = min(depth, RAMP), rate * max(depth - RAMP, 0.0)
    hazard, growth = (1 - ramp / RAMP) + rate * ramp / RAMP, taper * x
    grown = exp(growth)
    series = 1 / 2 + growth * (1 / 6 + growth * (1 / 24 + growth / 120))
    bend = ((grown - 1) / taper - x) / taper if growth > 2e-3 else x * x * series
    far = x + taper * bend
    value, by_depth = -ramp * (1 + hazard) / 2 - far, -hazard * grown
    by_weight, by_taper = rate * ramp * ramp / (2 * RAMP) + x * grown, bend - x * far
    own = 1.0 if density else 0.0
    value += own * (log(hazard) + growth)
    by_depth += own * ((rate - 1) / (RAMP * hazard) if depth < RAMP else taper * rate)
    by_weight -= own * (rate * ramp / (RAMP * hazard) + growth)
    by_taper += own * x
    steeper = knot.hazard - knot.z  # the slope of the log hazard in the knot
    by_knot = by_depth * (depth * steeper - knot.hazard) - (knot.z if density else knot.hazard)
    value += -knot.z * knot.z / 2 - LOG_ROOT_2PI if density else knot.log_survival
    by_knot, by_width = by_knot + by_taper * knot.taper_by_z, -by_taper * knot.taper_by_index
    by_pace = by_taper * knot.taper_by_pace
    return value, by_depth * knot.hazard, by_knot, by_weight + by_width, by_pace, by_width


class MixtureData(NamedTuple):
    """Each row is a mixture over cells. The rows of one draw are together, and share its points."""

    y: Matrix  # (draw, point), ascending
    mu: Matrix  # (row, cell)
    shares: Matrix  # (row, cell), over the chance that a loss there is recorded
    weight: Matrix  # (draw, cell)
    sigma: Matrix  # (draw, cell)
    taper: Vector
    log_threshold: float
    deviations: float
    out: Cube  # (survival and density, row, point)


@Kernel
def mixture(size: int, point: Any, gradient: Any, address: Any) -> float:
    """Fills `out`, for capital. It has no point and no gradient."""
    data = unpack(address, MixtureData)
    each, points = data.mu.shape[0] // data.y.shape[0], data.y.shape[1]
    for d in range(data.y.shape[0]):
        y, pace = data.y[d], pace_of(data.taper[d])[0]
        for row in range(d * each, (d + 1) * each):
            survival, density = data.out[0, row], data.out[1, row]
            for c in range(data.mu.shape[1]):
                mu, share, body = data.mu[row, c], data.shares[row, c], 0
                rate, inverse = 1 / data.weight[d, c], 1 / data.sigma[d, c]
                start = place((data.log_threshold - mu) * inverse, data.deviations)[0]
                knot = knot_at(start, pace, data.sigma[d, c] / rate)
                while body < points and (y[body] - mu) * inverse < knot.z:
                    z = (y[body] - mu) * inverse
                    survival[body] += share * math.erfc(z / math.sqrt(2)) / 2
                    density[body] += share * inverse * exp(-z * z / 2 - LOG_ROOT_2PI)
                    body += 1
                _add_tail(y[body:], mu, inverse, knot, rate, share, survival[body:], density[body:])
    return 0.0


@part
def _add_tail(
    y: Floats, mu: float, inverse: float, knot: Knot, rate: float, share: float, survival: Floats,
    density: Floats,
) -> None:  # fmt: skip
    for j in range(y.size):
        depth = knot.hazard * ((y[j] - mu) * inverse - knot.z)
        ramp, x = min(depth, RAMP), rate * max(depth - RAMP, 0.0)
        change, growth = (rate - 1) / RAMP * ramp, min(knot.taper * x, 300.0)
        grown = exp(growth)
        far = (grown - 1) / knot.taper if growth > 1e-4 else x * (1 + growth / 2)
        log_survival = knot.log_survival - ramp * (1 + change / 2) - far
        own = share * exp(log_survival) if log_survival > -600 else 0.0
        survival[j] += own
        density[j] += own * knot.hazard * inverse * (1 + change) * grown
