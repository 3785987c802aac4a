"""The posterior of a regime-switching series."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.classical import hmm
from tailcycle.classical.normality import normality_tests
from tailcycle.errors import check_level
from tailcycle.models.chain_fit import REGIME_DRAWS, ChainFit
from tailcycle.risk import markov
from tailcycle.risk.measures import mixture_quantile, sample_tail

if TYPE_CHECKING:
    from tailcycle.models.regime_switching import RegimeSwitching


class RegimeFit(ChainFit["RegimeSwitching"]):
    """The posterior of `RegimeSwitching`."""

    def regimes(self) -> pd.DataFrame:
        """For each period, the probability of the high regime and the most likely path; also the
        `observed` value, the number of `losses` behind it, and its `level` once it has been shrunk
        toward its regime's."""
        model, draws = self.model, self._draws(REGIME_DRAWS)
        level, sd, _ = model._laws(draws, model._noise)
        trust = (draws["scale"].to_numpy()[:, None] / sd) ** 2
        shrunk = level + trust * np.nan_to_num(model._values[:, None] - level)
        smoothed = self.regime_probabilities()["smoothed"].to_numpy()
        table = (
            super()
            .regimes()
            .assign(observed=model._values, level=(smoothed * shrunk).sum(-1).mean(0))
        )
        return table if model._counts is None else table.assign(losses=model._counts.astype(int))

    def pseudo_residuals(self) -> pd.Series:
        """Each value's normal score in its one-step predictive distribution. Under the model they
        are independent standard normal. A missing value has none."""
        model = self.model
        level, sd, shapes = model._laws(self._draws(REGIME_DRAWS), model._noise)
        below = hmm.by_state("cdf", (model._values[:, None] - level) / sd, shapes)
        predicted = self.regime_probabilities()["predicted"].to_numpy()
        scores = special.ndtri(
            np.clip((predicted * below).sum(axis=-1).mean(axis=0), 1e-16, 1 - 1e-16)
        )
        return pd.Series(scores, model._periods(), name="pseudo_residual")

    def normality_tests(self) -> pd.DataFrame:
        """The paper's three tests of the pseudo-residuals."""
        return self._marked(normality_tests(self.pseudo_residuals().dropna().to_numpy()))

    def _hidden(self, model: "RegimeSwitching", draws: xr.Dataset) -> tuple[Floats, Floats, Floats]:
        emission = hmm.log_emission(model._values, *self.model._laws(draws, model._noise))
        chain = self.model._chain
        return emission, chain.transitions(draws, model._drivers), chain.initial

    def _without_regimes(self) -> "RegimeSwitching":
        return self.model._with(family="N", priors=None)

    def _tail_probabilities(self) -> tuple[Floats, int]:
        scores = self.pseudo_residuals().dropna().to_numpy()
        return special.ndtr(-scores), scores.size

    def _targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        model = self.model
        emission, transitions, initial = self._hidden(model, draws)
        last = markov.forward(emission, transitions, initial).filtered[:, -1:]
        weights = last @ transitions[:, -1]
        level, sd, shapes = model._laws(draws, np.zeros(1))
        parts = level + sd * hmm.by_state("quantile", np.full(sd.shape, 0.99), shapes)

        def survival(x: Floats) -> Floats:
            return 1 - (weights * hmm.by_state("cdf", (x[..., None] - level) / sd, shapes)).sum(
                axis=-1
            )

        quantile = mixture_quantile(survival, 0.99, parts.min(axis=-1), parts.max(axis=-1))
        return {"0.99 quantile of the next level": quantile[:, 0]}

    def _ahead(self, model: "RegimeSwitching", stop: int, level: float) -> pd.DataFrame:
        """One step ahead, by simulation: the filter sees each period once it has been forecast."""
        draws, rng = self._draws(REGIME_DRAWS), np.random.default_rng(self.seed)
        predicted = markov.forward(*self._hidden(model, draws)).predicted
        mode, sd, shapes = self.model._laws(draws, model._noise)
        repeats = int(np.ceil(200 / (1 - check_level(level)) / len(mode)))
        rows = []
        for t in range(len(self.model._values), stop):
            if np.isfinite(model._values[t]):
                uniform = rng.random((len(mode), repeats, sd.shape[-1]))
                options = mode + sd[:, t, None] * hmm.by_state("quantile", uniform, shapes)
                states = markov.choose(np.repeat(predicted[:, t, None], repeats, axis=1), rng)
                values = np.take_along_axis(options, states[..., None], -1).ravel()
                rows.append((str(model._index[t]), model._values[t], *sample_tail(values, level)))
        return pd.DataFrame(rows, columns=["period", "loss", "value_at_risk", "shortfall"])
