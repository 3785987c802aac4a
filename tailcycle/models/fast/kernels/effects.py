"""Linear predictors, and pooled effects that are centred as far as the data warrant."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.arrays import Floats, Ints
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


class Linear(NamedTuple):
    """Kind k is the sum over terms of `theta[at[term, k]] * value[term, k]`. Entry i is of the kind
    `kinds[i]`: many share one."""

    at: IndexMatrix
    value: Matrix
    kinds: Indices


@part
def predict(theta: Floats, linear: Linear) -> Floats:
    each, result = np.zeros(linear.at.shape[1]), np.empty(linear.kinds.size)
    for term in range(linear.at.shape[0]):
        for k in range(each.size):
            each[k] += theta[np.uint64(linear.at[term, k])] * linear.value[term, k]
    for i in range(result.size):
        result[i] = each[np.uint64(linear.kinds[i])]
    return result


@part
def pull_back(grad: Floats, linear: Linear, d_result: Floats) -> None:
    each = np.zeros(linear.at.shape[1])
    for i in range(d_result.size if linear.at.shape[0] else 0):
        each[np.uint64(linear.kinds[i])] += d_result[i]
    for term in range(linear.at.shape[0]):
        at, total = linear.at[term, 0], 0.0
        for k in range(each.size):
            # Runs of one index are summed in a register: a slope is one long run.
            if linear.at[term, k] != at:
                grad[at] += total
                at, total = linear.at[term, k], 0.0
            total += each[k] * linear.value[term, k]
        grad[at] += total


class EffectsData(NamedTuple):
    """An effect is Normal(0, sd). It is sampled as a standard step from its own posterior mean, as
    if its likelihood were the Gaussian `exp(linear * effect - information * effect**2 / 2)`. That
    is non-centred for a sparse effect and centred for a full one, and exact either way.

    `linear` moves by `follows` times each of the two `intercepts`, so that effects can give way to
    them."""

    effect: Indices  # positions in the flat vector
    sd: Indices
    information: Vector
    linear: Vector
    leaders: Indices  # `count_level`, `log_excess` and `sigma`, or -1
    follows: Matrix  # (intercept, effect)
    likelihood: Bound


@part
def intercepts(theta: Floats, leaders: Ints) -> tuple[Any, Any]:
    """Of the counts and, up to a constant, of the sizes. `theta` may have further axes."""
    counts = sizes = 0 * theta[0]
    if leaders[0] >= 0:
        counts = theta[leaders[0]]
    if leaders[1] >= 0:
        sizes = theta[leaders[1]] - theta[leaders[2]] ** 2 / theta[leaders[1]]
    return counts, sizes


@Kernel
def pooled_effects(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, EffectsData)
    natural, kept = theta.copy(), np.empty(data.effect.size)
    counts, sizes = intercepts(theta, data.leaders)
    linear, d_counts, d_sizes = np.empty(kept.size), 0.0, 0.0
    value, product = 0.0, 1.0
    for j in range(kept.size):
        z, sd = theta[data.effect[j]], theta[data.sd[j]]
        kept[j] = 1 / (1 + sd * sd * data.information[j])
        linear[j] = data.linear[j] + data.follows[0, j] * counts + data.follows[1, j] * sizes
        standard = kept[j] * sd * linear[j] + math.sqrt(kept[j]) * z
        natural[data.effect[j]] = sd * standard
        value, product = value - standard * standard / 2, product * kept[j]
        if j % 8 == 7 or j == kept.size - 1:
            value, product = value + math.log(product) / 2, 1.0
    value += call(data.likelihood, natural, grad)
    for j in range(kept.size):
        at, z, sd, root = (
            data.effect[j],
            theta[data.effect[j]],
            theta[data.sd[j]],
            math.sqrt(kept[j]),
        )
        mean, lost = kept[j] * sd * linear[j], 1 - kept[j]
        standard = mean + root * z
        pull = grad[at] * sd - standard
        grad[data.sd[j]] += (
            grad[at] * standard + (pull * (mean - lost * (standard + mean)) - lost) / sd
        )
        d_counts += pull * kept[j] * sd * data.follows[0, j]
        d_sizes += pull * kept[j] * sd * data.follows[1, j]
        grad[at] = pull * root
    if data.leaders[0] >= 0:
        grad[data.leaders[0]] += d_counts
    if data.leaders[1] >= 0:
        ratio = theta[data.leaders[2]] / theta[data.leaders[1]]
        grad[data.leaders[1]] += d_sizes * (1 + ratio * ratio)
        grad[data.leaders[2]] -= 2 * d_sizes * ratio
    return value
