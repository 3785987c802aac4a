"""How often unrelated random walks are called related to real tails: a table in docs/validation.md.

Run: python -m validation.random_walks RETURNS
"""

import sys

import numpy as np
import pandas as pd

import tailcycle as tc

STUDIES = {4: 30, 1: 40}  # walks in a fit: fits


def loadings_on_walks(
    returns: pd.DataFrame, walks: int, fits: int, seed: int, **sampling: int
) -> pd.DataFrame:
    """The loadings of GPD fits to new walks each, with the columns `related` and `converged`."""
    months = pd.period_range(returns["month"].min(), returns["month"].max())
    rng, tables = np.random.default_rng(seed), []
    for number in range(fits):
        macro = pd.DataFrame(rng.normal(size=(len(months), walks)).cumsum(axis=0), months)
        model = tc.GPDTail(returns, macro=macro.add_prefix("walk"))
        fit = model.fit(seed=number, progress=False, **sampling)
        tables.append(fit.loadings().assign(converged=fit.diagnostics.converged))
    table = pd.concat(tables)
    return table.assign(related=table["lower"] * table["upper"] > 0)


def main(path: str) -> None:
    returns = tc.read_returns(path)
    for walks, fits in STUDIES.items():
        table = loadings_on_walks(returns[returns["month"].dt.year >= 1996], walks, fits, walks)
        shares = table.groupby("parameter")[["related", "converged"]].mean()
        print(f"{fits} fits to {walks} walks", shares.T.round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
