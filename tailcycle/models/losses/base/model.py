"""What the three loss models share: one ledger, one set of terms, and one likelihood."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.classical import hmm
from tailcycle.classical.two_step import TwoStepEstimate, fit_two_step
from tailcycle.compiled.kernel import Bound
from tailcycle.data.exposure import Exposure
from tailcycle.data.late_reports import known_by_the_end_of
from tailcycle.data.macro import known_by, series_names
from tailcycle.data.prices import price_levels, price_table
from tailcycle.data.readers import read_firms, read_losses, read_series
from tailcycle.data.thresholds import checked_threshold
from tailcycle.errors import InputError
from tailcycle.functions import symbolic
from tailcycle.inference.density import Density
from tailcycle.inference.draws import arrays
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tailcycle.inference.nuts import Effort
from tailcycle.inference.specification import Derived, Specification
from tailcycle.inference.stretch import Stretch, Stretched
from tailcycle.models.fast.effects import coefficients, natural_values, within_effects
from tailcycle.models.losses.counts.equation import Counts
from tailcycle.models.losses.counts.laws import Poisson, chosen_count_law, stock
from tailcycle.models.losses.experts.likelihood import Experts
from tailcycle.models.losses.external.likelihood import External, larger_half
from tailcycle.models.losses.external.selection import firms_of_ledger, read_external, usable_losses
from tailcycle.models.losses.fast.density import MANY_LOSSES, ledger_density
from tailcycle.models.losses.fast.packing import has_kernel
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.joint.unused import unused_inputs
from tailcycle.models.losses.ledger.design import Design
from tailcycle.models.losses.ledger.exposure import FEWEST_LOSSES, read_ledger
from tailcycle.models.losses.ledger.maximum import Maximum, checked_maximum
from tailcycle.models.losses.ledger.settings import LossSettings
from tailcycle.models.losses.regimes.naming import named_regimes, order_of_regimes
from tailcycle.models.losses.regimes.outside import (
    CAUTION,
    high_probabilities,
    regime_table,
    two_step_doubt,
)
from tailcycle.models.losses.severity.choice import FREE, chosen_law
from tailcycle.models.losses.severity.equation import Sizes
from tailcycle.models.losses.severity.law import SeverityLaw
from tailcycle.models.losses.severity.laws import Lognormal
from tailcycle.models.losses.severity.splice import Spliced
from tailcycle.models.terms.block import Rows, pooled_prior_draws
from tailcycle.models.terms.chain import Chain
from tailcycle.models.terms.chain_fit import ChainModel
from tailcycle.models.terms.chosen import (
    checked_equations,
    macro_series_named,
    repeated_slopes,
    with_series_named,
)
from tailcycle.notices import quietly

if TYPE_CHECKING:
    import pymc as pm

FEWEST_PERIODS = 8
# So many effects make the sampler's steps short enough. Shorter still would double the work.
_MANY_FIRMS = 100


def _effort_for(structure: Structure) -> Effort:
    if len(structure.design.data.losses) >= MANY_LOSSES:
        return Model._effort._replace(tune=200, exact_normal_trajectory=True, maxdepth=3)
    differing = bool(structure.sizes and structure.sizes.firm_effects)
    if len(structure.coords["firm"]) >= _MANY_FIRMS:
        if differing:  # thousands of entries, whose worst R-hat needs more steps than draws
            return Model._effort._replace(tune=300, draws=600, thin=2, maxdepth=5, pilot=True)
        return Model._effort._replace(tune=300, maxdepth=4)
    # The chance of being public trades off against the law of sizes along a curve, and a firm's
    # size against its spread, so the curvature at the mode is a poor guide to either.
    if structure.external:
        return Model._effort._replace(target_accept=0.95, pilot=True)
    return Model._effort._replace(target_accept=0.85 if differing else 0.9, pilot=differing)


class LossBase[F: Fit[Any]](ChainModel[F]):
    """A ledger's severities, its counts, or both, with one regime or two."""

    _no_regimes: ClassVar = {"regimes": False}

    def __init__(self, **arguments: Any) -> None:
        for name, read in {"firms": read_firms, "macro": read_series}.items():
            arguments[name] = None if arguments[name] is None else read(arguments[name])
        arguments["series"] = series_names(arguments["series"])
        arguments["covariates"] = series_names(arguments["covariates"]) or []
        arguments["threshold"] = checked_threshold(arguments["threshold"])
        arguments["price_index"] = price_table(arguments["price_index"])
        arguments["equations"] = checked_equations(arguments["equations"])
        arguments["drift"] = bool(arguments["drift"])
        if arguments.get("external") is not None:
            arguments["external"] = read_external(arguments["external"])
        if "maximum_loss" in arguments:
            arguments["maximum_loss"] = checked_maximum(arguments["maximum_loss"])
        super().__init__(**arguments)
        data = self._exposure()
        self.periods, self.sequential = data.periods, len(data.periods) >= FEWEST_PERIODS
        design = self._design(data)
        if experts := self._experts(design):
            design = replace(design, labels=design.labels | experts.labels)

        design, self.chain, drivers = self._regimes(design)
        signs = np.linspace(-0.5, 0.5, 2) if self.chain.states > 1 else np.zeros(1)
        given, counts, sizes = (design, signs, self.settings.drift, self._note), None, None
        if "counts" in arguments:
            law, self.arguments["counts"] = chosen_count_law(arguments["counts"])
            counts = Counts.of(law, *given)
        offered = usable_losses(self.settings, data, self._note, self._doubt)
        public = None if offered is None else larger_half(offered)
        if "severity" in arguments:
            maximum = Maximum.named(self.settings.maximum_loss, data.rows["firm"])
            by_firm = self._losses_by_firm(data, public)
            sizes = Sizes.of(self._law(data), maximum, by_firm, public is not None, *given)
        external = (
            None if public is None or offered is None else External.of(public, len(offered), design)
        )
        self._structure = structure = Structure(
            design, sizes, counts, self.chain, drivers, experts, external
        )
        self._estimate: TwoStepEstimate | None = None
        self._declare(list(structure.parameters()), structure.coords)
        self._effort = _effort_for(structure)

    @property
    def settings(self) -> LossSettings:
        """The `arguments`, as a typed record."""
        return LossSettings.of(self.arguments)

    def _design(self, data: Exposure) -> Design:
        settings = self.settings
        chosen, macro = settings.equations or {}, settings.macro
        for slip in repeated_slopes(chosen):
            self._note(f"It counts once, though {slip}.")
        named = macro_series_named(chosen, macro, [*data.covariates, "assets"])
        # Plain columns alone choose among the default series, and do not take their place.
        every = (one for terms in chosen.values() for one in terms)
        if settings.series is None and macro is not None:
            plain = {str(column).lower() for column in macro}
            if all(isinstance(one, str) for one in every) and {*map(str.lower, named)} <= plain:
                named = []
        usual, series = with_series_named(settings.series, named, macro)
        self._macro = self._macro_design(series)
        if twice := set(series) & set(data.covariates):
            raise InputError(f"{', '.join(twice)} is both a firm column and a macro series")
        table = self._macro.table.iloc[: len(data.periods)]
        design = Design.of(data, table.fillna(table.mean()), usual, chosen)
        return replace(design, moving_mix=settings.moving_mix)

    def _losses_by_firm(self, data: Exposure, public: pd.DataFrame | None) -> pd.Series | None:
        """How many losses speak for each firm's own effects, if there are firms to tell apart. A
        ledger's only firm has none: the law's parameters are its own, and others differ from it."""
        firms = [data.loss_firms] * (data.rows["firm"].nunique() > 1)
        if public is not None and (firms or public["firm"].nunique() > 1):
            firms.append(public["firm"])
        return pd.concat(firms).value_counts() if firms and self.settings.firm_effects else None

    def build(self) -> "pm.Model":
        import pymc as pm

        from tailcycle.models.terms.chain_pymc import observe

        def as_data(kind: str, rows: Rows) -> Rows:
            def hold(name: str, values: Any) -> Any:
                return pm.Data(f"{kind}_{name}", values)

            return Rows(rows.frame, {name: hold(name, x) for name, x in rows.items()}, hold)

        structure, design = self._structure, self._structure.design
        with pm.Model() as model:
            p = self._pymc_parameters()
            p |= {effect.name: effect.pooled_in_pymc(p) for effect in structure.effects}
            parts = []
            if structure.counts:
                parts.append(structure.counts.observed(p, as_data("cell", structure.cells), design))
            if structure.sizes:
                parts.append(structure.sizes.observed(p, as_data("loss", structure.losses), design))
            observe(self.chain, p, structure.drivers, parts)
            if structure.experts:
                pm.Potential("opinions", structure.opinion_likelihood(p, symbolic()))
            if structure.external:
                pm.Potential("public_losses", structure.external_likelihood(p, symbolic()))
        return model

    def _exposure(self) -> Exposure:
        self.arguments["losses"] = read_losses(self.arguments["losses"])
        settings = replace(self.settings, firms=firms_of_ledger(self.settings, self._doubt))
        return read_ledger(settings, self._note, self._doubt)

    def _unused(self) -> Iterable[str]:
        return unused_inputs(self.settings, self._structure)

    def _experts(self, design: Design) -> Experts | None:
        return None

    def _law(self, data: Exposure) -> SeverityLaw:
        law, self.arguments["severity"] = chosen_law(self.arguments["severity"])
        limit, amounts = self.settings.tail_threshold, data.losses["amount"]
        if limit is None:
            return law
        if not (limit > data.highest_threshold and (amounts > limit).sum() >= FEWEST_LOSSES):
            raise InputError(
                f"the tail threshold {limit:g} must lie above the collection threshold and leave at"
                f" least {FEWEST_LOSSES} losses above it; it leaves {(amounts > limit).sum()}"
            )
        # The GPD takes the place of the free tail.
        return Spliced(Lognormal() if self.settings.severity == FREE else law, limit)

    def _regimes(self, design: Design) -> tuple[Design, Chain, Floats]:
        """The design with any terms of a switch, the chain, and its drivers."""
        data, arguments = design.data, self.arguments
        regimes = arguments["regimes"] = regime_table(arguments["regimes"], arguments["losses"])
        if not isinstance(regimes, pd.DataFrame):
            states = 2 if regimes and self.sequential else 1
            if regimes and states == 1:
                self._note(
                    f"{self.periods.size} periods are too few for regimes, so there are none."
                )
            design = design.with_switch_terms(self._note) if states > 1 else design
            drivers = design.drivers(data.totals)[:-1]
            chain = Chain.of(states, design.equations["switch"], drivers)
            return design, chain.with_terms(design.switch_terms.blocks), drivers
        high = high_probabilities(regimes, data.periods)
        if np.unique(high > 0.5).size == 1:
            self._note(
                "One regime is the likelier in every period, so the other's effects rest on the"
                " priors, and the classical estimate means little."
            )
        if doubt := two_step_doubt(regimes, high, data):
            self.two_step = doubt != CAUTION
            self._doubt(doubt)
        drivers = np.column_stack([1 - high, high])
        return design, Chain.from_outside(drivers), drivers

    def classical(self) -> TwoStepEstimate:
        """The paper's two steps: an N+ST4 fit to the log mean loss, then least squares for the log
        losses and maximum likelihood for the counts, given its most likely path."""
        if self._estimate:
            return self._estimate
        structure, design = self._structure, self._structure.design
        data = self._structure.design.data
        regimes, high = None, structure.drivers[:, 1] if self.chain.given else None
        if self.chain.learnt:
            means = data.losses["amount"].groupby(data.losses["time"]).mean()
            means = means.reindex(range(len(data.periods))).to_numpy()
            values = np.log(means) if len(data.losses) else np.log1p(data.totals)
            drivers = self.chain.standardise(structure.drivers)[:, : len(self.chain.drivers)]
            regimes = hmm.maximum_likelihood(values, drivers, drivers=self.chain.drivers)
            high = regimes.path.astype(float)
        counts, covariates = structure.counts, {}
        if structure.sizes:
            covariates["severity"] = design.covariates(design.losses())
        if counts:
            covariates |= dict.fromkeys(counts.equations, design.covariates(design.cells()))
        covariates = {name: values[design.equations[name]] for name, values in covariates.items()}
        dispersed = bool(counts and type(counts.law) is not Poisson)
        self._estimate = fit_two_step(data, covariates, dispersed, high, regimes)
        return self._estimate

    def classical_likelihood(self) -> tuple[float, int] | None:
        structure, law = self._structure, self.settings.severity or FREE
        if law not in (FREE, "lognormal") or (structure.counts and not stock(structure.counts.law)):
            return None  # the classical route has no other law
        if any(block.chosen for block in structure.blocks):
            return None  # nor any terms but slopes
        estimate = self.classical()
        parts = [part for part in (estimate.severity, estimate.frequency) if part]
        return sum(part.loglik for part in parts), sum(part.n_parameters for part in parts)

    def nests(self, other: Specification) -> bool:
        # Regimes that were read off the same losses have no valid test.
        if not isinstance(other, LossBase) or self.chain.states != other.chain.states:
            return False
        ours, theirs = (model._structure.counts for model in (self, other))
        simpler = not (ours and theirs) or isinstance(ours.law, type(theirs.law))
        wider, narrower = (model._structure.design.equations for model in (self, other))
        same_path = wider["switch"] == narrower["switch"] or not self.chain.learnt
        parts = [name for part in other._structure.parts for name in part.equations]
        return simpler and same_path and all({*narrower[k]} <= {*wider[k]} for k in parts)

    @property
    def identified(self) -> list[str]:
        # A prior draw's regimes have not been given their names.
        blocks = (block.name for block in self._structure.effects if block.chosen)
        return [name for name in (*self.priors, *blocks) if name not in self._of_named_regimes]

    @property
    def _of_named_regimes(self) -> list[str]:
        """The parameters that change when the regimes are given their names."""
        return [*self._structure.shifts, *(one.name for one in self.chain.parameters())]

    def _stretched_toward(self, fit: F, quantity: Floats) -> Stretched:
        """A fit's posterior, stretched toward the draws in which a positive quantity is large."""
        layout = self._layout
        stretch = Stretch.toward(quantity, arrays(fit.draws()), layout, self._of_named_regimes)
        runs = cache(partial(self._stretched_runs, fit, stretch))
        return Stretched(lambda draws: stretch.factors(arrays(draws), layout), lambda n: runs()(n))

    @property
    def severity(self) -> SeverityLaw | None:
        """The law of the size of a loss, if sizes are modelled."""
        return self._structure.sizes.law if self._structure.sizes else None

    @property
    def ledger(self) -> pd.DataFrame:
        """The losses that the model uses, with their amounts as it sees them."""
        used = self._structure.design.data.losses
        return self.settings.losses.loc[used.index].assign(amount=used["amount"])

    def describe(self) -> str:
        sizes, counts = self._structure.sizes, self._structure.counts
        data = self._structure.design.data
        regimes = "regimes from outside" if self.chain.given else "hidden regimes"
        parts = [
            f"{data.counts.sum():,} losses of {len(self.coords['firm'])} firm(s) in "
            f"{len(data.periods)} periods, {data.periods[0]} to {data.periods[-1]}",
            f"severity from {sizes.threshold:g}, {sizes.law}" if sizes else "",
            f"thresholds up to {data.thresholds.max():g}" if data.thresholds is not None else "",
            f"{counts.law} counts" if counts else "",
            str(sizes.maximum) if sizes else "",
            "firms differ in their sizes" if sizes and sizes.firm_effects else "",
            str(self._structure.external or ""),
            "restated prices" if self.settings.price_index is not None else "",
            f"{len(experts.opinions)} opinion(s)" if (experts := self._structure.experts) else "",
            "drift" if self._structure.walks else "",
            ", ".join(repr(block.term) for block in self._structure.blocks if block.chosen),
            regimes if self.chain.states > 1 else "no regimes",
        ]
        return "; ".join(filter(None, parts))

    def observed(self) -> xr.Dataset:
        observed, data = xr.Dataset(), self._structure.design.data
        if self._structure.sizes:
            logs = np.log(data.losses["amount"].to_numpy())
            observed["log_losses"] = "loss", logs, {"logarithm_of": "losses"}
        if self._structure.counts:
            observed["counts"] = "cell", data.counts
        return observed

    def before(self, stop: int) -> Self:
        periods, settings = self.periods, self.settings
        macro, prices = known_by(settings.macro, periods[stop - 1]), settings.price_index
        if prices is not None:
            prices = price_levels(prices, periods, lambda _: None, lambda _: None).iloc[:stop]
        start, end = settings.start or str(periods[0]), str(periods[stop - 1])
        losses = settings.losses
        data = self._structure.design.data
        if data.known is not None:
            losses = known_by_the_end_of(losses, periods[stop - 1])
        then: dict[str, Any] = {"losses": losses, "macro": macro, "price_index": prices}
        if self._structure.sizes and (by_firm := self._structure.sizes.maximum.by_firm):
            listed = data.rows["firm"][data.rows["year"] <= periods[stop - 1].year]
            there = (
                data.loss_firms[data.losses["time"] < stop] if settings.firms is None else listed
            )
            then["maximum_loss"] = {k: v for k, v in by_firm.items() if k in set(there)} or None
        return quietly(self.replace, start=start, end=end, **then)

    def _derived(self, p: Mapping[str, Any], xp: Any) -> Derived:
        """`mu`, the mean count and the share of extra zeros, at the covariates' centre."""
        sizes, counts = self._structure.sizes, self._structure.counts
        centre = self._structure.design.rows()
        derived = {"mu": sizes.location(p, centre, xp)} if sizes else {}
        if counts:
            derived["count_mean"], zero = counts.mean_and_zero(p, centre, xp)
            derived |= {"zero_probability": zero} if counts.law.has_zero_equation else {}
        dims, regimes = (("regime",), slice(None)) if self.chain.states > 1 else ((), 0)
        return {name: (dims, value[..., 0, regimes]) for name, value in derived.items()}

    def _density(self) -> Density | None:
        if not all(map(has_kernel, self._structure.parts)):
            return None
        return ledger_density(self._structure, self._layout)

    def _posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        for chain in values:  # one at a time, since each needs several arrays of its size
            natural_values(density.likelihood.data, chain)
        return super()._posterior(density, values)

    def _with_added(self, likelihood: Bound, added: Bound) -> Bound:
        return within_effects(likelihood, partial(super()._with_added, added=added))

    def _kernel_values(self, density: Density, values: Floats) -> Floats:
        return coefficients(density, values)

    def _naming(self, p: Mapping[str, Any], used: set[str]) -> Any:
        return order_of_regimes(self._structure, p, used) if self.chain.learnt else None

    def _relabelled(self, posterior: xr.Dataset) -> xr.Dataset:
        draws = arrays(posterior[list(self._layout.slices)])
        return posterior.assign(self._label(named_regimes(self._structure, draws)))

    def _draw_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        values = self._prior_values(draws, rng)
        return self._label(values | pooled_prior_draws(self._structure.effects, values, rng))

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> Mapping[str, Any]:
        return self._structure.simulate(arrays(draw), rng)

    def _with_data(self, **tables: Any) -> Self:
        """The model on other tables, less any priors of parts that those leave out."""
        return self._simpler(**tables)

    def _withholding(self, cell_parts: Floats) -> Self:
        """The same model, as if only these parts of its firms' periods had been recorded."""
        twin, design = copy.copy(self), self._structure.design
        design = replace(design, data=design.data.withholding(cell_parts))
        twin._structure, twin._estimate = replace(self._structure, design=design), None
        return twin

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        twin = copy.copy(self)
        twin._structure, twin._estimate = self._structure.replicate(arrays(draw), rng), None
        return twin
