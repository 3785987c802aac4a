"""What the studies share: running their trials side by side, and failing when a limit is missed."""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest import mock

from loky import ProcessPoolExecutor
from scipy import stats

import tailcycle as tc
from tailcycle.models.losses.capital import predictive_draws


def each[T](trial: Callable[[int], T], seeds: Iterable[int]) -> list[T]:
    """One trial for each seed, with a process for each core."""
    with ProcessPoolExecutor(env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        return list(pool.map(partial(_quietly, trial), seeds))


def _quietly[T](trial: Callable[[int], T], seed: int) -> T:
    with warnings.catch_warnings(action="ignore", category=tc.TailcycleWarning):
        return trial(seed)


def without_further_draws() -> AbstractContextManager[Any]:
    """Keeps the sampler from running on to steady the amount to hold. The interval does not need
    that, and the noise averages out over a study's ledgers."""
    return mock.patch.object(predictive_draws, "_MOST_DRAWS", 0)


def most(trials: int, rate: float) -> int:
    """The count that chance passes once in a thousand studies, at this rate."""
    return int(stats.binom.ppf(0.999, trials, rate))


def hold(limits: Mapping[str, Any]) -> None:
    """End the script: with an error that names each limit, given in words, that does not hold."""
    missed = [limit for limit, holds in limits.items() if not holds]
    sys.exit("Missed: " + "; ".join(missed) if missed else 0)
