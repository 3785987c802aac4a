"""Does each kind of term find a planted effect, and none where there is none? The table in
docs/how-to/add-terms.md.

Run: python -m validation.terms [--trials N]
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import tailcycle as tc
from validation.study import each, hold

MONTHS = pd.period_range("2005-01", periods=120, freq="M")
BANKS = [f"Simulated bank {i:03}" for i in range(1, 9)]
COMMON = [tc.Varying("x"), tc.Smooth("z"), tc.Product("u", "v"), "w"]


def _economy(rng: np.random.Generator, size: float) -> tuple[pd.DataFrame, np.ndarray, list]:
    """Macro series in units of their own, their total effect, and the truth of each of `COMMON`."""
    x, z, u, v, w = rng.standard_normal((5, len(MONTHS)))
    slope = size * 0.3 * np.cos(np.linspace(0, np.pi, len(MONTHS)))
    bend = size * 0.5 * np.abs(z)
    macro = pd.DataFrame({"x": 2 * x, "z": 20 + 5 * z, "u": u, "v": 4 * v, "w": 3 + w / 2}, MONTHS)
    truths = [
        lambda at: slope / 2,
        lambda at: size * 0.5 * np.abs((at.astype(float) - 20) / 5) - bend.mean(),
        lambda at: size * 0.25 / 4,
        lambda at: size * 0.2 * 2,
    ]
    return macro, slope * x + bend + size * (0.25 * u * v + 0.2 * w), truths


def returns_with_terms(seed: int, size: float) -> tuple[tc.GPDTail, list]:
    """Student t returns, whose log scale has each kind of effect times `size`."""
    rng = np.random.default_rng(seed)
    macro, effect, truths = _economy(rng, size)
    seasons = size * 0.25 * rng.standard_normal(12)
    scale = 0.03 * np.exp(effect + seasons[MONTHS.month - 1] + rng.normal(0, 0.1, len(MONTHS)))
    values = scale[:, None] * rng.standard_t(6, (len(MONTHS), 200))
    firms = [f"Simulated firm {i:03}" for i in range(200)] * len(MONTHS)
    table = pd.DataFrame({"month": MONTHS.repeat(200), "firm": firms, "return": values.ravel()})
    terms = [*COMMON, tc.Pooled("month")]
    chosen = {"scale": terms, "threshold": terms, "shape": []}
    return tc.GPDTail(table, macro=macro, equations=chosen), [*truths, lambda at: seasons]


def losses_with_terms(seed: int, size: float) -> tuple[tc.LossModel, list]:
    """Lognormal losses of banks that differ, whose log size has each kind of effect."""
    rng = np.random.default_rng(seed)
    macro, effect, truths = _economy(rng, size)
    own = size * 0.5 * rng.standard_normal(len(BANKS))
    counts = rng.poisson(np.linspace(0.7, 3, len(BANKS)), (len(MONTHS), len(BANKS)))
    time, bank = (index.ravel().repeat(counts.ravel()) for index in np.indices(counts.shape))
    amounts = rng.lognormal(4 + effect[time] + own[bank], 1)
    ledger = pd.DataFrame({"date": MONTHS[time], "amount": amounts, "firm": np.array(BANKS)[bank]})
    chosen = {"severity": [*COMMON, tc.Pooled("firm")], "count": []}
    model = tc.LossModel(
        ledger, macro=macro, equations=chosen, threshold=1, regimes=False, firm_effects=False
    )
    return model, [*truths, lambda at: own]


def beside_the_truth(table: pd.DataFrame, truths: list) -> pd.DataFrame:
    """The first equation's rows of `fit.terms()`, with their `truth`."""
    first = table[table["equation"] == table["equation"].iloc[0]]
    parts = (rows for _, rows in first.groupby("term", sort=False))
    return pd.concat(
        rows.assign(truth=truth(rows["at"].to_numpy()))
        for rows, truth in zip(parts, truths, strict=True)
    )


def _trial(make, size: float, seed: int) -> pd.DataFrame:
    model, truths = make(seed, size)
    fit = model.fit(seed=seed, progress=False)
    table = beside_the_truth(fit.terms(), truths)
    return table.assign(seed=seed, converged=fit.diagnostics.converged)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=12)
    seeds, limits = range(100, 100 + parser.parse_args().trials), {}
    for family, make in {"Returns": returns_with_terms, "Losses": losses_with_terms}.items():
        planted, idle = (pd.concat(each(partial(_trial, make, size), seeds)) for size in (1, 0))
        fits = pd.concat([x.groupby("seed")["converged"].all() for x in (planted, idle)])
        print(f"{family}: {fits.sum()} of {len(fits)} fits converged")
        limits[f"{family}: nine fits in ten converge"] = fits.mean() >= 0.9
        for term, rows in planted.groupby("term", sort=False):
            none = idle[idle["term"] == term]
            found = (rows["lower"] * rows["upper"] > 0).groupby(rows["seed"]).any().mean()
            covered = rows["truth"].between(rows["lower"], rows["upper"]).mean()
            error = np.sqrt(
                ((rows["median"] - rows["truth"]) ** 2).sum() / (rows["truth"] ** 2).sum()
            )
            false = (none["lower"] * none["upper"] > 0).mean()
            print(
                f"| {family} | `{term}` | {found:.0%} | {error:.2f} | {covered:.0%} | {false:.0%} |"
            )
            limits[f"{family}, {term}: found"] = found >= 0.9 and error < 0.5
            limits[f"{family}, {term}: covered"] = covered >= 0.65
            limits[f"{family}, {term}: not found where there is none"] = false <= 0.25
    hold(limits)


if __name__ == "__main__":
    main()
