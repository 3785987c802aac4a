"""The terms of one loss model on its ledger, and new ledgers simulated from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.functions import NUMPY
from tailcycle.inference.priors import Parameter
from tailcycle.models.losses.counts.equation import Counts, along_a_path
from tailcycle.models.losses.experts.likelihood import Experts
from tailcycle.models.losses.external.likelihood import External
from tailcycle.models.losses.ledger.design import Design, Planned
from tailcycle.models.losses.severity.equation import Sizes
from tailcycle.models.terms.block import Block, Rows, Values
from tailcycle.models.terms.chain import Chain
from tailcycle.models.terms.drift import Walk
from tailcycle.models.terms.linear import Predictor


@dataclass(frozen=True)
class Structure:
    design: Design
    sizes: Sizes | None
    counts: Counts | None
    chain: Chain
    drivers: Floats  # the chain's, as (period, driver)
    experts: Experts | None = None
    external: External | None = None

    @property
    def parts(self) -> list[Sizes | Counts]:
        """Those of the sizes and the counts that the model has."""
        return [part for part in (self.sizes, self.counts) if part]

    @property
    def equations(self) -> dict[str, Predictor]:
        """The predictors that a user can give terms, by the name of their equation."""
        switch = {"switch": self.design.switch_terms} if self.chain.learnt else {}
        return {name: each for part in self.parts for name, each in part.equations.items()} | switch

    @property
    def predictors(self) -> list[Predictor]:
        return [
            *(each for part in self.parts for each in part.predictors),
            self.design.switch_terms,
            *self._publicity,
        ]

    @property
    def _publicity(self) -> list[Predictor]:
        return [self.external.bumps] if self.external else []

    @property
    def blocks(self) -> list[Block]:
        return [block for each in self.predictors for block in each.blocks]

    @property
    def effects(self) -> list[Block]:
        """The blocks whose sd is learnt."""
        owners = *self.parts, self.design.switch_terms, *self._publicity
        return [block for owner in owners for block in owner.pooled]

    @property
    def walks(self) -> list[Block]:
        """The random walks of any drifts."""
        return [block for block in self.blocks if isinstance(block.term, Walk)]

    @property
    def shifts(self) -> list[str]:
        """The parameters that change sign when the regimes change names."""
        shifts = [*(each for part in self.parts for each in part.shifts), self.design.switch_terms]
        return [one.name for shift in shifts for one in (shift.constant, *shift.blocks) if one]

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        own = {dim: labels for block in self.blocks for dim, labels in block.coords.items()}
        named = self.experts.coords if self.experts else {}
        return {**self.design.coords, **self.chain.coords, **own, **named}

    def parameters(self) -> Iterator[Parameter]:
        yield from (one for part in self.parts for one in part.own)
        yield from (one for each in self.predictors for one in each.fixed)
        yield from (one for effect in self.effects for one in effect.parameters())
        yield from self.chain.parameters()
        yield from self.experts.parameters() if self.experts else ()
        yield from self.external.own if self.external else ()

    def long_run(self, p: Values, xp: Any = NUMPY) -> Any:
        """The share (..., regime) of the time in each regime, with the drivers at their mean."""
        if not self.chain.learnt:
            return self.drivers.mean(axis=0) if self.chain.given else np.ones(1)
        into = xp.expit(p["switch"])[..., ::-1]
        return into / into.sum(axis=-1, keepdims=True)

    def opinion_rates(self, p: Values, xp: Any = NUMPY) -> Any:
        """How many losses a year (..., opinion) are of the kind that each opinion speaks of."""
        assert self.experts and self.sizes and self.counts
        terms = self.sizes, self.counts, self.long_run(p, xp)
        return self.design.data.per_year * self.experts.rates(p, self._rows_of_opinions, *terms, xp)

    @cached_property
    def _rows_of_opinions(self) -> tuple[Rows, Rows]:
        assert self.experts
        return self.design.rows(self.experts.points), self.design.rows(self.experts.owners)

    def opinion_likelihood(self, p: Values, xp: Any = NUMPY) -> Any:
        """As a log, of all of them; 0 if there are none."""
        if not self.experts:
            return 0.0
        return self.experts.log_terms(self.opinion_rates(p, xp), xp).sum(axis=-1)

    def external_likelihood(self, p: Values, xp: Any = NUMPY) -> Any:
        """As a log, of any external losses, given that they are public."""
        if not (self.external and self.sizes):
            return 0.0
        return self.external.log_likelihood(p, self.sizes, self.long_run(p, xp), xp)

    @cached_property
    def losses(self) -> Rows:
        return self.design.rows(self.design.losses())

    @cached_property
    def cells(self) -> Rows:
        return self.design.rows(self.design.cells())

    def on(self, other: "Structure") -> "Structure":
        """These terms, with their own labels and scaling, on the data of `other`."""
        design = replace(self.design, data=other.design.data, macro=other.design.macro)
        drivers = other.drivers if self.chain.given else design.drivers(design.data.totals)[:-1]
        return replace(self, design=design, drivers=drivers)

    def planning(self, planned: Planned) -> "Structure":
        """These terms, with other covariates in the periods to come."""
        return replace(self, design=replace(self.design, planned=planned)) if planned else self

    def new_counts(self, p: Values, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Counts on a new regime path, and that path, under one draw."""
        path = partial(self.chain.path, p, self.drivers, rng)
        if not self.counts:
            return self.design.data.counts, path()
        mean, zero = self.counts.mean_and_zero(p, self.cells)
        options = self.counts.law.draw(mean, zero, self.counts.shapes(p, ()), rng)
        return along_a_path(options, self.design, path)

    def simulate(
        self, p: Values, rng: np.random.Generator, held: Ints | None = None
    ) -> dict[str, Floats | Ints]:
        """New counts for each cell on a new regime path, and a new size for each loss that was
        seen: on the path that `held` then, if it is given."""
        counts, path = self.new_counts(p, rng)
        observed: dict[str, Floats | Ints] = {}
        if self.sizes:
            regimes = (path if held is None else held)[self.design.data.losses["time"]]
            observed["log_losses"] = self.sizes.new_losses(p, self.losses, regimes, rng)
        return observed | ({"counts": counts} if self.counts else {})

    def replicate(self, p: Values, rng: np.random.Generator) -> "Structure":
        """The same on a whole new ledger. New losses take their labels from the old ones."""
        design, data = self.design, self.design.data
        (counts, path), losses = self.new_counts(p, rng), data.losses
        if self.counts and self.sizes:
            losses = losses.iloc[rng.integers(len(losses), size=counts.sum())]
            losses = losses.reset_index(drop=True).assign(
                time=np.repeat(data.cell_time, counts), row=np.repeat(data.cell_row, counts)
            )
            if data.thresholds is not None:
                losses["threshold"] = np.repeat(data.thresholds, counts)
        if self.sizes:
            rows = design.rows(design.losses(losses))
            logs = self.sizes.new_losses(p, rows, path[losses["time"]], rng)
            losses = losses.assign(amount=np.exp(logs))
        data = replace(data, counts=counts, losses=losses)
        drivers = self.drivers if self.chain.given else design.drivers(data.totals)[:-1]
        external = self.external
        if external and self.sizes:
            external = external.replicate(p, self.sizes, self.long_run(p), rng)
        return replace(self, design=replace(design, data=data), drivers=drivers, external=external)
