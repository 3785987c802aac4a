"""An equation's linear predictor: slopes on covariates, and the blocks of its other terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.priors import Parameter
from tailcycle.models.terms.block import Block, Rows, Values


@dataclass(frozen=True)
class Predictor:
    """constant + slopes . covariates + each block whose inputs the rows have.

    The rows hold the standardised `covariates`, as (row, covariate).
    """

    slopes: Parameter | None = None
    constant: Parameter | None = None
    blocks: tuple[Block, ...] = ()
    picks: Floats | None = None  # (slope, covariate): 1 where they match, if some have no slope

    def of(self, p: Values, rows: Rows) -> Any:
        """Its value, as (..., row)."""
        total = 0 * rows["covariates"].sum(axis=1)
        if self.slopes:
            total = total + self.slope(p) @ rows["covariates"].T
        if self.constant:
            total = total + p[self.constant.name][..., None]
        return sum((block.at(p, rows) for block in self.blocks), total)

    def adding(self, *blocks: Block) -> "Predictor":
        """The same with further blocks."""
        return replace(self, blocks=(*self.blocks, *blocks))

    def only(self, wanted: Callable[[Block], object]) -> "Predictor":
        """Some of its blocks, without its slopes and its constant."""
        return Predictor(blocks=tuple(filter(wanted, self.blocks)))

    @property
    def pooled(self) -> list[Block]:
        """The blocks whose sd is learnt."""
        return [block for block in self.blocks if block.term.pooled]

    @property
    def fixed(self) -> list[Parameter]:
        """The parameters of all the rest."""
        blocks = (block for block in self.blocks if not block.term.pooled)
        own = [one for block in blocks for one in block.parameters()]
        return [one for one in (self.slopes, self.constant, *own) if one]

    def slope(self, p: Values) -> Any:
        """One for each covariate, and 0 for any that it does without."""
        if not self.slopes:
            return 0
        return p[self.slopes.name] if self.picks is None else p[self.slopes.name] @ self.picks

    @property
    def period_effects(self) -> list[Block]:
        """The effects that each period has of its own. In a new period they are risk."""
        return [block for block in self.blocks if block.dim == "period"]

    def period_sd(self, p: Values, draws: int) -> Floats:
        """How far the effect of a new period may lie from 0."""
        return np.sqrt(sum((p[e.sd] ** 2 for e in self.period_effects), np.zeros(draws)))
