"""What the studies share: running their trials side by side, and failing when a limit is missed."""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from loky import ProcessPoolExecutor
from scipy import stats

import tailcycle as tc


def each[T](trial: Callable[[int], T], seeds: Iterable[int]) -> list[T]:
    """One trial for each seed, with a process for each core."""
    with ProcessPoolExecutor(env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        return list(pool.map(partial(_quietly, trial), seeds))


def _quietly[T](trial: Callable[[int], T], seed: int) -> T:
    with warnings.catch_warnings(action="ignore", category=tc.TailcycleWarning):
        return trial(seed)


def most(trials: int, rate: float) -> int:
    """The count that chance passes once in a thousand studies, at this rate."""
    return int(stats.binom.ppf(0.999, trials, rate))


def hold(limits: Mapping[str, Any]) -> None:
    """End the script: with an error that names each limit, given in words, that does not hold."""
    missed = [limit for limit, holds in limits.items() if not holds]
    sys.exit("Missed: " + "; ".join(missed) if missed else 0)
