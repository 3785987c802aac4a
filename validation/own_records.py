"""Each firm's held-out years on two real ledgers, by the default model and by one in which all
firms share a severity and keep their mix: a table in docs/reference/validation.md.

Run: python -m validation.own_records FOLDER [NAME ...]
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import tailcycle as tc
from tailcycle.inference.draws import arrays
from validation.study import each, hold

LEDGERS: dict[str, dict[str, Any]] = {
    "vt_bank_penalties": {"firms": "vt_bank_years.csv", "threshold": 1e6},
    "pipeline_incidents": {"threshold": 50_000},
}
MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "one severity": {"firm_effects": False, "mix_drift": False},
}
_FEWEST = 5  # losses that make a record


def trial(folder: Path, name: str, which: int) -> tuple[pd.Series, pd.Series, bool]:
    """By firm: the log score of its held-out losses' sizes, and whether its total before them lies
    within the model's 90% interval for as many losses. Then whether the fit converged."""
    options = {k: folder / v if k == "firms" else v for k, v in LEDGERS[name].items()}
    model = tc.LossModel(folder / f"{name}.csv", **options, **list(MODELS.values())[which])
    origin = len(model.periods) - len(model.periods) // 5
    fit = model.before(origin).fit(seed=0, progress=False)
    past, p = fit._structure, arrays(fit.draws(500))
    assert past.sizes

    design = model._structure.design
    later = design.data.losses[design.data.losses["time"] >= origin]
    rows, rng = past.design.rows(design.losses(later)), np.random.default_rng(0)
    noise = past.sizes.base.period_sd(p, 500)[:, None, None] * rng.normal(size=(500, len(later), 1))
    mu, logs = past.sizes.location(p, rows) + noise, np.log(later[["amount"]].to_numpy())
    terms = past.sizes.log_density(logs, mu, past.sizes.local(p, rows))
    terms = special.logsumexp(terms + np.log(past.long_run(p))[..., None, :], axis=(0, 2))
    scores = pd.Series(terms).groupby(rows.frame["firm"]).sum()

    firms, amounts = past.design.data.loss_firms.to_numpy(), past.design.data.losses["amount"]
    again = np.exp([each["log_losses"] for each in fit._replicates(500, rng)])
    totals = pd.DataFrame(again.T).groupby(firms).sum()
    ranks = totals.lt(amounts.groupby(firms).sum(), axis=0).mean(axis=1)
    fits = ranks[amounts.groupby(firms).size() >= _FEWEST].between(0.05, 0.95)
    print(f"{name}, {list(MODELS)[which]}: {fit.diagnostics}, {fit.seconds:.0f} s", flush=True)
    return scores, fits, fit.diagnostics.converged


def main(folder: str, *names: str) -> None:
    limits = {}
    for name in names or LEDGERS:
        ours, shared = each(partial(trial, Path(folder), name), range(len(MODELS)))
        gains = ours[0] - shared[0]
        cells = (
            f"{gains.sum():+.1f} ± {gains.std() * np.sqrt(len(gains)):.1f}",
            f"{(gains > 0).sum()} of {len(gains)}",
            *(f"{fits.sum()} of {len(fits)}" for _, fits, _ in (ours, shared)),
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        limits[f"{name} converges"] = ours[2]
        limits[f"{name} is predicted no worse"] = gains.sum() > -2 * gains.std() * len(gains) ** 0.5
    hold(limits)


if __name__ == "__main__":
    main(*sys.argv[1:])
