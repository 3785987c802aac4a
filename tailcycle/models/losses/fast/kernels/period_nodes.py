"""A few nodes that stand for a long run of periods with the same firms.

Over such a run, a sum over the firms is a smooth function of one number: the log of the period's
factor on the mean count. So it is worked out at Chebyshev nodes, and interpolated to about 1e-9.
"""

import math
from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import part
from tailcycle.compiled.special import log

_LOG_ACCURACY = math.log(1e9)
_FEWEST_ROWS, _FEWEST_PERIODS, _MOST_NODES = 8, 24, 64


class Nodes(NamedTuple):
    """In a run that is too short to gain from interpolation, each period is its own node."""

    period: Ints  # (node): one that has the node's rows and odds
    means: Floats  # (node): its factor on the mean count
    run_end: Ints  # (node): the first node of the next run
    first: Ints  # (period): the first of the nodes that it is made from
    used: Ints  # (period): how many
    basis: Floats  # (period, used): their weights


@part
def nodes_of(first: Ints, last: Ints, means: Floats, odds: Floats, largest: float) -> Nodes:
    """Period t has the rows from `first[t]` to `last[t]`, and factors on their `means` and their
    `odds` of an extra zero. No row's mean is above `largest`."""
    size = means.size
    places, at_nodes = np.empty((4, size), np.int64), np.empty(size)
    nodes = Nodes(
        places[0], at_nodes, places[1], places[2], places[3], np.empty((size, _MOST_NODES))
    )
    t = made = 0
    while t < size:
        end, low, high = t, means[t], means[t]
        while end < size and (
            end == t or (first[end] == first[t] and last[end] == last[t] and odds[end] == odds[t])
        ):
            low, high, end = min(low, means[end]), max(high, means[end]), end + 1
        wanted = math.inf
        if last[t] - first[t] >= _FEWEST_ROWS and end - t >= _FEWEST_PERIODS:
            wanted = _nodes_wanted(low, high, largest)
        if wanted < min((end - t) / 2, _MOST_NODES):
            count = math.ceil(wanted)
            _interpolate(nodes, made, count, means, t, end, low, high)
        else:
            count = end - t
            for k in range(count):
                at_nodes[made + k], nodes.basis[t + k, 0] = means[t + k], 1.0
                nodes.first[t + k], nodes.used[t + k] = made + k, 1
        for k in range(made, made + count):
            nodes.period[k], nodes.run_end[k] = t, made + count
        t, made = end, made + count
    return Nodes(
        places[0, :made], at_nodes[:made], places[1, :made], nodes.first, nodes.used, nodes.basis
    )


@part
def _nodes_wanted(low: float, high: float, largest: float) -> float:
    """The error falls geometrically, at a rate that the nearest singularity sets. That of log P(0)
    is where the count part's zeros cancel the extra ones: at a mean of about `x + pi * i`."""
    half_range = math.log(high / low) / 2 + 1e-3
    rate = math.asinh(math.atan2(math.pi, largest * high) / half_range)
    return _LOG_ACCURACY / rate + 2 + half_range


@part
def _interpolate(
    nodes: Nodes, made: int, count: int, means: Floats, start: int, end: int, low: float,
    high: float,
) -> None:  # fmt: skip
    """Fill in `count` nodes after those `made`, and the barycentric weights of a run's periods."""
    middle, half_range = math.log(high * low) / 2, math.log(high / low) / 2 + 1e-3
    logs, weights = np.empty(count), np.empty(count)
    for k in range(count):
        angle = math.pi * (k + 0.5) / count
        logs[k] = middle + half_range * math.cos(angle)
        weights[k], nodes.means[made + k] = math.sin(angle) * (1 - 2 * (k % 2)), math.exp(logs[k])
    for t in range(start, end):
        basis, own, total = nodes.basis[t], log(means[t]), 0.0
        for k in range(count):
            basis[k] = weights[k] / (own - logs[k] if own != logs[k] else 1e-100)
            total += basis[k]
        for k in range(count):
            basis[k] /= total
        nodes.first[t], nodes.used[t] = made, count


@part
def to_period(nodes: Nodes, at_nodes: Floats, t: int) -> tuple[float, float, float, float]:
    """Period t's values of four things that are known `at_nodes`, as (4, node)."""
    first, a, b, c, d = np.uint64(nodes.first[t]), 0.0, 0.0, 0.0, 0.0
    for k in range(np.uint64(nodes.used[t])):
        weight, at = nodes.basis[t, k], first + k
        a, b = a + weight * at_nodes[0, at], b + weight * at_nodes[1, at]
        c, d = c + weight * at_nodes[2, at], d + weight * at_nodes[3, at]
    return a, b, c, d


@part
def to_nodes(nodes: Nodes, weights: Floats) -> Floats:
    """`to_period` in reverse: from the periods' weights (period, state) to (state, node)."""
    result = np.zeros((weights.shape[1], nodes.means.size))
    for s in range(weights.shape[1]):
        for t in range(weights.shape[0]):
            first, weight = np.uint64(nodes.first[t]), weights[t, s]
            for k in range(np.uint64(nodes.used[t])):
                result[s, first + k] += weight * nodes.basis[t, k]
    return result
