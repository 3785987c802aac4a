"""Each period's likelihood in each regime, for scores and for the regimes' probabilities."""

from dataclasses import replace

import numpy as np
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import Bound
from tailcycle.inference.density import Layout
from tailcycle.machine import in_threads
from tailcycle.models.fast.kernels.losses import ledger_likelihood
from tailcycle.models.fast.packing import has_kernel, ledger_data, left_out
from tailcycle.models.losses.structure import Structure
from tailcycle.models.terms.effect import Values
from tailcycle.risk import markov


def log_emissions(structure: Structure, p: Values, *, integrate: bool) -> Floats:
    """log p(period's counts and log losses | regime, draw), as (draw, period, regime).

    With `integrate` the period effects are summed out, and else they are those of the draw.
    """
    layout = Layout(list(structure.parameters()), structure.coords)
    points = np.hstack([p[name].reshape(len(p[name]), -1) for name in layout.slices])
    sizes, data = structure.sizes, structure.design.data
    plain = sizes if sizes and not has_kernel(sizes) else None
    compiled = replace(structure, sizes=None) if plain else structure
    packed = ledger_data(compiled, layout, integrate)
    timed = [e for each in structure.predictors for e in each.period_effects if integrate]
    if plain:
        rows = {k: v for k, v in structure.losses.items() if k != "period" or not integrate}
        logs, time = np.log(data.losses["amount"].to_numpy())[:, None], data.losses["time"]
        spread = plain.base.period_sd(p, len(points)) * integrate

    def emission(i: int, kernel: Bound) -> Floats:
        point, out = points[i], kernel.data.out
        # The trapezoid rule is exact to 1e-4 once its step is 1.5 standard deviations of the
        # integrand.
        sharpest = max((p[e.sd][i] ** 2 * e.information.max() for e in timed), default=0)
        half = min(int(np.ceil(4.5 * np.sqrt(1 + sharpest) / 1.3)), 60) if timed else 0
        nodes = np.linspace(-4.5, 4.5, 2 * half + 1)
        values = np.empty((nodes.size, *out.shape))
        for node, value in zip(nodes, values, strict=True):
            for effect in timed:
                point[layout.slices[effect.name]] = p[effect.sd][i] * node
            kernel(point)
            value[:] = out
        if plain:
            one = {name: p[name][i] for name in layout.slices}
            mu = plain.location(one, rows) + spread[i] * nodes[:, None, None]
            terms = plain.log_density(logs, mu, plain.local(one, rows))
            np.add.at(values[:, 0].swapaxes(0, 1), time.to_numpy(), terms.swapaxes(0, 1))
        weights, peak = special.softmax(-(nodes**2) / 2), values.max(axis=0)
        return (peak + np.log(np.tensordot(weights, np.exp(values - peak), 1))).sum(axis=0)

    def block(draws: Ints) -> list[Floats]:
        out = np.empty((2, len(data.periods), structure.chain.states))
        kernel = ledger_likelihood.bind(packed._replace(out=out))
        return [emission(i, kernel) for i in draws]

    blocks = np.array_split(np.arange(len(points)), 1 + len(points) // 50)
    return np.concatenate(in_threads(block, blocks)) + left_out(compiled)[:, None]


def hidden_chain(structure: Structure, p: Values, *, integrate: bool) -> markov.Hidden:
    chain, emission = structure.chain, log_emissions(structure, p, integrate=integrate)
    return markov.Hidden.of(emission, chain.transitions(p, structure.drivers), chain.initial)
