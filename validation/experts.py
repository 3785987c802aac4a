"""What a true opinion and a false one do to capital: figures in docs/how-to/add-experts.md.

Run: python -m validation.experts [LEDGERS]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

import tailcycle as tc
from validation.coverage import MONTHS
from validation.study import each, hold, most
from validation.truths import LAWS, fine_sample, true_capital

HEAVY, RATE = ["Pareto", "Burr", "g-and-h", "Splice", "Mixture"], 50
TRUE = 20, 100, 200, 1000  # return periods, in turn
FALSE = (100, 5), (0.5, 50)  # a loss's true return period, and what the expert says


def trial(seed: int) -> dict[str, Any]:
    rng, law = np.random.default_rng([151, seed]), LAWS[HEAVY[seed % len(HEAVY)]]
    dates = MONTHS.repeat(rng.poisson(RATE / 12, 120))
    ledger = pd.DataFrame({"date": dates, "amount": law(1 - rng.random(len(dates)))})
    truth = true_capital(*fine_sample(law), RATE, 0.999)

    def fitted(real: float = 0, said: float = 0, experience: float = 0) -> Any:
        opinion = {"every": [said], "experience": [experience]}
        experts = (
            pd.DataFrame(opinion).assign(amount=law(np.array([1 / RATE / real]))) if real else None
        )
        return tc.LossModel(ledger, threshold=1e4, experts=experts).fit(seed=seed, progress=False)

    every, (real, said) = TRUE[seed % len(TRUE)], FALSE[seed % len(FALSE)]
    fits = {"alone": fitted(), "true": fitted(every, every, 1000), "false": fitted(real, said, 10)}
    row: dict[str, Any] = {"every": every, "said": said}
    for name in ("alone", "true"):
        capital = fits[name].capital(0.999, draws=300).iloc[-1]
        row[f"{name}_width"] = np.log(capital["upper"] / capital["lower"])
        row[f"{name}_covered"] = capital["lower"] < truth < capital["upper"]
    false = fits["false"].opinions(without=fits["alone"]).iloc[0]
    pull = np.log(false["fitted_every"] / false["data_every"]) / np.log(said / false["data_every"])
    return row | {
        "cut": 1 - row["true_width"] / row["alone_width"],
        "true_flagged": fits["true"].opinions(without=fits["alone"])["contradicted"].item(),
        "false_flagged": false["contradicted"],
        "pull": pull,
        "outvoted": pull < 0.5,
        "effect": false["effect"],
        "converged": np.mean([fit.diagnostics.converged for fit in fits.values()]),
    }


def main(ledgers: str = "20") -> None:
    found = pd.DataFrame(each(trial, range(int(ledgers))))
    print(found.round(2).to_string(), found.select_dtypes(bool).sum(), sep="\n")
    print(
        found.groupby("every")["cut"].median(), found.groupby("said")[["pull", "effect"]].median()
    )
    hold(
        {
            "a true opinion cuts the log width by 30%": found["cut"].median() >= 0.3,
            "it keeps the coverage": (~found["true_covered"]).sum() <= most(len(found), 0.1),
            "a false one is mostly outvoted": found["outvoted"].mean() >= 0.75,
            "it is mostly flagged": found["false_flagged"].mean() >= 0.75,
        }
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
