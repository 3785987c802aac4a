"""The posterior of a loss model: coefficients, regimes, and forecasts of held-out periods."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats, Ints
from tailcycle.data.censoring import beyond_limits, censored
from tailcycle.data.ledger_doubts import IMPOSSIBLE
from tailcycle.data.reading.options import spell
from tailcycle.errors import InputError
from tailcycle.inference.draws import arrays, summarise, summarise_effect
from tailcycle.inference.misfit import Misfit
from tailcycle.models.losses.base.model import LossBase
from tailcycle.models.losses.checks.held_out import HeldOut
from tailcycle.models.losses.checks.warnings import TAIL_OPTION, impossible_loss
from tailcycle.models.losses.counts.mix import Mix
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.ledger.equations import RECENT_LOSSES
from tailcycle.models.losses.regimes.emissions import hidden_chain
from tailcycle.models.losses.severity.choice import FREE
from tailcycle.models.losses.severity.traits import TRAITS
from tailcycle.models.terms.chain_fit import REGIME_DRAWS, ChainFit
from tailcycle.models.terms.reporting import Effect, equation_effects, in_given_order, terms_table
from tailcycle.risk import markov
from tailcycle.risk.futures import Forecasts

_FORECAST_DRAWS = 500
_TERMS_AT_ONCE = 1_000_000
_FEWEST_REGIME_DRAWS, _MOST_REGIME_TERMS = 250, 25_000_000  # the terms are draws times losses


class LossFit(ChainFit[LossBase[Any]]):
    """The posterior of `LossSeverity` or `LossFrequency`."""

    _by_period = True

    def coefficients(self, interval: float = 0.9) -> pd.DataFrame:
        """The coefficients of eq. 4.3, 4.6 and 4.7, by `part` and `term`.

        Slopes are per unit of their covariate, whose spread is `covariate_sd`. Intercepts are the
        low regime's, at the covariates' centre. A category's effect is against the mean of its
        kind. If `equations` chose what drives a switch of regime, the part `switch` has those
        slopes. The part `external` says how any external losses differ, and how they became public.

        Args:
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            capital.coefficients().query("term == 'log_assets'")
            ```
        """
        structure, terms = self._structure, self._coefficient_draws(arrays(self.draws()))
        counts, design = structure.counts, structure.design
        if counts and counts.law.has_zero_equation:
            p, data = arrays(self.draws(500)), design.data
            cells = np.unique(np.linspace(0, data.counts.size - 1, 2000).astype(int))
            zero = counts.mean_and_zero(p, design.rows(structure.cells.frame.iloc[cells]))[1]
            regimes = self._conditional(p).smoothed()[:, data.cell_time[cells]]
            terms.append(("zero", "share of extra zeros", (zero * regimes).sum(-1).mean(-1)))
        if structure.chain.learnt and design.equations["switch"] != [RECENT_LOSSES]:
            terms += [("switch", *term) for term in structure.chain.slopes(arrays(self.draws()))]
        if structure.external:
            p, names = arrays(self.draws()), [f"external_{name}" for name in TRAITS]
            names += [one.name for one in structure.external.own]
            terms += [("external", name, p[name]) for name in names if name in p]
        rows = [{"part": a, "term": b} | summarise_effect(x, interval) for a, b, x in terms]
        table = pd.DataFrame(rows)
        names = table["term"].where(
            table["part"] != "switch", table["term"].str.split(": ").str[-1]
        )
        spreads = dict(zip(structure.chain.drivers, structure.chain.sd, strict=False)) | dict(
            design.sd
        )
        return self.marked(table.assign(covariate_sd=names.map(spreads).replace(np.inf, 0)))

    def terms(self, interval: float = 0.9) -> pd.DataFrame:
        """The effect of each `term` on the log scale of its `equation`, per natural unit.

        `at` is the period of a `Varying` slope, a point within the data for a `Smooth`, or the
        label of a `Pooled` effect. An equation that `equations` names has those terms, in the order
        given, and any other has all its own. Those of `count` are effects on the overall mean.

        Args:
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            capital.terms().query("term == 'Pooled(business_line)'")
            ```
        """
        return self.marked(terms_table([*self._effects(arrays(self.draws()))], interval))

    def _effects(self, p: Mapping[str, Floats]) -> Iterator[Effect]:
        design, equations = self._structure.design, self._structure.equations
        for name in dict.fromkeys([*(x for x in design.chosen if x in equations), *equations]):
            predictor, names = equations[name], design.equations[name]
            order: list[Any] = [*names, *predictor.blocks]
            if name in design.chosen:
                order = in_given_order(
                    design.chosen[name], predictor.blocks, design.vocabularies[name]
                )
            if name == "switch":
                slopes = self._structure.chain.slopes_toward_high(p)
            else:
                each = predictor.slope(p) / design.sd.to_numpy(float)
                slopes = {x: each[:, design.sd.index.get_loc(x)] for x in names}
            yield from equation_effects(name, order, slopes, p)

    def scaled_losses(self, firm: str, interval: float = 0.9) -> pd.DataFrame:
        """Every loss in the ledger, as it would have been at one firm.

        Args:
            firm: Whose latest size and covariates to scale to.
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            capital.scaled_losses("Simulated bank 001")
            ```
        """
        sizes, design = self._structure.sizes, self._structure.design
        data = self._structure.design.data
        of_firms = (
            one.column == "firm" for b in (sizes.base.blocks if sizes else ()) for one in b.inputs
        )
        if not sizes or not (data.covariates or any(of_firms)):
            raise InputError(
                "scaling losses needs a model of severity with a table of firms, or with"
                " several firms"
            )
        p, there = arrays(self.draws(1000)), data.losses.assign(row=design.firm_row(firm))
        rows = (design.rows(design.losses(x)) for x in (data.losses, there))
        scaled = np.exp(sizes.rescaled(p, np.log(data.losses["amount"].to_numpy()), *rows))
        ledger = self.model.settings.losses.loc[data.losses.index]
        return self.marked(ledger.assign(**summarise(scaled, interval)))

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        sizes, counts, p = self._structure.sizes, self._structure.counts, arrays(draws)
        centre = self._structure.design.rows()
        if sizes:
            mu = sizes.location(p, centre)[:, 0].max(axis=1)
            return {"0.99 quantile of a loss": np.exp(sizes.log_quantile(0.99, mu, p))}
        assert counts
        return {
            "mean count": counts.expected(p, *counts.mean_and_zero(p, centre))[:, 0].max(axis=1)
        }

    def _coefficient_draws(self, p: Mapping[str, Floats]) -> list[tuple[str, str, Floats]]:
        """The part, the name and the draws of each term of the sizes and the counts."""
        structure = self._structure
        sizes, counts, design = structure.sizes, structure.counts, structure.design
        terms = [("severity", *term) for term in sizes.coefficients(p, design)] if sizes else []
        return [*terms, *(counts.coefficients(p, design) if counts else [])]

    def _covariate_effects(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        structure, p = self._structure, arrays(draws)
        slopes = [term for term in self._coefficient_draws(p) if term[1] in structure.design.sd]
        if structure.chain.learnt:
            slopes += [("switch", *term) for term in structure.chain.slopes(p)]
        return {f"{part} slope on {name}": x for part, name, x in slopes if np.ptp(x) > 0}

    def ahead(self, model: LossBase[Any], stop: int, level: float) -> Forecasts:
        return list(self._held_out(model, stop, [level]).values())[-1]

    @property
    def _structure(self) -> Structure:
        return self.model._structure

    @cached_property
    def _mix(self) -> Mix:
        experts = self._structure.experts
        return experts.mix if experts else Mix.of(self._structure.design)

    @cached_property
    def _predictive_draws(self) -> dict[Any, Any]:
        """What `predictive_draws` has chosen so far, by firm and level."""
        return {}

    @property
    def _regime_draws(self) -> int:
        """A very long ledger leaves little doubt of its regimes, and each draw of it is slow."""
        affordable = _MOST_REGIME_TERMS // max(len(self._structure.design.data.losses), 1)
        return min(max(affordable, _FEWEST_REGIME_DRAWS), REGIME_DRAWS)

    @cached_property
    def _draws_with_regimes(self) -> tuple[Mapping[str, Floats], Ints]:
        """Some draws, and a path of regimes (draw, period) for each."""
        p = arrays(self.draws(self._regime_draws))
        return p, self._conditional(p).paths(np.random.default_rng(self.seed))

    def _held_out(
        self, model: LossBase[Any], stop: int, levels: Sequence[float]
    ) -> dict[tuple[str, float], Forecasts]:
        known = self._structure, self.model._macro, arrays(self.draws(_FORECAST_DRAWS)), self.seed
        return HeldOut(*known, model._structure.design, stop, levels).forecasts()

    def _hidden(self, model: LossBase[Any], draws: xr.Dataset) -> markov.Hidden:
        return hidden_chain(self._structure.on(model._structure), arrays(draws), integrate=True)

    def _scored(self) -> Floats:
        # A drift is learnt from the periods on both sides of each, so the regimes must be too.
        return self._own_chain.given_the_rest() if self._structure.walks else super()._scored()

    def _conditional(self, p: Mapping[str, Floats]) -> markov.Hidden:
        """The chain, given each draw's own period effects."""
        return hidden_chain(self._structure, p, integrate=False)

    def _pointwise(self, most: int) -> Iterator[Floats]:
        structure, counts = self._structure, self._structure.counts
        if len(self.model.periods) > 1 or structure.sizes or not counts:
            yield from super()._pointwise(most)
            return
        p = arrays(self.draws(most))  # a table of counts without periods: its rows are independent
        yield counts.log_terms(p, structure.cells, structure.design, 0.0)[..., 0]

    def _log_likelihood(self, most: int) -> Floats:
        p = arrays(self.draws(most))
        ledger = self._conditional(p).forward().log_terms.sum(axis=1)
        public = (
            self._structure.external_likelihood({name: x[some] for name, x in p.items()})
            for some in np.array_split(np.arange(ledger.size), 1 + ledger.size // 50)
        )
        outside = np.concatenate(list(public)) if self._structure.external else 0
        return ledger + outside + self._structure.opinion_likelihood(p)

    def _tail_probabilities(self) -> tuple[Floats, int] | None:
        sizes, losses = self._structure.sizes, self._structure.design.data.losses
        if not sizes:
            return None
        p = arrays(self.draws(100))
        regime = markov.choose(self._conditional(p).smoothed(), np.random.default_rng(self.seed))
        logs, rows = np.log(losses[["amount"]].to_numpy()), self._structure.losses

        def of_draws(some: Ints) -> Floats:
            part = {name: draws[some] for name, draws in p.items()}
            states = regime[some][:, losses["time"], None]
            mu = np.take_along_axis(sizes.location(part, rows), states, axis=-1)
            return sizes.survival(logs, mu, sizes.local(part, rows))[..., 0]

        blocks = min(len(regime), 1 + len(regime) * len(losses) // _TERMS_AT_ONCE)
        survival = np.vstack([of_draws(x) for x in np.array_split(np.arange(len(regime)), blocks)])
        return beyond_limits(survival, censored(losses), self.seed), len(losses)

    def _replicates(self, most: int, rng: np.random.Generator) -> Iterator[Mapping[str, Any]]:
        """The losses keep their dates, and so their regimes. On a new path, too few of them would
        fall in the regime that brings the most."""
        p = arrays(self.draws(most))
        for i, path in enumerate(self._conditional(p).paths(rng)):
            yield self._structure.simulate({k: v[i] for k, v in p.items()}, rng, path)

    def _misfits_at(self, levels: Sequence[float]) -> Iterator[Misfit]:
        """A level of capital is not one of single losses, so those are tested where data are."""
        yield from super()._misfits_at([0.95, 0.99])
        if self._tail and not any(IMPOSSIBLE in doubt for doubt in self.model.doubts):
            yield from impossible_loss(self._structure.design.data.losses, self._tail[0])

    def _distance(self, found: Misfit, level: float) -> float:
        """Capital lies beyond all the data, so every failure is near: the largest losses' most."""
        return -1.0 if found.variable == "counts" else -found.beyond

    def _remedy(self, too_low: bool) -> str:
        if not self._structure.sizes:
            return "Try other counts, more covariates or a later start."
        check = "Check the largest losses for errors. " if too_low else ""
        law = "the default severity, " * (self.model.settings.severity != FREE)
        tail = "another" if self.model.settings.tail_threshold else "a GPD tail with"
        return (
            f"{check}Try {law}{tail} {TAIL_OPTION}, or a later {spell('start', 'YEAR')} if the"
            " collection of losses has changed."
        )
