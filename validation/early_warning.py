"""The tail as an early warning: the figures in docs/how-to/early-warning.md.

Run: python -m validation.early_warning production FOLDER [INDEX], or slopes FOLDER, or walks FOLDER

FOLDER has the data files named below. INDEX is a CSV file of a real-time `var`, to save making it.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import tailcycle as tc
from validation.study import each, hold, most

Limits = dict[str, bool]


def _production(folder: str) -> pd.Series:
    return tc.read_series(Path(folder, "us_macro_monthly.csv"))["industrial_production"]


def production(folder: str, saved: str = "") -> Limits:
    if saved:
        index = pd.read_csv(saved)
    else:
        model = tc.GPDTail(Path(folder, "us_financials_monthly.csv.gz"))
        index = tc.real_time(model, "1985-01", 0.95, refit=60, window=120, progress=False).var
    nfci = tc.read_series(Path(folder, "early_warning_monthly.csv"))[["nfci"]]
    limits, target = {}, _production(folder)
    for horizon in (6, 3, 12):
        started = time.perf_counter()
        found = tc.growth_at_risk(
            index, target, horizon, 0.1, "1998-01", rivals=nfci, progress=False
        )
        seconds = time.perf_counter() - started
        early, late = found.scores(end="2019-12"), found.scores("2020-01")
        shown = ["horizon", "model", "ratio", "ratio_se", "breach_rate"]
        print(f"{seconds:.0f} s; converged: {'converged' not in found.table}")
        print(early[shown].round(3), late[shown].round(3), sep="\n", flush=True)
        if horizon == 6:
            ours = early.iloc[0]
            limits["the pinball loss is at most 0.88 of the own past's"] = ours["ratio"] <= 0.88
            limits["it is breached in 6-15% of months"] = 0.06 <= ours["breach_rate"] <= 0.15
    return limits


def slopes(folder: str) -> Limits:
    data = tc.read_series(Path(folder, "vulnerable_growth.csv")).loc[:"2015"]
    levels = np.exp(data["gdp_growth"].cumsum() / 400)
    found = tc.growth_at_risk(data["nfci"], levels, [1, 4], 0.05, "2015", progress=False)
    print((table := found.effects().query("term == 'index'")).round(2))
    within = table["classical"].between(table["lower"], table["upper"])
    return {"the intervals hold the quantile regression's slopes": within.all()}


def _is_a_warning(target: pd.Series, horizon: int, seed: int) -> bool:
    months = target.loc["1985":"2019"].index
    walk = pd.Series(np.random.default_rng([28, seed]).normal(size=len(months)).cumsum(), months)
    found = tc.growth_at_risk(walk, target, horizon, 0.1, "2019-12", seed=seed, progress=False)
    effect = found.effects().query("term == 'index'").iloc[0]
    return effect["lower"] * effect["upper"] > 0


def walks(folder: str, count: str = "60") -> Limits:
    limits = {}
    for horizon in (1, 6):
        trial = partial(_is_a_warning, _production(folder), horizon)
        called = sum(each(trial, range(int(count))))
        print(f"Horizon {horizon}: {called} of {count}", flush=True)
        limits[f"about one walk in ten at horizon {horizon}"] = called <= most(int(count), 0.1)
    return limits


def main(study: str, *arguments: str) -> None:
    warnings.simplefilter("ignore", tc.TailcycleWarning)
    hold({"production": production, "slopes": slopes, "walks": walks}[study](*arguments))


if __name__ == "__main__":
    main(*sys.argv[1:])
