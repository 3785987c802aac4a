"""A level that persists: a trend, and a random walk around it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.priors import Parameter, Prior
from tailcycle.models.terms.effect import Effect, Values

_YEARS_A_WAVE = 2
_MOST_WAVES = 24
_NOISE = 0.1  # a usual sd of the periods' own effects, which limits what one period can show


@dataclass(frozen=True)
class Drift:
    """level[t] = trend * years + walk[t], with mean 0 over the losses.

    The walk's steps have the sd `<name>_walk_sd` a year. It is kept to its slow cosine waves, so
    that a spell of some months is left to the regimes and the periods' own effects. One more
    coefficient, `ahead`, has no part in the data. It moves later periods by the root of their
    distance, which gives each the spread that the whole walk would have there.
    """

    trend: Parameter
    walk: Effect
    periods: int
    per_year: int
    centre: Floats  # of each column of `basis`

    @classmethod
    def of(cls, name: str, information: Floats, per_year: int) -> "Drift | None":
        """`information` says roughly how well each period shows its level. None if they are too
        few to show a drift."""
        periods = len(information)
        if periods < max(3, 2 * per_year):
            return None
        waves = min(int(np.ceil(periods / per_year / _YEARS_A_WAVE)), _MOST_WAVES)
        trend = Parameter(f"{name}_trend", Prior("StudentT", mu=0, sigma=0.04, nu=3))
        # Most ledgers hardly wander, and a few move tenfold in a year or two.
        prior = Prior("LogNormal", mu=np.log(0.05), sigma=1)
        walk = Effect(f"{name}_walk", "wave", prior, np.zeros(waves + 1))
        drift = cls(trend, walk, periods, per_year, np.zeros(waves + 2))
        weights, basis = (
            information / (1 + _NOISE**2 * information),
            drift.basis(np.arange(periods)),
        )
        centre = np.average(basis, axis=0, weights=weights)
        walk = walk._replace(information=weights @ (basis - centre)[:, 1:] ** 2)
        return replace(drift, walk=walk, centre=centre)

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"wave": [*map(str, range(1, self.centre.size - 1)), "ahead"]}

    def basis(self, time: Floats) -> Floats:
        """What multiplies the trend and each of the walk's coefficients, for positions among the
        periods or beyond them."""
        years, last = self.periods / self.per_year, self.periods - 1
        k, time = np.arange(1, self.centre.size - 1), time[:, None]
        waves = np.cos(np.pi * k * (np.minimum(time, last) + 0.5) / self.periods) / (np.pi * k)
        # The quicker waves that are left out, which a yearly ledger has fewer of.
        rest = np.arange(k.size + 1, self.periods)
        unseen = (
            2 * years * np.sum((np.cos(np.pi * rest / (2 * self.periods)) / (np.pi * rest)) ** 2)
        )
        ahead = np.sqrt(np.where(time > last, (time - last) / self.per_year + unseen, 0))
        return np.hstack([time / self.per_year, np.sqrt(2 * years) * waves, ahead]) - self.centre

    def at(self, p: Values, time: Floats) -> Any:
        """The level, as (..., time)."""
        distinct, which = np.unique(time, return_inverse=True)
        basis = self.basis(distinct)
        level = p[self.trend.name][..., None] * basis[:, 0] + p[self.walk.name] @ basis[:, 1:].T
        return level[..., which]

    def coefficients(self, p: Values) -> dict[str, Floats]:
        latest = self.at(p, np.array([self.periods - 1]))[..., 0]
        return {"trend, a year": p[self.trend.name], "drift, last period": latest}
