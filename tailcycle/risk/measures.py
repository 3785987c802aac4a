"""Value at risk and expected shortfall. Losses are positive, and every argument broadcasts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from tailcycle.arrays import Floats

type Values = Any  # a number or an array


def tail_value_at_risk(
    level: float, threshold: Values, rate: Values, scale: Values, shape: Values
) -> Floats:
    """`threshold + scale / shape * ((rate / (1 - level)) ** shape - 1)`, where `rate` is the
    probability of a loss above the threshold. If that is below `1 - level`, so is the VaR below the
    threshold, and it rests on the tail's formula alone."""
    with np.errstate(divide="ignore"):
        rarity = np.log(rate / (1 - level))
    return threshold + scale * rarity * special.exprel(shape * rarity)


def tail_shortfall(
    level: float, threshold: Values, rate: Values, scale: Values, shape: Values
) -> Floats:
    """The mean loss beyond the VaR of a generalised Pareto tail: infinite from shape 1."""
    value_at_risk = tail_value_at_risk(level, threshold, rate, scale, shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            shape < 1, (value_at_risk + scale - shape * threshold) / (1 - shape), np.inf
        )


def tail_survival(
    loss: Floats, threshold: Values, rate: Values, scale: Values, shape: Values
) -> Floats:
    """The probability of a greater loss: the inverse of `tail_value_at_risk`."""
    z = (loss - threshold) / scale
    u = np.maximum(shape * z, -1)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.minimum(rate * np.exp(-np.where(u == 0, z, np.log1p(u) / shape)), 1)


def mixture_quantile(
    survival: Callable[[Floats], Floats], level: float, lower: Floats, upper: Floats
) -> Floats:
    """Solve `survival(x) = 1 - level` for a whole array at once, between `lower` and `upper`.

    A mixture's quantile lies between the least and the greatest of its parts' quantiles. A log
    survival function is nearly straight, so false position (the Illinois form) takes few steps.
    """

    def error(x: Floats) -> Floats:
        return np.log(np.maximum(survival(x), 1e-300) / (1 - level))

    a, b = np.array(lower, dtype=float), np.array(upper, dtype=float)
    at_a, at_b = error(a), error(b)
    for _ in range(100):
        done = ~(np.abs(at_b) > 1e-9) | (np.abs(a - b) <= 1e-12 * np.abs(b)) | (at_a == at_b)
        if done.all():
            break
        with np.errstate(invalid="ignore", divide="ignore"):
            x = np.where(done, b, b - at_b * (b - a) / (at_b - at_a))
        at_x = error(x)
        crossed = at_x * at_b < 0
        a, at_a = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2)
        b, at_b = x, at_x
    return b


def pinball_loss(losses: Floats, value_at_risk: Floats, level: float) -> Floats:
    """The quantile score of each loss. Its mean is least at the true VaR."""
    return (losses - value_at_risk) * (level - (losses < value_at_risk))


def sample_tail(losses: Floats, level: float, *, ascending: bool = False) -> tuple[Floats, Floats]:
    """The VaR and the expected shortfall of simulated losses, over the first axis. Losses that are
    already `ascending` along it are not sorted again."""
    below, part = divmod(level * (len(losses) - 1), 1)
    worst = (losses if ascending else np.sort(losses, axis=0))[int(below) :]
    value_at_risk = worst[0] + part * (worst[min(1, len(worst) - 1)] - worst[0])
    excess = (worst[1:] - value_at_risk).sum(axis=0) / len(losses)
    return value_at_risk, value_at_risk + excess / (1 - level)
