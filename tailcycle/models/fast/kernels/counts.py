"""The counts of each period's losses, given its regime: zero-inflated negative binomial.

Nearly every firm-month is a zero. So each period is first summed as if all its counts were 0, and
the few others are then put right. Small firms are summed by the series in rare_counts.py.
"""

from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import Indices, Vector, part
from tailcycle.compiled.special import exp, log, log_gamma, softplus
from tailcycle.models.fast.kernels.effects import Linear, predict, pull_back
from tailcycle.models.fast.kernels.rare_counts import (
    ORDER,
    RARE,
    pull_rows,
    series,
    sum_rows,
)


class CountData(NamedTuple):
    """A row is a firm in a year. Period t exposes the rows from `first[t]` to `last[t]`."""

    first: Indices
    last: Indices
    time: Indices  # of each count above 0
    row: Indices
    counts: Vector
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
    common: Floats  # (2, cell): of the rows that are not rare, in the order they were met
    some: Floats  # (state, count above 0, 2): what it changes from a count of 0
    periods: Floats  # (period, state, 3)
    spans: Ints  # (period): where the run of periods with the same rows and odds ends
    rare: Ints  # (state, period): how many of its rows took the series


@part
def _dispersion(theta: Floats, slot: int) -> float:
    """0 is the Poisson. So is a dispersion at which rounding would swamp the likelihood, and leave
    a false peak there for a chain to stick in."""
    return theta[slot] if slot >= 0 and theta[slot] > 1e-8 else 0.0


