"""Whether the interval of a stress test holds the true expected loss: a figure in
docs/how-to/stress-test.md.

Run: python -m validation.stress [LEDGERS]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import tailcycle as tc
from validation.coverage import MONTHS
from validation.study import each, hold
from validation.truths import LAWS, fine_sample

PATH = np.repeat([0.5, 1, 1.5, 2, 2.5, 2.5, 2.5, 2, 1.5], 3)
ON_COUNTS, ON_SIZES = 0.25, 0.15


def trial(seed: int) -> dict[str, Any]:
    """The seven laws in turn. A persistent series raises the counts and scales every loss."""
    rng, law = np.random.default_rng([15, seed]), list(LAWS.values())[seed % len(LAWS)]
    x = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=220))[100:]
    time = np.repeat(np.arange(120), rng.poisson(4 * np.exp(ON_COUNTS * x)))
    amounts = law(1 - rng.random(time.size)) * np.exp(ON_SIZES * x[time])
    ledger = pd.DataFrame({"date": MONTHS[time], "amount": amounts})
    model = tc.LossModel(ledger, macro=pd.DataFrame({"x": x}, MONTHS), threshold=2e4)
    fit = model.fit(seed=seed, progress=False)
    row = fit.stress({"x": PATH}, level=0.99).iloc[-1]

    sizes, chances = fine_sample(law)
    scaled = (sizes * np.exp(ON_SIZES * value) for value in PATH)
    truth = 4 * np.exp(ON_COUNTS * PATH) @ [(each * (each >= 2e4)) @ chances for each in scaled]
    return {
        "covered": row["expected_lower"] < truth < row["expected_upper"],
        "span": row["expected_upper"] / row["expected_lower"],
        "ratio": row["expected_loss"] / truth,
        "converged": fit.diagnostics.converged,
    }


def main(ledgers: str = "20") -> None:
    found = pd.DataFrame(each(trial, range(int(ledgers))))
    print(
        found[["covered", "converged"]].sum().to_dict(), found[["span", "ratio"]].median().to_dict()
    )
    hold({"three in four are covered": found["covered"].mean() >= 0.75})


if __name__ == "__main__":
    main(*sys.argv[1:])
