"""The hidden chain that the regime models share: its drivers, priors and transitions."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailcycle.arrays import Floats, Ints, varies
from tailcycle.functions import NUMPY
from tailcycle.inference.priors import Parameter, Prior
from tailcycle.models.terms.block import Block
from tailcycle.risk import markov

type Respond = Callable[[Ints], Floats]
"""From a path to its drivers (period, driver), each of which depends on earlier states alone."""


@dataclass(frozen=True)
class Chain:
    """The log odds of each move, against staying, are `switch + switch_slopes . drivers[t]`, with
    the drivers standardised. Every state is equally likely in the first period.

    A chain that is not `persistent` has no memory: each later period's state is drawn afresh, with
    the log odds `law_odds` against the first. The drivers of a `given` chain are each period's
    probabilities themselves. The columns of any `terms` follow the drivers' own. They add to the
    log odds of moving to the high regime, and take as much from those of leaving it.
    """

    states: int
    drivers: list[str]
    mean: Floats
    sd: Floats
    initial: Floats
    persistent: bool = True
    given: bool = False
    terms: tuple[Block, ...] = ()

    @classmethod
    def of(
        cls, states: int, drivers: list[str], values: Floats, persistent: bool = True
    ) -> "Chain":
        """`values` are the drivers (period, driver)."""
        sd = np.where(varies(values), values.std(axis=0), np.inf)
        initial = np.full(states, 1 / states)
        return cls(states, drivers, values.mean(axis=0), sd, initial, persistent)

    def with_terms(self, terms: tuple[Block, ...]) -> "Chain":
        """The same, where the values beyond its drivers are the terms' standardised columns."""
        own = np.arange(self.mean.size) < len(self.drivers)
        mean, sd = np.where(own, self.mean, 0), np.where(own, self.sd, 1)
        return replace(self, mean=mean, sd=sd, terms=terms)

    @classmethod
    def from_outside(cls, probabilities: Floats) -> "Chain":
        return cls(2, [], np.zeros(2), np.ones(2), probabilities[0], given=True)

    @property
    def learnt(self) -> bool:
        """Whether it has regimes whose transitions are parameters."""
        return self.states > 1 and self.persistent and not self.given

    @property
    def coords(self) -> dict[str, list[str]]:
        names = markov.STATE_NAMES[self.states]
        moves = [f"{a} to {b}" for a in names for b in names if a != b]
        return {"regime": names, "move": moves, "driver": self.drivers}

    def parameters(self) -> Iterator[Parameter]:
        if self.learnt:
            # A regime lasts about eight periods, and 2 to 50 is unsurprising. Without a prior the
            # coefficients of a nearly certain move run off to infinity.
            yield Parameter("switch", Prior("Normal", mu=-2, sigma=1), ("move",))
            if self.drivers:
                yield Parameter("switch_slopes", Prior("Normal", mu=0, sigma=1), ("move", "driver"))
        elif self.states > 1 and not self.persistent:
            # As wide as the long-run odds under the prior of `switch`.
            yield Parameter("law_odds", Prior("Normal", mu=0, sigma=np.sqrt(2)), ("step",))

    def slopes(self, p: Mapping[str, Floats]) -> Iterator[tuple[str, Floats]]:
        """Draws of what one unit of each driver adds to the log odds of each move, by name."""
        for m, move in enumerate(self.coords["move"]):
            for k, driver in enumerate(self.drivers):
                yield f"{move}: {driver}", p["switch_slopes"][:, m, k] / self.sd[k]

    def slopes_toward_high(self, p: Mapping[str, Floats]) -> dict[str, Floats]:
        """For two regimes: half of what a unit of each driver adds to the log odds of entering the
        high one, and half of what it takes from those of leaving it."""
        return {
            name: -np.diff(p["switch_slopes"][:, :, k])[:, 0] / 2 / self.sd[k]
            for k, name in enumerate(self.drivers)
        }

    def standardise(self, values: Floats) -> Floats:
        return (values - self.mean) / self.sd

    def transitions(self, p: Mapping[Any, Any], values: Any, xp: Any = NUMPY) -> Any:
        """Matrices ([draw,] period, from, to) for drivers ([draw,] period, driver)."""
        still = 0 * values.sum(axis=-1)[..., None]
        if self.given or self.states == 1:
            return xp.stack([values if self.given else 1 + still] * self.states, axis=-2)
        if not self.persistent:
            logits = (p["law_odds"] @ markov.memoryless_moves(self.states).T)[..., None, :]
        else:
            logits, count = p["switch"][..., None, :], len(self.drivers)
            if self.drivers:
                logits = logits + self.standardise(values)[..., :count] @ p["switch_slopes"].mT
            if self.terms:
                coefficients = xp.concatenate([p[block.name] for block in self.terms], axis=-1)
                logits = logits + values[..., count:] @ coefficients[..., None] * np.array([1, -1])
        return markov.transition_matrices(logits + still, self.states, xp)

    def path(
        self,
        p: Mapping[str, Floats],
        values: Floats,
        rng: np.random.Generator,
        respond: Respond | None = None,
    ) -> Ints:
        """A new path for one draw. With `respond`, the drivers follow from the path itself.

        A period's drivers depend only on earlier states. So each walk, with the same random numbers
        and the drivers of the walk before, is right for longer, and a few settle the whole path.
        """
        first, chances = int(markov.choose(self.initial, rng)), rng.random(len(values) - 1)
        path = markov.walk(first, self.transitions(p, values)[1:], chances)
        if respond is None or not self.learnt:
            return path
        for _ in range(len(values)):
            before, path = path, markov.walk(first, self.transitions(p, respond(path))[1:], chances)
            if np.array_equal(before, path):
                break
        return path
