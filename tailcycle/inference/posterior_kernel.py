"""The compiled log posterior: a change of coordinates, the priors, and a model's own kernel."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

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
    likelihood: Bound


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


@Kernel
def log_posterior(size: int, point: Any, gradient: Any, address: Any) -> float:
    x, grad, data = carray(point, size), carray(gradient, size), unpack(address, PosteriorData)
    count = data.dense.size
    work = np.empty(size + 5 * count)
    theta, rest = work[:size], work[size:]
    packed, slope = rest[:count], rest[count : 2 * count]
    prior_slope, total, free = (
        rest[2 * count : 3 * count],
        rest[3 * count : 4 * count],
        rest[4 * count :],
    )
    for i in range(size):
        theta[i] = data.centre[i] + x[i]
    for j in range(count):
        packed[j], total[j] = x[data.dense[j]], 0.0

    value = 0.0
    for j in range(count):
        u = data.centre[data.dense[j]]
        for k in range(count):
            u += data.factor[j, k] * packed[k]
        free[j] = u
    for i in range(data.shear_sizes.size):
        at = data.sheared[i]
        free[at[0]] += data.shear_sizes[i] * free[at[1]] * math.tanh(free[at[2]] - free[at[3]])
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
    for i in range(data.shear_sizes.size):
        at = data.sheared[i]
        pull, side = data.shear_sizes[i] * pulls[at[0]], math.tanh(free[at[2]] - free[at[3]])
        pulls[at[1]] += pull * side
        pulls[at[2]] += pull * free[at[1]] * (1 - side * side)
        pulls[at[3]] -= pull * free[at[1]] * (1 - side * side)
    for j in range(count):
        pull = pulls[j]
        for k in range(count):
            total[k] += data.factor[j, k] * pull
    for j in range(count):
        grad[data.dense[j]] = total[j]
    return value
