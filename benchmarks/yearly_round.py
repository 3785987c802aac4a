"""An update and a bridge, beside a fresh fit of the same data."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import tailcycle as tc
from benchmarks.waits import peak_gigabytes
from validation.banks import MONTHS, population
from validation.truths import LAWS

_SEEDS = range(100, 105)


def _timed[T](work: Callable[[], T]) -> tuple[T, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def update_and_bridge() -> Iterator[str]:
    """The tenth year of simulated banks. Times are of the processor. A fit that has to start again
    takes several times as long, so each ratio is given for several ledgers."""
    for name, banks, regimes in (("one bank", 1, True), ("four banks, no regimes", 4, False)):
        found = pd.DataFrame([_one_ledger(banks, regimes, seed) for seed in _SEEDS])
        yield f"{name}: {found.pop('converged').sum()} of {len(found)} pairs converged"
        for column, values in found.items():
            each = ", ".join(f"{x:.2f}" for x in values)
            yield f"{name}: {column}: median {values.median():.2f} ({each})"
    yield f"{peak_gigabytes():.1f} GB at most"


def _one_ledger(banks: int, regimes: bool, seed: int) -> dict[str, float]:
    rng, options = np.random.default_rng(seed), {"seed": seed, "progress": False}
    ledgers = [bank.ledger(rng) for bank in population(LAWS["Burr"], 4, 1e4, rng)]
    losses = pd.concat(ledgers[:banks], ignore_index=True)
    model = tc.LossModel(losses, threshold=1e4, regimes=regimes)
    old = model.replace(end=str(MONTHS[-1].year - 1)).fit(**options)
    fresh, usual = _timed(partial(model.fit, **options))
    updated, quick = _timed(partial(old.update, losses=losses, seed=seed + 1, progress=False))
    # The capital of both years is known before anyone asks for the bridge between them.
    _, one, other = (fit.capital(0.999).iloc[-1] for fit in (old, fresh, updated))
    gap = other["predictive"] - one["predictive"]
    error = np.hypot(one["predictive_se"], other["predictive_se"])
    _, bridging = _timed(partial(tc.bridge, old, updated, progress=False))
    return {
        "converged": fresh.diagnostics.converged and updated.diagnostics.converged,
        "seconds of a fresh fit": usual,
        "an update, in fits": quick / usual,
        "its capital less the fresh one's, in errors": gap / error,
        "a bridge, in fits": bridging / usual,
    }
