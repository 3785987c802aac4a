"""Ledgers with a known truth, made without the package."""

import warnings

import numpy as np
import pandas as pd

import tailcycle as tc

MONTHS = pd.period_range("2010-01", periods=120, freq="M")
QUICK = {"seed": 0, "approximate": True, "progress": False}
HERE = {"workers": 1, "progress": False}


def poisson_ledger(rng, rate, mu=1.0, sigma=1.0, months=MONTHS, **labels):
    """`rate` and `mu` are numbers, or have one for each month."""
    time = np.repeat(np.arange(len(months)), rng.poisson(rate, len(months)))
    amounts = rng.lognormal(np.broadcast_to(mu, len(months))[time], sigma)
    return pd.DataFrame({"date": months[time], "amount": amounts, **labels})


def firm_years(names, years):
    rows = [(name, year, 100.0 * (1 + i)) for i, name in enumerate(names) for year in years]
    return pd.DataFrame(rows, columns=["firm", "year", "assets"])


def said(call, *arguments, **options):
    """A call's result, and its warnings as one text."""
    with warnings.catch_warnings(
        record=True, action="always", category=tc.TailcycleWarning
    ) as seen:
        return call(*arguments, **options), "\n".join(str(one.message) for one in seen)
