"""Simulated ledgers whose truth is known."""

from functools import cache

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.simulate import regime_path
from tailcycle.risk import markov


def one_bank(
    seed: int, shift: float, sigma: float = 1.5, rate: float = 4.2, months: int = 120
) -> tuple[pd.DataFrame, Floats]:
    """Poisson counts of lognormal losses, whose logs are up by `shift` in a quarter of the months.
    Returns the ledger and the regime path."""
    rng = np.random.default_rng(seed)
    high = regime_path(months, rng)
    time = np.repeat(np.arange(months), rng.poisson(rate, months))
    amounts = np.exp(10 + shift * high[time] + sigma * rng.normal(size=time.size))
    dates = pd.period_range("2001-01", periods=months, freq="M")[time]
    return pd.DataFrame({"date": dates, "amount": amounts}), high


def banks(seed: int, shift: float, rates: Floats) -> pd.DataFrame:
    """Ten years of banks with these monthly rates of loss. In the high regime log losses are up by
    `shift`, and log rates by half that. Months have effects of their own on both."""
    rng = np.random.default_rng(seed)
    high = regime_path(120, rng)
    size, count = rng.normal(0, 0.2, (2, 120))
    counts = rng.poisson(np.exp(shift / 2 * high + count)[:, None] * rates)
    time, firm = (np.repeat(axis.ravel(), counts.ravel()) for axis in np.indices(counts.shape))
    amounts = np.exp(10 + shift * high[time] + size[time] + 1.2 * rng.normal(size=time.size))
    dates = pd.period_range("2001-01", periods=120, freq="M")[time]
    return pd.DataFrame({"date": dates, "amount": amounts, "firm": [f"B{i}" for i in firm]})


@cache
def true_capital(shift: float, high_today: int, years: int = 1_000_000) -> float:
    """Next year's 99.9% quantile under `one_bank`, by brute force."""
    rng = np.random.default_rng(0)
    moves = np.array([[29 / 30, 1 / 30], [0.1, 0.9]])
    state, totals = np.full(years, high_today), np.zeros(years)
    for _ in range(12):
        state = markov.choose(moves[state], rng)
        year = np.repeat(np.arange(years), rng.poisson(4.2, years))
        totals += np.bincount(year, rng.lognormal(10 + shift * state[year], 1.5), years)
    return float(np.quantile(totals, 0.999))
