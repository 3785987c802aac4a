"""Linear predictors, and pooled effects that are centred as far as the data warrant."""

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


class Linear(NamedTuple):
    """Entry i is the sum over terms of `theta[at[term, i]] * value[term, i]`."""

    at: IndexMatrix
    value: Matrix


@part
def predict(theta: Floats, linear: Linear) -> Floats:
    result = np.zeros(linear.at.shape[1])
    for term in range(linear.at.shape[0]):
        for i in range(result.size):
            result[i] += theta[np.uint64(linear.at[term, i])] * linear.value[term, i]
    return result


@part
def pull_back(grad: Floats, linear: Linear, d_result: Floats) -> None:
    for term in range(linear.at.shape[0]):
        at, total = linear.at[term, 0], 0.0
        for i in range(d_result.size):
            # Runs of one index are summed in a register: a slope is one long run.
            if linear.at[term, i] != at:
                grad[at] += total
                at, total = linear.at[term, i], 0.0
            total += d_result[i] * linear.value[term, i]
        grad[at] += total


class EffectsData(NamedTuple):
    """An effect is Normal(0, sd). It is sampled as a standard step from its own posterior mean, as
    if its likelihood were the Gaussian `exp(linear * effect - information * effect**2 / 2)`. That
    is non-centred for a sparse effect and centred for a full one, and exact either way."""

    effect: Indices  # positions in the flat vector
    sd: Indices
    information: Vector
    linear: Vector
    likelihood: Bound


@Kernel
def pooled_effects(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, EffectsData)
    natural, kept = theta.copy(), np.empty(data.effect.size)
    value, product = 0.0, 1.0
    for j in range(kept.size):
        z, sd = theta[data.effect[j]], theta[data.sd[j]]
        kept[j] = 1 / (1 + sd * sd * data.information[j])
        standard = kept[j] * sd * data.linear[j] + math.sqrt(kept[j]) * z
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
        mean, lost = kept[j] * sd * data.linear[j], 1 - kept[j]
        standard = mean + root * z
        pull = grad[at] * sd - standard
        grad[data.sd[j]] += (
            grad[at] * standard + (pull * (mean - lost * (standard + mean)) - lost) / sd
        )
        grad[at] = pull * root
    return value
