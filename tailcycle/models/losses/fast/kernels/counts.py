"""The counts of each period's losses, given its regime: zero-inflated negative binomial.

Nearly every firm-month is a zero. So each period is first summed as if all its counts were 0, and
the few others are then put right. Small firms are summed by the series in rare_counts.py, and long
runs of periods with the same firms at the nodes of period_nodes.py.
"""

from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import Indices, Vector, part
from tailcycle.compiled.special import exp, softplus
from tailcycle.models.fast.kernels.effects import Linear, predict, pull_back
from tailcycle.models.losses.fast.kernels.count_cells import as_counts, as_zeros, log_rising
from tailcycle.models.losses.fast.kernels.period_nodes import Nodes, nodes_of, to_nodes, to_period
from tailcycle.models.losses.fast.kernels.rare_counts import (
    ORDER,
    RARE,
    pull_rows,
    series,
    sum_rows,
)

_FEWEST_RARE = 8


class CountData(NamedTuple):
    """A row is a firm in a year. Period t exposes the rows from `first[t]` to `last[t]`."""

    first: Indices
    last: Indices
    time: Indices  # of each count above 0
    row: Indices
    counts: Vector
    levels: Indices  # the distinct counts, and the place of each count among them
    level_of: Indices
    row_mean: Linear
    row_zero: Linear
    period_mean: Linear
    period_zero: Linear
    row_offset: Vector  # known parts of the log mean
    period_offset: Vector
    level: int  # positions in the flat vector, or -1
    shift: int
    zero_level: int
    zero_shift: int
    dispersion: int


class Factors(NamedTuple):
    """What rows, or periods, multiply the mean and the odds of an extra zero by."""

    means: Floats
    odds: Floats
    logits: Floats


class CountSlopes(NamedTuple):
    """Slopes of the emission in the log mean and the zero logit, and the log dispersion."""

    rows: Factors
    times: Factors
    common: Floats  # (kind, cell): of the rows that are not rare, in the order they were met
    some: Floats  # (kind, state and count above 0): what it changes from a count of 0
    periods: Floats  # (period, state, 3)
    nodes: Nodes  # which stand for the periods
    rare: Ints  # (state, node): how many of its rows took the series


@part
def _dispersion(theta: Floats, slot: int) -> float:
    """0 is the Poisson. So is a dispersion at which rounding would swamp the likelihood, and leave
    a false peak there for a chain to stick in."""
    return theta[slot] if slot >= 0 and theta[slot] > 1e-8 else 0.0


@part
def _regime(theta: Floats, data: CountData, sign: float) -> tuple[float, float, float]:
    """A regime's log mean of the count part, its odds of an extra zero, and their probability."""
    level = theta[data.level] + (sign * theta[data.shift] if data.shift >= 0 else 0.0)
    if data.zero_level < 0:
        return level, 0.0, 0.0
    logit = theta[data.zero_level] + (sign * theta[data.zero_shift] if data.shift >= 0 else 0.0)
    lift, probability = softplus(logit)
    return level + lift, exp(logit), probability


@part
def _factors(theta: Floats, mean: Linear, zero: Linear, offset: Floats, share: float) -> Factors:
    means, logits = predict(theta, mean), predict(theta, zero)
    odds = np.empty_like(logits)
    for i in range(means.size):
        means[i] = exp(min(means[i] + offset[i] + share * logits[i], 50.0))
        odds[i] = exp(min(logits[i], 50.0))
    return Factors(means, odds, logits)


@part
def _pull_factors(
    grad: Floats, mean: Linear, zero: Linear, share: float, logits: Floats, pulls: Floats
) -> float:
    """`_factors` in reverse. Returns the slope in `share`."""
    d_mean, d_zero, d_share = pulls[0], pulls[1], 0.0
    for i in range(logits.size):
        d_zero[i] += share * d_mean[i]
        d_share += d_mean[i] * logits[i]
    pull_back(grad, mean, d_mean)
    pull_back(grad, zero, d_zero)
    return d_share


@part
def _leading_below(means: Floats, limit: float) -> int:
    """Rows come in order of size. Too few are not worth the series."""
    count = 0
    while count < means.size and means[count] < limit:
        count += 1
    return count if count >= _FEWEST_RARE else 0


