"""Simulated banks that share a law of losses and yet differ, and the losses of theirs that become
public. Nothing here uses the package."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from validation.truths import Law, fine_sample, true_breach, true_capital

MONTHS = pd.period_range("2011-01", periods=120, freq="M")
_FLOOR = 1e4  # of every law in `truths`

BIASES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "logistic": lambda x: special.expit(1.2 * x),
    "probit": lambda x: special.ndtr(x / 1.2),
    "power": lambda x: np.exp(0.7 * np.minimum(x, 0)),
    "step": lambda x: np.where(x > 0, 0.8, 0.015),
}
"""The chance of being public, by the log of a loss over some amount."""


class Bank(NamedTuple):
    """Its log losses are those of `law`, times `spread`, plus `scale`. Their top tenth is stretched
    by `tail` too. `rate` a year reach the `threshold`."""

    name: str
    law: Law
    threshold: float
    rate: float
    scale: float = 0.0
    spread: float = 1.0
    tail: float = 1.0

    def amount(self, chances: np.ndarray) -> np.ndarray:
        """What a recorded loss exceeds with these chances."""
        grid = np.linspace(1e-6, 1, 4000)
        return self._whole(chances * grid[self._whole(grid) >= self.threshold].max())

    def _whole(self, chances: np.ndarray) -> np.ndarray:
        logs, top = (np.log(self.law(x) / _FLOOR) for x in (chances, np.array(0.1)))
        logs = logs + (self.tail - 1) * np.maximum(logs - top, 0)
        return _FLOOR * np.exp(self.scale + self.spread * logs)

    def ledger(self, rng: np.random.Generator) -> pd.DataFrame:
        dates = MONTHS.repeat(rng.poisson(self.rate / 12, len(MONTHS)))
        amounts = self.amount(1 - rng.random(len(dates)))
        return pd.DataFrame({"date": dates, "amount": amounts, "firm": self.name})

    def capital(self, level: float) -> float:
        return true_capital(*fine_sample(self.amount), self.rate, level)

    def breach(self, capital: float) -> float:
        """The true chance that a year's total passes this capital."""
        return true_breach(*fine_sample(self.amount), self.rate, capital)


def population(
    law: Law, count: int, threshold: float, rng: np.random.Generator, differing: float = 1.0
) -> list[Bank]:
    """At a `differing` of 1, log scales have an sd of 0.5, spreads one of 7% and tails one of 10%.
    Each bank has about 20 losses a year."""
    rate, scale, spread, tail = rng.normal(size=(4, count))
    traits = 0.5 * differing * scale, np.exp(0.07 * differing * spread)
    rows = zip(20 * np.exp(0.3 * rate), *traits, np.exp(0.1 * differing * tail), strict=True)
    return [Bank(f"Bank {i + 1:02d}", law, threshold, *row) for i, row in enumerate(rows)]


def published(
    losses: pd.DataFrame, bias: str, count: int, rng: np.random.Generator
) -> pd.DataFrame:
    """About `count` of the losses, chosen with this bias toward the large."""
    logs, chance = np.log(losses["amount"].to_numpy()), BIASES[bias]
    middle = optimize.bisect(lambda x: chance(logs - x).sum() - count, 0, 40)
    return losses[rng.random(logs.size) < chance(logs - middle)].reset_index(drop=True)
