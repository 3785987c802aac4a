"""What a fit with a hidden regime says about it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.evaluation.scores import difference, leave_one_out
from tailcycle.inference.fit import Fit, summarise
from tailcycle.inference.model import Model
from tailcycle.risk import markov

REGIME_DRAWS = 1000


@dataclass(frozen=True, repr=False)
class RegimeSupport:
    """The gain in one-step predictive score from having regimes, and its standard error."""

    gain: float
    standard_error: float
    two_step: bool = False  # the regimes were read off the same losses, so the gain is no evidence
    approximate: bool = False
    converged: bool = True  # both fits, unless they are approximate

    @property
    def supported(self) -> bool:
        return self.gain > 2 * self.standard_error and not self.two_step

    def __bool__(self) -> bool:
        return self.supported

    def __repr__(self) -> str:
        if self.two_step:
            return "Regimes that seem read off these same losses cannot be tested against them."
        return (
            f"The data {'support' if self.supported else 'do not support'} regimes: they change the"
            f" one-step predictive score by {self.gain:+.1f}, with a standard error of"
            f" {self.standard_error:.1f}, and a gain of two standard errors is needed."
            + " On approximate fits this test can be far out." * self.approximate
            + " One of its two fits did not converge, so do not rely on it." * (not self.converged)
        )


class ChainFit[M: Model[Any]](Fit[M], ABC):
    """A model with a `_chain`, whose path was summed out in sampling and is recovered here."""

    @abstractmethod
    def _hidden(self, model: M, draws: xr.Dataset) -> tuple[Floats, Floats, Floats]:
        """The log emissions, transitions and first probabilities on `model`'s data, for each
        draw."""

    @abstractmethod
    def _without_regimes(self) -> M:
        """The same model without regimes."""

    def _simplified(self, **changes: Any) -> M:
        """The model with changes, and with those of the user's priors that it still has."""
        names = self.model.replace(**changes, priors=None).priors
        chosen = self.model.arguments["priors"] or {}
        return self.model.replace(**changes, priors={k: v for k, v in chosen.items() if k in names})

    def regime_probabilities(self) -> xr.Dataset:
        """`predicted` (from earlier periods), `filtered` (and this one) and `smoothed` (from all),
        as (draw, period, regime). The parameters are always those learnt from all the data."""
        emission, transitions, initial = self._own_chain()
        run = markov.forward(emission, transitions, initial)
        kinds = {"predicted": run.predicted, "filtered": run.filtered}
        kinds["smoothed"] = markov.smooth(run, transitions)
        dims = "draw", "period", "regime"
        return xr.Dataset({k: (dims, v) for k, v in kinds.items()}, self._chain_coords(*dims[1:]))

    def regimes(self) -> pd.DataFrame:
        """For each period, the posterior mean probability of the high regime, and its regime on the
        most likely path."""
        emission, transitions, initial = self._own_chain()
        high = self.regime_probabilities().mean("draw").isel(regime=-1, drop=True)
        path = markov.viterbi(emission.mean(axis=0), transitions.mean(axis=0), initial)
        table = (high * (initial.size > 1)).to_dataframe().reset_index()  # one regime is not high
        table["most_likely"] = np.array(self.model.coords["regime"])[path]
        return self.marked(table)

    def regime_paths(self, *, seed: int | None = None) -> xr.DataArray:
        """Whole paths (draw, period) from the posterior, with 0 for the lowest regime."""
        emission, transitions, initial = self._own_chain()
        filtered = markov.forward(emission, transitions, initial).filtered
        rng = np.random.default_rng(self.seed if seed is None else seed)
        paths = markov.sample_paths(filtered, transitions, rng)
        return self.marked(xr.DataArray(paths, self._chain_coords("period"), ("draw", "period")))

    def durations(self, interval: float = 0.9) -> pd.DataFrame:
        """Each regime's expected length in periods, with the covariates at their mean."""
        if "switch" not in self.posterior:
            raise InputError("durations need regimes that the model itself has learnt")
        names = self.model.coords["regime"]
        matrices = markov.transition_matrices(self.draws()["switch"].to_numpy(), len(names))
        lengths = 1 / (1 - np.diagonal(matrices, axis1=1, axis2=2))
        return self.marked(pd.DataFrame({"regime": names} | summarise(lengths, interval)))

    def regime_support(self, without: Self | None = None) -> RegimeSupport:
        """Whether this model predicts each period better than the one without regimes, by two
        standard errors. That model is fitted here unless its fit is given as `without`."""
        if len(self.model.coords["regime"]) == 1 or "law_odds" in self.posterior:
            raise InputError("this model has no regimes")
        baseline = without or self._without_regimes().fit(
            seed=self.seed, approximate=self.diagnostics.approximate, progress=False
        )
        if not baseline.model.observed().equals(self.model.observed()):
            raise InputError("the fit without regimes is to other observations")
        scores = [
            leave_one_out([markov.forward(*fit._own_chain()).log_terms])[0]
            for fit in (self, baseline)
        ]
        return RegimeSupport(
            *difference(*scores),
            two_step=self.model.two_step,
            approximate=self.diagnostics.approximate or baseline.diagnostics.approximate,
            converged=not (self.diagnostics.failed or baseline.diagnostics.failed),
        )

    def _own_chain(self) -> tuple[Floats, Floats, Floats]:
        if "_kept_chain" not in vars(self):
            emission, transitions, initial = self._hidden(self.model, self.draws(REGIME_DRAWS))
            shape = *emission.shape, emission.shape[-1]
            self._kept_chain = emission, np.broadcast_to(transitions, shape), initial
        return self._kept_chain

    def one_step(self, model: M, draws: xr.Dataset) -> Floats:
        return markov.forward(*self._hidden(model, draws)).log_terms

    def _chain_coords(self, *dims: str) -> dict[str, list[str]]:
        known = {
            "period": list(map(str, self.model.periods)),
            "regime": self.model.coords["regime"],
        }
        return {dim: known[dim] for dim in dims}