@part
def _add_zeros(theta: Floats, data: CountData, slopes: CountSlopes, emission: Floats) -> None:
    """As if every count were 0. The rows that are not rare are gathered for one long loop."""
    periods, states = emission.shape
    rows, times, common, _, by_period, nodes, rare = slopes
    delta, count = _dispersion(theta, data.dispersion), nodes.means.size
    a, sums, at, small = series(delta), np.empty((ORDER + 1, 3)), np.uint64(0), 0
    totals = np.empty((states, 4, count))  # the value and its three slopes
    for s in range(states):
        level, odd, _ = _regime(theta, data, s - (states - 1) / 2)
        mean = exp(level)
        for k in range(count):
            t = nodes.period[k]
            first, last = data.first[t], data.last[t]
            x, o = mean * nodes.means[k], odd * times.odds[t]
            if last - first < _FEWEST_RARE:
                small = 0
            elif k == 0 or nodes.run_end[k - 1] == k:
                largest = 0.0
                for u in range(k, nodes.run_end[k]):
                    largest = max(largest, mean * nodes.means[u])
                small = _leading_below(rows.means[first:last], RARE / (largest * (1 + 3 * delta)))
                if small:
                    sum_rows(a, rows.means[first : first + small], rows.odds[first:], o, sums)
            value, by_mean, by_zero, by_delta, power = 0.0, 0.0, 0.0, 0.0, x
            for n in range(1, ORDER + 1 if small else 0):
                value, by_mean = value + power * sums[n, 0], by_mean + n * power * sums[n, 0]
                by_zero, by_delta = by_zero + power * sums[n, 1], by_delta + power * sums[n, 2]
                power *= x
            totals[s, 0, k], totals[s, 1, k] = value, by_mean
            totals[s, 2, k], totals[s, 3, k] = by_zero, by_delta
            rare[s, k], row, size = small, np.uint64(first + small), np.uint64(last - first - small)
            for i in range(size):
                common[0, at + i], common[1, at + i] = (
                    rows.means[row + i] * x,
                    rows.odds[row + i] * o,
                )
            at += size
    as_zeros(common, int(at), delta)
    at = np.uint64(0)
    for s in range(states):
        for k in range(count):
            t = nodes.period[k]
            size = np.uint64(data.last[t] - data.first[t] - rare[s, k])
            value = by_mean = by_zero = by_delta = 0.0
            for i in range(at, at + size):
                value, by_mean = value + common[0, i], by_mean + common[1, i]
                by_zero, by_delta = by_zero + common[2, i], by_delta + common[3, i]
            totals[s, 0, k] += value
            totals[s, 1, k] += by_mean
            totals[s, 2, k] += by_zero
            totals[s, 3, k] += by_delta
            at += size
        own = totals[s]
        for t in range(periods):
            value, by_period[t, s, 0], by_period[t, s, 1], by_period[t, s, 2] = to_period(
                nodes, own, t
            )
            emission[t, s] += value


@part
def _add_some(theta: Floats, data: CountData, slopes: CountSlopes, emission: Floats) -> None:
    """Put right the counts above 0."""
    rows, times, _, some, by_period, _, _ = slopes
    states, size, delta = emission.shape[1], data.counts.size, _dispersion(theta, data.dispersion)
    for s in range(states):
        level, odd, _ = _regime(theta, data, s - (states - 1) / 2)
        mean = exp(level)
        for i in range(size):
            t, row, at = np.uint64(data.time[i]), np.uint64(data.row[i]), np.uint64(s * size + i)
            some[0, at] = rows.means[row] * (mean * times.means[t])
            some[1, at], some[2, at] = rows.odds[row] * (odd * times.odds[t]), data.counts[i]
    as_counts(some, delta)
    rising = log_rising(data.levels, delta)
    for s in range(states):
        for i in range(size):
            t, k, at = np.uint64(data.time[i]), np.uint64(data.level_of[i]), np.uint64(s * size + i)
            emission[t, s] += some[0, at] + rising[0, k]
            by_period[t, s, 0] += some[1, at]
            by_period[t, s, 1] += some[2, at]
            by_period[t, s, 2] += some[3, at] + rising[1, k]


