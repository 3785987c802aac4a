"""The compiled likelihood of a loss model, and its twin in plain PyMC."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.inference.density import Density, Layout
from tailcycle.models.fast.kernels.counts import CountData
from tailcycle.models.fast.kernels.effects import EffectsData, pooled_effects
from tailcycle.models.fast.kernels.losses import LedgerData, ledger_likelihood
from tailcycle.models.fast.kernels.severity import SeverityData
from tailcycle.models.losses.structure import Predictor, frame, loss_frame

if TYPE_CHECKING:
    from tailcycle.models.losses.base import LossBase

_FEW, _MANY = 40, 400


def loss_density(model: "LossBase", starts: Sequence[Mapping[str, float]]) -> Density:
    """The posterior at its highest mode, with the effects' coordinates fitted to the curvature
    there."""
    layout, effects = model._layout, model._structure.effects
    likelihood = ledger_likelihood.bind(_ledger_data(model, model))
    at = np.array(
        [i for e in effects for i in range(layout.size)[layout.slices[e.name]]], dtype=int
    )
    sizes = [len(effect.information) for effect in effects]
    sd = np.repeat([layout.offset(f"{effect.name}_sd") for effect in effects], sizes).astype(int)
    information = np.concatenate([[], *(effect.information for effect in effects)])
    data = EffectsData(at, sd, information, 0 * information, likelihood)
    density = Density.best(layout, pooled_effects.bind(data), starts)

    mode = natural_values(density, density.mode)
    curvature = np.zeros(layout.size)
    for effect in effects:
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
        model.coords,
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


def log_emissions(
    model: "LossBase", target: "LossBase", draws: Mapping[Any, Any], *, integrate: bool
) -> Floats:
    """log p(period's counts and log losses | regime, draw) on `target`'s data: (draw, period,
    regime).

    With `integrate` the period effects are summed out, and else they are those of the draw.
    """
    layout, structure = model._layout, model._structure
    points = np.hstack(
        [
            np.reshape(np.asarray(draws[name]), (-1, at.stop - at.start))
            for name, at in layout.slices.items()
        ]
    )
    out = np.empty((2, len(target._data.periods), structure.states))
    kernel = ledger_likelihood.bind(_ledger_data(model, target, integrate)._replace(out=out))
    timed = [effect for effect in structure.effects if effect.dim == "period" and integrate]
    emissions = np.empty((len(points), *out.shape[1:]))
    for point, emission in zip(points, emissions, strict=True):
        sds = [point[layout.offset(f"{effect.name}_sd")] for effect in timed]
        # The trapezoid rule is exact to 1e-4 once its step is 1.5 standard deviations of the
        # integrand.
        sharpest = max(
            (sd**2 * e.information.max() for sd, e in zip(sds, timed, strict=True)), default=0
        )
        half = min(int(np.ceil(4.5 * np.sqrt(1 + sharpest) / 1.3)), 60) if timed else 0
        nodes = np.linspace(-4.5, 4.5, 2 * half + 1)
        values = np.empty((nodes.size, *out.shape))
        for node, value in zip(nodes, values, strict=True):
            for sd, effect in zip(sds, timed, strict=True):
                point[layout.slices[effect.name]] = sd * node
            kernel(point)
            value[:] = out
        weights, peak = special.softmax(-(nodes**2) / 2), values.max(axis=0)
        emission[:] = (peak + np.log(np.tensordot(weights, np.exp(values - peak), 1))).sum(axis=0)
    return emissions + _constants(model, target)[:, None]


def _constants(model: "LossBase", target: "LossBase") -> Floats:
    """What the kernel leaves out of each period: factorials, and the tail's change of variable."""
    data, structure = target._data, model._structure
    total = np.zeros(len(data.periods))
    if structure.counts:
        total -= np.bincount(data.cell_time, special.gammaln(data.counts + 1), total.size)
    if structure.tail_threshold:
        tail = data.losses[data.losses["amount"] > structure.tail_threshold]
        total += np.bincount(tail["time"], np.log(tail["amount"]), total.size)
    return total


def _ledger_data(model: "LossBase", target: "LossBase", shared_effect: bool = False) -> LedgerData:
    """`model`'s terms on `target`'s data. With `shared_effect`, every period has the first's
    effect."""
    layout, structure, data = model._layout, model._structure, target._data

    def packed(part: str, rows: pd.DataFrame, wanted: Any) -> Any:
        if shared_effect and "period" in rows:
            rows = rows.assign(period=structure.labels["period"][0])
        return (structure.predictor(part, rows) if wanted else Predictor(len(rows), [])).packed(
            layout
        )

    losses = data.losses if structure.severity else data.losses.iloc[:0]
    limit = structure.tail_threshold or np.inf
    in_tail = losses["amount"] > limit
    keys = [losses["time"], *(losses[name] for name in losses if name in structure.labels)]
    grouped = (
        np.log(losses["amount"])
        .mask(in_tail)
        .groupby([*keys, *[losses["row"]] * bool(data.covariates)])
    )
    first = np.unique(grouped.ngroup(), return_index=True)[1]
    cells, body = loss_frame(data, target._macro, losses.iloc[first]), grouped.count().to_numpy()
    severity = SeverityData(
        losses["time"].to_numpy()[first],
        body,
        grouped.mean().fillna(0).to_numpy(),
        grouped.var(ddof=0).fillna(0).to_numpy() * body,
        grouped.size().to_numpy() - body,
        packed("severity", cells, structure.severity),
        packed("shift", cells, structure.severity),
        np.log(structure.threshold or 1),
        np.log(limit),
        losses["amount"][in_tail].to_numpy() - limit,
        losses["time"][in_tail].to_numpy(),
        *map(layout.offset, ("log_excess", "sigma", "tail_scale", "tail_shape")),
    )
    rows = frame(data, target._macro, None, np.arange(len(data.rows)))
    periods = frame(data, target._macro, np.arange(len(data.periods)), None)
    some, inflated = data.counts > 0, structure.counts == "zinb"
    counts = CountData(
        data.first,
        data.last,
        data.cell_time[some],
        data.cell_row[some],
        data.counts[some].astype(float),
        packed("count", rows, structure.counts),
        packed("zero", rows, inflated),
        packed("count", periods, structure.counts),
        packed("zero", periods, inflated),
        *map(
            layout.offset, ("count_level", "count_shift", "zero_level", "zero_shift", "dispersion")
        ),
    )
    chain = model._chain.packed(layout, target._drivers[:-1], target._given)
    return LedgerData(
        severity, counts, chain, len(data.periods), structure.states, np.empty((0, 0, 0))
    )


def pymc_likelihood(model: "LossBase") -> None:
    """Inside a `pm.Model`: the priors, the effects and the likelihood."""
    import pymc as pm
    import pytensor.tensor as pt

    from tailcycle.distributions import GPD

    structure, data, p = model._structure, model._data, model._pymc_priors()
    for effect in structure.effects:
        steps = pm.Normal(f"{effect.name}_steps", dims=effect.dim)
        p[effect.name] = pm.Deterministic(
            effect.name, steps * p[f"{effect.name}_sd"], dims=effect.dim
        )
    emission = pt.zeros((len(data.periods), structure.states))
    if structure.severity:
        amounts = data.losses["amount"].to_numpy()[:, None]
        normal = pm.Normal.dist(structure.log_means(p, loss_frame(data, model._macro)), p["sigma"])
        terms = pm.logp(normal, np.log(amounts))
        if limit := structure.tail_threshold:
            excess = pm.logp(
                GPD.dist(0, p["tail_scale"], p["tail_shape"]), np.maximum(amounts - limit, 0)
            )
            tail = pm.logccdf(normal, np.log(limit)) + excess + np.log(amounts)
            terms = pt.where(amounts > limit, tail, terms)
        terms -= pm.logccdf(normal, np.log(structure.threshold))
        emission = emission[data.losses["time"].to_numpy()].inc(terms)
    if structure.counts:
        mean, zero = structure.count_laws(
            p, frame(data, model._macro, data.cell_time, data.cell_row), pt
        )
        counts = data.counts[:, None]
        law = (
            pm.NegativeBinomial.dist(mean, 1 / p["dispersion"])
            if "dispersion" in p
            else pm.Poisson.dist(mean)
        )
        terms = pm.logp(law, counts)
        if structure.counts == "zinb":
            terms += pt.log1p(-zero)
            terms = pt.where(counts == 0, pt.logaddexp(pt.log(zero), terms), terms)
        emission = emission[data.cell_time].inc(terms)
    pm.Potential(
        "ledger", model._chain.pymc_log_likelihood(p, model._drivers[:-1], emission, model._given)
    )