@part
def _zero(mean: float, odds: float, delta: float) -> tuple[float, float, float, float]:
    """log P(count = 0), and its slopes in the log mean, the zero logit and the log dispersion."""
    grown = 1 + delta * mean
    exponent = log(grown) / delta if delta else mean
    plain = exp(-exponent)
    inverse = 1 / ((odds + plain) * (1 + odds) * grown)
    share = plain * (1 + odds) * grown * inverse  # of the zeros, those that the count part gives
    pull = plain * (1 + odds) * inverse * mean
    kept = (odds + plain) * grown * inverse
    return log((odds + plain) * kept), -pull, kept - share, share * exponent - pull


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
def _all_zero(
    means: Floats, odds: Floats, mean: float, odd: float, delta: float, d_mean: Floats,
    d_zero: Floats,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Sum `_zero` over rows."""
    total = total_mean = total_zero = total_delta = 0.0
    for i in range(means.size):
        value, by_mean, by_zero, by_delta = _zero(means[i] * mean, odds[i] * odd, delta)
        d_mean[i], d_zero[i] = by_mean, by_zero
        total, total_mean = total + value, total_mean + by_mean
        total_zero, total_delta = total_zero + by_zero, total_delta + by_delta
    return total, total_mean, total_zero, total_delta


@part
def _spans(data: CountData, odds: Floats) -> tuple[Ints, int]:
    """`CountSlopes.spans`, and the number of cells."""
    spans, cells = np.empty(odds.size, np.int64), 0
    for t in range(odds.size - 1, -1, -1):
        same = t + 1 < odds.size and data.first[t] == data.first[t + 1] and odds[t] == odds[t + 1]
        spans[t] = spans[t + 1] if same and data.last[t] == data.last[t + 1] else t + 1
        cells += data.last[t] - data.first[t]
    return spans, cells


@part
def _leading_below(means: Floats, limit: float) -> int:
    """Rows come in order of size. The rest are left as whole vectors of eight."""
    count = 0
    while count < means.size and means[count] < limit:
        count += 1
    count -= (count - means.size) % 8
    return count if count >= 32 else 0


@part
def add_counts(theta: Floats, data: CountData, emission: Floats) -> CountSlopes:
    """Add the log probability of the counts, without their factorials."""
    periods, states = emission.shape
    delta = _dispersion(theta, data.dispersion)
    share = _regime(theta, data, 0.0)[2]
    rows = _factors(theta, data.row_mean, data.row_zero, data.row_offset, share)
    times = _factors(theta, data.period_mean, data.period_zero, data.period_offset, share)
    spans, cells = _spans(data, times.odds)
    common, some = np.empty((2, states * cells)), np.empty((states, data.counts.size, 2))
    slopes, rare = np.empty((periods, states, 3)), np.empty((states, periods), np.int64)
    a, sums = series(delta), np.empty((ORDER + 1, 3))
    base, base_slope = log_gamma(1 / delta) if delta else (0.0, 0.0)

    start = small = 0
    for s in range(states):
        level, odd, _ = _regime(theta, data, s - (states - 1) / 2)
        mean = exp(level)
        for t in range(periods):
            first, last = data.first[t], data.last[t]
            means, odds = rows.means[first:last], rows.odds[first:last]
            x, o = mean * times.means[t], odd * times.odds[t]
            if t == 0 or spans[t - 1] == t:
                largest = 0.0
                for u in range(t, spans[t]):
                    largest = max(largest, mean * times.means[u])
                small = _leading_below(means, RARE / (largest * (1 + 3 * delta)))
                if small:
                    sum_rows(a, means[:small], odds, o, sums)
            stop = start + means.size - small
            value, by_mean, by_zero, by_delta = _all_zero(
                means[small:], odds[small:], x, o, delta,
                common[0, start:stop], common[1, start:stop],
            )  # fmt: skip
            power = x
            for n in range(1, ORDER + 1 if small else 0):
                value, by_mean = value + power * sums[n, 0], by_mean + n * power * sums[n, 0]
                by_zero, by_delta = by_zero + power * sums[n, 1], by_delta + power * sums[n, 2]
                power *= x
            emission[t, s] += value
            slopes[t, s, 0], slopes[t, s, 1], slopes[t, s, 2] = by_mean, by_zero, by_delta
            rare[s, t], start = small, stop
        for i in range(data.counts.size):
            t, row, k = data.time[i], data.row[i], data.counts[i]
            x, o = rows.means[row] * (mean * times.means[t]), rows.odds[row] * (odd * times.odds[t])
            was, was_mean, was_zero, was_delta = _zero(x, o, delta)
            grown = 1 + delta * x
            exponent = log(grown) / delta if delta else x
            value = k * log(x) - (1 + k * delta) * exponent - log(1 + o)
            by_mean, by_zero = (k - x) / grown, -o / (1 + o)
            by_delta = exponent + by_mean - k
            if delta and k > 1:
                rising, rising_slope = log_gamma(k + 1 / delta)
                value += rising - base + k * log(delta)
                by_delta += k - (rising_slope - base_slope) / delta
            some[s, i, 0], some[s, i, 1] = by_mean - was_mean, by_zero - was_zero
            emission[t, s] += value - was
            slopes[t, s, 0] += some[s, i, 0]
            slopes[t, s, 1] += some[s, i, 1]
            slopes[t, s, 2] += by_delta - was_delta
    return CountSlopes(rows, times, common, some, slopes, spans, rare)


@part
def _add_scaled(total: Floats, weight: float, values: Floats) -> None:
    for i in range(total.size):
        total[i] += weight * values[i]


@part
def _row_slopes(theta: Floats, data: CountData, slopes: CountSlopes, weights: Floats) -> Floats:
    """The gradient (2, row) in each row's log mean and zero logit."""
    periods, states = weights.shape
    rows, times, spans = slopes.rows, slopes.times, slopes.spans
    d_rows, moments = np.zeros((2, rows.means.size)), np.zeros(ORDER + 1)
    a = series(_dispersion(theta, data.dispersion))
    start = 0
    for s in range(states):
        level, odd, _ = _regime(theta, data, s - (states - 1) / 2)
        mean = exp(level)
        for t in range(periods):
            first, middle, last = data.first[t], data.first[t] + slopes.rare[s, t], data.last[t]
            stop = start + last - middle
            for j in range(2):
                _add_scaled(d_rows[j, middle:last], weights[t, s], slopes.common[j, start:stop])
            start, power = stop, weights[t, s]
            for n in range(1, ORDER + 1 if middle > first else 0):
                power *= mean * times.means[t]
                moments[n] += power
            if middle > first and spans[t] == t + 1:
                pull_rows(
                    a, rows.means[first:middle], rows.odds[first:], odd * times.odds[t], moments,
                    d_rows[0, first:], d_rows[1, first:],
                )  # fmt: skip
                moments.fill(0.0)
        for i in range(data.counts.size):
            for j in range(2):
                d_rows[j, data.row[i]] += weights[data.time[i], s] * slopes.some[s, i, j]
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
