"""Whether the interval of capital holds the truth, when losses do not follow the model's law:
tables in docs/reference/validation.md.

Run: python -m validation.coverage laws [LEDGERS], or populations FOLDER [LEDGERS]
"""

import sys
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tailcycle as tc
from validation.study import each, hold, without_further_draws
from validation.truths import LAWS, fine_sample, true_capital

MONTHS = pd.period_range("2011-01", periods=120, freq="M")
_FIRST_SEED = 1000  # earlier ledgers were seen while the tail was being designed


def judged(fit: Any, level: float, truth: float) -> dict[str, Any]:
    """The score is the interval's width, plus 20 times any miss, on the log of capital."""
    with without_further_draws():
        row = fit.capital(level, draws=500).iloc[-1]
    lower, median, upper = np.log(row[["lower", "median", "upper"]].to_numpy(float) / truth)
    return {
        "covered": lower < 0 < upper,
        "score": upper - lower + 20 * (max(lower, 0) + max(-upper, 0)),
        "width": upper - lower,
        "error": median,
        "converged": fit.diagnostics.converged,
    }


def _dates(name: str, seed: int, rate: float) -> tuple[pd.PeriodIndex, np.random.Generator]:
    rng = np.random.default_rng([_FIRST_SEED + seed, zlib.crc32(name.encode())])
    return MONTHS.repeat(rng.poisson(rate / 12, len(MONTHS))), rng


def law_trial(name: str, seed: int, **options: Any) -> dict[str, Any]:
    dates, rng = _dates(name, seed, 50)
    ledger = pd.DataFrame({"date": dates, "amount": LAWS[name](1 - rng.random(len(dates)))})
    fit = tc.LossModel(ledger, threshold=1e4, **options).fit(seed=seed, progress=False)
    return judged(fit, 0.999, true_capital(*fine_sample(LAWS[name]), 50, 0.999))


def population_trial(path: Path, options: dict[str, Any], seed: int) -> dict[str, Any]:
    """The level is the highest that five of the set's losses still lie beyond, up to 99.7%."""
    table, (dates, rng) = pd.read_csv(path), _dates(path.name, seed, 30)
    amounts, level = table["amount"].to_numpy(float), 1 - 30 * max(5 / len(table), 1e-4)
    ledger = pd.DataFrame({"date": dates, "amount": rng.choice(amounts, len(dates))})
    model = tc.LossModel(ledger, threshold=float(table["threshold"].min()), **options)
    truth = true_capital(amounts, np.full(amounts.size, 1 / amounts.size), 30, level)
    return judged(model.fit(seed=seed, progress=False), level, truth)


def shown(name: str, trials: pd.DataFrame) -> pd.DataFrame:
    cells = (
        f"{trials['covered'].sum()} of {len(trials)}",
        f"{trials['score'].mean():.2f}",
        f"{np.exp(trials['width'].median()):.1f}",
        f"{np.exp(trials['error'].median()):.2f}",
        str(trials["converged"].sum()),
    )
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return trials


def laws(ledgers: str = "10") -> None:
    seeds = range(int(ledgers))
    found = {
        name: shown(name, pd.DataFrame(each(partial(law_trial, name), seeds))) for name in LAWS
    }
    every = shown("All", pd.concat(found.values()))
    limits = {f"{name} is covered in 60%": t["covered"].mean() >= 0.6 for name, t in found.items()}
    limits["85% are covered"] = every["covered"].mean() >= 0.85
    limits["the score is at most 4"] = every["score"].mean() <= 4
    limits["a lognormal's median is near"] = abs(found["Lognormal"]["error"].median()) < np.log(1.5)
    hold(limits | {"19 in 20 converge": every["converged"].mean() >= 0.95})


def populations(folder: str, ledgers: str = "10") -> None:
    found, seeds = {}, range(int(ledgers))
    steady = {"severity": "lognormal", "drift": False, "regimes": False}
    for severity, options in (("free", {}), ("lognormal", steady)):
        parts = [
            shown(path.name, pd.DataFrame(each(partial(population_trial, path, options), seeds)))
            for path in sorted(Path(folder).glob("*.csv*"))
        ]
        found[severity] = shown(f"All, {severity}", pd.concat(parts)).mean()
    ratio = found["free"]["score"] / found["lognormal"]["score"]
    covered = found["free"]["covered"] >= 0.85
    hold(
        {"85% are covered": covered, "the score is within a fifth of the lognormal's": ratio <= 1.2}
    )


if __name__ == "__main__":
    {"laws": laws, "populations": populations}[sys.argv[1]](*sys.argv[2:])  # type: ignore[operator]
