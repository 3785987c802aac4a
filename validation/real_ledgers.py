"""Held-out backtests on real ledgers, by the default model and by the paper's steady lognormal: a
table in docs/reference/validation.md.

Run: python -m validation.real_ledgers FOLDER [NAME ...]
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import tailcycle as tc
from tailcycle.wording import short
from validation.study import each, hold

LEDGERS: dict[str, dict[str, Any]] = {
    "danish_fire": {"threshold": 1},
    "ft_bank_fines": {},
    "pcold_events": {"start": "2000", "end": "2019", "threshold": 1e6},
    "fdic_failure_costs": {},
    "vt_bank_penalties": {"firms": "vt_bank_years.csv", "threshold": 1e6},
}
MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "steady": {"severity": "lognormal", "drift": False, "firm_effects": False},
}


def trial(folder: Path, name: str, model: int) -> dict[str, Any]:
    options = {k: folder / v if k == "firms" else v for k, v in LEDGERS[name].items()}
    label, settings = list(MODELS.items())[model]
    fit = tc.LossModel(folder / f"{name}.csv", **options, **settings).fit(seed=0, progress=False)
    capital = fit.capital(0.999, draws=500).iloc[-1]
    table = fit.backtest([0.95, 0.99], progress=False).set_index(["target", "level"])
    cells = [f"{row.breaches} / {row.expected:.1f}" for row in table.itertuples()]
    median, lower, upper = (short(capital[k]) for k in ("median", "lower", "upper"))
    over_worst = capital["times_worst_year"] * capital["median"] / capital["predictive"]
    converged = fit.diagnostics.converged, bool(table["refit_converged"].all())
    print(
        f"| {name} | {label} | {' | '.join(cells)} | {median} ({lower} to {upper}) |"
        f" {over_worst:.1f} | {converged} | {fit.seconds:.0f} s",
        flush=True,
    )
    totals = table.loc["firm total", 0.95]
    return {"converged": all(converged), "ratio": totals["breaches"] / totals["expected"]}


def main(folder: str, *names: str) -> None:
    limits = {}
    for name in names or LEDGERS:
        default, _ = each(partial(trial, Path(folder), name), range(len(MODELS)))
        limits[f"{name} converges"] = default["converged"]
        if name == "ft_bank_fines":
            limits["the fines' totals are breached under twice as often"] = default["ratio"] < 2
    hold(limits)


if __name__ == "__main__":
    main(*sys.argv[1:])
