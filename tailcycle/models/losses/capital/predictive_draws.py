"""Weighted draws that give a steady amount to hold.

The predictive quantile is decided by the few draws with the heaviest tails, so an even sample of
the posterior leaves it to the seed. Here every draw gets a rough chance of a breach. While the mean
of those is too noisy, the sampler runs on, with the posterior stretched toward those draws. The
draws that are then kept favour the extreme ones too, and their weights undo both.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from tailcycle.arrays import Floats, Ints
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.request import CAPITAL_DRAWS, CapitalRequest
from tailcycle.models.losses.capital.year import forecast_alone, next_year
from tailcycle.models.losses.ledger.design import Firms
from tailcycle.risk.compound import ROUGH_GRID, Compound, Resolution

QUICK_LOOK = 200  # fewer draws than this are taken as they come
_FEWEST_IN_FIT = 1000  # a shorter fit is a quick look too
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 40_000  # that are added to a fit's own
_MOST_WORK = 2e8  # counts the terms of all the sampler's steps
_DRAWS_AT_ONCE = 4000
_PERIODS_AT_ONCE = 500_000  # draws times periods, which bounds the memory of a long ledger
_BATCHES = 40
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
    """None if an even sample of the posterior is to serve. Insurance, plans and segments have no
    part in the choice, so that the tables of one firm agree."""
    size = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    if asked.draws < QUICK_LOOK or size < _FEWEST_IN_FIT or fit.diagnostics.approximate:
        return None
    level = max(*asked.levels, 0.999)
    key = *fit._structure.design.firm_rows(asked.firm), level, asked.error
    if key not in fit._predictive_draws:
        fit._predictive_draws[key] = _weighted_draws(fit, asked.firm, level, asked.error)
    found: Weighted | None = fit._predictive_draws[key]
    return found and found.thinned(asked.draws)


def _weighted_draws(fit: LossFit, firm: Firms, level: float, error: float) -> Weighted | None:
    def year(draws: xr.Dataset) -> Compound:
        return forecast_alone(next_year(fit._structure, fit._mix, arrays(draws), firm, fit.seed))

    pilot = year(fit.draws(QUICK_LOOK))
    near = pilot.averaged().value_at_risk([level], _ROUGH)[0]
    if not (quantile := pilot.predictive([level], _ROUGH, near)[0].item()) > 0:
        return None

    def breaches(draws: xr.Dataset) -> Floats:
        """The chances (draw, 2) of passing the rough quantile, and the nearer point."""
        at, found = (ROUGH_GRID / _SPAN * np.array([1, _NEARER])).astype(int), []
        count = min(_DRAWS_AT_ONCE, _PERIODS_AT_ONCE // len(fit.model.periods))
        for start in range(0, draws.sizes["draw"], count):
            some = year(draws.isel(draw=slice(start, start + count)))
            found.append(1 - some.cdf(np.full(len(some), _SPAN * quantile), _ROUGH)[:, 0, at])
        return np.concatenate(found).clip(1e-12, 1)

    draws = fit.draws()
    chances = breaches(draws)
    stretched = fit.model._stretched_toward(fit, chances[:, 0])
    sample = _Sample(chances, stretched.factors(draws), len(chances))
    for _ in range(2):  # a short run understates its own error
        room = _most_further_draws(fit) - (sample.factors.size - sample.own)
        if (count := min(sample.draws_wanted(error), room)) < _FEWEST_DRAWS:
            break
        if (more := stretched.run(count)) is None:
            break
        further, factors = breaches(more), stretched.factors(more)
        if not _of_one_posterior(chances[:, 0], further[:, 0], 1 / factors):
            break
        draws, sample = xr.concat([draws, more], "draw"), sample.adding(further, factors)
    kept, weights = _favouring_the_extreme(sample.chances[:, 0], sample.weights)
    return Weighted(draws.isel(draw=kept), weights, sample.effective_draws())


class _Sample(NamedTuple):
    """The chances of a breach in a fit's `own` draws, and then in those of the stretched runs."""

    chances: Floats  # (draw, 2)
    factors: Floats  # of the stretch
    own: int

    def adding(self, chances: Floats, factors: Floats) -> "_Sample":
        return _Sample(
            np.vstack([self.chances, chances]), np.append(self.factors, factors), self.own
        )

    @property
    def weights(self) -> Floats:
        """Those of one sample from the mixture of the two densities."""
        weights = 1 / (self.own + self.factors * (1 / self.factors[self.own :]).sum())
        return weights / weights.sum()

    @property
    def deviations(self) -> Floats:
        return self.chances[:, 0] - self.weights @ self.chances[:, 0]

    def variance_of_mean(self) -> tuple[float, float]:
        """By the sums of batches, which allow for autocorrelation, and as if there were none."""
        runs = [run for run in np.split(self.weights * self.deviations, [self.own]) if run.size]
        batched, independent = 0.0, 1e-300
        for run in runs:
            batched += _BATCHES * np.var([batch.sum() for batch in np.array_split(run, _BATCHES)])
            independent += run.size * run.var()
        return max(batched, independent), independent

    def effective_draws(self) -> float:
        """How many independent draws of the posterior would fix the mean chance as well."""
        return float(self.weights @ self.deviations**2 / self.variance_of_mean()[0] + 1)

    def draws_wanted(self, error: float) -> int:
        """How many more of the stretched posterior would bring the relative error down to this."""
        weights, (now, independent) = self.weights, self.variance_of_mean()
        mean, nearer = weights @ self.chances
        index = max(np.log(nearer / mean) / -np.log(_NEARER), 0.2)  # of the predictive tail
        if now < 1.2**2 * (aim := (error * index * mean) ** 2):
            return 0
        of_one_draw = (weights @ self.factors) * (weights @ (self.deviations**2 / self.factors))
        return max(int(now / independent * of_one_draw * (1 / aim - 1 / now)), _FEWEST_DRAWS)


def _most_further_draws(fit: LossFit) -> int:
    statistics, structure = fit.idata["sample_stats"], fit._structure
    if "n_steps" not in statistics:
        return 0
    data, public = structure.design.data, structure.external
    terms = sum(len(effect.labels) for effect in structure.effects) + len(data.losses)
    terms += data.counts.size // 4 + (public.tally.size if public else 0)
    return int(min(_MOST_DRAWS, _MOST_WORK / terms / float(statistics["n_steps"].mean())))


def _of_one_posterior(first: Floats, second: Floats, weights: Floats) -> bool:
    """Whether the weighted second run is like the first. It is not if a fit's draws were edited."""
    above = second[:, None] > np.quantile(first, [0.25, 0.75])
    return bool(np.abs(np.average(above, 0, weights) - [0.75, 0.25]).max() < 0.15)


def _favouring_the_extreme(chances: Floats, weights: Floats) -> tuple[Ints, Floats]:
    """A stratified sample and its weights. Half of it is spread evenly, and half by the chances."""
    order = np.argsort(chances, kind="stable")
    favour = 1 + chances[order] / (weights @ chances)
    ends = (weights[order] * favour).cumsum()
    kept = np.searchsorted(ends, (np.arange(CAPITAL_DRAWS) + 0.5) / CAPITAL_DRAWS * ends[-1])
    return order[kept], 1 / favour[kept] / (1 / favour[kept]).sum()
