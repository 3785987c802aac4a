"""The posterior of a loss model: coefficients, regimes, and forecasts of held-out periods."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.classical.counts import log_mass
from tailcycle.classical.two_step import HIGH
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.reading.options import spell
from tailcycle.distributions.formulas import gpd
from tailcycle.errors import InputError
from tailcycle.inference.fit import summarise
from tailcycle.inference.misfit import Misfit
from tailcycle.models.fast.ledger import log_emissions
from tailcycle.models.losses import prediction as loss_forecast
from tailcycle.models.losses.doubts import TAIL_OPTION
from tailcycle.models.losses.mix import Mix
from tailcycle.models.losses.outlook import coming_transitions
from tailcycle.models.losses.simulation import arrays, replicate_observed
from tailcycle.models.losses.structure import frame, loss_frame
from tailcycle.models.terms.chain_fit import ChainFit
from tailcycle.risk import markov
from tailcycle.risk.futures import Forecasts

if TYPE_CHECKING:
    from tailcycle.models.losses.base import LossBase


class LossFit(ChainFit["LossBase"]):
    """The posterior of `LossSeverity` or `LossFrequency`."""

    def coefficients(self, interval: float = 0.9) -> pd.DataFrame:
        """The coefficients of eq. 4.3, 4.6 and 4.7, by `part` and `term`.

        Slopes are per unit of their covariate, and intercepts are the low regime's, at the
        covariates' centre. A category's effect is against the mean of its kind.
        """
        structure, p = self.model._structure, arrays(self.draws())
        levels = {"severity": p.get("mu")}
        if structure.counts:
            levels["count"] = np.log(p["count_mean"])
        if structure.counts == "zinb":
            levels["zero"] = special.logit(p["zero_probability"])
        if "zero_slopes" in p:  # eq. 4.6 is of the count part alone
            p["count_slopes"] = (
                p["count_slopes"] + special.expit(p["zero_level"])[:, None] * p["zero_slopes"]
            )
        terms: dict[tuple[str, str], Floats] = {}
        for part, level in levels.items():
            if level is not None:
                level = level.reshape(len(level), -1)
                terms[part, "intercept"] = level[:, 0]
                terms |= {(part, HIGH): level[:, 1] - level[:, 0]} if structure.states > 1 else {}
                for k, (name, sd) in enumerate(structure.sd.items()):
                    terms[part, name] = p[f"{part}_slopes"][:, k] / sd
        for name in CATEGORIES:
            for kind, prefix in (("effect", ""), ("shift", f"{HIGH} x ")):
                for j, label in enumerate(structure.labels[name] if f"{name}_{kind}" in p else []):
                    terms["severity", f"{prefix}{name}: {label}"] = p[f"{name}_{kind}"][:, j]
        for name in (
            "sigma",
            "tail_scale",
            "tail_shape",
            "dispersion",
            *(f"{e.name}_sd" for e in structure.effects),
        ):
            if name in p:
                terms[
                    "count" if name.startswith(("disp", "firm", "count")) else "severity", name
                ] = p[name]
        if structure.counts == "zinb":
            terms["zero", "share of extra zeros"] = self._zero_share()
        rows = [
            {"part": part, "term": term}
            | summarise(draws, interval)
            | {"p_positive": np.mean(draws > 0)}
            for (part, term), draws in terms.items()
        ]
        order = {"severity": 0, "count": 1, "zero": 2}
        table = pd.DataFrame(rows).sort_values("part", key=lambda c: c.map(order), kind="stable")
        return self.marked(table.reset_index(drop=True))

    def scaled_losses(self, firm: str, interval: float = 0.9) -> pd.DataFrame:
        """Every loss in the ledger, as it would have been at `firm`'s latest size and
        covariates."""
        model = self.model
        data, structure = model._data, model._structure
        if not structure.severity or not data.covariates:
            raise InputError("scaling losses needs a model of severity with a table of firms")
        p = arrays(self.draws(1000))
        rows = (data.losses["row"].to_numpy(), np.array([model._firm_row(firm)]))
        own, target = (
            structure.predictor("severity", frame(data, model._macro, None, r)).of(p) for r in rows
        )
        scaled = data.losses["amount"].to_numpy() * np.exp(target - own)
        ledger = model.arguments["losses"].loc[data.losses.index]
        return self.marked(ledger.assign(**summarise(scaled, interval)))

    def _zero_share(self) -> Floats:
        """The mean probability of an extra zero over the exposure."""
        model, draws = self.model, self.draws(500)
        data = model._data
        cells = np.unique(np.linspace(0, data.counts.size - 1, 2000).astype(int))
        time = data.cell_time[cells]
        zero = model._structure.count_laws(
            arrays(draws), frame(data, model._macro, time, data.cell_row[cells])
        )[1]
        return (zero * self._conditional(draws)[1][:, time]).sum(axis=-1).mean(axis=-1)

    def _hidden(
        self, model: "LossBase", draws: xr.Dataset, integrate: bool = True
    ) -> tuple[Floats, Floats, Floats]:
        emission = log_emissions(self.model, model, draws, integrate=integrate)
        if model._given is not None:
            return emission, np.repeat(model._given[None, :, None], 2, axis=2), model._given[0]
        return (
            emission,
            self.model._chain.transitions(draws, model._drivers[:-1]),
            self.model._chain.initial,
        )

    def _conditional(self, draws: xr.Dataset) -> tuple[markov.Filtered, Floats]:
        """The filter and the smoothed probabilities, given each draw's own period effects."""
        emission, transitions, initial = self._hidden(self.model, draws, integrate=False)
        run = markov.forward(emission, transitions, initial)
        return run, markov.smooth(run, transitions)

    def _outlook(self, draws: xr.Dataset, periods: int) -> tuple[Floats, Floats]:
        """Next period's regime probabilities (draw, regime), and the transitions (draw, period,
        from, to) out of it and of those that follow."""
        model, count = self.model, draws.sizes["draw"]
        if model._structure.states == 1:
            return np.ones((count, 1)), np.ones((count, periods, 1, 1))
        today = self._conditional(draws)[0].filtered[:, -1]
        if model._given is None:
            matrices = coming_transitions(model, draws, today, periods + 1)
        else:
            moves = model._given[:-1].T @ model._given[1:] + 0.5
            matrices = np.random.default_rng(self.seed).gamma(moves, size=(count, 1, 2, 2))
            matrices = (matrices / matrices.sum(axis=-1, keepdims=True)).repeat(periods + 1, axis=1)
        return (today[:, None] @ matrices[:, 0])[:, 0], matrices[:, 1:]

    def _without_regimes(self) -> "LossBase":
        return self._simplified(regimes=False)

    def _pointwise(self, draws: xr.Dataset) -> Iterator[Floats]:
        model = self.model
        data = model._data
        if len(data.periods) > 1 or model._structure.severity:
            yield from super()._pointwise(draws)
            return
        p = arrays(draws)  # a table of counts without periods: its rows are independent
        mean, zero = model._structure.count_laws(
            p, frame(data, model._macro, data.cell_time, data.cell_row)
        )
        yield log_mass(
            data.counts, mean[..., 0], p.get("dispersion", np.zeros(1))[:, None], zero[..., 0]
        )

    def _log_likelihood(self, most: int) -> Floats:
        return self._conditional(self.draws(most))[0].log_terms.sum(axis=1)

    def _tail_probabilities(self) -> tuple[Floats, int]:
        model, draws = self.model, self.draws(100)
        structure, losses, p = model._structure, model._data.losses, arrays(draws)
        if not structure.severity:
            raise InputError("a model of counts has no tail of losses to check")
        amounts, limit = losses["amount"].to_numpy()[:, None], structure.tail_threshold or np.inf
        mu, sigma = (
            structure.log_means(p, loss_frame(model._data, model._macro)),
            p["sigma"][:, None, None],
        )
        beyond = special.log_ndtr((mu - np.log(np.minimum(amounts, limit))) / sigma)
        survival = np.exp(beyond - special.log_ndtr((mu - np.log(structure.threshold)) / sigma))
        if structure.tail_threshold:
            survival *= gpd.sf(
                amounts, limit, p["tail_scale"][:, None, None], p["tail_shape"][:, None, None]
            )
        regime = markov.choose(self._conditional(draws)[1], np.random.default_rng(self.seed))
        own = np.take_along_axis(survival, regime[:, losses["time"], None], axis=-1)
        return own[..., 0], len(losses)

    def _replicates(
        self, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[Mapping[str, Floats]]:
        """The losses keep their dates, and so their regimes. On a new path, too few of them would
        fall in the regime that brings the most."""
        emission, transitions, initial = self._hidden(self.model, draws, integrate=False)
        transitions = np.broadcast_to(transitions, (*emission.shape, emission.shape[-1]))
        filtered = markov.forward(emission, transitions, initial).filtered
        for i, path in enumerate(markov.sample_paths(filtered, transitions, rng)):
            yield replicate_observed(self.model, draws.isel(draw=i), rng, path)

    def _misfits_at(self, levels: Sequence[float]) -> Iterator[Misfit]:
        """A level of capital is not one of single losses, so those are tested where data are."""
        return super()._misfits_at([0.95, 0.99] * self.model._structure.severity)

    def _distance(self, found: Misfit, level: float) -> float:
        """Capital lies beyond all the data, so every failure is near: the largest losses' most."""
        return -1.0 if found.variable == "counts" else -found.beyond

    def _remedy(self, too_low: bool) -> str:
        if not self.model._structure.severity:
            return "Try other counts, more covariates or a later start."
        tail = "another" if self.model._structure.tail_threshold else "a GPD tail, with"
        check = "Check the largest losses for errors. " if too_low else ""
        return (
            f"{check}Try {tail} {TAIL_OPTION}, or a later {spell('start', 'YEAR')} if losses have"
            " grown or their collection has changed."
        )

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        structure, p = self.model._structure, arrays(draws)
        if not structure.severity:
            mean = p["count_mean"] * (1 - p.get("zero_probability", 0))
            return {"mean count": mean.reshape(len(mean), -1).max(axis=1)}
        mu = p["mu"].reshape(len(p["mu"]), -1).max(axis=1)
        recorded = special.log_ndtr((mu - np.log(structure.threshold)) / p["sigma"])
        return {
            "0.99 quantile of a loss": np.exp(
                mu - p["sigma"] * special.ndtri_exp(recorded + np.log(0.01))
            )
        }

    def ahead(self, model: "LossBase", stop: int, level: float) -> Forecasts:
        return list(loss_forecast.held_out(self, model._data, stop, [level]).values())[-1]

    @cached_property
    def _mix(self) -> Mix:
        return Mix.of(self.model._data)
