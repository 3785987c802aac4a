"""What the models of a monthly cross-section share: a panel, macro series and pooling."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats, Ints, varies
from tailcycle.data.doubts import panel_doubts
from tailcycle.data.macro import known_by, macro_design, series_names
from tailcycle.data.panel import FREQUENCIES, Panel
from tailcycle.data.readers import read_series
from tailcycle.errors import InputError, check_choice, check_level
from tailcycle.inference.density import Density
from tailcycle.inference.model import Model
from tailcycle.models.fast.pooled import MonthlyLikelihood, link_values, pooled_density
from tailcycle.models.returns.fit import CrossSectionFit
from tailcycle.models.terms.pooling import POOLINGS, Equation, Pooling

if TYPE_CHECKING:
    import pymc as pm

type Law = Mapping[str, Any]
"""A loss distribution's parameters by name, as arrays that broadcast."""


class CrossSection(Model[CrossSectionFit]):
    """A distribution for each period's losses, whose parameters are pooled across periods."""

    _fit_class = CrossSectionFit
    _sees_gains = True  # a model of the tail alone never sees how large a gain is
    _other_tail = "Try the GPD, which fits the tail alone: GPDTail (--model gpd)."
    _effort = Model._effort._replace(exact_normal_trajectory=True)

    def __init__(self, returns: pd.DataFrame, **arguments: Any) -> None:
        if arguments["macro"] is not None:
            arguments["macro"] = read_series(arguments["macro"])
        arguments["series"] = series_names(arguments["series"])
        super().__init__(returns=returns, **arguments)
        period, by = arguments["period"], arguments["by"]
        self._table = returns
        self.panel = panel = Panel.of(
            returns, period=period, by=by, log_returns=arguments["log_returns"]
        )
        if not varies(panel.losses):
            raise InputError("every observation has the same value")
        if "return" in returns:
            for doubt in panel_doubts(returns, gains=self._sees_gains, by=by):
                self._doubt(doubt)
        self.risk = returns.attrs.get("risk") or "total"
        self._design = macro_design(arguments["macro"], arguments["series"], panel.periods)
        for note in self._design.notes:
            self._note(note)
        if empty := int((panel.counts == 0).sum()):
            self._note(
                f"{empty} of {panel.counts.size} {'group-' * bool(by)}{period}s have no "
                "observations: their results rest on the others, or on the prior alone."
            )
        kind = check_choice("pooling", arguments["pooling"], POOLINGS)
        self._pooling = Pooling(
            kind="complete" if panel.counts.size == 1 else kind,
            equations=tuple(self._equations()),
            design=self._design.values,
            groups=len(panel.groups) if by else 0,
            dim=period or "period",
        )
        if self._pooling.kind == "complete":
            # In few dimensions an exact step grows to half a turn, and only mirrors the last draw.
            self._effort = Model._effort
        coords = {self._pooling.dim: map(str, panel.periods), "series": self._design.names}
        self._declare(list(self._pooling.parameters()), coords | {"group": panel.groups})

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
    def _pymc_likelihood(self, monthly: Law) -> None:
        """Inside a `pm.Model`: the likelihood, given the parameters of each cell."""

    @abstractmethod
    def _value_at_risk(self, level: Any, law: Law) -> Floats: ...

    @abstractmethod
    def _shortfall(self, level: Any, law: Law) -> Floats: ...

    @abstractmethod
    def _survival(self, losses: Floats, law: Law) -> Floats: ...

    @abstractmethod
    def _log_density(self, losses: Floats, law: Law) -> Floats: ...

    @abstractmethod
    def point_estimates(self, level: float) -> pd.DataFrame:
        """The papers' estimates for each cell, `value_at_risk` among them."""

    @abstractmethod
    def _explained(self) -> Floats:
        """The least loss, in each cell, above which the model gives a density."""

    def _pointwise_density(self, losses: Floats, law: Law) -> Floats:
        """The log density of losses, given that they lie above `_explained`."""
        return self._log_density(losses, law)

    def _order(self) -> slice | Ints:
        """The index that takes the explained losses from the panel's order to `_observed`'s."""
        return slice(None)

    def _unseen_law(self, natural: Law) -> Law:
        """The law of a period without data, from its equations' parameters."""
        return natural

    def _reported(self, natural: Law) -> Law:
        """The posterior's monthly variables (..., group, period), from the same."""
        return natural

    def _law(self, reported: Law) -> Law:
        """The law of each period of the data, from `_reported`."""
        return reported

    def _quick_value_at_risk(self, level: float, law: Law) -> Floats:
        """A VaR that may be interpolated, for averages over many scenarios."""
        return self._value_at_risk(level, law)

    def check_level(self, level: float) -> float:
        return check_level(level)

    def _remedy(self, too_low: bool) -> str:
        """What to try when the tail is too thin, or else too heavy."""
        if too_low or "return" not in self._table or self.arguments["log_returns"]:
            return self._other_tail
        return "Try log returns, under which no loss passes 100%: log_returns=True (--log-returns)."

    def _extra_columns(self, level: float, law: Law, table: pd.DataFrame) -> dict[str, Any]:
        """Further columns for a table of estimates."""
        return {}

    # ---- What they share ----

    def build(self) -> "pm.Model":
        import pymc as pm

        from tailcycle.models.terms.pooling_pymc import monthly_parameters

        used = {*self._pooling.cell_dims, *(dim for p in self._parameters for dim in p.dims)}
        with pm.Model(coords={k: v for k, v in self.coords.items() if k in used}) as model:
            priors = self._pymc_priors()
            self._pymc_likelihood(monthly_parameters(self._pooling, priors, *self._rough()))
        return model

    def describe(self) -> str:
        panel, pooling = self.panel, self._pooling
        span = f" in {len(panel.periods)} {pooling.dim}s, {panel.periods[0]} to {panel.periods[-1]}"
        kind = "residuals" if self.risk == "residual" else "returns"
        parts = [
            f"{panel.losses.size:,} {kind if 'return' in self._table else 'amounts'}"
            + span * (self.arguments["period"] is not None),
            f"{pooling.kind} pooling",
            f"by {self.arguments['by']}" * bool(pooling.groups),
            f"macro series {', '.join(self._design.names)}" * bool(self._design.names),
        ]
        return "; ".join(filter(None, parts))

    def classical_value_at_risk(self, level: float) -> Floats:
        return self.point_estimates(level)["value_at_risk"].to_numpy()

    def cell_table(self, periods: pd.Index | None = None) -> pd.DataFrame:
        """A row for each cell, in their order."""
        labels = list(map(str, self.panel.periods if periods is None else periods))
        groups = self.panel.groups
        return pd.DataFrame(
            {"period": labels * len(groups), "group": np.repeat(groups, len(labels))}
        )

    def _density(self) -> Density:
        return pooled_density(self._pooling, self._layout, self._monthly())

    def _posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        links, likelihood = link_values(density, values.reshape(-1, values.shape[-1]))
        named = self._layout.split(values)
        draws = {name: named[name].copy() for name in self.priors}
        links = links.reshape(*values.shape[:2], *links.shape[1:])
        if self._pooling.kind == "complete":
            # The kernel may have lifted the intercept, and the series have mean 0.
            for e, equation in enumerate(self._pooling.equations):
                draws[f"{equation.name}_intercept"] = links[:, :, e, 0].mean(axis=-1)
        paths = [[links[:, :, e, :1], links[:, :, e, 1:]] for e in range(links.shape[2])]
        statistics = {
            "log_likelihood_total": (("chain", "draw"), likelihood.reshape(values.shape[:2]))
        }
        return self._assemble(draws, paths), xr.Dataset(statistics)

    def _draw_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        top = {str(k): v.to_numpy() for k, v in super()._draw_prior(draws, rng).data_vars.items()}
        flat = {name: value[0] for name, value in top.items()}
        design = np.broadcast_to(self._pooling.design, (draws, *self._pooling.design.shape))
        paths = [
            [layer[None] for layer in self._pooling.extend(flat, equation, design, rng)]
            for equation in self._pooling.equations
        ]
        return self._assemble(top, paths)

    def _assemble(self, draws: dict[str, Floats], paths: list[list[Floats]]) -> xr.Dataset:
        """Add the monthly variables, from each equation's common and group link values."""
        pooling = self._pooling
        dims, natural = {}, {}
        for equation, layers in zip(pooling.equations, paths, strict=True):
            natural[equation.name] = np.array(equation.link.natural(layers[-1], np))
            if pooling.groups:
                draws[f"{equation.name}_common"] = layers[0][:, :, 0].copy()
                dims[f"{equation.name}_common"] = (pooling.dim,)
        for name, value in self._reported(natural).items():
            draws[name] = value if pooling.groups else value[:, :, 0]
            dims[name] = pooling.cell_dims  # type: ignore[assignment]
        return self._label(draws, dims)

    def _monthly_draws(self, draws: xr.Dataset) -> dict[str, Floats]:
        """The monthly variables of some draws, as (draw, group, period)."""
        return {
            str(name): variable.to_numpy().reshape(-1, *self.panel.shape)
            for name, variable in draws.data_vars.items()
            if set(self._pooling.cell_dims) <= set(variable.dims)
        }

    def _with_losses(self, losses: Floats) -> Self:
        """The model with frozen priors on new losses, given in the panel's order."""
        if self._pooling.kind == "none":
            raise InputError("calibration needs pooling: without it there are no priors to freeze")
        values = np.empty_like(losses)
        values[self.panel.rows] = losses
        if "return" not in self._table:
            return self.replace(returns=self._table.assign(amount=values), priors=self.priors)
        returns = np.expm1(-values) if self.arguments["log_returns"] else -values
        return self.replace(returns=self._table.assign(**{"return": returns}), priors=self.priors)

    @property
    def periods(self) -> pd.Index:
        return self.panel.periods

    def before(self, stop: int) -> Self:
        dates = pd.PeriodIndex(self._table["month" if "return" in self._table else "date"])
        periods = dates.asfreq(FREQUENCIES[self._pooling.dim])
        origin = self.panel.periods[stop]
        macro = known_by(self.arguments["macro"], origin - 1)
        return self.replace(returns=self._table[periods < origin], macro=macro)
