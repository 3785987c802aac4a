"""Fit on a quarter of the firms, and score the tail on the rest: a table in
docs/reference/validation.md.

Run: python -m validation.held_out RETURNS [FIRST_YEAR]
"""

import sys

import tailcycle as tc
from validation.study import hold


def main(path: str, first_year: str = "1996") -> None:
    returns = tc.read_returns(path)
    returns = returns[returns["month"].dt.year >= int(first_year)]
    models = {
        f"{model.family} {name}": model(returns, pooling=pooling)
        for model in (tc.GPDTail, tc.SGEDReturns, tc.SGTReturns)
        for name, pooling in (("pooled", "dynamic"), ("separate", "none"))
    }
    table = tc.compare_tails(models, progress=False)
    print(table.attrs["verdict"], table.to_string(index=False), sep="\n")
    pinball = table.pivot(index="model", columns="level", values="pinball")
    pooled = table[table["model"] == "gpd pooled"]
    ratio = pooled["breach_rate"] / (1 - pooled["level"])
    classical = pinball.filter(regex="likelihood|moments|empirical", axis=0).min()
    hold(
        {
            "every fit converges": table["converged"].dropna().all(),
            "the pooled GPD beats every point estimate": (
                pinball.loc["gpd pooled"] < classical
            ).all(),
            "its breaches are within a half of those expected": ratio.between(0.5, 1.5).all(),
        }
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
