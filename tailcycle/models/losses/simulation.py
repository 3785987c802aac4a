"""Simulating from a loss model, one loss at a time: the brute-force twin of the transform."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.distributions.formulas import gpd
from tailcycle.models.losses.structure import Structure, frame, loss_frame
from tailcycle.risk import markov

if TYPE_CHECKING:
    from tailcycle.models.losses.base import LossBase


def arrays(draws: xr.Dataset) -> dict[str, Floats]:
    return {str(name): variable.to_numpy() for name, variable in draws.data_vars.items()}


def draw_spread(dispersion: Any, shape: Any, rng: np.random.Generator) -> Floats:
    """The factor on a Poisson mean that makes its count negative binomial."""
    if dispersion is None:
        return np.ones(shape)
    return dispersion * rng.gamma(1 / dispersion, size=shape)


def amounts_at(structure: Structure, mu: Floats, p: Mapping[str, Any], chances: Floats) -> Floats:
    """The quantiles of a recorded loss. `sigma` and the tail's parameters in `p` broadcast against
    `mu`."""
    beyond = special.log_ndtr((mu - np.log(structure.threshold)) / p["sigma"]) + np.log1p(-chances)
    amounts = np.exp(mu - p["sigma"] * special.ndtri_exp(beyond))
    if limit := structure.tail_threshold:
        within = beyond - special.log_ndtr((mu - np.log(limit)) / p["sigma"])
        tail = gpd.quantile(
            -np.expm1(np.minimum(within, 0)), limit, p["tail_scale"], p["tail_shape"]
        )
        amounts = np.where(amounts > limit, tail, amounts)
    return amounts


def _path_and_counts(
    model: "LossBase", p: Mapping[str, Floats], rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Regimes and counts together, since each period's count drives the next transitions."""
    data, structure, chain = model._data, model._structure, model._chain
    counts, totals, time = data.counts.copy(), data.totals, data.cell_time
    if structure.counts:
        mean, zero = structure.count_laws(p, frame(data, model._macro, time, data.cell_row))
        mean = np.minimum(mean * draw_spread(p.get("dispersion"), mean.shape, rng), 1e9)
        options = rng.poisson(mean * (rng.random(mean.shape) >= zero))
    path, starts = (
        np.zeros(len(totals), dtype=np.int64),
        np.searchsorted(time, range(len(totals) + 1)),
    )
    one = {name: value[None] for name, value in p.items()}
    for t in range(len(totals)):
        weights = chain.initial if model._given is None else model._given[t]
        if t and "switch" in p:
            weights = chain.transitions(one, model._recent_losses(totals[:t])[-1:])[
                0, 0, path[t - 1]
            ]
        path[t] = markov.choose(weights, rng)
        if structure.counts:
            cells = slice(starts[t], starts[t + 1])
            counts[cells] = options[cells, path[t]]
            totals[t] = counts[cells].sum()
    return path, counts


def _amounts(
    model: "LossBase",
    p: Mapping[str, Floats],
    losses: pd.DataFrame,
    path: Ints,
    rng: np.random.Generator,
) -> Floats:
    mu = model._structure.log_means(p, loss_frame(model._data, model._macro, losses))
    own = mu[np.arange(len(losses)), path[losses["time"]]]
    return amounts_at(model._structure, own, p, rng.random(own.shape))


def replicate_observed(
    model: "LossBase", draw: xr.Dataset, rng: np.random.Generator, held: Ints | None = None
) -> dict[str, Any]:
    """New counts for each cell on a new regime path, and a new size for each loss that was seen:
    on the path that `held` then, if it is given."""
    p, observed = arrays(draw), {}
    path, counts = _path_and_counts(model, p, rng)
    if model._structure.severity:
        path = path if held is None else held
        observed["log_losses"] = np.log(_amounts(model, p, model._data.losses, path, rng))
    return observed | ({"counts": counts} if model._structure.counts else {})


def simulate_ledger(
    model: "LossBase", draw: xr.Dataset, rng: np.random.Generator
) -> tuple[Ints, pd.DataFrame]:
    """A whole new ledger on the same exposure. New losses take their labels from the old ones."""
    data, p = model._data, arrays(draw)
    path, counts = _path_and_counts(model, p, rng)
    losses = data.losses
    if model._structure.counts and model._structure.severity:
        losses = losses.iloc[rng.integers(len(losses), size=counts.sum())].reset_index(drop=True)
        losses = losses.assign(
            time=np.repeat(data.cell_time, counts), row=np.repeat(data.cell_row, counts)
        )
    if model._structure.severity:
        losses = losses.assign(amount=_amounts(model, p, losses, path, rng))
    return counts, losses
