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
from tailcycle.models.fast.kernels.pooling import PoolingData, pooled
from tailcycle.models.terms.pooling import Pooling, Terms

_NOTHING = np.empty(0)
_CLOUD, _BLUR = 120, 8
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
    prior = priors.get(Terms.of(pooling.equations[floored]).intercept)
    data = PoolingData(
        design=pooling.design.T,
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
        out=_NOTHING,
    )
    density = Density.near(layout, pooled.bind(data), {})
    if pooling.kind == "complete":
        return density.centred()
    if monthly.floor:
        # With few observations a cell, the joint mode lies on the floor, far from the posterior's
        # mass. Averaging over typical paths finds the mass.
        density = replace(density, blur=_typical_steps(layout, _BLUR))
    density = density.centred(rounds=1)
    for _ in range(2):
        data = _refit(pooling, layout.split(density.mode), data, *_linearise(density, monthly))
        centre = np.zeros(layout.size)
        centre[layout.dense] = density.centre[layout.dense]
        density = replace(density, likelihood=pooled.bind(data), centre=centre).centred(rounds=1)
    return density.rotating(_loose_paths(pooling, density))


def _loose_paths(pooling: Pooling, density: Density) -> list[str]:
    """The common paths whose slow waves are far wider than the stand-in says, and so hardly mix.

    The stand-in takes the groups' own paths for white noise. Where those persist, they can all
    drift one way while the common path drifts the other.
    """
    if pooling.kind != "dynamic" or not pooling.groups:
        return []
    layout, periods, loose = density.layout, len(pooling.design), []
    wave = np.cos(np.linspace(0, np.pi, periods))
    for name in (Terms.of(e).steps for e in pooling.equations if e.group_path):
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
    data = density.likelihood.data
    links = np.empty((len(values), *data.slots.shape[:2], data.design.shape[1]))
    likelihood = np.empty(len(values))

    def fill(draws: Ints) -> None:
        out = np.empty(links.shape[1:])
        kernel = pooled.bind(data._replace(out=out.reshape(-1)))
        for i in draws:
            likelihood[i] = kernel(values[i])[0]
            links[i] = out

    in_threads(fill, np.array_split(np.arange(len(values)), 1 + len(values) // 250))
    return links, likelihood


def _slots(pooling: Pooling, layout: Layout) -> Ints:
    periods, series = pooling.design.shape
    strides = np.array([1, series, 0, 0, 0, periods])
    slots = np.full((len(pooling.equations), 1 + max(pooling.groups, 1), len(strides)), -1)
    for rows, equation in zip(slots, pooling.equations, strict=True):
        rows[0] = [layout.offset(name) for name in Terms.of(equation)]
        own = np.array([layout.offset(name) for name in Terms.of(equation, group=True)])
        for group in range(pooling.groups):
            rows[1 + group] = np.where(own < 0, -1, own + group * strides)
        if not pooling.groups:
            # The one path belongs beside the data, where it can be kept above a floor.
            rows[1, 2:], rows[0, 2:] = rows[0, 2:], -1
    return slots


def _path_variance(pooling: Pooling, mode: dict[str, Floats], e: int, group: bool) -> float:
    """About how far a month's value may stray from what the other months suggest, squared."""
    equation = pooling.equations[e]
    terms = Terms.of(equation, group=group)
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
