"""The compiled posterior of a loss model."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.density import Density, Layout, Shear
from tailcycle.models.fast.kernels.effects import EffectsData, intercepts, pooled_effects
from tailcycle.models.losses.fast.kernels.ledger import ledger_likelihood
from tailcycle.models.losses.fast.opinions import and_opinions
from tailcycle.models.losses.fast.packing import ledger_data
from tailcycle.models.losses.joint.structure import Structure

_FEW, _MANY = 40, 400
_SHIFTED = "severity_shift", "count_shift"
_SHIFTS = (1, 0), (0, 0.7), (1, 0.7), (1, -0.7)  # where to look for regimes
_TIED = 20  # times the precision of an effect's prior
_CLEAR = 3.0  # standard deviations of a shift


def ledger_density(structure: Structure, layout: Layout) -> Density:
    """The posterior at its highest mode, with the effects' coordinates fitted to the curvature
    there."""
    effects, ledger = structure.effects, ledger_likelihood.bind(ledger_data(structure, layout))
    likelihood = and_opinions(ledger, structure, layout)
    at = np.array(
        [i for e in effects for i in range(layout.size)[layout.slices[e.name]]], dtype=int
    )
    sizes = [len(effect.information) for effect in effects]
    sd = np.repeat([layout.offset(effect.sd) for effect in effects], sizes).astype(int)
    information = np.concatenate([[], *(effect.information for effect in effects)])
    leaders = np.array([layout.offset(name) for name in ("count_level", "log_excess", "sigma")])
    none = np.zeros((2, at.size))
    data = EffectsData(at, sd, information, none[0], leaders, none, likelihood)
    # At one point, the periods' effects could line the largest losses up against a very light tail.
    # Averaging over typical effects finds the posterior's mass.
    blur = np.zeros((2, layout.size))
    blur[:, at] = np.random.default_rng(0).standard_normal((2, at.size))

    # A long spell may be a regime or a drift, so each start is tried with both.
    walks = [each.drift.walk.sd for each in structure.predictors if each.drift]
    starts = [
        dict(zip(_SHIFTED, shifts, strict=True)) | dict.fromkeys(walks, spread)
        for shifts in (_SHIFTS if structure.chain.learnt else [(0, 0)])
        for spread in (0.05, 0.3)[: 1 + bool(walks)]
    ]
    near = (Density.near(layout, pooled_effects.bind(data), start) for start in starts)
    density = Density.best([replace(one, blur=_both(blur)) for one in near])
    faint = structure.chain.learnt and _deviations(density) < _CLEAR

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
    follows = -information * _followers(structure, layout, measured)[:, at]
    linear -= np.array(intercepts(mode, leaders)) @ follows
    mode[at] = 0
    data = data._replace(information=information, linear=linear, follows=follows)
    kernel = pooled_effects.bind(data)
    blur[:, layout.dense] = 0
    density, p = Density.near(layout, kernel, layout.split(mode)), layout.split(mode)
    shears = list(_shears(structure, layout, p)) if faint else []
    density = replace(density, blur=_both(blur) if blur.any() else None, shears=shears)
    # With no blur left, a climb could end where the effects explain every loss and sigma is 0.
    return density.centred(rounds=1) if blur.any() else density.centred(0).centred(0)


def _followers(structure: Structure, layout: Layout, measured: Floats) -> Floats:
    """Marks (intercept, entry) the effects for which the rotation is not enough: firms that are too
    many for it, and one kind that a large ledger ties to the sizes' intercept, along a curve."""
    marks = np.zeros((2, layout.size))
    marks[0, layout.slices.get("firm_effect", slice(0))] = 1
    marks[0, layout.dense] = 0
    kinds = [layout.slices[e.name] for e in structure.sizes.base.effects] if structure.sizes else []
    if tied := [own for own in kinds if np.median(measured[own]) > _TIED]:
        marks[1, tied[0]] = 1
    return marks


def _both(offsets: Floats) -> Floats:
    return np.vstack([offsets, -offsets])


def _deviations(density: Density) -> float:
    """How far from 0 the clearer shift is, by the curvature at the mode."""
    at = [i for i in map(density.layout.offset, _SHIFTED) if i >= 0]
    widths = np.linalg.norm(density.factor[np.searchsorted(density.layout.dense, at)], axis=1)
    return float(np.max(np.abs(density.centre[at]) / widths))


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
    levels = np.stack(intercepts(np.moveaxis(values, -1, 0), data.leaders), axis=-1)
    linear = data.linear + levels @ data.follows
    values[..., data.effect] = variance * linear + np.sqrt(variance) * values[..., data.effect]
    return values
