"""The compiled posterior of a loss model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.density import Density, Flare, Layout, Shear
from tailcycle.models.fast.effects import effects_data, fitted_to_mode, natural_values
from tailcycle.models.fast.kernels.effects import intercepts, pooled_effects
from tailcycle.models.losses.fast.external import and_external
from tailcycle.models.losses.fast.kernels.ledger import ledger_likelihood
from tailcycle.models.losses.fast.opinions import and_opinions
from tailcycle.models.losses.fast.packing import ledger_data
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.terms.kinds import Pooled

MANY_LOSSES = 20_000  # make the posterior close to normal
_FEW, _MANY = 40, 400
_SHIFTED = "severity_shift", "count_shift"
_SHIFTS = (1, 0), (0, 0.7), (1, 0.7), (1, -0.7)  # where to look for regimes
_TIED = 20  # times the precision of an effect's prior
_CLEAR = 3.0  # standard deviations of a shift
# A consortium with fewer losses has no narrow peak in its shifts, and one with more is near normal.
_PEAKED = range(1000, MANY_LOSSES)
_PEAK_WIDTH, _ON_PEAK = 8, 2.5  # standard errors of the mean of all losses; and such widths


def ledger_density(structure: Structure, layout: Layout) -> Density:
    """The posterior at its highest mode, with the effects' coordinates fitted to the curvature
    there."""
    effects, ledger = structure.effects, ledger_likelihood.bind(ledger_data(structure, layout))
    likelihood = and_external(and_opinions(ledger, structure, layout), structure, layout)
    leaders = [layout.offset(name) for name in ("count_level", "log_excess", "sigma")]
    data = effects_data(effects, layout, likelihood, leaders)
    at, sd = data.effect, data.sd
    # At one point, the periods' effects could line the largest losses up against a very light tail.
    # Averaging over typical effects finds the posterior's mass. Many losses leave them no room to.
    blur, many = np.zeros((2, layout.size)), len(structure.design.data.losses) >= MANY_LOSSES
    if not many:
        blur[:, at] = np.random.default_rng(0).standard_normal((2, at.size))

    # A long spell may be a regime or a drift, so each start is tried with both.
    walks = [walk.sd for walk in structure.walks]
    starts = [
        dict(zip(_SHIFTED, shifts, strict=True)) | dict.fromkeys(walks, spread)
        for shifts in (_SHIFTS if structure.chain.learnt else [(0, 0)])
        for spread in (0.05, 0.3)[: 1 + bool(walks)]
    ]
    near = (Density.near(layout, pooled_effects.bind(data), start) for start in starts)
    density = Density.best([replace(one, blur=_both(blur)) for one in near])
    flare = _flare(structure, layout, density.mode)
    faint = flare.entries or (structure.chain.learnt and _deviations(density) < _CLEAR)

    mode = natural_values(data, density.mode)
    data = fitted_to_mode(data, effects, layout, mode)
    information = data.information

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
    if flare.entries:
        follows[1] = 0  # effects that gave way to the intercept would undo its shear
    linear = data.linear - np.array(intercepts(mode, data.leaders)) @ follows
    mode[at] = 0
    data = data._replace(linear=linear, follows=follows)
    kernel = pooled_effects.bind(data)
    blur[:, layout.dense] = 0
    flare.apply(mode, np.arcsinh)
    density = replace(
        Density.near(layout, kernel, layout.split(mode)),
        blur=_both(blur),
        flare=flare,
        shears=list(_shears(structure, layout)) if faint else [],
    )
    # With no blur left, a climb could end where the effects explain every loss and sigma is 0.
    return density.centred(rounds=1) if many or blur.any() else density.centred(0).centred(0)


def _followers(structure: Structure, layout: Layout, measured: Floats) -> Floats:
    """Marks (intercept, entry) the effects for which the rotation is not enough: firms that are too
    many for it, and one kind that a large ledger ties to the sizes' intercept, along a curve."""
    marks = np.zeros((2, layout.size))
    marks[0, layout.slices.get("firm_effect", slice(0))] = 1
    marks[0, layout.dense] = 0
    blocks = structure.sizes.base.blocks if structure.sizes else ()
    kinds = [layout.slices[block.name] for block in blocks if isinstance(block.term, Pooled)]
    if tied := [own for own in kinds if np.median(measured[own]) > _TIED]:
        marks[1, tied[0]] = 1
    return marks


def _both(offsets: Floats) -> Floats | None:
    return np.vstack([offsets, -offsets]) if offsets.any() else None


def _deviations(density: Density) -> float:
    """How far from 0 the clearer shift is, by the curvature at the mode."""
    at = [i for i in map(density.layout.offset, _SHIFTED) if i >= 0]
    widths = np.linalg.norm(density.factor[np.searchsorted(density.layout.dense, at)], axis=1)
    return float(np.max(np.abs(density.centre[at]) / widths))


def _flare(structure: Structure, layout: Layout, mode: Floats) -> Flare:
    """A consortium's many losses hold faint regimes' shifts near 0 while both are in use, but only
    the prior holds them when one is not. Other ledgers get no flare."""
    sizes, count = structure.sizes, len(structure.design.data.losses)
    if not (structure.chain.learnt and structure.counts and sizes and sizes.firm_effects):
        return Flare()
    spreads = mode[layout.offset("sigma")], 1.0  # of one loss's log size, and of a Poisson count
    flare = Flare(
        [layout.offset(name) for name in _SHIFTED],
        [_PEAK_WIDTH * spread / count**0.5 for spread in spreads],
    )
    return flare if count in _PEAKED and flare.radius(mode) < _ON_PEAK else Flare()


def _shears(structure: Structure, layout: Layout) -> Iterator[Shear]:
    """Without clear regimes, either may go unused. The data then fix the level of the other, which
    is half a shift from their middle."""
    moves = layout.offset("switch"), layout.offset("switch") + 1
    if structure.sizes:
        level, shift = layout.offset("log_excess"), layout.offset("severity_shift")
        yield Shear(level, shift, *moves, -0.5, scale=layout.offset("sigma"))
    if structure.counts:
        yield Shear(layout.offset("count_level"), layout.offset("count_shift"), *moves, -0.5)
