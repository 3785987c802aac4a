"""The posterior of a regime-switching series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.classical import hmm
from tailcycle.classical.normality import normality_tests
from tailcycle.inference.draws import arrays
from tailcycle.models.regimes.series import RegimeSeries
from tailcycle.models.terms.block import Values
from tailcycle.models.terms.chain_fit import REGIME_DRAWS, ChainFit
from tailcycle.risk import markov
from tailcycle.risk.futures import FUTURES, Forecasts, Futures, simulations_for
from tailcycle.risk.measures import mixture_quantile, sample_tail

_RECENT = 24  # periods with losses, whose counts stand for the coming one's


class RegimeFit(ChainFit[RegimeSeries[Any]]):
    """The posterior of `RegimeSwitching`."""

    def regimes(self) -> pd.DataFrame:
        """For each period, the probability of the high regime and the most likely path; also the
        `observed` value, the number of `losses` behind it, and its `level` once it has been shrunk
        toward its regime's."""
        model, draws = self.model, arrays(self.draws(REGIME_DRAWS))
        level, sd, _ = model._laws(draws, model._noise)
        trust = (draws["scale"][:, None] / sd) ** 2
        shrunk = level + trust * np.nan_to_num(model._values[:, None] - level)
        smoothed = self.regime_probabilities()["smoothed"].to_numpy()
        levels = (smoothed * shrunk).sum(-1).mean(0)
        table = super().regimes().assign(observed=model._values, level=levels)
        return table if model._counts is None else table.assign(losses=model._counts.astype(int))

    def pseudo_residuals(self) -> pd.Series:
        """Each value's normal score in its one-step predictive distribution. Under the model they
        are independent standard normal. A missing value has none."""
        scores = special.ndtri(np.clip(self._below().mean(axis=0), 1e-16, 1 - 1e-16))
        return pd.Series(scores, self.model.periods, name="pseudo_residual")

    def normality_tests(self) -> pd.DataFrame:
        """The paper's three tests of the pseudo-residuals."""
        return self.marked(normality_tests(self.pseudo_residuals().dropna().to_numpy()))

    def _hidden(self, model: RegimeSeries[Any], draws: xr.Dataset) -> markov.Hidden:
        p, chain = arrays(draws), self.model.chain
        emission = hmm.log_emission(model._values, *self.model._laws(p, model._noise))
        return markov.Hidden.of(emission, chain.transitions(p, model._drivers), chain.initial)

    def _below(self) -> Floats:
        """The one-step probability (draw, period) of a lesser value."""
        model = self.model
        level, sd, shapes = model._laws(arrays(self.draws(REGIME_DRAWS)), model._noise)
        below = hmm.by_state("cdf", (model._values[:, None] - level) / sd, shapes)
        return (self.regime_probabilities()["predicted"].to_numpy() * below).sum(axis=-1)

    def _tail_probabilities(self) -> tuple[Floats, int]:
        return 1 - self._below()[:, self.model._seen], self.model._seen.size

    def _observed_points(self) -> Ints:
        return self.model._seen

    def _remedy(self, too_low: bool) -> str:
        return "Try another family, and check the largest values for errors."

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        model, hidden = self.model, self._hidden(self.model, draws)
        weights = hidden.forward().filtered[:, -1:] @ hidden.transitions[:, -1]
        level, sd, shapes = model._laws(arrays(draws), np.zeros(1))
        parts = level + sd * hmm.by_state("quantile", np.full(sd.shape, 0.99), shapes)

        def survival(x: Floats) -> Floats:
            below = hmm.by_state("cdf", (x[..., None] - level) / sd, shapes)
            return 1 - (weights * below).sum(axis=-1)

        quantile = mixture_quantile(survival, 0.99, parts.min(axis=-1), parts.max(axis=-1))
        return {"0.99 quantile of the next level": quantile[:, 0]}

    def _covariate_effects(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        chain = self.model.chain
        slopes = chain.slopes(arrays(draws)) if chain.learnt else ()
        return {f"switch slope on {name}": x for name, x in slopes if np.ptp(x) > 0}

    def ahead(self, model: RegimeSeries[Any], stop: int, level: float) -> Forecasts:
        # One step ahead, by simulation: the filter sees each period once it has been forecast.
        # Until then its macro values are projected, and its count is one of the recent ones.
        own, draws = self.model, arrays(self.draws(REGIME_DRAWS))
        state = self._own_chain.forward().filtered[:, -1]
        count = len(state)
        draw = np.arange(simulations_for(level, 20_000)) % count
        counts = np.ones(stop) if model._counts is None else model._counts[:stop]
        noise = bool(own._freedom) / np.maximum(counts, 1)
        rows, futures, past = [], [], model._design_before(len(own._values))
        for t in range(len(own._values), stop):
            rng, value = np.random.default_rng([self.seed, t]), model._values[t : t + 1]
            recent = np.empty(0) if model._counts is None else own._recent_losses(counts[:t])[-1:]
            if np.isfinite(value[0]):
                projected = past.mean + past.sd * past.simulate(1, count, rng)[:, 0]
                regime = markov.choose(self._moved(state, draws, recent, projected)[draw], rng)
                usual = noise[:t][counts[:t] > 0][-_RECENT:]
                mode, sd, shapes = own._laws(draws, usual)
                shapes = {name: shape[draw, 0] for name, shape in shapes.items()}
                shocks = hmm.by_state("quantile", rng.random((draw.size, sd.shape[-1])), shapes)
                options = (
                    mode[draw, 0] + sd[draw, rng.integers(usual.size, size=draw.size)] * shocks
                )
                values = np.take_along_axis(options, regime[:, None], -1)
                tail = sample_tail(values[:, 0], level)
                rows.append((str(model.periods[t]), value[0], *tail))
                futures.append(Futures.of(values[:FUTURES], *tail))
            past = model._design_before(t + 1)
            emission = hmm.log_emission(value, *own._laws(draws, noise[t : t + 1]))
            before = self._moved(state, draws, recent, past.table.to_numpy(float)[t : t + 1])
            state = special.softmax(np.log(before + 1e-300) + emission[:, 0], axis=-1)
        table = pd.DataFrame(rows, columns=["period", "loss", "value_at_risk", "shortfall"])
        return Forecasts(table, Futures.joined(futures).merged())

    def _moved(self, state: Floats, draws: Values, recent: Floats, macro: Floats) -> Floats:
        """Regime probabilities (draw, regime) a step on, for macro values (draw or 1, series)."""
        drivers = np.hstack([np.tile(recent, (len(macro), 1)), macro])[:, None]
        return (state[:, None] @ self.model.chain.transitions(draws, drivers)[..., 0, :, :])[:, 0]
