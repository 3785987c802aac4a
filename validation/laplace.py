"""The error of `approximate=True` against NUTS, on simulated data: a table in
docs/reference/validation.md.

Run: python -m validation.laplace
"""

import time
import warnings

import numpy as np

import tailcycle as tc
from benchmarks.data import simulated_days
from validation.study import hold


def main() -> None:
    warnings.simplefilter("ignore", tc.TailcycleWarning)
    returns = tc.simulate_returns().returns
    ledger = tc.simulate_losses(firms=10)
    models = [
        *(model(returns) for model in (tc.GPDTail, tc.SGEDReturns, tc.SGTReturns)),
        tc.GJRGarch(simulated_days()),
        tc.RegimeSwitching(ledger.losses),
        tc.LossModel(
            ledger.losses, firms=ledger.firms, threshold=1, severity="lognormal", drift=False
        ),
    ]
    limits = {}
    for model in models:
        model.fit(seed=0, approximate=True)  # compiles
        draws, seconds = [], []
        for approximate in (True, False):
            started = time.perf_counter()
            fit = model.fit(seed=0, approximate=approximate, progress=False)
            seconds.append(time.perf_counter() - started)
            values = fit.posterior["level"] if model is models[4] else fit.value_at_risk()
            draws.append(values.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_numpy())
        quick, full = draws
        sd = (full[2] - full[0]) / 3.29
        shift = np.sqrt(np.mean(((quick[1] - full[1]) / sd) ** 2))
        width = np.median((quick[2] - quick[0]) / (full[2] - full[0]))
        print(
            f"| `{type(model).__name__}` | {shift:.2f} | {width:.2f} |"
            f" {seconds[0]:.1f} | {seconds[1]:.1f} |",
            flush=True,
        )
        limits[f"{type(model).__name__}: a shift below 0.5"] = shift < 0.5
        limits[f"{type(model).__name__}: a width within a third"] = abs(width - 1) < 1 / 3
    hold(limits)


if __name__ == "__main__":
    main()
