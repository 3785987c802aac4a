"""Capital and the regime test on ledgers that are not steady: a table in
docs/reference/validation.md.

Run: python -m validation.drift [LEDGERS [FIRST_SEED [CASE ...]]]
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tailcycle as tc
from validation.coverage import MONTHS, judged, shown
from validation.study import each, hold
from validation.truths import fine_sample, true_capital

CASES = "amounts", "counts", "threshold"
SIGMA = 1.5


def ledger_of(case: str, seed: int) -> tuple[pd.DataFrame, Any, float]:
    """Lognormal losses, the threshold to give, and next year's true 99.9% capital.

    Amounts grow by 8% a year, or counts by 12%, or the threshold changes after five years: up for
    an odd seed, and down for an even one.
    """
    rng, years = np.random.default_rng([seed, CASES.index(case)]), (np.arange(132) - 59.5) / 12
    mu = 10 + np.log(1.08) * years * (case == "amounts")
    rates = 60 / 12 * 1.12 ** (years * (case == "counts"))
    steps = (5e3, 3e4)[:: 1 if seed % 2 else -1] if case == "threshold" else (5e3, 5e3)
    thresholds = np.where(years < 0, *steps)
    time = np.repeat(np.arange(120), rng.poisson(rates[:120]))
    ledger = pd.DataFrame({"date": MONTHS[time], "amount": rng.lognormal(mu[time], SIGMA)})
    if case == "threshold":
        ledger["threshold"] = thresholds[time]

    amounts, chances = fine_sample(stats.lognorm(SIGMA).isf)
    amounts = np.outer(np.exp(mu[120:]), amounts).ravel()
    weights = np.outer(rates[120:], chances).ravel() * (amounts >= steps[1])
    truth = true_capital(amounts, weights / weights.sum(), weights.sum(), 0.999)
    given = None if case == "threshold" else 5e3
    return ledger[ledger["amount"] >= thresholds[time]], given, truth


def trial(case: str, seed: int) -> dict[str, Any]:
    ledger, threshold, truth = ledger_of(case, seed)
    fit = tc.LossModel(ledger, threshold=threshold).fit(seed=seed, progress=False)
    return judged(fit, 0.999, truth) | {"supported": fit.regime_support().supported}


def main(ledgers: str = "20", first: str = "0", *cases: str) -> None:
    seeds, limits = range(int(first), int(first) + int(ledgers)), {}
    for case in cases or CASES:
        trials = pd.DataFrame(each(partial(trial, case), seeds))
        shown(f"{case} | {trials['supported'].sum()}", trials)
        limits[f"{case}: three in four are covered"] = trials["covered"].mean() >= 0.75
        limits[f"{case}: regimes are seldom supported"] = trials["supported"].mean() <= 0.15
    hold(limits)


if __name__ == "__main__":
    main(*sys.argv[1:])
