"""The compiled posterior of a loss model."""

from dataclasses import replace

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.density import Density, Layout
from tailcycle.models.fast.kernels.effects import EffectsData, pooled_effects
from tailcycle.models.fast.kernels.losses import ledger_likelihood
from tailcycle.models.fast.packing import ledger_data
from tailcycle.models.losses.structure import Structure

_FEW, _MANY = 40, 400


def ledger_density(structure: Structure, layout: Layout) -> Density:
    """The posterior at its highest mode, with the effects' coordinates fitted to the curvature
    there."""
    effects, likelihood = structure.effects, ledger_likelihood.bind(ledger_data(structure, layout))
    at = np.array(
        [i for e in effects for i in range(layout.size)[layout.slices[e.name]]], dtype=int
    )
    sizes = [len(effect.information) for effect in effects]
    sd = np.repeat([layout.offset(effect.sd) for effect in effects], sizes).astype(int)
    information = np.concatenate([[], *(effect.information for effect in effects)])
    data = EffectsData(at, sd, information, 0 * information, likelihood)
    shifts = [(1, 0), (0, 0.7), (1, 0.7), (1, -0.7)] if structure.chain.learnt else [(0, 0)]
    starts = [{"severity_shift": a, "count_shift": b} for a, b in shifts]
    density = Density.best([Density.near(layout, pooled_effects.bind(data), x) for x in starts])

    mode = natural_values(density, density.mode)
    curvature = np.zeros(layout.size)
    for effect in effects:
        if (
            effect.dim not in structure.design.labels
        ):  # a drift's waves, which all share each period
            curvature[layout.slices[effect.name]] = effect.information
            continue
        # An observation has one effect of each kind, so one step in all of them gives the diagonal.
        step, own = np.zeros(layout.size), layout.slices[effect.name]
        step[own] = 0.05
        curvature[own] = (likelihood(mode - step)[1] - likelihood(mode + step)[1])[own] / 0.1
    information = np.maximum(np.nan_to_num(curvature[at]), information / 10)
    linear = np.nan_to_num(likelihood(mode)[1][at]) + information * mode[at]

    # Well-measured effects trade off against the intercept, so they are rotated with it.
    measured = np.zeros(layout.size)
    measured[at] = information * mode[sd] ** 2
    layout = Layout(
        [
            replace(
                p, rotated=own.size <= _FEW or (own.size <= _MANY and float(np.median(own)) > 2)
            )
            for p in layout.parameters
            for own in [measured[layout.slices[p.name]]]
        ],
        structure.coords,
    )
    mode[at] = 0
    kernel = pooled_effects.bind(data._replace(information=information, linear=linear))
    return Density.near(layout, kernel, layout.split(mode)).centred(rounds=1)


def natural_values(density: Density, values: Floats) -> Floats:
    """Turn the effects' standard steps in flat `values` into the effects, in place."""
    data = density.likelihood.data
    variance = 1 / (values[..., data.sd] ** -2 + data.information)
    values[..., data.effect] = variance * data.linear + np.sqrt(variance) * values[..., data.effect]
    return values
