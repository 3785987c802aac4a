"""The regime test and capital on simulated ledgers of one bank: a table in docs/validation.md.

Run: python -m validation.regimes [LEDGERS]
"""

import sys

import pandas as pd

import tailcycle as tc
from validation.ledgers import one_bank, true_capital


def trials(shift: float, ledgers: int) -> pd.DataFrame:
    """For each ledger: converged, regimes supported, and the true 99.9% capital in the interval."""
    truth, rows = [true_capital(shift, high) for high in (0, 1)], []
    for seed in range(ledgers):
        losses, high = one_bank(seed, shift)
        fit = tc.LossModel(losses).fit(seed=seed, progress=False)
        capital = fit.capital(0.999, draws=200).iloc[-1]
        covered = capital["lower"] < truth[int(high[-1])] < capital["upper"]
        rows.append([fit.diagnostics.converged, fit.regime_support().supported, covered])
    return pd.DataFrame(rows, columns=["converged", "supported", "covered"])


def main(ledgers: str = "20") -> None:
    for shift in (0, 1.5):
        print(f"shift {shift}: {trials(shift, int(ledgers)).sum().to_dict()}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
