"""The regime test and capital on simulated ledgers of one bank: tables in
docs/reference/validation.md.

Run: python -m validation.regimes [LEDGERS [WORD ...]], for the cases that have any of the words
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import tailcycle as tc
from validation.ledgers import one_bank, true_capital
from validation.study import each, hold, most

FALSE_ALARMS = 0.025  # of a gain of two standard errors
_FIRST_SEED = 1000  # for `LossModel`, whose earlier ledgers were seen while its drift was designed


def capital_trial(shift: float, seed: int) -> dict[str, Any]:
    """Whether it converged, regimes are supported, and the true 99.9% capital is covered."""
    losses, high = one_bank(seed, shift)
    fit = tc.LossModel(losses).fit(seed=seed, progress=False)
    capital = fit.capital(0.999, draws=200).iloc[-1]
    return {
        "converged": fit.diagnostics.converged,
        "supported": fit.regime_support().supported,
        "covered": capital["lower"]
        < true_capital(shift, int(high[-1]) if shift else 0)
        < capital["upper"],
    }


def series_trial(law: str, pooling: str, seed: int) -> dict[str, Any]:
    """The same for `RegimeSwitching`, and whether its regimes pass as a column for `LossModel`."""
    losses, high = one_bank(seed, 1.5 * (law == "regimes"))
    if law == "Pareto":
        losses["amount"] = 1 + np.random.default_rng([seed, 1]).pareto(1.2, len(losses))
    fit = tc.RegimeSwitching(losses, pooling=pooling).fit(seed=seed, progress=False)
    support, table = fit.regime_support(), fit.regimes()
    months = pd.PeriodIndex(table["period"], freq="M")
    columns = {
        "smoothed": table["smoothed"].to_numpy(),
        "path": (table["most_likely"] == "high").to_numpy(float),
        "truth": high[months.asi8 - pd.Period("2001-01").ordinal],
    }
    flagged = {
        f"{name} two-step": any("Two-step" in note for note in model.notes)
        for name, values in columns.items()
        for model in [tc.LossModel(losses, regimes=pd.Series(values, months))]
    }
    return {"converged": support.converged, "supported": support.supported} | flagged


def main(ledgers: str = "20", *parts: str) -> None:
    count, limits = int(ledgers), {}
    cases: dict[str, tuple[Any, bool]] = {
        f"RegimeSwitching, {law}, {pooling}": (
            partial(series_trial, law, pooling),
            law == "regimes",
        )
        for law, pooling in (("Pareto", "none"), ("Pareto", "partial"), ("regimes", "partial"))
    }
    cases |= {f"LossModel, shift {s}": (partial(capital_trial, s), s > 0) for s in (0, 1.5)}
    for case, (trial, real) in cases.items():
        if parts and not any(part in case for part in parts):
            continue
        found = pd.DataFrame(
            each(
                trial,
                range(_FIRST_SEED, _FIRST_SEED + count) if "LossModel" in case else range(count),
            )
        ).sum()
        print(f"{case}, of {count}: {found.to_dict()}", flush=True)
        if real:
            limits[f"{case}: three in four are found"] = found["supported"] >= 0.75 * count
        else:
            limits[f"{case}: few are invented"] = found["supported"] <= most(count, FALSE_ALARMS)
        limits[f"{case}: 19 in 20 converge"] = found["converged"] >= 0.95 * count
        if "covered" in found:
            limits[f"{case}: capital is covered"] = count - found["covered"] <= most(count, 0.1)
    hold(limits)


if __name__ == "__main__":
    main(*sys.argv[1:])
