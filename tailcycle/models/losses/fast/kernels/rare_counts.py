"""The probability that each of many small firms has no loss, for several periods at once.

With a mean count x and no extra zero with probability k, the zero-inflated negative binomial has

    log P(0) = log(1 - k * (1 - (1 + delta * x) ** (-1 / delta))) = sum of a[n, j] * x**n * k**j

over 1 <= j <= n. A firm's x is its own factor times the period's, so the sum over firms needs only
their moments, and these serve every period in which the firms stay the same.
"""

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import part

ORDER = 6
RARE = 0.15  # while x * (1 + 3 * delta) is below this, the series is good to 1e-9


@part
def series(delta: float) -> Floats:
    """`a[n, j]` and its slope in log delta, as (2, n, j)."""
    powers = np.zeros((2, ORDER + 1, ORDER + 1))  # of the probability of a loss, in the same layout
    powers[0, 1, 1] = 1.0
    for n in range(2, ORDER + 1):
        step = (n - 1) * delta
        powers[0, n, 1] = -powers[0, n - 1, 1] * (1 + step) / n
        powers[1, n, 1] = -(powers[1, n - 1, 1] * (1 + step) + powers[0, n - 1, 1] * step) / n
        for j in range(2, n + 1):
            for i in range(1, n):
                powers[0, n, j] += powers[0, i, 1] * powers[0, n - i, j - 1]
                powers[1, n, j] += j * powers[1, i, 1] * powers[0, n - i, j - 1]
    for n in range(1, ORDER + 1):
        for j in range(1, n + 1):
            powers[0, n, j] /= -j
            powers[1, n, j] /= -j
    return powers


@part
def sum_rows(a: Floats, means: Floats, odds: Floats, odd: float, sums: Floats) -> None:
    """`sums[n]` is the coefficient of the period's factor to the n: in the sum of log P(0) over
    the rows, in its slope in the zero logit, and in its slope in log delta."""
    kept, power = np.empty((ORDER + 2, means.size)), means.copy()
    for i in range(means.size):
        kept[1, i] = 1 / (1 + odds[i] * odd)
    for j in range(2, ORDER + 2):
        for i in range(means.size):
            kept[j, i] = kept[j - 1, i] * kept[1, i]
    for n in range(1, ORDER + 1):
        value = by_zero = by_delta = 0.0
        for j in range(1, n + 2):
            moment = 0.0
            for i in range(means.size):
                moment += power[i] * kept[j, i]
            by_zero += moment * (j - 1) * a[0, n, j - 1]  # k falls by k * (1 - k) with the logit
            if j <= n:
                value, by_delta = value + moment * a[0, n, j], by_delta + moment * a[1, n, j]
                by_zero -= moment * j * a[0, n, j]
        sums[n, 0], sums[n, 1], sums[n, 2] = value, by_zero, by_delta
        for i in range(means.size):
            power[i] *= means[i]


@part
def pull_rows(
    a: Floats, means: Floats, odds: Floats, odd: float, weights: Floats, d_mean: Floats,
    d_zero: Floats,
) -> None:  # fmt: skip
    """Add each row's slopes in its log mean and its zero logit. `weights[n]` is the weighted sum,
    over the periods, of their factor to the n."""
    # Tuples stay in registers, so the loop over rows vectorises.
    c1, c2, c3 = _terms(a, weights, 1), _terms(a, weights, 2), _terms(a, weights, 3)
    c4, c5, c6 = _terms(a, weights, 4), _terms(a, weights, 5), _terms(a, weights, 6)
    for i in range(means.size):
        x, k = means[i], 1 / (1 + odds[i] * odd)
        slopes = _horner(c6, 6, x, k, (0.0, 0.0))
        slopes = _horner(c4, 4, x, k, _horner(c5, 5, x, k, slopes))
        slopes = _horner(c2, 2, x, k, _horner(c3, 3, x, k, slopes))
        by_mean, by_kept = _horner(c1, 1, x, k, slopes)
        d_mean[i] += by_mean * k
        d_zero[i] += by_kept * k * (k - 1)


@part
def _terms(a: Floats, weights: Floats, n: int) -> tuple[float, ...]:
    row, w = a[0, n], weights[n]
    return w * row[1], w * row[2], w * row[3], w * row[4], w * row[5], w * row[6]


@part
def _horner(
    c: tuple[float, ...], n: int, x: float, k: float, higher: tuple[float, float]
) -> tuple[float, float]:
    """Add the terms in x**n to those of higher order, for both slopes."""
    value = c[0] + k * (c[1] + k * (c[2] + k * (c[3] + k * (c[4] + k * c[5]))))
    slope = c[0] + k * (2 * c[1] + k * (3 * c[2] + k * (4 * c[3] + k * (5 * c[4] + k * 6 * c[5]))))
    return x * (higher[0] + n * value), x * (higher[1] + slope)
