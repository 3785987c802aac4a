"""Observed variables under a hidden chain, in PyMC.

The path is summed out by the forward filter. An observation's log density is that of a mixture,
whose weights are the regimes' probabilities given every observation before it. These add up to the
log-likelihood, and are what `pm.compute_log_likelihood` gives.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from tailcycle.arrays import Floats, Ints
from tailcycle.functions import symbolic
from tailcycle.models.terms.chain import Chain, Respond
from tailcycle.models.terms.custom import Inputs, joint
from tailcycle.risk import markov


class Observed(NamedTuple):
    """`log_density(values, law)` is (observation, regime), in PyTensor. `draw(rng, law, path)` is
    in NumPy, and `path()` draws the regime of each period."""

    name: str
    dim: str
    values: Any
    time: Ints  # each observation's period
    law: Inputs
    log_density: Callable[[Any, Inputs], Any]
    draw: Callable[[np.random.Generator, Inputs, Callable[..., Ints]], Any]


def observe(chain: Chain, p: Inputs, drivers: Floats, parts: Sequence[Observed]) -> None:
    """Inside a `pm.Model`. In a period the `parts` come in order. New values of the first have a
    new path, and those of a later one have a path given the earlier parts' data."""
    names = [one.name for one in chain.parameters()] + [block.name for block in chain.terms]
    shared = {name: p[name] for name in names}
    shared["drivers"] = pm.Data("drivers", drivers)
    values = [pm.Data(f"observed_{part.name}", part.values, dims=part.dim) for part in parts]
    known = [pt.zeros((len(drivers), chain.states))]
    for part, value in zip(parts, values, strict=True):
        known.append(known[-1][part.time].inc(part.log_density(value, part.law)))
    predicted = _predicted(chain, shared, known[-1]) if chain.states > 1 else known[0]

    def random(part: Observed, rng: np.random.Generator, x: Inputs) -> Any:
        def path(respond: Respond | None = None) -> Ints:
            if part is parts[0]:
                return chain.path(x, x["drivers"], rng, respond)
            matrices = chain.transitions(x, x["drivers"])
            return markov.Hidden.of(x["known"][None], matrices, chain.initial).paths(rng)[0]

        return part.draw(rng, x, path)

    for part, value, earlier in zip(parts, values, known, strict=False):
        inputs = {**shared, **part.law, "predicted": predicted, "known": earlier}
        logp, draw = partial(_log_terms, part, chain.states), partial(random, part)
        joint(part.name, value, inputs, logp, draw, observed=value, dims=part.dim)


def _predicted(chain: Chain, x: Inputs, log_emission: Any) -> Any:
    """The log probability (period, regime) of each regime, given the earlier periods."""

    def step(matrix: Any, emitted: Any, filtered: Any) -> tuple[Any, Any]:
        predicted = (filtered[:, None] * matrix).sum(axis=0)
        return predicted * emitted / (predicted * emitted).sum(), predicted

    matrices = chain.transitions(x, x["drivers"], symbolic())[0].set(chain.initial)
    emission = pt.special.softmax(log_emission, axis=1) + 1e-300
    start = pt.as_tensor(chain.initial)
    outputs = pytensor.scan(step, [matrices, emission], [start, None], return_updates=False)
    return pt.log(outputs[1] + 1e-300)


def _log_terms(part: Observed, states: int, value: Any, x: Inputs) -> Any:
    own = part.log_density(value, x)
    if states == 1:
        return own[:, 0]
    order = np.argsort(part.time, kind="stable")
    first = np.searchsorted(part.time[order], part.time)  # of each observation's period
    running = own[order].cumsum(axis=0) - own[order]
    weights = (x["predicted"] + x["known"])[part.time] + running[np.argsort(order)] - running[first]
    return pt.logsumexp(pt.special.log_softmax(weights, axis=1) + own, axis=1)
