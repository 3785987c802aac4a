"""The compiled posterior of a loss model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.inference.density import Density, Layout
from tailcycle.models.fast.chain import chain_data
from tailcycle.models.fast.kernels.counts import CountData
from tailcycle.models.fast.kernels.effects import EffectsData, Linear, pooled_effects
from tailcycle.models.fast.kernels.losses import LedgerData, ledger_likelihood
from tailcycle.models.fast.kernels.severity import SeverityData
from tailcycle.models.losses.laws import Lognormal
from tailcycle.models.losses.severity import Sizes
from tailcycle.models.losses.splice import Spliced
from tailcycle.models.losses.structure import Structure
from tailcycle.models.terms.linear import Predictor

_FEW, _MANY = 40, 400


def has_kernel(sizes: Sizes) -> bool:
    return type(sizes.law.body if isinstance(sizes.law, Spliced) else sizes.law) is Lognormal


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


def left_out(structure: Structure) -> Floats:
    """What the kernel leaves out of each period: factorials, and the tail's change of variable."""
    data = structure.design.data
    tail = data.losses[data.losses["amount"] > _tail_threshold(structure)]
    total = np.bincount(tail["time"], np.log(tail["amount"]), len(data.periods))
    if structure.counts:
        total = total - np.bincount(data.cell_time, special.gammaln(data.counts + 1), total.size)
    return total


def _tail_threshold(structure: Structure) -> float:
    sizes = structure.sizes
    return sizes.law.limit if sizes and isinstance(sizes.law, Spliced) else np.inf


def ledger_data(structure: Structure, layout: Layout, shared_effect: bool = False) -> LedgerData:
    """With `shared_effect`, every period has the first's effect."""
    design, data = structure.design, structure.design.data
    sizes, counts = structure.sizes, structure.counts

    def packed(predictor: Predictor, frame: pd.DataFrame) -> Linear:
        rows, terms = dict(design.rows(frame)), []
        if shared_effect and "period" in rows:
            rows["period"] = np.zeros_like(rows["period"])
        if predictor.slopes:
            first, columns = layout.offset(predictor.slopes.name), enumerate(rows["covariates"].T)
            terms += [(first + k, column) for k, column in columns if column.any()]
        if predictor.constant:
            terms.append((layout.offset(predictor.constant.name), 1.0))
        for effect in predictor.effects:
            if (at := rows.get(effect.dim)) is not None:
                terms.append((layout.offset(effect.name) + np.maximum(at, 0), at >= 0))
        shape = len(terms), len(frame)
        parts = ([np.broadcast_to(term[i], len(frame)) for term in terms] for i in (0, 1))
        return Linear(*(np.reshape(part, shape) for part in parts))

    losses, limit = data.losses if sizes else data.losses.iloc[:0], _tail_threshold(structure)
    in_tail = losses["amount"] > limit
    keys = [losses["time"], *(losses[name] for name in losses if name in design.labels)]
    logs = np.log(losses["amount"]).mask(in_tail)
    grouped = logs.groupby([*keys, losses["row"]] if data.covariates else keys)
    first = np.unique(grouped.ngroup(), return_index=True)[1]
    cells, body = design.losses(losses.iloc[first]), grouped.count().to_numpy()
    names: Sequence[str] = "log_excess", "sigma", "tail_scale", "tail_shape"
    severity = SeverityData(
        losses["time"].to_numpy()[first],
        body,
        grouped.mean().fillna(0).to_numpy(),
        grouped.var(ddof=0).fillna(0).to_numpy() * body,
        grouped.size().to_numpy() - body,
        packed(sizes.base if sizes else Predictor(), cells),
        packed(sizes.shift if sizes else Predictor(), cells),
        np.log(sizes.threshold) if sizes else 0.0,
        np.log(limit),
        losses["amount"][in_tail].to_numpy() - limit,
        losses["time"][in_tail].to_numpy(),
        *(layout.offset(name) if sizes else -1 for name in names),
    )
    rows = design.frame(None, np.arange(len(data.rows)))
    periods, some = design.frame(np.arange(len(data.periods)), None), data.counts > 0
    names = "count_level", "count_shift", "zero_level", "zero_shift", "dispersion"
    frequency = CountData(
        data.first,
        data.last,
        data.cell_time[some],
        data.cell_row[some],
        data.counts[some].astype(float),
        packed(counts.rate if counts else Predictor(), rows),
        packed(counts.zeros if counts else Predictor(), rows),
        packed(counts.rate if counts else Predictor(), periods),
        packed(counts.zeros if counts else Predictor(), periods),
        *(layout.offset(name) if counts else -1 for name in names),
    )
    chain, states = chain_data(structure.chain, layout, structure.drivers), structure.chain.states
    return LedgerData(severity, frequency, chain, len(data.periods), states, np.empty((0, 0, 0)))
