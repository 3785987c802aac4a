"""Forecasts, with the futures that their own model thought possible.

Losses that share a month, a regime or an error in the parameters are breached together, so the
textbook laws of a backtest's statistics reject a right model far too often. The same statistics on
futures simulated from the model do not.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags, Floats, Ints
from tailcycle.errors import InputError

FUTURES = 1000
_FEWEST_BEYOND = 10  # simulated losses beyond a quantile, for it to be read off them
_MOST_SIMULATIONS = 1_000_000


class Futures(NamedTuple):
    """A block is a run of observations in no particular order, such as those of one period. The
    depth of a breach is how far it passed the VaR, as a multiple of how far the shortfall does."""

    observations: Ints  # (future, block)
    breaches: Ints  # (future, block)
    depths: Floats  # (future): their sum

    @classmethod
    def of(cls, losses: Floats, value_at_risk: Floats, shortfall: Floats) -> "Futures":
        """From simulated losses (future, observation), with a block for each observation."""
        hits = losses > value_at_risk
        depths = breach_depths(losses, value_at_risk, shortfall)
        return cls(np.ones(hits.shape, int), hits.astype(int), (hits * depths).sum(axis=1))

    @classmethod
    def joined(cls, parts: Iterable[Iterable[Any]]) -> "Futures":
        """One after another in time."""
        empty = np.zeros((FUTURES, 0), int)
        observations, breaches, depths = zip((empty, empty, np.zeros(FUTURES)), *parts, strict=True)
        return cls(
            np.hstack(observations).astype(int),
            np.hstack(breaches).astype(int),
            np.sum(depths, axis=0),
        )

    def merged(self) -> "Futures":
        """As one block."""
        observations, breaches = (x.sum(axis=1, keepdims=True) for x in self[:2])
        return Futures(observations, breaches, self.depths)

    def sequences(self, count: int) -> Iterator[Flags]:
        """The hits of the first futures, each in time order."""
        rng = np.random.default_rng(0)
        for sizes, breaches in zip(self.observations[:count], self.breaches[:count], strict=True):
            hits, starts = np.zeros(sizes.sum(), dtype=bool), sizes.cumsum() - sizes
            for i in np.flatnonzero(breaches):
                hits[starts[i] + rng.choice(sizes[i], breaches[i], replace=False)] = True
            if hits.size:
                yield hits


class Forecasts(NamedTuple):
    """`table` has `period, loss, value_at_risk, shortfall`. Where losses are whole numbers, it also
    has the `chance` of a breach, which is less than the level says."""

    table: pd.DataFrame
    futures: Futures
    left_out: int = 0  # observations that have no forecast to test


def breach_depths(losses: Floats, value_at_risk: Floats, shortfall: Floats) -> Floats:
    """The depth that each loss would have as a breach; 0 where the shortfall is no deeper."""
    room = shortfall - value_at_risk
    return (losses - value_at_risk) / np.where(room > 0, room, np.inf)


def simulations_for(level: float, least: int) -> int:
    """How many simulated losses show the quantile at `level`: a multiple of `least`."""
    needed = least * int(np.ceil(round(_FEWEST_BEYOND / (1 - level) / least, 6)))
    if needed > _MOST_SIMULATIONS:
        highest = 1 - _FEWEST_BEYOND / _MOST_SIMULATIONS
        raise InputError(
            f"these forecasts are simulated, and cannot show a level above {highest:g}; got {level}"
        )
    return needed
