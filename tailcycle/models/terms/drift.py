"""A level that persists: a trend, and a random walk around it.

    level[t] = trend * years + walk[t],    with mean 0 over the losses

The walk's steps have the sd `<name>_walk_sd` a year. It is kept to its slow cosine waves, so that a
spell of some months is left to the regimes and the periods' own effects, and its own best-fitting
line is left to the trend. One more coefficient, `ahead`, has no part in the data. It moves later
periods by the root of their distance, which gives each the spread that the whole walk would have.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.inference.priors import Prior, spread_prior
from tailcycle.models.terms.block import Block, Rows, Values
from tailcycle.models.terms.inputs import Vocabulary
from tailcycle.models.terms.term import Term
from tailcycle.models.terms.walk import cosine_waves, spread_ahead

_MOST_WAVES = 24
_NOISE = 0.1  # a usual sd of the periods' own effects, which limits what one period can show


class DriftPart(Term):
    """A term whose columns are a `table` with a row for each period, and go on beyond them."""

    inputs, gradual = ("time",), True

    def __init__(self, table: pd.DataFrame, per_year: int) -> None:
        self.table, self.per_year = table, per_year

    def _at(self, rows: pd.DataFrame) -> tuple[Floats, Floats]:
        """Each row's position, and the table's row for it or else its last."""
        time = (rows["time"].to_numpy() * self.per_year).round(9)
        return time, self.table.to_numpy()[np.minimum(time, len(self.table) - 1).astype(int)]

    def __repr__(self) -> str:
        return type(self).__name__


class Trend(DriftPart):
    """The years since the middle of the losses."""

    def columns(self, rows: pd.DataFrame) -> Floats:
        time, years = self._at(rows)
        return years + np.maximum(time - (len(self.table) - 1), 0)[:, None] / self.per_year

    def report(self, data: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame([[1.0]], [None])


class Walk(DriftPart):
    """The walk's slow waves, and its spread `ahead`."""

    pooled = True

    def columns(self, rows: pd.DataFrame) -> Floats:
        time, waves = self._at(rows)
        periods, count = self.table.shape
        return np.column_stack([waves, spread_ahead(time, periods, count, self.per_year)])

    def report(self, data: pd.DataFrame) -> pd.DataFrame:
        return self.table.assign(ahead=0.0)


def drift_blocks(
    name: str,
    typical_sd: float,
    years_a_wave: float,
    information: Floats,
    per_year: int,
    vocabulary: Vocabulary,
) -> tuple[Block, ...]:
    """The trend and the walk, or neither if the periods are too few to show them. `information`
    says roughly how well each period shows its level."""
    periods = len(information)
    if periods < max(3, 2 * per_year):
        return ()
    count = min(int(np.ceil(periods / per_year / years_a_wave)), _MOST_WAVES)
    waves, time = cosine_waves(periods, count, per_year), np.arange(periods)[:, None]
    weights = information / (1 + _NOISE**2 * information)
    weights = weights + weights.mean() / 100  # so that one busy period does not stand alone
    line = (time - np.average(time, weights=weights, axis=0)) / per_year
    for column in (np.ones_like(line), line):
        waves = waves - column * (weights @ (column * waves)) / (weights @ column**2)
    # Turning independent coefficients leaves their prior as it was.
    known, axes = np.linalg.eigh(waves.T @ (weights[:, None] * waves))
    waves = waves @ axes[:, ::-1]
    waves *= np.where(np.arange(1, periods + 1) ** 2 @ waves < 0, -1, 1)  # as on any machine

    dates, reads = vocabulary.periods.astype(str), ([vocabulary.date("time")], vocabulary)
    trend = Trend(pd.DataFrame(line, dates), per_year), f"{name}_trend", None, ()
    labels = [*map(str, range(1, count + 1)), "ahead"]
    walk = Walk(pd.DataFrame(waves, dates), per_year), f"{name}_walk", f"{name}_wave", labels
    return (
        Block(*trend, Prior("StudentT", mu=0, sigma=0.06, nu=4), np.empty(0), *reads),
        Block(*walk, spread_prior(typical_sd), np.append(known[::-1].clip(0), 0), *reads),
    )


def drift_coefficients(blocks: Sequence[Block], p: Values) -> Iterator[tuple[str, Floats]]:
    """The yearly trend and the latest level by name, if the blocks include a drift."""
    if drift := [block for block in blocks if isinstance(block.term, DriftPart)]:
        last = Rows(pd.DataFrame({"time": [len(drift[0].vocabulary.periods) - 1]}))
        yield "trend, a year", p[drift[0].name]
        yield "drift, last period", np.sum([block.at(p, last)[..., 0] for block in drift], axis=0)
