"""Next year's expected loss of a bank that changes, and how far the seed moves the amount to hold:
tables in docs/reference/validation.md.

Run: python -m validation.changing_bank changes [LEDGERS], or seeds
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import tailcycle as tc
from validation.banks import MONTHS
from validation.study import each, hold

_YEARS = np.arange(len(MONTHS) + 12) / 12  # of the ledger, and next year
# Each change's yearly number of trading losses. Retail has 30 smaller ones throughout.
CHANGES = {
    "A sold line": np.where(_YEARS < 6, 15.0, 0),
    "A growing line": 1.5 * np.exp(0.25 * _YEARS),
    "A lag of a year": np.full(_YEARS.size, 15.0),
}
_LOG_SIZES, _SIGMA = {"Retail banking": 10.0, "Trading and sales": 11.5}, 1.0


def expected_loss_ratio(change: str, seed: int) -> float:
    rng, parts, truth = np.random.default_rng([1000, seed]), [], 0.0
    for (line, mu), rate in zip(
        _LOG_SIZES.items(), (30 + 0 * _YEARS, CHANGES[change]), strict=True
    ):
        dates = MONTHS.repeat(rng.poisson(rate[:-12] / 12))
        amounts = rng.lognormal(mu, _SIGMA, len(dates))
        parts.append(pd.DataFrame({"date": dates, "amount": amounts, "business_line": line}))
        truth += rate[-12:].mean() * np.exp(mu + _SIGMA**2 / 2)
    ledger = pd.concat(parts, ignore_index=True)
    if "lag" in change:
        lags = (rng.random(len(ledger)) + rng.exponential(12, len(ledger))).astype(int)
        ledger = ledger.assign(reported=ledger["date"] + lags)
        ledger = ledger[ledger["reported"] <= MONTHS[-1]]
    fit = tc.LossModel(ledger, threshold=100, end=str(MONTHS[-1])).fit(seed=seed, progress=False)
    return float(fit.capital(0.99, draws=150)["expected_loss"].iloc[-1] / truth)


def changes(ledgers: str = "6") -> None:
    limits = {}
    for change in CHANGES:
        ratios = np.array(each(partial(expected_loss_ratio, change), range(int(ledgers))))
        errors = np.abs(ratios - 1)
        cells = f"{np.median(errors):.0%}", f"{ratios.min():.2f} to {ratios.max():.2f}"
        print(f"| {change} | {' | '.join(cells)} |", flush=True)
        limits[f"{change}: typically within a quarter"] = np.median(errors) <= 0.25
    hold(limits)


def amount_to_hold(losses: int, tail: float, draws: int | None, seed: int) -> float:
    """The log losses are exponential with the mean `tail`, which is a Pareto law."""
    rng = np.random.default_rng([1000, losses])
    dates = MONTHS[np.sort(rng.integers(len(MONTHS), size=losses))]
    ledger = pd.DataFrame({"date": dates, "amount": np.exp(rng.exponential(tail, losses))})
    fit = tc.LossModel(ledger, threshold=1).fit(seed=seed, draws=draws, progress=False)
    return float(fit.capital(0.999)["predictive"].iloc[-1])


def seeds() -> None:
    limits = {}
    for losses, tail in ((20, 1.5), (200, 0.8)):
        found = np.array(each(partial(amount_to_hold, losses, tail, None), range(6)))
        short = np.array(each(partial(amount_to_hold, losses, tail, 500), range(2)))
        spans = [x.max() / x.min() - 1 for x in (found, np.append(found, short))]
        print(f"| {losses} | {spans[0]:.1%} | {spans[1]:.1%} |", flush=True)
        limits[f"{losses} losses: six seeds agree within a tenth"] = spans[0] <= 0.1
    hold(limits)


if __name__ == "__main__":
    {"changes": changes, "seeds": seeds}[sys.argv[1]](*sys.argv[2:])  # type: ignore[operator]
