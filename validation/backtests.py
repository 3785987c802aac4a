"""How often each backtest rejects a model that is right: a table in docs/reference/validation.md.

Run: python -m validation.backtests [REPLICATES [FIRST_SEED [CASE ...]]]
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tailcycle as tc
from tailcycle.data.simulate import autoregression
from tailcycle.inference.model import Model
from tailcycle.models.losses.capital.backtest import backtest_table
from tailcycle.risk.backtest import backtest_forecasts
from validation.ledgers import banks, one_bank
from validation.study import each, hold, most

LEVEL = 0.95
STEADY: dict[str, Any] = {"counts": "poisson", "drift": False}  # as the simulated ledgers are
LOGNORMAL = STEADY | {"severity": "lognormal", "threshold": 1}
TESTS = ["kupiec", "independence", "christoffersen", "dynamic_quantile", "shortfall"]


def panel(seed: int, law: Any) -> pd.DataFrame:
    """Sixty months of 100 firms, whose losses have a location and a scale that wander."""
    rng = np.random.default_rng(seed)
    width = 0.04 * np.exp(autoregression(60, 0.8, 0.2, rng) + rng.normal(0, 0.15, 60))
    losses = rng.normal(0, 0.02, (60, 1)) + width[:, None] * law.rvs((60, 100), rng)
    months = pd.period_range("2000-01", periods=60, freq="M").repeat(100)
    firms = np.tile([f"F{i}" for i in range(100)], 60)
    return pd.DataFrame({"month": months, "firm": firms, "return": -losses.ravel()})


def days(seed: int) -> np.ndarray:
    """A GJR-GARCH with normal errors."""
    returns, variance = np.random.default_rng(seed).normal(size=1000), 1e-4
    for t in range(returns.size):
        returns[t] *= np.sqrt(variance)
        variance = 5e-6 + (0.04 + 0.1 * (returns[t] < 0)) * returns[t] ** 2 + 0.86 * variance
    return returns


def model_of(case: str, seed: int) -> Model[Any]:
    match case:
        case "GPDTail":
            return tc.GPDTail(panel(seed, stats.genpareto(0.1, -1)))
        case "SGEDReturns":
            return tc.SGEDReturns(panel(seed, stats.gennorm(1.5)))
        case "GJRGarch":
            return tc.GJRGarch(days(seed), errors="normal")
        case "RegimeSwitching":
            return tc.RegimeSwitching(one_bank(seed, 1.5, months=240)[0], family="N+N")
        case "LossModel with macro":
            rng, months = (
                np.random.default_rng(seed),
                pd.period_range("2001-01", periods=120, freq="M"),
            )
            x = autoregression(120, 0.9, 1, rng)
            time = np.repeat(np.arange(120), rng.poisson(4 * np.exp(0.3 * x)))
            ledger = pd.DataFrame({"date": months[time], "amount": rng.lognormal(10 + x[time] / 2)})
            macro = pd.DataFrame({"x": x}, months)
            return tc.LossModel(ledger, macro=macro, regimes=False, **LOGNORMAL)
        case "LossFrequency":
            return tc.LossFrequency(banks(seed, 0, np.full(20, 0.3)), **STEADY)
    return tc.LossModel(banks(seed, 1.5, np.array([0.5, 1, 2])), **LOGNORMAL)


def trial(case: str, seed: int) -> pd.DataFrame:
    """One short fit to the first periods, and the backtests of its forecasts of the rest."""
    model = model_of(case, seed)
    total = len(model.periods)
    origin = total // 2 if case in ("GJRGarch", "RegimeSwitching") else total * 4 // 5
    past = model.before(origin).fit(seed=seed, draws=250, tune=300, progress=False)
    if isinstance(model, tc.LossModel):
        whole = type(past)(model, past.idata, past.diagnostics, seed, 0)
        table = backtest_table(whole, past, [LEVEL])
        return table.assign(case=case + ", " + table["target"])
    return backtest_forecasts(past.ahead(model, total, LEVEL), LEVEL).to_frame().assign(case=case)


def main(replicates: str = "100", first: str = "0", *cases: str) -> None:
    known = "GPDTail", "SGEDReturns", "GJRGarch", "RegimeSwitching", "LossFrequency", "LossModel"
    count, limits, rates = int(replicates), {}, []
    for name in cases or (*known, "LossModel with macro"):
        table = pd.concat(each(partial(trial, name), range(int(first), int(first) + count)))
        for case, rows in table.groupby("case"):
            rejected = (rows[[f"{test}_p_value" for test in TESTS]] < 0.05).sum()
            red, ratio = (
                (rows["zone"] == "red").sum(),
                rows["breaches"].sum() / rows["expected"].sum(),
            )
            cells = " | ".join(f"{n / count:.0%}" for n in rejected)
            print(f"| {case} | {ratio:.2f} | {cells} | {red} |", flush=True)
            limits[f"{case}: no test rejects more than chance allows"] = rejected.max() <= most(
                count, 0.05
            )
            limits[f"{case}: at most 2% are red"] = red <= 0.02 * count
            rates += list(rejected / count)
    hold(limits | {"the tests reject 2% to 8% on average": 0.02 <= np.mean(rates) <= 0.08})


if __name__ == "__main__":
    main(*sys.argv[1:])
