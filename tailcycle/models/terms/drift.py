"""A level that persists: a trend, and a random walk around it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.priors import Parameter, Prior, spread_prior
from tailcycle.models.terms.effect import Effect, Values

_MOST_WAVES = 24
_NOISE = 0.1  # a usual sd of the periods' own effects, which limits what one period can show


@dataclass(frozen=True)
class Drift:
    """level[t] = trend * years + walk[t], with mean 0 over the losses.

    The walk's steps have the sd `<name>_walk_sd` a year. It is kept to its slow cosine waves, so
    that a spell of some months is left to the regimes and the periods' own effects, and its own
    best-fitting line is left to the trend. One more
    coefficient, `ahead`, has no part in the data. It moves later periods by the root of their
    distance, which gives each the spread that the whole walk would have there.
    """

    trend: Parameter
    walk: Effect
    per_year: int
    columns: Floats  # (period, 1 + wave): the years and the waves, uncorrelated over the losses

    @classmethod
    def of(
        cls, name: str, typical_sd: float, years_a_wave: float, information: Floats, per_year: int
    ) -> "Drift | None":
        """`information` says roughly how well each period shows its level. None if they are too
        few to show a drift."""
        periods = len(information)
        if periods < max(3, 2 * per_year):
            return None
        years, time = periods / per_year, np.arange(periods)[:, None]
        k = np.arange(1, min(int(np.ceil(years / years_a_wave)), _MOST_WAVES) + 1)
        waves = np.sqrt(2 * years) * np.cos(np.pi * k * (time + 0.5) / periods) / (np.pi * k)
        weights = information / (1 + _NOISE**2 * information)
        weights = weights + weights.mean() / 100  # so that one busy period does not stand alone
        line = (time - np.average(time, weights=weights, axis=0)) / per_year
        for column in (np.ones_like(line), line):
            waves = waves - column * (weights @ (column * waves)) / (weights @ column**2)
        # Turning independent coefficients leaves their prior as it was.
        known, axes = np.linalg.eigh(waves.T @ (weights[:, None] * waves))
        waves = waves @ axes[:, ::-1]
        waves *= np.where(np.arange(1, periods + 1) ** 2 @ waves < 0, -1, 1)  # as on any machine
        trend = Parameter(f"{name}_trend", Prior("StudentT", mu=0, sigma=0.06, nu=4))
        walk = Effect(
            f"{name}_walk",
            f"{name}_wave",
            spread_prior(typical_sd),
            np.append(known[::-1].clip(0), 0),
        )
        return cls(trend, walk, per_year, np.hstack([line, waves]))

    @property
    def coords(self) -> dict[str, list[str]]:
        return {self.walk.dim: [*map(str, range(1, self.columns.shape[1])), "ahead"]}

    def basis(self, time: Floats) -> Floats:
        """What multiplies the trend and each of the walk's coefficients, for positions among the
        periods or beyond them."""
        periods, kept = self.columns.shape
        later = np.maximum(time - (periods - 1), 0) / self.per_year
        basis = self.columns[np.minimum(time, periods - 1).astype(int)]
        basis[:, 0] += later
        # What the quicker waves, which are left out, would add to the variance of the last period.
        k = np.arange(kept, periods)
        unseen = (
            2
            * periods
            / self.per_year
            * np.sum((np.cos(np.pi * k / (2 * periods)) / (np.pi * k)) ** 2)
        )
        return np.column_stack([basis, np.sqrt(later + unseen * (later > 0))])

    def at(self, p: Values, time: Floats) -> Any:
        """The level, as (..., time)."""
        distinct, which = np.unique(time, return_inverse=True)
        basis = self.basis(distinct)
        level = p[self.trend.name][..., None] * basis[:, 0] + p[self.walk.name] @ basis[:, 1:].T
        return level[..., which]

    def coefficients(self, p: Values) -> dict[str, Floats]:
        latest = self.at(p, np.array([len(self.columns) - 1]))[..., 0]
        return {"trend, a year": p[self.trend.name], "drift, last period": latest}
