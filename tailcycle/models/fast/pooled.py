"""The compiled posterior of a pooled model, in coordinates fitted to its data.

The kernel wants a Gaussian stand-in for each month's likelihood (see kernels/pooling.py). It starts
from rough monthly estimates, and is then twice replaced by the curvature around the posterior mode.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tailcycle.arrays import Floats, Ints
from tailcycle.compiled.kernel import Bound
from tailcycle.inference.density import Density, Layout
from tailcycle.machine import in_threads
from tailcycle.models.fast.effects import (
    coefficients,
    effects_data,
    fitted_to_mode,
    inner_likelihood,
    linear_of,
    within_effects,
)
from tailcycle.models.fast.kernels.effects import Linear, pooled_effects
from tailcycle.models.fast.kernels.pooling import PoolingData, pooled
from tailcycle.models.terms.block import Block, Rows
from tailcycle.models.terms.pooling import LayerNames, Pooling

_NOTHING = np.empty(0)
_CLOUD, _BLUR = 120, 8
_FEW = 64  # coefficients of a term, up to which they are rotated with the parameters
_LOOSE = 0.1  # a curvature: three times the width that the sampler expects


@dataclass(frozen=True)
class MonthlyLikelihood:
    """What pooling needs to know of a likelihood. Arrays are (equation, cell), on the link
    scale."""

    kernel: Bound
    estimates: Floats  # rough ones
    precision: Floats
    information: Callable[[Floats], Floats] | None = None  # (cell, equation, equation), if known
    floor: tuple[int, Bound] | None = None  # an equation that has one: see `PoolingData`


def pooled_density(pooling: Pooling, layout: Layout, monthly: MonthlyLikelihood) -> Density:
    count, cells = monthly.estimates.shape
    floored, floor = monthly.floor or (-1, monthly.kernel)
    priors = {p.name: p.prior for p in layout.parameters}
    prior = priors.get(LayerNames.of(pooling.equations[floored]).intercept)
    data = PoolingData(
        months=len(pooling.design),
        terms=_terms(pooling, layout),
        slots=_slots(pooling, layout),
        fixed=np.array([(equation.centre, equation.spread) for equation in pooling.equations]),
        precision=monthly.precision,
        linear=monthly.precision * monthly.estimates,
        coupling=np.zeros((count, count, cells)),
        common=_share(pooling, {}, monthly.precision),
        floored=floored,
        floor=floor,
        intercept_prior=np.array(
            [*prior.arguments.values()] if prior and prior.dist == "Normal" else []
        ),
        likelihood=monthly.kernel,
        has_added=0,
        added=monthly.kernel,
        out=_NOTHING,
    )
    blocks = [block for block in pooling.terms.every_block if block.term.pooled]
    kernel = pooled.bind(data)
    if blocks:
        kernel = pooled_effects.bind(effects_data(blocks, layout, kernel))
        layout = layout.rotating([b.name for b in blocks if len(b.labels) <= _FEW])
    density = Density.near(layout, kernel, {})
    if pooling.kind == "complete":
        density = density.centred()
        return _with_stand_in(density, data, blocks).centred() if blocks else density
    if monthly.floor:
        # With few observations a cell, the joint mode lies on the floor, far from the posterior's
        # mass. Averaging over typical paths finds the mass.
        density = replace(density, blur=_typical_steps(layout, _BLUR))
    density = density.centred(rounds=1)
    for _ in range(2):
        data = _refit(pooling, layout.split(density.mode), data, *_linearise(density, monthly))
        density = _with_stand_in(density, data, blocks).centred(rounds=1)
    return density.rotating(_loose_paths(pooling, density))


def _with_stand_in(density: Density, data: PoolingData, blocks: list[Block]) -> Density:
    """The density in the coordinates of `data`, and with those of any pooled `blocks` fitted to the
    curvature at its mode."""
    layout, kernel = density.layout, pooled.bind(data)
    centre = np.zeros(layout.size)
    centre[layout.dense] = density.centre[layout.dense]
    if blocks:
        effects = density.likelihood.data._replace(likelihood=kernel)
        mode = replace(density, centre=centre).mode
        mode[effects.effect] = coefficients(density, density.mode)[effects.effect]
        kernel = pooled_effects.bind(fitted_to_mode(effects, blocks, layout, mode))
        centre[effects.effect] = 0
    return replace(density, likelihood=kernel, centre=centre)


def with_added_links(likelihood: Bound, added: Bound) -> Bound:
    """A pooled model's likelihood, plus a log density of its link values and its parameters."""
    return within_effects(
        likelihood, lambda inner: pooled.bind(inner.data._replace(has_added=1, added=added))
    )


