"""The sum of two log densities of one point: a model's own kernel, and what a user has added."""

from typing import Any, NamedTuple

import numpy as np
from numba import carray

from tailcycle.compiled.kernel import Bound, Kernel, call, unpack


class SumData(NamedTuple):
    stock: Bound
    added: Bound


@Kernel
def with_added(size: int, point: Any, gradient: Any, address: Any) -> float:
    theta, grad, data = carray(point, size), carray(gradient, size), unpack(address, SumData)
    own = np.zeros(size)
    value = call(data.stock, theta, grad) + call(data.added, theta, own)
    for i in range(size):
        grad[i] += own[i]
    return value
