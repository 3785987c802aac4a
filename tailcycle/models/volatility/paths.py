"""The GARCH recursion for many draws at once: filtering, simulating, and the errors' law."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.distributions.formulas import sged, sgt

COEFFICIENTS = "alpha0", "alpha1", "alpha2", "beta0", "beta1", "beta2", "beta3"
SHAPES = "k", "n", "lam"

type Parameters = Mapping[str, Any]


def parameters(draws: Mapping[Any, Any]) -> Parameters:
    """One vector for each coefficient and shape. What the model lacks takes its neutral value."""
    like = np.ravel(draws["alpha0"])
    neutral = dict.fromkeys([*COEFFICIENTS, "lam"], 0.0) | {"k": 2.0}
    given = {name: np.ravel(draws[name]) for name in (*COEFFICIENTS, *SHAPES) if name in draws}
    return {name: np.full(like.shape, value) for name, value in neutral.items()} | given


def errors(p: Parameters) -> tuple[ModuleType, list[Floats]]:
    """The formulas of the errors' law, and its arguments after the mean and the sd."""
    return sgt if "n" in p else sged, [p[name] for name in SHAPES if name in p]


def start(p: Parameters, variance: float) -> tuple[Floats, Floats]:
    """The first period's mean and variance."""
    return p["alpha0"] + p["alpha1"] * np.sqrt(variance), np.full(p["alpha0"].shape, variance)


def step(p: Parameters, residual: Any, variance: Any, xp: Any = np) -> tuple[Any, Any]:
    """The next period's mean and variance."""
    response = p["beta1"] + p["beta3"] * (residual < 0)
    variance = p["beta0"] + response * residual**2 + p["beta2"] * variance
    return p["alpha0"] + p["alpha1"] * xp.sqrt(variance) + p["alpha2"] * residual, variance


def filter_returns(p: Parameters, returns: Floats, first_variance: float) -> tuple[Floats, Floats]:
    """The mean and sd (period, draw). Row t uses only the returns before t, and one more row
    follows the last return."""
    mean, variance = np.empty((2, returns.size + 1, p["alpha0"].size))
    mean[0], variance[0] = start(p, first_variance)
    for t, value in enumerate(returns):
        mean[t + 1], variance[t + 1] = step(p, value - mean[t], variance[t])
    return mean, np.sqrt(variance, out=variance)


def simulate(
    draw: Mapping[Any, Any], first_variance: float, periods: int, rng: np.random.Generator
) -> Floats:
    """A new series of returns under one draw."""
    p = parameters(draw)
    (mean, variance), (law, shapes) = start(p, first_variance), errors(p)
    returns = law.random(rng, 0.0, 1.0, *shapes, size=(int(periods), 1))
    for t in range(periods):
        residual = np.sqrt(variance) * returns[t]
        returns[t] = mean + residual
        mean, variance = step(p, residual, variance)
    return returns[:, 0]
