"""The compiled log posterior: a change of coordinates, the priors, and a model's own kernel."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import (
    Bound,
    IndexMatrix,
    Indices,
    Kernel,
    Matrix,
    Vector,
    call,
    part,
    unpack,
)
from tailcycle.compiled.special import softplus


class PosteriorData(NamedTuple):
    """The sampler's `x` gives the unconstrained point `centre + x`, except that the `dense`
    entries move by `factor @ x[dense]`."""

    centre: Vector
    dense: Indices
    factor: Matrix
    family: Indices  # of each dense entry, in the order of priors.FAMILIES; -1 for none
    arguments: Matrix
    sheared: IndexMatrix  # the places of each `Shear` among the dense entries
    shear_sizes: Vector
    flared: Indices  # and those of the `Flare`
    flare_widths: Vector
    eased: Indices  # and those of the `Easing`
    knees: Vector
    likelihood: Bound


LEAST_RADIUS = 1e-3  # keeps a flare smooth at its centre
EASING_SLOPE = 2 * math.log(2)  # keeps the slope at an easing's knee at 1


@part
def _prior(family: int, u: float, a: float, b: float, nu: float) -> tuple[float, ...]:
    """At the unconstrained `u`: the value and its slope, then the log density and its slope.

    The log density includes the Jacobian and leaves out constants.
    """
    z = (u - a) / b
    if family < 0:
        return u, 1.0, 0.0, 0.0
    if family == 0:
        return u, 1.0, -z * z / 2, -z / b
    if family == 1:
        return u, 1.0, -(nu + 1) / 2 * math.log1p(z * z / nu), -(nu + 1) * z / (nu + z * z) / b
    if family <= 5:
        x = math.exp(u)
        if family == 2:
            return x, x, u - x * x / (2 * a * a), 1 - x * x / (a * a)
        if family == 3:
            return x, x, -z * z / 2, -z / b
        if family == 4:
            return x, x, u - a * x, 1 - a * x
        return x, x, a * u - b * x, a - b * x
    p = 1 / (1 + math.exp(-u))
    if family == 6:
        return p, p * (1 - p), (a + b) * math.log(p) - b * u, a - (a + b) * p
    return a + (b - a) * p, (b - a) * p * (1 - p), 2 * math.log(p) - u, 1 - 2 * p


@part
def _flare(free: Floats, data: PosteriorData) -> tuple[float, float]:
    """Apply the `Flare` in place. Returns the radius before it, and the log Jacobian."""
    radius, count = LEAST_RADIUS**2, data.flared.size
    if count == 0:
        return LEAST_RADIUS, 0.0
    for i in range(count):
        radius += (free[data.flared[i]] / data.flare_widths[i]) ** 2
    radius = math.sqrt(radius)
    growth = math.sinh(radius) / radius
    for i in range(count):
        free[data.flared[i]] *= growth
    return radius, (count - 1) * math.log(growth) + math.log(math.cosh(radius))


@part
def _pull_through_flare(pulls: Floats, free: Floats, data: PosteriorData, radius: float) -> None:
    """Turn the gradient at the flared `free` into that before it, with the Jacobian's."""
    growth, log_slope = math.sinh(radius) / radius, 1 / math.tanh(radius) - 1 / radius
    outward = (data.flared.size - 1) * log_slope + math.tanh(radius)
    for j in data.flared:
        outward += pulls[j] * free[j] * log_slope
    for i in range(data.flared.size):
        j, width = data.flared[i], data.flare_widths[i]
        pulls[j] = pulls[j] * growth + outward * free[j] / (growth * width * width * radius)


