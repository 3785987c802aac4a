"""A fit carried forward one month at a time, with its pooling parameters held.

A new month's own parameters are drawn given its losses and the months before, and never revised.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize

from tailcycle.arrays import Floats
from tailcycle.data.panel import Panel
from tailcycle.errors import InputError
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.returns.laws import Law, WithBody
from tailcycle.models.returns.tilts import pooled, tilt
from tailcycle.models.terms.pooling import LayerNames, kalman_step

_BLEND = 0.3  # of a normal shock with a past one, so that the worst month seen is no ceiling
_MOVES = 4
_REPEATS = 4  # of each draw, with other shocks, in next month's law


@dataclass
class OneStep:
    """Arrays are (draw, equation). A path is an AR(1), which is `state` with the error `variance`,
    plus `noise`. `shocks` are each past month's surprises, in standard deviations."""

    model: CrossSection[Any]
    draws: xr.Dataset
    noise: Floats
    stationary: Floats
    rho: Floats
    state: Floats
    variance: Floats
    shocks: list[Floats]
    tilts: list[tuple[float, float]]
    depths: Floats | None = None  # for a model of the tail alone: see `WithBody`

    @classmethod
    def of(cls, model: CrossSection[Any], draws: xr.Dataset) -> "OneStep":
        check_steppable(model)
        pooling, count = model.pooling, draws.sizes["draw"]
        spreads = [LayerNames.of(e).spreads(draws, e) for e in pooling.equations]
        sd, share, rho = (
            np.column_stack([np.broadcast_to(each.get(name, 0.0), count) for each in spreads])
            for name in ("sd", "share", "rho")
        )
        stationary = sd**2 * share
        chain = cls(model, draws, sd**2 - stationary, stationary, rho, 0 * sd, stationary, [], [])
        links = np.stack([e.link.link(draws[e.name].to_numpy()) for e in pooling.equations], -1)
        paths = links - chain._levels(pooling.design[None])
        for t in range(paths.shape[1]):
            chain._take(paths[:, t])
        if model.firm_scale:
            scales = np.split(model._scales[model.panel.rows], model.panel.starts[1:-1])
            chain.tilts += map(tilt, model.panel.cells(), scales)
        cell = model.panel.cell_of
        if (under := model.explained[cell] - model.panel.losses).max() > 0:
            under = (under / np.median(draws["scale"], axis=0)[cell])[under > 0]
            chain.depths = np.append(0, np.quantile(under, np.linspace(0, 1, 201)[1:]))
        return chain

    def _levels(self, macro: Floats) -> Floats:
        """The intercepts and terms (draw, period, equation) of the periods that follow those taken
        in, for (draw or 1, period, series)."""
        pooling, start = self.model.pooling, len(self.shocks)
        return np.stack(
            [pooling.mean(self.draws, e, False, macro, start)[:, 0] for e in pooling.equations], -1
        )

    def _take(self, path: Floats) -> None:
        self.shocks.append((path - self.state) / np.sqrt(self.variance + self.noise))
        self.state, self.variance = kalman_step(
            path, self.state, self.variance, self.rho, self.noise, self.stationary
        )

    def coming(self, macro: Floats, rng: np.random.Generator) -> tuple[Law, Floats]:
        """Next month's law and tilt, for the draws in turn, repeated. `macro` is (draw, series)."""
        return next(self.ahead(macro[:, None], rng))

    def ahead(self, macro: Floats, rng: np.random.Generator) -> Iterator[tuple[Law, Floats]]:
        """The same for each coming month in turn, along paths. `macro` is (draw, month, series).

        Their shocks are those of whole past months. The model's own are normal and independent, but
        in a crash every parameter moves at once, and further than that.
        """
        count, months = len(self.state), len(self.shocks)
        draw, every, tilts = (
            np.tile(np.arange(count), _REPEATS),
            np.array(self.shocks),
            pooled(self.tilts),
        )
        state, variance, rho, noise, stationary = (
            x[draw] for x in (self.state, self.variance, self.rho, self.noise, self.stationary)
        )
        blend = max(_BLEND, min(1.0, np.sqrt(12 / months)))
        for level in self._levels(macro).swapaxes(0, 1):
            # Every past month is taken equally often.
            month = rng.permutation(draw.size) * months // draw.size
            past = every[month, draw]
            shocks = np.sqrt(1 - blend**2) * past + blend * rng.standard_normal(past.shape)
            path = state + np.sqrt(variance + noise) * shocks
            law = self.model._unseen_law(self._natural(level[draw % len(level)] + path))
            yield law if self.depths is None else WithBody(law.p, self.depths), tilts[month]
            state, variance = kalman_step(path, state, variance, rho, noise, stationary)

    def update(
        self, losses: Floats, scales: Floats, macro: Floats, rng: np.random.Generator
    ) -> Law:
        """Take in a month's losses, their firms' scales and its macro values, and give that month's
        law."""
        level = self._levels(macro[None, None])[:, 0]
        mean, variance = level + self.state, self.variance + self.noise
        likelihood, law = self.model._one_period(Panel.single(losses / scales))
        self.tilts.append(tilt(losses / scales, scales))
        links = _drawn(likelihood.kernel, likelihood.estimates[:, 0], mean, variance, rng)
        self._take(links - level)
        return law(self._natural(links))

    def _natural(self, links: Floats) -> dict[str, Floats]:
        equations = self.model.pooling.equations
        return {e.name: e.link.natural(links[:, k], np) for k, e in enumerate(equations)}


