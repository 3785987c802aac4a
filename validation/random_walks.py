"""How often unrelated random walks are called related to real tails: a table in
docs/reference/validation.md.

Run: python -m validation.random_walks RETURNS
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import tailcycle as tc
from validation.study import each, hold

STUDIES = {4: 30, 1: 40}  # walks in a fit: fits
MOST_RELATED = 0.2  # twice the share that a 90% interval leaves out


def loadings_on_walks(returns: pd.DataFrame, walks: int, seed: int) -> pd.DataFrame:
    """The loadings of a GPD fit to new walks, with the columns `related` and `converged`."""
    months = pd.period_range(returns["month"].min(), returns["month"].max())
    steps = np.random.default_rng([walks, seed]).normal(size=(len(months), walks))
    model = tc.GPDTail(returns, macro=pd.DataFrame(steps.cumsum(axis=0), months).add_prefix("walk"))
    fit = model.fit(seed=seed, progress=False)
    table = fit.loadings().assign(converged=fit.diagnostics.converged)
    return table.assign(related=table["lower"] * table["upper"] > 0)


def main(path: str) -> None:
    returns, limits = tc.read_returns(path), {}
    for walks, fits in STUDIES.items():
        trial = partial(loadings_on_walks, returns[returns["month"].dt.year >= 1996], walks)
        table = pd.concat(each(trial, range(fits)))
        shares = table.groupby("parameter")[["related", "converged"]].mean()
        print(f"{fits} fits to {walks} walks", shares.T.round(3), sep="\n", flush=True)
        limits[f"{walks} walks: few are related"] = shares["related"].max() <= MOST_RELATED
        limits[f"{walks} walks: nine fits in ten converge"] = table["converged"].mean() >= 0.9
    hold(limits)


if __name__ == "__main__":
    main(*sys.argv[1:])
