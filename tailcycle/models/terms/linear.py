"""Linear predictors: slopes on covariates, pooled effects, and a drift."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.inference.priors import Parameter
from tailcycle.models.terms.drift import Drift
from tailcycle.models.terms.effect import Effect, Values

type Rows = Mapping[str, Any]
"""Standardised `covariates` (row, covariate), and for some dimensions the position of each row's
label. That is -1 for a label that the model has not seen, which gets no effect. A `time` is a
position among the periods or beyond them, and is always an array."""


@dataclass(frozen=True)
class Predictor:
    """constant + slopes . covariates + each effect whose dimension the rows have + the drift, if
    they have a time."""

    slopes: Parameter | None = None
    constant: Parameter | None = None
    effects: tuple[Effect, ...] = ()
    drift: Drift | None = None
    picks: Floats | None = None  # (slope, covariate): 1 where they match, if some have no slope

    def of(self, p: Values, rows: Rows) -> Any:
        """Its value, as (..., row)."""
        total = 0 * rows["covariates"].sum(axis=1)
        if self.slopes:
            total = total + self.slope(p) @ rows["covariates"].T
        if self.constant:
            total = total + p[self.constant.name][..., None]
        for effect in self.effects:
            if (at := rows.get(effect.dim)) is not None:
                total = total + p[effect.name][..., at] * (at >= 0)
        if self.drift and "time" in rows:
            total = total + self.drift.at(p, rows["time"])
        return total

    @property
    def pooled(self) -> list[Effect]:
        return [*self.effects, *([self.drift.walk] if self.drift else [])]

    @property
    def fixed(self) -> list[Parameter]:
        return [one for one in (self.slopes, self.constant, self.drift and self.drift.trend) if one]

    def slope(self, p: Values) -> Any:
        """One for each covariate, and 0 for any that it does without."""
        if not self.slopes:
            return 0
        return p[self.slopes.name] if self.picks is None else p[self.slopes.name] @ self.picks

    @property
    def period_effects(self) -> list[Effect]:
        return [effect for effect in self.effects if effect.dim == "period"]

    def period_sd(self, p: Values, draws: int) -> Floats:
        """How far the effect of a new period may lie from 0."""
        return np.sqrt(sum((p[e.sd] ** 2 for e in self.period_effects), np.zeros(draws)))

    def new_period(
        self, p: Values, draw: Ints, time: int, moves: Floats, rng: np.random.Generator
    ) -> Floats:
        """For each of `draw`: a new period's effect and drift, plus the effect of the covariates'
        `moves`."""
        total = np.vecdot(self.slope(p)[draw], moves) if self.slopes else np.zeros(draw.size)
        if self.drift:
            total = total + self.drift.at(p, np.array([time]))[draw, 0]
        return total + sum(
            p[e.sd][draw] * rng.standard_normal(draw.size) for e in self.period_effects
        )
