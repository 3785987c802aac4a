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
def fill_powers(means: Floats, odds: Floats, odd: float, powers: Floats) -> None:
    """`powers[0, n]` is each row's mean to the n, and `powers[1, j]` its k to the j."""
    mean, kept = powers[0, 1], powers[1, 1]
    for i in range(means.size):
        mean[i], kept[i] = means[i], 1 / (1 + odds[i] * odd)
    for kind in range(2):
        for n in range(2, ORDER + 1 + kind):
            base, before, after = powers[kind, 1], powers[kind, n - 1], powers[kind, n]
            for i in range(means.size):
                after[i] = before[i] * base[i]


@part
def sum_rows(a: Floats, powers: Floats, rows: int, sums: Floats) -> None:
    """`sums[n]` is the coefficient of the period's factor to the n: in the sum of log P(0) over
    the rows, in its slope in the zero logit, and in its slope in log delta."""
    for n in range(1, ORDER + 1):
        sums[n].fill(0.0)
        for j in range(1, n + 2):
            mean, kept, moment = powers[0, n], powers[1, j], 0.0
            for i in range(rows):
                moment += mean[i] * kept[i]
            sums[n, 1] += moment * (j - 1) * a[0, n, j - 1]  # k falls by k * (1 - k) with the logit
            if j <= n:
                sums[n, 0] += moment * a[0, n, j]
                sums[n, 1] -= moment * j * a[0, n, j]
                sums[n, 2] += moment * a[1, n, j]


@part
def pull_rows(a: Floats, powers: Floats, weights: Floats, d_mean: Floats, d_zero: Floats) -> None:
    """Add each row's slopes in its log mean and its zero logit. `weights[n]` is the weighted sum,
    over the periods, of their factor to the n."""
    for n in range(1, ORDER + 1):
        for j in range(1, n + 1):
            mean, kept, further = powers[0, n], powers[1, j], powers[1, j + 1]
            by_mean, by_zero = n * weights[n] * a[0, n, j], j * weights[n] * a[0, n, j]
            for i in range(d_mean.size):
                d_mean[i] += by_mean * mean[i] * kept[i]
                d_zero[i] += by_zero * mean[i] * (further[i] - kept[i])
