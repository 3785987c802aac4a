"""Weighted draws that give a steady amount to hold.

The predictive quantile is decided by the few draws with the heaviest tails, so an even sample of
the posterior leaves it to the seed. Here every draw gets a rough chance of a breach. While the mean
of those is too noisy, the sampler runs on. The draws that are then kept favour the extreme ones,
and their weights undo that.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from tailcycle.arrays import Floats, Ints
from tailcycle.inference.draws import arrays, thinned
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.request import CAPITAL_DRAWS, CapitalRequest
from tailcycle.models.losses.capital.year import forecast_alone, next_year
from tailcycle.risk.compound import ROUGH_GRID, Compound, Resolution

QUICK_LOOK = 200  # fewer draws than this are taken as they come
_FEWEST_IN_FIT = 1000  # a shorter fit is a quick look too
_AIM = 0.025  # the relative error of the amount to hold
_MOST_DRAWS, _MOST_WORK = 40_000, 2e8  # the second counts the terms of all the sampler's steps
_AT_ONCE, _BATCHES = 4000, 40
_ROUGH = Resolution(ROUGH_GRID, 3, 3)
_SPAN, _NEARER = 2.0, 0.7  # times the rough quantile: the grid, and a second point for the slope


class Weighted(NamedTuple):
    """`weights` sum to 1. They stand for a run that is worth `effective` independent draws."""

    draws: xr.Dataset
    weights: Floats
    effective: float

    def thinned(self, most: int) -> "Weighted":
        count = min(most, self.weights.size)
        kept = ((np.arange(count) + 0.5) * self.weights.size / count).astype(int)
        weights = self.weights[kept] / self.weights[kept].sum()
        return Weighted(self.draws.isel(draw=kept), weights, self.effective)


def predictive_draws(fit: LossFit, asked: CapitalRequest) -> Weighted | None:
    """None if an even sample of the posterior is to serve. Insurance and segments have no part in
    the choice, so that the tables of one firm agree."""
    size = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    if asked.draws < QUICK_LOOK or size < _FEWEST_IN_FIT or fit.diagnostics.approximate:
        return None
    key = *fit._structure.design.firm_rows(asked.firm), max(*asked.levels, 0.999)
    if key not in fit._predictive_draws:
        fit._predictive_draws[key] = _chosen(fit, asked.firm, key[-1])
    found: Weighted | None = fit._predictive_draws[key]
    return found and found.thinned(asked.draws)


def _chosen(fit: LossFit, firm: str | None, level: float) -> Weighted | None:
    def year(draws: xr.Dataset) -> Compound:
        return forecast_alone(next_year(fit._structure, fit._mix, arrays(draws), firm, fit.seed))

    pilot = year(fit.draws(QUICK_LOOK))
    near = pilot.averaged().value_at_risk([level], _ROUGH)[0]
    if not (quantile := pilot.predictive([level], _ROUGH, near)[0].item()) > 0:
        return None

    def breaches(draws: xr.Dataset) -> Floats:
        """The chances (draw, 2) of passing the rough quantile, and the nearer point."""
        at, found = (ROUGH_GRID / _SPAN * np.array([1, _NEARER])).astype(int), []
        for start in range(0, draws.sizes["draw"], _AT_ONCE):
            some = year(draws.isel(draw=slice(start, start + _AT_ONCE)))
            found.append(1 - some.cdf(np.full(len(some), _SPAN * quantile), _ROUGH)[:, 0, at])
        return np.concatenate(found).clip(1e-12, 1)

    draws = fit.draws()
    chances = breaches(draws)
    for attempt in range(2):  # a short run understates its own error
        if (more := _further_draws(fit, chances, attempt)) is None:
            break
        if not _agree(chances[:, 0], (further := breaches(more))[:, 0]):
            break
        draws, chances = xr.concat([draws, more], "draw"), np.vstack([chances, further])
    kept, weights = _favouring_the_extreme(chances[:, 0])
    return Weighted(draws.isel(draw=kept), weights, _effective(chances[:, 0]))


def _effective(chances: Floats) -> float:
    """How many independent draws would fix their mean as well, by the means of batches."""
    means = [batch.mean() for batch in np.array_split(chances, _BATCHES)]
    return float(min(chances.size, _BATCHES * chances.var() / (np.var(means, ddof=1) + 1e-300)) + 1)


def _further_draws(fit: LossFit, chances: Floats, attempt: int) -> xr.Dataset | None:
    """As many as the aim needs and the cap on work allows, if that is worth a new run."""
    mean, nearer = chances.mean(axis=0)
    index = max(np.log(nearer / mean) / -np.log(_NEARER), 0.2)  # of the predictive tail
    error = chances[:, 0].std() / mean / np.sqrt(_effective(chances[:, 0])) / index
    statistics, structure = fit.idata["sample_stats"], fit._structure
    if error < 1.2 * _AIM or "n_steps" not in statistics:
        return None
    data, public = structure.design.data, structure.external
    terms = (
        sum(len(effect.labels) for effect in structure.effects)
        + len(data.losses)
        + data.counts.size / 4
    )
    terms += public.tally.size if public else 0
    most = min(_MOST_DRAWS, _MOST_WORK / terms / float(statistics["n_steps"].mean()))
    count = int(min(len(chances) * (error / _AIM) ** 2, most)) - len(chances)
    more = fit.model._further_draws(fit, count, attempt) if count > len(chances) / 2 else None
    return None if more is None else thinned(more, None)


def _agree(first: Floats, second: Floats) -> bool:
    """Whether two runs are of one posterior, which they are not if a fit's draws were edited."""
    quartiles = np.quantile(first, [0.25, 0.75])
    before, after = (np.mean(run[:, None] > quartiles, axis=0) for run in (first, second))
    return bool(np.abs(after - before).max() < 0.15)


def _favouring_the_extreme(chances: Floats) -> tuple[Ints, Floats]:
    """A stratified sample and its weights. Half of it is spread evenly, and half by the chances."""
    order = np.argsort(chances, kind="stable")
    favour = 1 + chances[order] / chances.mean()
    points = (np.arange(CAPITAL_DRAWS) + 0.5) / CAPITAL_DRAWS * favour.sum()
    kept = np.searchsorted(favour.cumsum(), points)
    return order[kept], 1 / favour[kept] / (1 / favour[kept]).sum()