def _loose_paths(pooling: Pooling, density: Density) -> list[str]:
    """The common paths whose slow waves are far wider than the stand-in says, and so hardly mix.

    The stand-in takes the groups' own paths for white noise. Where those persist, they can all
    drift one way while the common path drifts the other.
    """
    if pooling.kind != "dynamic" or not pooling.groups:
        return []
    layout, periods, loose = density.layout, len(pooling.design), []
    wave = np.cos(np.linspace(0, np.pi, periods))
    for name in (LayerNames.of(e).steps for e in pooling.equations if e.group_path):
        x = np.zeros(layout.size)
        x[layout.slices[name]] = wave / np.linalg.norm(wave)
        if density.curvature(x) < _LOOSE:
            loose.append(name)
    return loose


def _typical_steps(layout: Layout, count: int) -> Floats:
    """Opposite pairs of standard normal offsets of the paths, the same every time."""
    steps = np.random.default_rng(0).standard_normal((count // 2, layout.size))
    steps[:, layout.dense] = 0
    return np.vstack([steps, -steps])


def link_values(density: Density, values: Floats) -> tuple[Floats, Floats]:
    """For flat values (draw, entry): the link values (draw, equation, row, period), where row 0 is
    the common path, and the log-likelihood of each draw."""
    data, values = inner_likelihood(density.likelihood).data, coefficients(density, values)
    links = np.empty((len(values), *data.slots.shape[:2], data.months))
    likelihood = np.empty(len(values))

    def fill(draws: Ints) -> None:
        out = np.empty(links.shape[1:])
        kernel = pooled.bind(data._replace(out=out.reshape(-1)))
        for i in draws:
            likelihood[i] = kernel(values[i])[0]
            links[i] = out

    in_threads(fill, np.array_split(np.arange(len(values)), 1 + len(values) // 250))
    return links, likelihood


def _terms(pooling: Pooling, layout: Layout) -> Linear:
    """The loadings and the other terms, for each equation, row and period."""
    terms, periods = pooling.terms, len(pooling.design)
    shape = len(pooling.equations), 1 + max(pooling.groups, 1), periods
    layers = []
    for e, equation in enumerate(pooling.equations):
        columns = terms.picks(equation.name) @ pooling.design.T
        for group, names in enumerate(pooling.layers(equation)):
            rows = Rows(terms.frame(pooling.design, 0, by_group=bool(group)))
            repeats = len(rows.frame) // periods
            first = layout.offset(names.loadings) + len(columns) * np.arange(repeats).repeat(
                periods
            )
            entries = [(first + k, np.tile(column, repeats)) for k, column in enumerate(columns)]
            for block in terms.in_layer(equation.name, bool(group)):
                entries += block.entries(rows, layout.offset)
            start = np.ravel_multi_index((e, group, 0), shape)
            layers.append((slice(start, start + len(rows.frame)), entries))
    slots, weights = np.zeros((2, max(len(entries) for _, entries in layers), np.prod(shape)))
    for place, entries in layers:
        for k, entry in enumerate(entries):
            slots[k, place], weights[k, place] = entry
    return linear_of(list(zip(slots, weights, strict=True)), slots.shape[1])


def _slots(pooling: Pooling, layout: Layout) -> Ints:
    def offsets(names: LayerNames) -> Ints:
        return np.array([layout.offset(name) for name in names if name != names.loadings])

    strides = np.array([1, 0, 0, 0, len(pooling.design)])
    slots = np.full((len(pooling.equations), 1 + max(pooling.groups, 1), len(strides)), -1)
    for rows, equation in zip(slots, pooling.equations, strict=True):
        rows[0], own = (
            offsets(LayerNames.of(equation)),
            offsets(LayerNames.of(equation, group=True)),
        )
        for group in range(pooling.groups):
            rows[1 + group] = np.where(own < 0, -1, own + group * strides)
        if not pooling.groups:
            # The one path belongs beside the data, where it can be kept above a floor.
            rows[1, 1:], rows[0, 1:] = rows[0, 1:], -1
    return slots


def _path_variance(pooling: Pooling, mode: dict[str, Floats], e: int, group: bool) -> float:
    """About how far a month's value may stray from what the other months suggest, squared."""
    equation = pooling.equations[e]
    terms = LayerNames.of(equation, group=group)
    if not pooling.is_random(equation, group):
        return 1e-30
    return float(
        mode.get(terms.sd, equation.spread if pooling.kind == "none" else equation.variation) ** 2
    )


def _share(pooling: Pooling, mode: dict[str, Floats], precision: Floats) -> Floats:
    variances = [[_path_variance(pooling, mode, e, True)] for e in range(len(precision))]
    return 1 / (1 + precision * variances) if pooling.groups else np.zeros_like(precision)


def _refit(
    pooling: Pooling, mode: dict[str, Floats], data: PoolingData, links: Floats, gradient: Floats,
    information: Floats,
) -> PoolingData:  # fmt: skip
    """Factor each cell's curvature into one Gaussian an equation, each given those before it."""
    count = len(links)
    variances = np.array([_path_variance(pooling, mode, e, False) for e in range(count)])
    if pooling.groups:
        variances += [_path_variance(pooling, mode, e, True) for e in range(count)]
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        return data

    precision, linear = np.empty_like(links), np.empty_like(links)
    coupling = np.zeros_like(data.coupling)
    for e in reversed(range(count)):
        row = information[:, e, : e + 1]
        precision[e], coupling[e, :e] = row[:, e], -row[:, :e].T
        linear[e] = gradient[e] + (row.T * links[: e + 1]).sum(axis=0)
        total = row[:, e] + 1 / variances[e]
        information[:, :e, :e] -= row[:, :e, None] * row[:, None, :e] / total[:, None, None]
    share = _share(pooling, mode, precision)
    return data._replace(precision=precision, linear=linear, coupling=coupling, common=share)


def _linearise(density: Density, monthly: MonthlyLikelihood) -> tuple[Floats, Floats, Floats]:
    """Link values near the posterior's centre, with the likelihood's gradient and information."""
    layout, shape = density.layout, monthly.estimates.shape
    if monthly.information:
        links = link_values(density, density.mode[None])[0][0, :, 1:].reshape(shape)
        return links, monthly.kernel(links)[1], monthly.information(links)
    # A cusp's curvature at one point says little, so regress the gradient on a cloud of points.
    cloud = link_values(density, density.values(_typical_steps(layout, _CLOUD)))[0]
    cloud = cloud[:, :, 1:].reshape(-1, *shape)
    gradients = np.array([monthly.kernel(links)[1] for links in cloud])
    unit = cloud.std(axis=0).T[:, :, None]
    x = (cloud - cloud.mean(axis=0)).T / unit
    slopes = -np.linalg.solve(x @ x.mT, x @ np.nan_to_num(gradients.T * unit).mT)
    values, axes = np.linalg.eigh(np.nan_to_num(slopes + slopes.mT, posinf=0, neginf=0) / 2)
    information = (axes * np.maximum(values, 0)[:, None]) @ axes.mT / (unit * unit.mT)
    return cloud.mean(axis=0), gradients.mean(axis=0), information
