"""Each period's likelihood in each regime, for scores and for the regimes' probabilities."""

from dataclasses import replace
from functools import partial

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import Bound
from tailcycle.inference.density import Layout
from tailcycle.machine import in_threads
from tailcycle.models.losses.fast.kernels.ledger import ledger_likelihood
from tailcycle.models.losses.fast.packing import has_kernel, ledger_data, left_out
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.regimes.quadrature import summed_out
from tailcycle.models.terms.effect import Values
from tailcycle.risk import markov


def log_emissions(structure: Structure, p: Values, *, integrate: bool) -> Floats:
    """log p(period's counts and log losses | regime, draw), as (draw, period, regime).

    With `integrate` the period effects are summed out, and else they are those of the draw.
    """
    sizes, data = structure.sizes, structure.design.data
    timed = [
        (0 if sizes and each is sizes.base else 1, effect)  # by the kernel's part
        for each in structure.predictors
        for effect in each.period_effects
        if integrate
    ]
    periods = {"period": list(map(str, data.periods))} if timed else {}
    layout = Layout(list(structure.parameters()), structure.coords | periods)
    p = {**p, **{e.name: np.zeros((len(p[e.sd]), len(data.periods))) for _, e in timed}}
    points = np.hstack([p[name].reshape(len(p[name]), -1) for name in layout.slices])
    plain = sizes if sizes and not has_kernel(sizes) else None
    compiled = replace(structure, sizes=None) if plain else structure
    packed = ledger_data(compiled, layout, integrate)
    if plain:
        rows = {k: v for k, v in structure.losses.items() if k != "period" or not integrate}
        logs = np.log(data.losses["amount"].to_numpy())[:, None]
        time = data.losses["time"].to_numpy()
        spread = plain.base.period_sd(p, len(points)) * integrate

    def at(i: int, kernel: Bound, nodes: Floats) -> Floats:
        """With the period effects at `nodes` (node, part, period) standard deviations."""
        point, out = points[i], kernel.data.out
        values = np.empty((len(nodes), *out.shape))
        for node, value in zip(nodes, values, strict=True):
            for part, effect in timed:
                point[layout.slices[effect.name]] = p[effect.sd][i] * node[part]
            kernel(point)
            value[:] = out
        if plain:
            one = {name: p[name][i] for name in layout.slices}
            moves = nodes[:, 0, time % nodes.shape[2], None]
            mu = plain.location(one, rows) + spread[i] * moves
            terms = plain.log_density(logs, mu, plain.local(one, rows))
            np.add.at(values[:, 0].swapaxes(0, 1), time, terms.swapaxes(0, 1))
        return values

    def emission(i: int, kernel: Bound) -> Floats:
        if not timed:
            return at(i, kernel, np.zeros((1, 2, 1)))[0].sum(axis=0)
        sharpness = np.zeros(2)
        for part, effect in timed:
            sharpness[part] = p[effect.sd][i] ** 2 * effect.information.max()
        return summed_out(partial(at, i, kernel), sharpness).sum(axis=0)

    def block(draws: Ints) -> list[Floats]:
        out = np.empty((2, len(data.periods), structure.chain.states))
        kernel = ledger_likelihood.bind(packed._replace(out=out))
        return [emission(i, kernel) for i in draws]

    blocks = np.array_split(np.arange(len(points)), 1 + len(points) // 50)
    return np.concatenate(in_threads(block, blocks)) + left_out(compiled)[:, None]


def hidden_chain(structure: Structure, p: Values, *, integrate: bool) -> markov.Hidden:
    chain, emission = structure.chain, log_emissions(structure, p, integrate=integrate)
    return markov.Hidden.of(emission, chain.transitions(p, structure.drivers), chain.initial)
