"""Linear predictors: slopes on covariates, and effects that are pooled toward 0."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.inference.priors import Parameter, spread_prior

type Rows = Mapping[str, Any]
"""Standardised `covariates` (row, covariate), and for some dimensions the position of each row's
label. That is -1 for a label that the model has not seen, which gets no effect."""

type Values = Mapping[str, Any]
"""Parameters by name: arrays with leading axes of draws, or PyMC variables."""


class Effect(NamedTuple):
    """Effects that are Normal(0, sd), and roughly how much the data say about each."""

    name: str
    dim: str
    typical_sd: float
    information: Floats

    @property
    def sd(self) -> str:
        return f"{self.name}_sd"

    def parameters(self) -> Iterator[Parameter]:
        yield Parameter(self.sd, spread_prior(self.typical_sd))
        yield Parameter(self.name, None, (self.dim,))

    def pymc(self, p: Values) -> Any:
        """Inside a `pm.Model`. It is sampled in units of about its own posterior sd."""
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.logprob.transforms import ScaleTransform

        steps = ScaleTransform(lambda *inputs: pt.sqrt(inputs[-1] ** -2 + self.information))
        return pm.Normal(self.name, 0, p[self.sd], dims=self.dim, default_transform=steps)


@dataclass(frozen=True)
class Predictor:
    """constant + slopes . covariates + each effect whose dimension the rows have."""

    slopes: Parameter | None = None
    constant: Parameter | None = None
    effects: tuple[Effect, ...] = ()

    def of(self, p: Values, rows: Rows) -> Any:
        """Its value, as (..., row)."""
        total = 0 * rows["covariates"].sum(axis=1)
        if self.slopes:
            total = total + p[self.slopes.name] @ rows["covariates"].T
        if self.constant:
            total = total + p[self.constant.name][..., None]
        for effect in self.effects:
            if (at := rows.get(effect.dim)) is not None:
                total = total + p[effect.name][..., at] * (at >= 0)
        return total

    def slope(self, p: Values) -> Any:
        return p[self.slopes.name] if self.slopes else 0

    @property
    def period_effects(self) -> list[Effect]:
        return [effect for effect in self.effects if effect.dim == "period"]

    def period_sd(self, p: Values, draws: int) -> Floats:
        """How far the effect of a new period may lie from 0."""
        return np.sqrt(sum((p[e.sd] ** 2 for e in self.period_effects), np.zeros(draws)))

    def new_period(self, p: Values, draw: Ints, moves: Floats, rng: np.random.Generator) -> Floats:
        """For each of `draw`: a new period's effect, plus that of the covariates' `moves`."""
        total = np.vecdot(p[self.slopes.name][draw], moves) if self.slopes else np.zeros(draw.size)
        return total + sum(
            p[e.sd][draw] * rng.standard_normal(draw.size) for e in self.period_effects
        )