@part
def add_counts(theta: Floats, data: CountData, emission: Floats) -> CountSlopes:
    """Add the log probability of the counts, without their factorials."""
    periods, states = emission.shape
    share = _regime(theta, data, 0.0)[2]
    rows = _factors(theta, data.row_mean, data.row_zero, data.row_offset, share)
    times = _factors(theta, data.period_mean, data.period_zero, data.period_offset, share)
    largest = exp(max(_regime(theta, data, -0.5)[0], _regime(theta, data, 0.5)[0]))
    nodes = nodes_of(data.first, data.last, times.means, times.odds, largest * rows.means.max())
    cells = 0
    for t in nodes.period:
        cells += data.last[t] - data.first[t]
    common, some = np.empty((4, states * cells)), np.empty((4, states * data.counts.size))
    by_period, rare = np.empty((periods, states, 3)), np.empty((states, periods), np.int64)
    slopes = CountSlopes(rows, times, common, some, by_period, nodes, rare)
    _add_zeros(theta, data, slopes, emission)
    _add_some(theta, data, slopes, emission)
    return slopes


@part
def _row_slopes(theta: Floats, data: CountData, slopes: CountSlopes, weights: Floats) -> Floats:
    """The gradient (2, row) in each row's log mean and zero logit."""
    rows, times, common, some, _, nodes, rare = slopes
    states, of_nodes = weights.shape[1], to_nodes(nodes, weights)
    d_rows, moments = np.zeros((2, rows.means.size)), np.zeros(ORDER + 1)
    a, at = series(_dispersion(theta, data.dispersion)), np.uint64(0)
    for s in range(states):
        level, odd, _ = _regime(theta, data, s - (states - 1) / 2)
        mean = exp(level)
        for k, t in enumerate(nodes.period):
            first, middle, power = data.first[t], data.first[t] + rare[s, k], of_nodes[s, k]
            row, size = np.uint64(middle), np.uint64(data.last[t] - middle)
            for i in range(size):
                d_rows[0, row + i] += power * common[1, at + i]
                d_rows[1, row + i] += power * common[2, at + i]
            at += size
            for n in range(1, ORDER + 1 if middle > first else 0):
                power *= mean * nodes.means[k]
                moments[n] += power
            if middle > first and nodes.run_end[k] == k + 1:
                pull_rows(
                    a, rows.means[first:middle], rows.odds[first:], odd * times.odds[t], moments,
                    d_rows[0, first:], d_rows[1, first:],
                )  # fmt: skip
                moments.fill(0.0)
        for i in range(data.counts.size):
            row, weight = np.uint64(data.row[i]), weights[np.uint64(data.time[i]), s]
            d_rows[0, row] += weight * some[1, np.uint64(s * data.counts.size + i)]
            d_rows[1, row] += weight * some[2, np.uint64(s * data.counts.size + i)]
    return d_rows


@part
def pull_counts(
    theta: Floats, grad: Floats, data: CountData, slopes: CountSlopes, weights: Floats
) -> None:
    """Add the gradient, given the smoothed probabilities (period, state)."""
    periods, states = weights.shape
    d_rows, d_periods = _row_slopes(theta, data, slopes, weights), np.zeros((2, periods))
    for s in range(states):
        d_mean = d_zero = d_delta = 0.0
        for t in range(periods):
            weight = weights[t, s]
            for j in range(2):
                d_periods[j, t] += weight * slopes.periods[t, s, j]
            d_mean += weight * slopes.periods[t, s, 0]
            d_zero += weight * slopes.periods[t, s, 1]
            d_delta += weight * slopes.periods[t, s, 2]
        sign = s - (states - 1) / 2
        d_zero += d_mean * _regime(theta, data, sign)[2]
        grad[data.level] += d_mean
        for at, pull in (
            (data.shift, sign * d_mean),
            (data.zero_level, d_zero),
            (data.zero_shift, sign * d_zero),
        ):
            if at >= 0:
                grad[at] += pull
        if data.dispersion >= 0:
            grad[data.dispersion] += d_delta / theta[data.dispersion]
    share = _regime(theta, data, 0.0)[2]
    d_share = _pull_factors(grad, data.row_mean, data.row_zero, share, slopes.rows.logits, d_rows)
    d_share += _pull_factors(
        grad, data.period_mean, data.period_zero, share, slopes.times.logits, d_periods
    )
    if data.zero_level >= 0:
        grad[data.zero_level] += d_share * share * (1 - share)
