"""The signs of the papers' correlations of VaR with the economy, and ours: docs/models/papers.md.

Run: python -m validation.signs RETURNS MACRO
"""

import sys
import warnings

import numpy as np
import pandas as pd

import tailcycle as tc
from validation.study import hold

# Allen and Bali's Table 2 is of levels, by month. Serguieva et al.'s Table 4 is by quarter, and is
# taken here to be of changes, which they do not say.
ALLEN_BALI = {
    "unemployment": -0.23,
    "industrial_production": 0.23,
    "sp500": 0.22,
    "cpi": 0.26,
    "tbill_3m": -0.12,
    "baa": -0.13,
    "m2": 0.27,
    "recession": 0.07,
}
SERGUIEVA = {
    "unemployment": 0.17,
    "industrial_production:growth": -0.44,
    "sp500:growth": -0.39,
    "cpi:growth": -0.005,
    "m2:growth": 0.15,
}


def main(path: str, macro: str) -> None:
    warnings.simplefilter("ignore", tc.TailcycleWarning)
    returns, limits = tc.read_returns(path), {}
    for printed, first, last, period, estimator in (
        (ALLEN_BALI, "1973-04", "2003-06", "month", "likelihood"),
        (SERGUIEVA, "1987-01", "2008-12", "quarter", "moments"),
    ):
        sample = returns[returns["month"].between(first, last)]
        # The columns that are used come from the papers' estimators, and not from the draws.
        fit = tc.GPDTail(sample, period=period).fit(seed=0, approximate=True)
        table = tc.cyclicality(fit, macro=macro, series=list(printed), estimator=estimator)
        table = (
            table.query("parameter == 'var'").set_index("series").assign(printed=pd.Series(printed))
        )
        columns = ["printed", "correlation", "robust_correlation", "newey_west_p_value"]
        print(table[columns].round(2).to_string())
        alike = np.sign(table["printed"]) == np.sign(table["robust_correlation"])
        limits[f"from {first}, most signs agree"] = alike.mean() > 0.5
    hold(limits)


if __name__ == "__main__":
    main(*sys.argv[1:])
