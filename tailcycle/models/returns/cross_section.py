"""What the models of a monthly cross-section share: a panel, macro series and pooling."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Flags, Floats, Ints, varies
from tailcycle.compiled.kernel import Bound
from tailcycle.data.censoring import LIMIT_NAMES
from tailcycle.data.doubts import panel_doubts
from tailcycle.data.macro import known_by, series_names
from tailcycle.data.panel import FREQUENCIES, Panel
from tailcycle.data.readers import read_series
from tailcycle.data.unused import unused_in_ledger, unused_in_panel, unused_note
from tailcycle.errors import InputError, check_choice, check_level
from tailcycle.functions import NUMPY, symbolic
from tailcycle.inference.density import Density
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tailcycle.inference.specification import Derived
from tailcycle.models.fast.effects import coefficients
from tailcycle.models.fast.pooled import (
    MonthlyLikelihood,
    link_values,
    pooled_density,
    with_added_links,
)
from tailcycle.models.returns.firm_terms import at_own_scales, chosen_firm_terms, firm_scales
from tailcycle.models.returns.laws import Law
from tailcycle.models.terms.block import Values, pooled_prior_draws
from tailcycle.models.terms.cell_terms import CellTerms
from tailcycle.models.terms.chosen import (
    checked_equations,
    macro_series_named,
    repeated_slopes,
    with_series_named,
)
from tailcycle.models.terms.firm_scale import DIM, EFFECTS, STEPS, FirmScale
from tailcycle.models.terms.pooling import POOLINGS, Equation, LayerNames, Pooling
from tailcycle.notices import quietly

_LONG, _LONGER = 300, 1200  # cells


class CrossSection[F: Fit[Any]](Model[F]):
    """A distribution for each period's losses, whose parameters are pooled across periods."""

    _also_reported: tuple[str, ...] = ()  # by `_reported`
    _sees_gains = True  # a model of the tail alone never sees how large a gain is
    _other_tail = "Try the GPD, which fits the tail alone: GPDTail (--model gpd)."
    _effort = Model._effort._replace(exact_normal_trajectory=True)
    _long_run = (600, 2), (600, 2)  # `draws` and `thin` for a long panel, and for a longer one

    def __init__(self, returns: pd.DataFrame, **arguments: Any) -> None:
        if arguments["macro"] is not None:
            arguments["macro"] = read_series(arguments["macro"])
        arguments["series"] = series_names(arguments["series"])
        arguments["equations"] = chosen = checked_equations(arguments["equations"])
        for slip in repeated_slopes(chosen):
            raise InputError(slip)
        arguments["firm_terms"] = chosen_firm_terms(arguments["firm_terms"], returns)
        super().__init__(returns=returns, **arguments)
        period, by = arguments["period"], arguments["by"]
        self.panel = panel = Panel.of(
            returns, period=period, by=by, log_returns=arguments["log_returns"]
        )
        """The losses, sorted into cells: one for each group in each period."""
        self.periods, self._table = panel.periods, returns
        self._simple = "return" in returns and not arguments["log_returns"]
        self.explained = np.full(panel.counts.size, -np.inf)
        """The least loss, in each cell, above which the model gives a density."""
        if not varies(panel.losses):
            raise InputError("every observation has the same value")
        self.firm_scale: FirmScale | None = None
        """The firm terms' effects. With them, `panel` holds each loss over its firm's scale."""
        if names := arguments["firm_terms"]:
            self.firm_scale, self._scales = firm_scales(returns, panel, names, self._note)
            self.panel = panel = panel.scaled(self._scales[panel.rows])
            if not self.firm_scale.settled:
                self._doubt(
                    "The firm effects did not settle, so they are rough. Use fewer firm terms."
                )
        if "return" in returns:
            for doubt in panel_doubts(returns, gains=self._sees_gains, by=by):
                self._doubt(doubt)
        self.risk = returns.attrs.get("risk") or "total"
        named = macro_series_named(chosen, arguments["macro"])
        usual, series = with_series_named(arguments["series"], named, arguments["macro"])
        self.design = self._macro_design(series)
        """The macro series, transformed and standardised."""
        if empty := int((panel.counts == 0).sum()):
            self._note(
                f"{empty} of {panel.counts.size} {'group-' * bool(by)}{period}s have no "
                "observations: their results rest on the others, or on the prior alone."
            )
        kind, equations = check_choice("pooling", arguments["pooling"], POOLINGS), self._equations()
        cells = panel.periods, by, panel.groups
        terms = CellTerms.of(self.design, *cells, [e.name for e in equations], usual, chosen or {})
        kind = "complete" if panel.counts.size == 1 else kind
        self.pooling = Pooling(kind, tuple(equations), terms, period or "period")
        """The equations of the periods' parameters."""
        if chosen:
            self.pooling = self.pooling.with_chosen_terms(chosen, self._rough()[1], self._note)
        if self.pooling.kind == "complete":
            # In few dimensions an exact step grows to half a turn, and only mirrors the last draw.
            self._effort = Model._effort
        elif panel.counts.size >= _LONG:
            # The worst R-hat of thousands of entries needs more steps than their ESS does.
            draws, thin = self._long_run[panel.counts.size >= _LONGER]
            self._effort = CrossSection._effort._replace(
                tune=200, draws=draws, thin=thin, maxdepth=4
            )
        coords = {self.pooling.dim: map(str, panel.periods), **self.pooling.terms.coords}
        own: list[Any] = [self.firm_scale.parameter] if self.firm_scale else []
        coords |= {"group": panel.groups} | ({DIM: names} if own else {})
        self._declare([*self.pooling.parameters(), *own], coords)

    @property
    def most_loss(self) -> float:
        """1 for simple returns, and else infinite."""
        return 1.0 if self._simple and self.risk == "total" else np.inf

    def as_loss(self, share: Any) -> Any:
        """A share of a firm's value, in the units of the model's losses.

        Args:
            share: Such as 0.2.
        """
        return share if self._simple else -np.log1p(-share)

    @property
    def has_data(self) -> Flags:
        """Whether each group has an observation in each period, as (group, period)."""
        return self.panel.counts.reshape(self.panel.shape) > 0

    @property
    def log_losses(self) -> bool:
        """Whether its losses are minus the log of one plus the return."""
        return "return" in self._table and not self._simple

    def as_share(self, losses: Any) -> Any:
        """Losses in the model's units, with any log losses turned back into shares of value.

        Args:
            losses: Such as draws of the VaR.
        """
        return -np.expm1(-losses) if self.log_losses else losses

    # ---- What a model of the cross-section supplies ----

    @abstractmethod
    def _equations(self) -> Sequence[Equation]:
        """The monthly parameters. It is called once the panel is set up."""

    @abstractmethod
    def _rough(self) -> tuple[Floats, Floats]:
        """Quick estimates of the link values (equation, cell), and their precision."""

    @abstractmethod
    def _monthly(self) -> MonthlyLikelihood:
        """The compiled likelihood."""

    @abstractmethod
    def _one_period(self, panel: Panel) -> tuple[MonthlyLikelihood, Callable[[Values], Law]]:
        """The same for one more period, and its law from draws of its equations' parameters."""

    @abstractmethod
    def _unseen_law(self, natural: Values) -> Law:
        """The law of a period without data, from its equations' parameters."""

    @abstractmethod
    def classical(self, level: float = 0.99) -> pd.DataFrame:
        """The papers' estimates for each period on its own.

        Args:
            level: That of the VaR and the shortfall.
        """

    def point_estimates(self, level: float) -> pd.DataFrame:
        """`classical`, without any bootstrap.

        Args:
            level: That of the column `value_at_risk`.
        """
        return self.classical(level)

    def check_level(self, level: float) -> float:
        """Refuse a level that the model does not reach.

        Args:
            level: It is given back.
        """
        return check_level(level)

    def _order(self) -> slice | Ints:
        """The index that takes the explained losses from the panel's order to `observed`'s."""
        return slice(None)

    def _log_terms(self, law: Law, cell: int, part: slice) -> Floats:
        """The log-likelihoods (draw, loss) of a part of the losses that a cell's `law` explains."""
        losses = self.panel.losses[self.panel.starts[cell] : self.panel.starts[cell + 1]]
        return law.log_likelihood(losses[losses > self.explained[cell]][part])

    def _cell_log_likelihood(self, law: Law, cell: int, links: Floats) -> Floats:
        """Of all that a cell observes, for each draw of its `law` and its `links` (draw,
        equation)."""
        return self._log_terms(law, cell, slice(None)).sum(axis=1)

    @property
    def _censored(self) -> Flags:
        """Which of the panel's losses are at a limit."""
        return np.zeros(self.panel.losses.size, dtype=bool)

    def _reported(self, natural: Values, xp: Any = NUMPY) -> Values:
        """What a fit reports (..., [group,] period) beside its equations' parameters."""
        return {}

    def _law(self, reported: Values) -> Law:
        """The law of each period of the data, from the posterior's monthly variables."""
        return self._unseen_law(reported)

    def _remedy(self, too_low: bool) -> str:
        """What to try when the tail is too thin, or else too heavy."""
        if too_low or not self._simple:
            return self._other_tail
        return "Try log returns, under which no loss passes 100%: log_returns=True (--log-returns)."

    def _extra_columns(self, level: float, law: Law) -> dict[str, Any]:
        """Further columns for a table of estimates."""
        return {}

    # ---- What they share ----

    def _unused(self) -> list[str]:
        by = self.arguments["by"] or ""
        chosen = [by, by.strip().lower(), *self.arguments["firm_terms"]]
        if "return" in self._table:
            return unused_in_panel(self._table, chosen)
        options = ["log_returns"] if self.arguments["log_returns"] else []
        idle = unused_note("a model of amounts", "option", options)
        return [*unused_in_ledger(self._table, LIMIT_NAMES, chosen=chosen), *idle]

    def _derived(self, p: Mapping[str, Any], xp: Any) -> Derived:
        scale = self.firm_scale
        return {EFFECTS: ((DIM,), scale.mean + p[STEPS] @ scale.root.T)} if scale else {}

    @property
    def identified(self) -> list[str]:
        blocks = (block.name for block in self.pooling.terms.every_block if block.term.pooled)
        return [*(EFFECTS if name == STEPS else name for name in self.priors), *blocks]

    def _pymc_monthly(self, floors: Any = None) -> dict[str, Any]:
        """Inside a `pm.Model`: the priors and the pooled paths. Gives each parameter by cell."""
        import pymc as pm

        from tailcycle.models.terms.pooling_pymc import monthly_parameters

        p, dims = self._pymc_parameters(), self.pooling.cell_dims
        monthly = monthly_parameters(self.pooling, p, *self._rough(), floors or {})
        for name, value in self._reported(monthly, symbolic()).items():
            pm.Deterministic(name, value, dims=dims)
        return {name: value.ravel() for name, value in monthly.items()}

    def _data_groups(self) -> dict[str, xr.Dataset]:
        groups, dims = super()._data_groups(), (self.pooling.dim, "series")
        if self.design.names:
            coords = {dim: self.coords[dim] for dim in dims}
            groups["constant_data"] = xr.Dataset({"macro": (dims, self.pooling.design)}, coords)
        return groups

    def describe(self) -> str:
        panel, pooling = self.panel, self.pooling
        span = f" in {len(panel.periods)} {pooling.dim}s, {panel.periods[0]} to {panel.periods[-1]}"
        kind = "residuals" if self.risk == "residual" else "returns"
        kind = f"log {kind}" if self.log_losses else kind
        parts = [
            f"{panel.losses.size:,} {kind if 'return' in self._table else 'amounts'}"
            + span * (self.arguments["period"] is not None),
            f"{pooling.kind} pooling",
            f"by {self.arguments['by']}" * bool(pooling.groups),
            f"macro series {', '.join(self.design.names)}" * bool(self.design.names),
            ", ".join(repr(block.term) for block in pooling.terms.every_block),
            f"firm terms {', '.join(self.firm_scale.names)}" if self.firm_scale else "",
        ]
        return "; ".join(filter(None, parts))

    def cell_table(self, periods: pd.Index | None = None) -> pd.DataFrame:
        """The `period` and the `group` of each cell, in their order.

        Args:
            periods: Others than those of the data.
        """
        labels = list(map(str, self.panel.periods if periods is None else periods))
        groups = self.panel.groups
        return pd.DataFrame(
            {"period": labels * len(groups), "group": np.repeat(groups, len(labels))}
        )

    def _density(self) -> Density:
        return pooled_density(self.pooling, self._layout, self._monthly())

    def _posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        links, likelihood = link_values(density, values.reshape(-1, values.shape[-1]))
        named = self._layout.split(coefficients(density, values))
        blocks = (block.name for block in self.pooling.terms.every_block)
        draws = {name: named[name].copy() for name in (*self.priors, *blocks)}
        links = links.reshape(*values.shape[:2], *links.shape[1:])
        if self.pooling.kind == "complete":
            for e, equation in enumerate(self.pooling.equations):
                draws[LayerNames.of(equation).intercept] = self.pooling.intercept(
                    draws, equation, links[:, :, e, 0]
                )
        paths = [[links[:, :, e, :1], links[:, :, e, 1:]] for e in range(links.shape[2])]
        total = ("chain", "draw"), likelihood.reshape(values.shape[:2])
        return self._assemble(draws, paths), xr.Dataset({"log_likelihood_total": total})

    def _with_added(self, likelihood: Bound, added: Bound) -> Bound:
        return with_added_links(likelihood, added)

    def _kernel_values(self, density: Density, values: Floats) -> Floats:
        links = link_values(density, values.reshape(-1, values.shape[-1]))[0]
        return np.concatenate(
            [links.reshape(*values.shape[:-1], -1), coefficients(density, values)], -1
        )

    def _stock_values(self, kernel_values: Any) -> dict[str, Any]:
        pooling, size, xp = self.pooling, self._layout.size, symbolic()
        p = super()._stock_values(kernel_values[-size:])
        links = kernel_values[:-size].reshape((len(pooling.equations), -1, len(self.periods)))
        for e, equation in enumerate(pooling.equations):
            p[equation.name] = equation.link.natural(links[e, 1:].reshape(self._cell_shape), xp)
            p[equation.common] = links[e, 0]
            if pooling.kind == "complete":
                p[LayerNames.of(equation).intercept] = pooling.intercept(p, equation, links[e, 0])
        return p

    def _draw_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        top = self._prior_values(draws, rng)
        if self.firm_scale:
            top[STEPS] = self.firm_scale.prior_steps(top[STEPS])
        top |= pooled_prior_draws(self.pooling.terms.every_block, top, rng)
        flat = {name: value[0] for name, value in top.items()}
        design = np.broadcast_to(self.pooling.design, (draws, *self.pooling.design.shape))
        paths = [
            [layer[None] for layer in self.pooling.extend(flat, equation, design, rng)]
            for equation in self.pooling.equations
        ]
        return self._assemble(top, paths)

    def _assemble(self, draws: dict[str, Floats], paths: list[list[Floats]]) -> xr.Dataset:
        """Add the monthly variables, from each equation's common and group link values."""
        pooling, natural = self.pooling, {}
        common: Derived = {}
        for equation, layers in zip(pooling.equations, paths, strict=True):
            links = layers[-1] if pooling.groups else layers[-1][:, :, 0]
            natural[equation.name] = np.array(equation.link.natural(links))
            if pooling.groups:
                common[equation.common] = (pooling.dim,), layers[0][:, :, 0].copy()
        natural |= self._reported(natural)
        return self._label(draws, common | {k: (pooling.cell_dims, v) for k, v in natural.items()})

    @property
    def _cell_shape(self) -> tuple[int, ...]:
        return self.panel.shape[0 if self.pooling.groups else 1 :]

    def _by_cell(self, draws: xr.Dataset) -> dict[str, Floats]:
        """The monthly variables of some draws, as (draw, group, period)."""
        names = [*(equation.name for equation in self.pooling.equations), *self._also_reported]
        return {name: draws[name].to_numpy().reshape(-1, *self.panel.shape) for name in names}

    def _with_losses(self, losses: Floats, draw: xr.Dataset) -> Self:
        """The model with frozen priors on new losses, given in the panel's order."""
        if self.pooling.kind == "none":
            raise InputError("calibration needs pooling: without it there are no priors to freeze")
        values = np.empty_like(losses)
        values[self.panel.rows] = losses
        if self.firm_scale:
            effects = draw[EFFECTS].to_numpy()
            values = at_own_scales(self._table, self.firm_scale, values, effects, self._simple)
        column = "return" if "return" in self._table else "amount"
        if column == "return":
            values = -values if self._simple else np.expm1(-values)
        return quietly(
            self.replace, returns=self._table.assign(**{column: values}), priors=self.priors
        )

    def before(self, stop: int) -> Self:
        dates = pd.PeriodIndex(self._table["month" if "return" in self._table else "date"])
        early = dates.asfreq(FREQUENCIES[self.pooling.dim]) < self.periods[stop]
        macro = known_by(self.arguments["macro"], self.periods[stop] - 1)
        return quietly(self.replace, returns=self._table[early], macro=macro)


def check_alike(model: CrossSection[Any], remedy: str = "Fit it without them") -> None:
    """For what takes one law to hold for every firm."""
    if model.firm_scale:
        raise InputError(
            f"this takes all firms to be alike, and the model has firm terms. {remedy}"
        )
