"""Each period's likelihood in each regime, for scores and for the regimes' probabilities."""

from functools import partial

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import Bound
from tailcycle.inference.density import Layout
from tailcycle.machine import in_threads
from tailcycle.models.losses.fast.kernels.ledger import ledger_likelihood
from tailcycle.models.losses.fast.packing import compiled_part, has_kernel, ledger_data, left_out
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.regimes.quadrature import summed_out
from tailcycle.models.terms.block import Values
from tailcycle.risk import markov


def log_emissions(structure: Structure, p: Values, *, integrate: bool) -> Floats:
    """log p(period's counts and log losses | regime, draw), as (draw, period, regime).

    With `integrate` the period effects are summed out, and else they are those of the draw.
    """
    design, data = structure.design, structure.design.data
    # The kernel's two parts, each with its place and its main predictor.
    parts = [
        (k, part, next(iter(part.equations.values())))
        for k, part in enumerate((structure.sizes, structure.counts))
        if part
    ]
    timed = [(k, effect) for k, _, main in parts for effect in main.period_effects if integrate]
    periods = {"period": list(map(str, data.periods))} if timed else {}
    layout = Layout(list(structure.parameters()), structure.coords | periods)
    p = {**p, **{e.name: np.zeros((len(p[e.sd]), len(data.periods))) for _, e in timed}}
    points = layout.joined(p)
    compiled = compiled_part(structure)
    packed = ledger_data(compiled, layout, integrate)
    plain = [
        (k, part, rows, main.period_sd(p, len(points)) * integrate)
        for k, part, main in parts
        if not has_kernel(part)
        for rows in [structure.cells if k else structure.losses]
    ]

    def at(i: int, kernel: Bound, nodes: Floats) -> Floats:
        """With the period effects at `nodes` (node, part, period) standard deviations."""
        point, out = points[i], kernel.data.out
        values = np.empty((len(nodes), *out.shape))
        for node, value in zip(nodes, values, strict=True):
            for k, effect in timed:
                point[layout.slices[effect.name]] = p[effect.sd][i] * node[k]
            kernel(point)
            value[:] = out
        for k, part, rows, spread in plain:
            one, time = {name: p[name][i] for name in layout.slices}, rows.frame["time"].to_numpy()
            moves = spread[i] * nodes[:, k, time % nodes.shape[2], None]
            terms = part.log_terms(one, rows, design, moves)
            np.add.at(values[:, k].swapaxes(0, 1), time, terms.swapaxes(0, 1))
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
