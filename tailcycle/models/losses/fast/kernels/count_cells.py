"""The zero-inflated negative binomial probability of one count, in loops that vectorise."""

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import part
from tailcycle.compiled.special import exp, log, log_gamma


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
    value = log((odds + plain) * kept) if odds else -exponent  # which `exp` would stop at -700
    return value, -pull, kept - share, share * exponent - pull


@part
def as_zeros(cells: Floats, size: int, delta: float) -> None:
    """Turn each cell's mean and odds, in the first two rows, into the four results of `_zero`."""
    first, second, third, fourth = cells[0], cells[1], cells[2], cells[3]
    for i in range(size):
        first[i], second[i], third[i], fourth[i] = _zero(first[i], second[i], delta)


@part
def as_counts(cells: Floats, delta: float) -> None:
    """The same for what a count, in the third row, changes from a count of 0. It leaves out the
    rising factorial."""
    first, second, third, fourth = cells[0], cells[1], cells[2], cells[3]
    for i in range(first.size):
        x, o, k = first[i], second[i], third[i]
        was, was_mean, was_zero, was_delta = _zero(x, o, delta)
        grown = 1 + delta * x
        exponent, by_mean = log(grown) / delta if delta else x, (k - x) / grown
        first[i] = k * log(x) - (1 + k * delta) * exponent - log(1 + o) - was
        second[i], third[i] = by_mean - was_mean, -o / (1 + o) - was_zero
        fourth[i] = exponent + by_mean - k - was_delta


@part
def log_rising(levels: Ints, delta: float) -> Floats:
    """The log of each count's rising factorial, and its slope in log delta."""
    result = np.zeros((2, levels.size))
    base, base_slope = log_gamma(1 / delta) if delta else (0.0, 0.0)
    for i, k in enumerate(levels):
        if delta and k > 1:
            value, slope = log_gamma(k + 1 / delta)
            result[0, i] = value - base + k * log(delta)
            result[1, i] = k - (slope - base_slope) / delta
    return result
