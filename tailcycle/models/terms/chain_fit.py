"""What a fit with a hidden regime says about it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.evaluation.pareto_smoothing import leave_one_out
from tailcycle.evaluation.scores import difference
from tailcycle.inference.draws import arrays, summarise
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tailcycle.models.terms.chain import Chain
from tailcycle.notices import quietly
from tailcycle.risk import markov

REGIME_DRAWS = 1000


@dataclass(frozen=True, repr=False)
class RegimeSupport:
    """The gain in predictive score from having regimes, and its standard error."""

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
            f" predictive score by {self.gain:+.1f}, with a standard error of"
            f" {self.standard_error:.1f}, and a gain of two standard errors is needed."
            + " On approximate fits this test can be far out." * self.approximate
            + " One of its two fits did not converge, so do not rely on it." * (not self.converged)
        )


class ChainModel[F: Fit[Any]](Model[F]):
    """A model with a hidden chain."""

    _no_regimes: ClassVar[dict[str, Any]]  # the arguments that take its regimes away
    chain: Chain
    """Its regimes and their transitions."""

    def without_regimes(self) -> Self:
        """The model that `regime_support` tests against, with those of your priors that it has."""
        return self._simpler(**self._no_regimes)

    def _simpler(self, **changes: Any) -> Self:
        """As `replace`, less any of the user's priors whose parameter is then gone."""
        simpler = quietly(self.replace, **changes, priors=None)
        chosen = {k: v for k, v in (self.arguments["priors"] or {}).items() if k in simpler.priors}
        return quietly(self.replace, **changes, priors=chosen) if chosen else simpler


class ChainFit[M: ChainModel[Any]](Fit[M], ABC):
    """The regime path was summed out in sampling, and is recovered here."""

    @abstractmethod
    def _hidden(self, model: M, draws: xr.Dataset) -> markov.Hidden:
        """This fit's chain on `model`'s data."""

    def regime_probabilities(self) -> xr.Dataset:
        """`predicted` (from earlier periods), `filtered` (and this one) and `smoothed` (from all),
        as (draw, period, regime). The parameters are always those learnt from all the data."""
        run, dims = self._own_chain.forward(), ("draw", "period", "regime")
        kinds = {"predicted": run.predicted, "filtered": run.filtered}
        kinds["smoothed"] = markov.smooth(run, self._own_chain.transitions)
        coords = self._periods | {"regime": self.model.coords["regime"]}
        return xr.Dataset({k: (dims, v) for k, v in kinds.items()}, coords)

    def regimes(self) -> pd.DataFrame:
        """For each period, the posterior mean probability of the high regime, and its regime on the
        most likely path.

        Example:
            ```python
            capital.regimes().tail()
            ```
        """
        emission, transitions, initial = self._own_chain
        high = self.regime_probabilities().mean("draw").isel(regime=-1, drop=True)
        path = markov.viterbi(emission.mean(axis=0), transitions.mean(axis=0), initial)
        table = (high * (initial.size > 1)).to_dataframe().reset_index()  # one regime is not high
        table["most_likely"] = np.array(self.model.coords["regime"])[path]
        return self.marked(table)

    def regime_paths(self, *, seed: int | None = None) -> xr.DataArray:
        """Whole paths (draw, period) from the posterior, with 0 for the lowest regime.

        Args:
            seed: By default the fit's.
        """
        paths = self._own_chain.paths(np.random.default_rng(self.seed if seed is None else seed))
        return self.marked(xr.DataArray(paths, self._periods, ("draw", "period")))

    def durations(self, interval: float = 0.9) -> pd.DataFrame:
        """Each regime's expected length in periods, with the covariates at their mean.

        Args:
            interval: The probability between `lower` and `upper`.
        """
        chain = self.model.chain
        if not chain.learnt:
            raise InputError("durations need regimes that the model itself has learnt")
        matrices = chain.transitions(arrays(self.draws()), chain.mean[None])[:, 0]
        lengths = summarise(1 / (1 - np.diagonal(matrices, axis1=1, axis2=2)), interval)
        return self.marked(pd.DataFrame({"regime": self.model.coords["regime"]} | lengths))

    def regime_support(self, without: Self | None = None) -> RegimeSupport:
        """Whether this model predicts each period better than the one without regimes, by two
        standard errors.

        Args:
            without: A fit of `model.without_regimes()`. By default it is made here.

        Example:
            ```python
            print(regimes.regime_support())
            ```
        """
        if not (self.model.chain.learnt or self.model.chain.given):
            raise InputError("this model has no regimes")
        baseline = without or self.model.without_regimes().fit(
            seed=self.seed, approximate=self.diagnostics.approximate, progress=False
        )
        if not baseline.model.observed().equals(self.model.observed()):
            raise InputError("the fit without regimes is to other observations")
        scores = [leave_one_out([f._scored()])[0] for f in (self, baseline)]
        return RegimeSupport(
            *difference(*scores),
            two_step=self.model.two_step,
            approximate=self.diagnostics.approximate or baseline.diagnostics.approximate,
            converged=not (self.diagnostics.failed or baseline.diagnostics.failed),
        )

    def _scored(self) -> Floats:
        """The terms (draw, period) of the test of regimes."""
        return self._own_chain.forward().log_terms

    def one_step(self, model: M, draws: xr.Dataset) -> Floats:
        return self._hidden(model, draws).forward().log_terms

    @cached_property
    def _own_chain(self) -> markov.Hidden:
        return self._hidden(self.model, self.draws(self._regime_draws))

    @property
    def _regime_draws(self) -> int:
        """How many draws the regimes are recovered for."""
        return REGIME_DRAWS

    @property
    def _periods(self) -> dict[str, list[str]]:
        return {"period": list(map(str, self.model.periods))}