def check_steppable(model: CrossSection[Any]) -> None:
    pooling = model.pooling
    if pooling.dim != "month" or "return" not in model.arguments["returns"]:
        raise InputError("this needs a model of returns by month")
    if pooling.groups or pooling.kind not in ("dynamic", "partial"):
        raise InputError(
            "this needs a model with dynamic or partial pooling, and no groups: fit each"
            " group alone"
        )


def _drawn(
    kernel: Any, rough: Floats, mean: Floats, variance: Floats, rng: np.random.Generator
) -> Floats:
    """For each draw's normal prior, a point from the posterior: some Metropolis steps, proposed
    from a normal stand-in for the likelihood."""
    centre, unit = mean.mean(axis=0), np.sqrt(variance.mean(axis=0) + mean.var(axis=0))

    def cost(x: Floats) -> tuple[float, Floats]:
        value, gradient = kernel(centre + unit * x)
        if not np.isfinite(value + gradient.sum()):
            return 1e12, 0 * x
        return x @ x / 2 - value, x - unit * gradient

    start = min([(rough - centre) / unit, 0 * centre], key=lambda x: cost(x)[0])
    mode = optimize.minimize(cost, start, jac=True, method="BFGS", options={"gtol": 1e-2}).x
    steps = 0.05 * np.eye(mode.size)
    curved = np.array([cost(mode + h)[1] - cost(mode - h)[1] for h in steps]) / 0.1
    values, axes = np.linalg.eigh((curved + curved.T) / 2)
    information = (axes * np.maximum(values - 1, 0)) @ axes.T
    prior_mean, prior_precision = (mean - centre) / unit, unit**2 / variance
    covariance = np.linalg.inv(information + prior_precision[:, None] * np.eye(mode.size))
    linear = information @ mode + mode
    middle = (covariance @ (linear + prior_precision * prior_mean)[..., None])[..., 0]
    root = np.linalg.cholesky(covariance)

    def weights(points: Floats) -> Floats:
        """The log of the likelihood over its stand-in."""
        exact = np.array([kernel(centre + unit * x)[0] for x in points])
        return np.nan_to_num(
            exact - points @ linear + np.vecdot(points @ information, points) / 2,
            nan=-np.inf,
            neginf=-np.inf,
        )

    points, heights = np.tile(mode, (len(mean), 1)), np.full(len(mean), -1e300)
    for _ in range(_MOVES):
        proposed = middle + (root @ rng.standard_normal((*mean.shape, 1)))[..., 0]
        new = weights(proposed)
        taken = -rng.exponential(size=len(mean)) < new - heights
        points[taken], heights[taken] = proposed[taken], new[taken]
    return centre + unit * points
