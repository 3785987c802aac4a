"""Risk measures, loadings and forecasts from the posterior of a cross-sectional model."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats, Ints
from tailcycle.classical.robust import moving_together, wild_estimates
from tailcycle.data.censoring import beyond_limits
from tailcycle.data.log_losses import mark_log_losses
from tailcycle.errors import InputError, check_choice, check_horizon, check_kind, level_list
from tailcycle.inference.draws import evenly, summarise_effect
from tailcycle.inference.fit import Fit
from tailcycle.inference.misfit import Misfit
from tailcycle.models.returns.compounded import check_months_ahead
from tailcycle.models.returns.cross_section import CrossSection, check_alike
from tailcycle.models.returns.effects import (
    EFFECT_COLUMNS,
    group_differences,
    loadings_table,
    named_loadings,
    term_effects,
    terms_beyond_their_data,
    var_loadings,
)
from tailcycle.models.returns.firm_forecast import checked_shares, coming_months, scale_of
from tailcycle.models.returns.held_out import held_out
from tailcycle.models.returns.laws import Law
from tailcycle.models.returns.whole_periods import period_log_likelihoods
from tailcycle.models.terms.firm_scale import EFFECTS
from tailcycle.models.terms.reporting import terms_table
from tailcycle.notices import warn
from tailcycle.risk.futures import Forecasts
from tailcycle.risk.soundness import sound_table

type Scenario = Mapping[str, float | Sequence[float]] | pd.DataFrame

# Enough draws for a mean over them; quantiles of the posterior use every draw.
MIXTURE_DRAWS = 1000
_PERIOD_DRAWS = 600
_CHUNK = 2**18  # log-likelihoods held at once


class CrossSectionFit(Fit[CrossSection[Any]]):
    """The posterior of `GPDTail`, `SGEDReturns` or `SGTReturns`."""

    def value_at_risk(self, level: float = 0.99) -> xr.DataArray:
        """The loss that a firm exceeds with probability `1 - level`: (chain, draw, [group,] month).

        Args:
            level: Such as 0.99.

        Example:
            ```python
            gpd.value_at_risk(0.99).median(["chain", "draw"])
            ```
        """
        self._warn_of_failed_checks([self.model.check_level(level)])
        return self._labelled(self.law().value_at_risk(level), "value_at_risk")

    def expected_shortfall(self, level: float = 0.99) -> xr.DataArray:
        """The mean loss beyond the VaR, in the same layout. It is infinite from a GPD shape of 1.

        Args:
            level: Such as 0.99.
        """
        self._warn_of_failed_checks([self.model.check_level(level)])
        return self._labelled(self.law().shortfall(level), "expected_shortfall")

    def summary(self, level: float | Sequence[float] = 0.99, interval: float = 0.9) -> pd.DataFrame:
        """A row for each period, group and level.

        `median`, `lower` and `upper` describe the posterior of the VaR, and `predictive` is the VaR
        of the posterior predictive distribution. `shortfall` is the posterior median of the
        expected shortfall, and `classical` is the papers' maximum-likelihood VaR for that period
        alone. `classical_wild` marks where that is far from anything that the other periods show.

        Args:
            level: One or several.
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            gpd.summary([0.99, 0.999]).tail()
            ```
        """
        law, cells = self.law(), self.model.cell_table()
        cells["observations"] = self.model.panel.counts
        tables = [
            self._estimates(cells, law, one, interval, classical=True) for one in level_list(level)
        ]
        self._warn_of_failed_checks(level_list(level))
        return self.marked(pd.concat(tables, ignore_index=True))

    def forecast(
        self,
        level: float | Sequence[float] = 0.99,
        horizon: int = 12,
        scenario: Scenario | None = None,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """The columns of `summary` for each of the coming periods.

        `predictive` is the VaR to hold today: it includes what is unknown about that period. A
        simple return loses at most 100%.

        Args:
            level: One or several.
            horizon: The number of periods.
            scenario: Fixes macro series: one number, one for each period, or a series, table or
                file that is matched by date. It names a column of the macro table, or a series of
                `loadings()` in its units after any difference or growth rate; the column's other
                transforms follow. The other series follow an AR(1).
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            gpd.forecast(0.99, horizon=3, scenario={"credit_spread": 3.0})
            ```
        """
        periods = self.model.panel.periods
        if not isinstance(periods, pd.PeriodIndex):
            raise InputError("a forecast needs data that are split into periods")
        law = self._future_law(check_horizon(horizon), scenario)
        cells = self.model.cell_table(pd.period_range(periods[-1] + 1, periods=horizon))
        tables = [self._estimates(cells, law, one, interval) for one in level_list(level)]
        self._warn_of_failed_checks(level_list(level))
        return self.marked(pd.concat(tables, ignore_index=True))

    def loadings(
        self, level: float | Sequence[float] = 0.99, interval: float = 0.9, *, per: str = "sd"
    ) -> pd.DataFrame:
        """The effect of a rise of one standard deviation in each macro series.

        A parameter's loading is on its link scale, so 0.1 on `scale` is about 10%. The loading of
        `var` is the change in VaR through every equation, averaged over the periods with data, in
        the units of the losses. It includes every term, where a parameter's is its plain slope.

        Args:
            level: One or several.
            interval: The probability between `lower` and `upper`.
            per: `sd`, or `unit` for one unit of the series after its transforms. A series that
                enters at several lags then has a row for their sum too.

        Example:
            ```python
            gpd.loadings().query("parameter == 'var'")
            ```
        """
        model, names = self.model, self.model.design.names
        levels = [model.check_level(one) for one in level_list(level)]
        per_unit = check_choice("per", per, ("sd", "unit")) == "unit"
        of_var = {one: self._var_loadings(one, np.eye(len(names))) for one in levels if names}
        return self.marked(loadings_table(model, self.draws(), of_var, per_unit, interval))

    def terms(self, interval: float = 0.9) -> pd.DataFrame:
        """The effect of each `term` on the link scale of its `equation`, per natural unit.

        `at` is the period of a `Varying` slope, a point within the data for a `Smooth`, or the
        label of a `Pooled` effect. Terms come in the order given. With groups, a slope is the one
        that they share, and `loadings` has each group's own.

        Args:
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            gpd.terms()
            ```
        """
        return self.marked(terms_table([*term_effects(self.model, self.draws())], interval))

    def firm_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """What each firm term adds to the log of a firm's scale, and so of its VaR.

        That of `volatility` is a power, and that of `recent_volatility` the power of its ratio to
        that. The others are for one standard deviation in the month's ranking of the firms.

        Args:
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            model = tc.GPDTail(returns, firm_terms="volatility,market_cap")
            model.fit(approximate=True).firm_effects()
            ```
        """
        pairs = zip(scale_of(self.model).names, self.draws()[EFFECTS].to_numpy().T, strict=True)
        return self.marked(
            pd.DataFrame({"term": k} | summarise_effect(x, interval) for k, x in pairs)
        )

    def firm_forecast(
        self,
        level: float | Sequence[float] = 0.99,
        losses: float | Sequence[float] = (0.2, 0.5),
        interval: float = 0.9,
        *,
        horizon: int = 1,
        scenario: Scenario | None = None,
    ) -> pd.DataFrame:
        """Next month's VaR of each firm that has a return in the last, and was not delisted then.

        `predictive` is the VaR to hold, and `shortfall` the mean loss beyond it. `median`, `lower`
        and `upper` say what the VaR may prove to be, once it is known what kind of month it was.
        `p_loss_20` is the probability of losing more than 20%.

        Args:
            level: One or several.
            losses: Shares of a firm's value, for those probabilities.
            interval: The probability between `lower` and `upper`.
            horizon: Up to 12 months. Beyond 1, there are rows for each `horizon`, with the loss
                compounded from now to the end of that `period`.
            scenario: As in `forecast`.
        """
        levels = [self.model.check_level(one) for one in level_list(level)]
        known = self.model, self.draws(MIXTURE_DRAWS), np.random.default_rng(self.seed)
        ahead = check_months_ahead(horizon, levels), scenario
        table = coming_months(*known, levels, checked_shares(losses), interval, *ahead)
        self._warn_of_failed_checks(levels)
        return self.marked(table)

    def joint_loadings(
        self, level: float | Sequence[float] = 0.99, interval: float = 0.9
    ) -> pd.DataFrame:
        """The change in VaR when macro series that move together rise together.

        Such series can each have an unclear loading and a clear joint one. A set has correlations
        of 0.5 or more on average, of either sign. Each member moves as it does with one standard
        deviation of the set's first principal component. `series` names the members, first the one
        that is most like the rest, which rises, and with a minus sign those that fall.

        Args:
            level: One or several.
            interval: The probability between `lower` and `upper`.
        """
        model, rows = self.model, []
        sets = moving_together(model.design.values)
        for one in (model.check_level(one) for one in level_list(level) if sets):
            effects = self._var_loadings(one, np.column_stack(sets))
            for (g, group), (k, moves) in product(enumerate(model.panel.groups), enumerate(sets)):
                order = np.argsort(-np.abs(moves).round(12), kind="stable")
                names = ["-" * int(moves[i] < 0) + model.design.names[i] for i in order if moves[i]]
                estimates = summarise_effect(effects[:, g, k], interval).values()
                rows.append((group, one, ", ".join(names), len(names), *estimates))
        columns = ["group", "level", "series", "members", *EFFECT_COLUMNS]
        return self.marked(pd.DataFrame(rows, columns=columns))

    def differences(self, level: float = 0.99, interval: float = 0.9) -> pd.DataFrame:
        """For each pair of groups, the posterior of `group` less `versus`: in the VaR and in each
        parameter, averaged over the `periods` in which both have data. Without any it is empty.

        Args:
            level: Such as 0.99.
            interval: The probability between `lower` and `upper`.
        """
        model = self.model
        if not model.pooling.groups:
            raise InputError("differences need groups: give the model `by`")
        monthly, level = self.monthly(MIXTURE_DRAWS), model.check_level(level)
        return self.marked(group_differences(model, monthly, level, interval))

    def monthly(self, most: int | None = None) -> dict[str, Floats]:
        """The parameters of each period by name, as (draw, group, period).

        Args:
            most: The number of draws. By default, all.
        """
        return self.model._by_cell(self.draws(most))

    def law(self, most: int | None = None) -> Law:
        """The distribution of a firm's loss, with the same axes: its `value_at_risk(level)`,
        `shortfall(level)`, `survival(losses)` and `log_density(losses)`.

        Args:
            most: The number of draws. By default, all.
        """
        return self.model._law(self.monthly(most))

    def marked[T: (pd.DataFrame, xr.DataArray)](self, result: T) -> T:
        return super().marked(mark_log_losses(result, self.model.log_losses))

    def _labelled(self, values: Floats, name: str) -> xr.DataArray:
        like = self.posterior["scale"]
        return self.marked(like.copy(data=values.reshape(like.shape)).rename(name))

    def _estimates(
        self, cells: pd.DataFrame, law: Law, level: float, interval: float, classical: bool = False
    ) -> pd.DataFrame:
        model = self.model
        step = max(1, len(law.p["scale"]) // MIXTURE_DRAWS)
        columns, some = law.estimates(model.check_level(level), interval, step)
        if not classical and model.most_loss < np.inf:  # a forecast
            columns = {
                name: np.minimum(values, model.most_loss) for name, values in columns.items()
            }
            # A thin tail gains nothing from the cap, and keeps its exact figure.
            if (
                near := np.median(law[::step].survival(np.array(model.most_loss)), axis=0)
                > 1e-4 * (1 - level)
            ).any():
                capped = law[::step][:, near].capped_shortfall(level, model.most_loss)
                columns["shortfall"][near] = np.median(capped, axis=0)
        table = cells.assign(level=level, **{k: v.ravel() for k, v in columns.items()})
        table["classical"] = model.point_estimates(level)["value_at_risk"] if classical else np.nan
        if classical:
            points = table["classical"].to_numpy().reshape(model.panel.shape)
            table["classical_wild"] = wild_estimates(points, some).ravel()
        if model._simple and (beyond := int((table["median"] > 1).sum())):
            warn(
                f"The {level:.4g} VaR of {type(model).__name__} is above 100% in {beyond} periods, "
                "which a simple return cannot lose. It is not capped: read it as a total loss, or "
                "model log returns."
            )
        table = sound_table(table, "the table of VaR", of_returns=True)
        return table.assign(**model._extra_columns(level, law))

    def _var_loadings(self, level: float, moves: Floats) -> Floats:
        """(draw, group, move), for moves (series, move) in standard deviations."""
        return var_loadings(self.model, self.draws(MIXTURE_DRAWS), level, moves)

    def _future_law(self, horizon: int, scenario: Scenario | None = None) -> Law:
        model, draws = self.model, self.draws()
        # The same random numbers serve every scenario, so that their differences are not noise.
        rng = np.random.default_rng(self.seed)
        design = model.design.simulate(horizon, draws.sizes["draw"], rng, scenario)
        for doubt in terms_beyond_their_data(model, design):
            warn(doubt)
        monthly, natural = model._by_cell(draws), {}
        for equation in model.pooling.equations:
            past = [equation.link.link(monthly[equation.name])]
            if model.pooling.groups:
                past.insert(0, draws[equation.common].to_numpy()[:, None])
            links = model.pooling.extend(draws, equation, design, rng, past)[-1]
            natural[equation.name] = equation.link.natural(links, np)
        return model._unseen_law(natural)

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        law = self.model._law(self.model._by_cell(draws))[:, 0]
        level = self._target_level
        value_at_risk = law.quick_value_at_risk(level)
        return {
            f"{level:.4g} VaR, last period": value_at_risk[:, -1],
            f"{level:.4g} VaR, mean": value_at_risk.mean(axis=1),
        }

    @property
    def _target_level(self) -> float:
        """0.99, or a higher level for a model of a smaller tail."""
        return max(0.99, 1 - (self.model.arguments.get("tail_fraction") or 1) / 10)

    def _covariate_effects(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        return named_loadings(self.model, draws, self._target_level)

    def _pointwise(self, most: int) -> Iterator[Floats]:
        law = self.law(most).by_cell()
        width = 1 + _CHUNK // len(law.p["scale"])
        for cell, losses in enumerate(self.model.panel.cells()):
            for first in range(0, np.sum(losses > self.model.explained[cell]), width):
                yield self.model._log_terms(law[:, cell, None], cell, slice(first, first + width))

    def _whole_periods(self, most: int) -> Floats:
        return period_log_likelihoods(self.model, self.draws(min(most, _PERIOD_DRAWS)))

    def _order(self) -> slice | Ints:
        return self.model._order()

    def _tail_probabilities(self) -> tuple[Floats, int]:
        panel = self.model.panel
        worst = panel.losses >= panel.quantile(0.8)[panel.cell_of]
        law = self.law(25).by_cell()[:, panel.cell_of[worst]]
        survival = law.survival(panel.losses[worst])
        return beyond_limits(survival, self.model._censored[worst], self.seed), panel.losses.size

    def _distance(self, found: Misfit, level: float) -> float:
        # A model of the tail alone has its statistics of the excesses, not of all the losses.
        panel = self.model.panel
        share = np.mean(panel.losses > self.model.explained[panel.cell_of])
        return super()._distance(found, level) - np.log10(share if found.variable else 1)

    def _remedy(self, too_low: bool) -> str:
        return self.model._remedy(too_low)

    def _log_likelihood(self, most: int) -> Floats:
        totals = self.idata["sample_stats"].get("log_likelihood_total")  # the kernel's
        if totals is None:
            return super()._log_likelihood(most)
        return totals.to_numpy().ravel()[evenly(totals.size, most)]

    def ahead(self, model: CrossSection[Any], stop: int, level: float) -> Forecasts:
        check_alike(self.model, "Use real_time")
        full, known = model.panel, len(self.model.panel.periods)
        start = full.periods.get_loc(self.model.panel.periods[0]) + known
        law = self._future_law(stop - start)
        return held_out(self.model, law, full, start, stop, level, self.seed)


def check_fit(fit: object) -> CrossSectionFit:
    return check_kind(fit, CrossSectionFit, "a fit of GPDTail, SGEDReturns or SGTReturns")
