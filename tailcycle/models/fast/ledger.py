"""The compiled posterior of a loss model."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.density import Density, Layout, Shear
from tailcycle.models.fast.kernels.effects import EffectsData, pooled_effects
from tailcycle.models.fast.kernels.losses import ledger_likelihood
from tailcycle.models.fast.packing import ledger_data
from tailcycle.models.losses.structure import Structure

_FEW, _MANY = 40, 400
_SHIFTS = (1, 0), (0, 0.7), (1, 0.7), (1, -0.7)  # in sizes and counts: where to look for regimes
_CLEAR = 6.0  # their gain in log density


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
    # At one point, the periods' effects could line the largest losses up against a very light tail.
    # Averaging over typical effects finds the posterior's mass.
    blur = np.zeros((2, layout.size))
    blur[:, at] = np.random.default_rng(0).standard_normal((2, at.size))

    def near(size: float, count: float) -> Density:
        start = {"severity_shift": size, "count_shift": count}
        return replace(Density.near(layout, pooled_effects.bind(data), start), blur=_both(blur))

    density, faint = Density.best([near(0, 0)]), False
    if structure.chain.learnt:
        without, density = density, Density.best([near(*shifts) for shifts in _SHIFTS])
        faint = density.height < without.height + _CLEAR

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
    blur[:, layout.dense] = 0
    density, p = Density.near(layout, kernel, layout.split(mode)), layout.split(mode)
    shears = list(_shears(structure, layout, p)) if faint else []
    return replace(density, blur=_both(blur), shears=shears).centred(rounds=1)


def _both(offsets: Floats) -> Floats:
    return np.vstack([offsets, -offsets])


def _shears(structure: Structure, layout: Layout, p: Mapping[str, Floats]) -> Iterator[Shear]:
    """Without clear regimes, either may go unused. The data then fix the level of the other, which
    is half a shift from their middle."""
    moves = layout.offset("switch"), layout.offset("switch") + 1
    if structure.sizes:
        slope = float(p["log_excess"] + p["sigma"] ** 2 / p["log_excess"])  # of mu, in its log
        yield Shear(
            layout.offset("log_excess"), layout.offset("severity_shift"), *moves, -0.5 / slope
        )
    if structure.counts:
        yield Shear(layout.offset("count_level"), layout.offset("count_shift"), *moves, -0.5)


def natural_values(density: Density, values: Floats) -> Floats:
    """Turn the effects' standard steps in flat `values` into the effects, in place."""
    data = density.likelihood.data
    variance = 1 / (values[..., data.sd] ** -2 + data.information)
    values[..., data.effect] = variance * data.linear + np.sqrt(variance) * values[..., data.effect]
    return values
