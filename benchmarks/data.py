"""Simulated inputs for the benchmarks."""

import numpy as np
import pandas as pd


def simulated_days(count: int = 2000) -> pd.Series:
    """Daily returns from a GJR-GARCH with Student-t errors."""
    rng, variance, returns = np.random.default_rng(0), 1.0, []
    for shock in rng.standard_t(7, count) * np.sqrt(5 / 7):
        returns.append(np.sqrt(variance) * shock)
        variance = 0.04 + (0.04 + 0.1 * (shock < 0)) * returns[-1] ** 2 + 0.87 * variance
    return pd.Series(returns, pd.bdate_range("2015-01-01", periods=count), name="return") / 100
