"""The counts of each period's losses, given its regime: zero-inflated negative binomial.

Nearly every firm-month is a zero. So each period is first summed as if all its counts were 0, in a
loop that vectorises, and the few others are then put right.
"""

from typing import NamedTuple

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Indices, Vector, inline, part
from tailcycle.compiled.special import exp, log, log_gamma, softplus
from tailcycle.models.kernels.effects import Linear, predict, pull_back

_RARE, _RUN = 0.02, 16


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
    level: int  # positions in the flat vector, or -1
    shift: int
    zero_level: int
    zero_shift: int
    dispersion: int


class CountSlopes(NamedTuple):
    """Slopes of the emission in the log mean and the zero logit, and the log dispersion."""

    cells: Floats  # (state, 2, cell)
    periods: Floats  # (period, state, 3)
    starts: Floats
    row_logits: Floats
    period_logits: Floats


@inline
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
def _factors(
    theta: Floats, mean: Linear, zero: Linear, share: float
) -> tuple[Floats, Floats, Floats]:
    """What rows, or periods, multiply the mean and the odds by, and the log of the latter."""
    means, logits = predict(theta, mean), predict(theta, zero)
    odds = np.empty_like(logits)
    for i in range(means.size):
        means[i], odds[i] = exp(min(means[i] + share * logits[i], 50.0)), exp(min(logits[i], 50.0))
    return means, odds, logits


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


@inline
def _rare_zero(mean: float, odds: float, delta: float) -> tuple[float, float, float, float]:
    """`_zero` by power series, for `mean * (1 + 3 * delta)` below `_RARE`: good to 1e-9."""
    kept = 1 / (1 + odds)
    a, b, c = mean * (1 + delta), mean * (1 + 2 * delta), mean * (1 + 3 * delta)
    some = kept * mean * (1 - a / 2 * (1 - b / 3 * (1 - c / 4)))  # P(count > 0)
    grown = 1 + some * (1 + some * (1 + some))
    by_mean = kept * mean * (1 - a * (1 - b / 2 * (1 - c / 3)))
    by_delta = (
        kept * delta * mean * mean * ((b + 2 * a) / 6 - (b * c + 2 * a * c + 3 * a * b) / 24 - 0.5)
    )
    value = -some * (1 + some * (1 / 2 + some * (1 / 3 + some / 4)))
    return value, -grown * by_mean, grown * some * (1 - kept), -grown * by_delta


@part
def _all_zero(
    means: Floats,
    odds: Floats,
    mean: float,
    odd: float,
    delta: float,
    d_mean: Floats,
    d_zero: Floats,
) -> tuple[float, float, float, float]:
    """Sum `_zero` over rows. They come in order of size, so the leading ones take the series."""
    rare = 0
    while rare + _RUN <= means.size:
        common, run = 0, means[rare : rare + _RUN]
        for i in range(_RUN):
            common += run[i] * mean * (1 + 3 * delta) > _RARE
        if common:
            break
        rare += _RUN
    total = total_mean = total_zero = total_delta = 0.0
    for i in range(rare):
        value, by_mean, by_zero, by_delta = _rare_zero(means[i] * mean, odds[i] * odd, delta)
        d_mean[i], d_zero[i] = by_mean, by_zero
        total, total_mean = total + value, total_mean + by_mean
        total_zero, total_delta = total_zero + by_zero, total_delta + by_delta
    means, odds, d_mean, d_zero = means[rare:], odds[rare:], d_mean[rare:], d_zero[rare:]
    for i in range(means.size):
        value, by_mean, by_zero, by_delta = _zero(means[i] * mean, odds[i] * odd, delta)
        d_mean[i], d_zero[i] = by_mean, by_zero
        total, total_mean = total + value, total_mean + by_mean
        total_zero, total_delta = total_zero + by_zero, total_delta + by_delta
    return total, total_mean, total_zero, total_delta


@part
def add_counts(theta: Floats, data: CountData, emission: Floats) -> CountSlopes:
    """Add the log probability of the counts, without their factorials."""
    periods, states = emission.shape
    delta = theta[data.dispersion] if data.dispersion >= 0 else 0.0
    share = _regime(theta, data, 0.0)[2]
    means, odds, row_logits = _factors(theta, data.row_mean, data.row_zero, share)
    period_means, period_odds, period_logits = _factors(
        theta, data.period_mean, data.period_zero, share
    )
    starts = np.zeros(periods + 1, np.int64)
    for t in range(periods):
        starts[t + 1] = starts[t] + data.last[t] - data.first[t]
    cells, slopes = np.empty((states, 2, starts[-1])), np.empty((periods, states, 3))
    base, base_slope = log_gamma(1 / delta) if delta else (0.0, 0.0)

    for s in range(states):
        level, odd, _ = _regime(theta, data, s - (states - 1) / 2)
        mean = exp(level)
        for t in range(periods):
            first, last, start, stop = data.first[t], data.last[t], starts[t], starts[t + 1]
            value, slopes[t, s, 0], slopes[t, s, 1], slopes[t, s, 2] = _all_zero(
                means[first:last], odds[first:last], mean * period_means[t], odd * period_odds[t],
                delta, cells[s, 0, start:stop], cells[s, 1, start:stop],
            )  # fmt: skip
            emission[t, s] += value
        for i in range(data.counts.size):
            t, row, k = data.time[i], data.row[i], data.counts[i]
            x, o = means[row] * (mean * period_means[t]), odds[row] * (odd * period_odds[t])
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
            emission[t, s] += value - was
            slopes[t, s, 0] += by_mean - was_mean
            slopes[t, s, 1] += by_zero - was_zero
            slopes[t, s, 2] += by_delta - was_delta
            cell = starts[t] + row - data.first[t]
            cells[s, 0, cell], cells[s, 1, cell] = by_mean, by_zero
    return CountSlopes(cells, slopes, starts, row_logits, period_logits)


@part
def _add_scaled(total: Floats, weight: float, values: Floats) -> None:
    for i in range(total.size):
        total[i] += weight * values[i]


@part
def pull_counts(
    theta: Floats, grad: Floats, data: CountData, slopes: CountSlopes, weights: Floats
) -> None:
    """Add the gradient, given the smoothed probabilities (period, state)."""
    periods, states = weights.shape
    d_rows, d_periods = np.zeros((2, data.row_mean.at.shape[1])), np.zeros((2, periods))
    for s in range(states):
        d_mean = d_zero = d_delta = 0.0
        for t in range(periods):
            weight, start, stop = weights[t, s], slopes.starts[t], slopes.starts[t + 1]
            for j in range(2):
                rows = d_rows[j, data.first[t] : data.last[t]]
                _add_scaled(rows, weight, slopes.cells[s, j, start:stop])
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
    d_share = _pull_factors(grad, data.row_mean, data.row_zero, share, slopes.row_logits, d_rows)
    d_share += _pull_factors(
        grad, data.period_mean, data.period_zero, share, slopes.period_logits, d_periods
    )
    if data.zero_level >= 0:
        grad[data.zero_level] += d_share * share * (1 - share)
