"""The hidden chain that the regime models share: its covariates, priors and transitions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailcycle.arrays import Floats, varies
from tailcycle.inference.density import Layout
from tailcycle.inference.priors import Parameter, Prior
from tailcycle.models.fast.kernels.markov import ChainData
from tailcycle.risk.markov import memoryless_moves, transition_matrices

STATE_NAMES = {1: ["all"], 2: ["low", "high"], 3: ["low", "middle", "high"]}


@dataclass(frozen=True)
class Chain:
    """The log odds of each move, against staying, are `switch + switch_slopes . drivers[t]`, with
    the drivers standardised. Every state is equally likely in the first period.

    A chain that is not `persistent` has no memory: each later period's state is drawn afresh, with
    the log odds `law_odds` against the first.
    """

    states: int
    drivers: list[str]
    mean: Floats
    sd: Floats
    persistent: bool = True

    @classmethod
    def of(
        cls, states: int, drivers: list[str], values: Floats, persistent: bool = True
    ) -> "Chain":
        """`values` are the drivers (period, driver)."""
        sd = np.where(varies(values), values.std(axis=0), np.inf)
        return cls(states, drivers, values.mean(axis=0), sd, persistent)

    @property
    def coords(self) -> dict[str, list[str]]:
        names = STATE_NAMES[self.states]
        moves = [f"{a} to {b}" for a in names for b in names if a != b]
        return {"regime": names, "move": moves, "driver": self.drivers}

    @property
    def initial(self) -> Floats:
        return np.full(self.states, 1 / self.states)

    def parameters(self) -> Iterator[Parameter]:
        if self.states > 1 and not self.persistent:
            # As wide as the long-run odds under the prior of `switch`.
            yield Parameter("law_odds", Prior("Normal", mu=0, sigma=np.sqrt(2)), ("step",))
        elif self.states > 1:
            # A regime lasts about eight periods, and 2 to 50 is unsurprising. Without a prior the
            # coefficients of a nearly certain move run off to infinity.
            yield Parameter("switch", Prior("Normal", mu=-2, sigma=1), ("move",))
            if self.drivers:
                yield Parameter("switch_slopes", Prior("Normal", mu=0, sigma=1), ("move", "driver"))

    def standardise(self, values: Floats) -> Floats:
        return (values - self.mean) / self.sd

    def packed(self, layout: Layout, values: Floats, given: Floats | None = None) -> ChainData:
        given = np.empty((0, 0)) if given is None else given
        slots = map(layout.offset, ("switch", "switch_slopes", "law_odds"))
        return ChainData(self.standardise(values), given, *slots)

    def transitions(self, draws: Mapping[Any, Any], values: Floats) -> Floats:
        """Matrices (draw or 1, period, from, to) for drivers ([draw,] period, driver)."""
        if self.states == 1:
            return np.ones((1, values.shape[-2], 1, 1))
        still = np.zeros((values.shape[-2], 1))
        if not self.persistent:
            logits = np.asarray(draws["law_odds"]) @ memoryless_moves(self.states).T
            return transition_matrices(logits[:, None] + still, self.states)
        logits = np.asarray(draws["switch"])[:, None] + still
        if self.drivers:
            logits = logits + self.standardise(values) @ np.asarray(draws["switch_slopes"]).mT
        return transition_matrices(logits, self.states)

    def pymc_log_likelihood(
        self,
        priors: Mapping[str, Any],
        values: Floats,
        log_emission: Any,
        given: Floats | None = None,
    ) -> Any:
        """In PyTensor: the forward recursion over `log_emission` (period, state)."""
        import pytensor
        import pytensor.tensor as pt

        peak = log_emission.max(axis=1)
        emission = pt.exp(log_emission - peak[:, None])
        if self.states == 1 or given is not None:
            return (peak + pt.log((emission * (1 if given is None else given)).sum(axis=1))).sum()
        logits = pt.zeros((len(values), 1)) + (
            priors["switch"]
            if self.persistent
            else memoryless_moves(self.states) @ priors["law_odds"]
        )
        if self.drivers and self.persistent:
            logits += self.standardise(values) @ priors["switch_slopes"].T
        moves = np.eye(self.states**2)[~np.eye(self.states, dtype=bool).ravel()]
        matrices = pt.special.softmax(
            (logits @ moves).reshape((-1, self.states, self.states)), axis=-1
        )

        def step(matrix: Any, emitted: Any, previous: Any) -> Any:
            return (previous[:, None] * matrix).sum(axis=0) * emitted / previous.sum()

        first = self.initial * emission[0]
        joint = pytensor.scan(step, [matrices[1:], emission[1:]], [first], return_updates=False)
        return peak.sum() + pt.log(first.sum()) + pt.log(joint.sum(axis=1)).sum()