@part
def _shear(free: Floats, data: PosteriorData) -> float:
    """Apply each `Shear` in place. Returns the log Jacobian."""
    value = 0.0
    for i in range(data.shear_sizes.size):
        target, gap, up, down, scale = data.sheared[i]
        move = data.shear_sizes[i] * free[gap] * math.tanh(free[up] - free[down])
        if scale < 0:
            free[target] += move
        else:
            before = math.sinh(free[target] - free[scale])
            after = before + move * math.exp(-free[scale]) / 2
            free[target] = free[scale] + math.asinh(after)
            value += math.log(math.hypot(1, before) / math.hypot(1, after))
    return value


@part
def _pull_through_shears(pulls: Floats, free: Floats, data: PosteriorData) -> None:
    """Turn the gradient at the sheared `free` into that before them, with the Jacobian's."""
    for i in range(data.shear_sizes.size):
        target, gap, up, down, scale = data.sheared[i]
        size, pull, side = data.shear_sizes[i], pulls[target], math.tanh(free[up] - free[down])
        if scale >= 0:
            after, unit = math.sinh(free[target] - free[scale]), math.exp(-free[scale]) / 2
            before = after - size * free[gap] * side * unit
            by_after = pull / math.hypot(1, after) - after / (1 + after * after)
            pulls[target] = by_after * math.hypot(1, before) + before / math.hypot(1, before)
            pulls[scale] += pull - pulls[target] - by_after * (after - before)
            pull = by_after * unit
        pulls[gap] += size * pull * side
        pulls[up] += size * pull * free[gap] * (1 - side * side)
        pulls[down] -= size * pull * free[gap] * (1 - side * side)


@part
def _ease(u: float, knee: float) -> tuple[float, float, float]:
    """`Easing` of one entry: its new value, the slope of that, and the slope of the slope's log."""
    height, rise = softplus(EASING_SLOPE * (u - knee))
    slope = EASING_SLOPE * rise / height
    return knee + math.log(height / math.log(2)), slope, EASING_SLOPE * (1 - rise) - slope


@Kernel
def log_posterior(size: int, point: Any, gradient: Any, address: Any) -> float:
    x, grad, data = carray(point, size), carray(gradient, size), unpack(address, PosteriorData)
    count = data.dense.size
    work = np.empty(size + 7 * count)
    theta, rest = work[:size], work[size:]
    packed, slope = rest[:count], rest[count : 2 * count]
    prior_slope, total, free = (
        rest[2 * count : 3 * count],
        rest[3 * count : 4 * count],
        rest[4 * count : 5 * count],
    )
    ease_slope, ease_pull = rest[5 * count : 6 * count], rest[6 * count :]
    for i in range(size):
        theta[i] = data.centre[i] + x[i]
    for j in range(count):
        packed[j], total[j] = x[data.dense[j]], 0.0

    for j in range(count):
        u = data.centre[data.dense[j]]
        for k in range(count):
            u += data.factor[j, k] * packed[k]
        free[j] = u
    radius, value = _flare(free, data)
    value += _shear(free, data)
    for i in range(data.eased.size):
        j = data.eased[i]
        free[j], ease_slope[i], ease_pull[i] = _ease(free[j], data.knees[i])
        value += math.log(ease_slope[i])
    for j in range(count):
        u = free[j]
        a, b, nu = data.arguments[j, 0], data.arguments[j, 1], data.arguments[j, 2]
        theta[data.dense[j]], slope[j], density, prior_slope[j] = _prior(
            data.family[j], u, a, b, nu
        )
        value += density
    value += call(data.likelihood, theta, grad)

    pulls = prior_slope
    for j in range(count):
        pulls[j] += grad[data.dense[j]] * slope[j]
    for i in range(data.eased.size):
        pulls[data.eased[i]] = pulls[data.eased[i]] * ease_slope[i] + ease_pull[i]
    _pull_through_shears(pulls, free, data)
    _pull_through_flare(pulls, free, data, radius)
    for j in range(count):
        pull = pulls[j]
        for k in range(count):
            total[k] += data.factor[j, k] * pull
    for j in range(count):
        grad[data.dense[j]] = total[j]
    return value
