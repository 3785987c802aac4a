"""Economic capital: quantiles of one firm's total loss next year."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.data.currency import ledger_currency
from tailcycle.data.macro.stress_path import beyond_the_data
from tailcycle.errors import level_list
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.base.model import LossBase
from tailcycle.models.losses.capital.allocation import allocation_table
from tailcycle.models.losses.capital.backtest import backtest_table, shortened
from tailcycle.models.losses.capital.influence import opinions_table
from tailcycle.models.losses.capital.plan import with_plans
from tailcycle.models.losses.capital.regulatory import Basel, standardised_table
from tailcycle.models.losses.capital.request import CAPITAL_DRAWS, CapitalRequest, Cover
from tailcycle.models.losses.capital.stability import stability_table
from tailcycle.models.losses.capital.stress import (
    path_for,
    stress_doubts,
    stress_table,
    terms_beyond_their_data,
)
from tailcycle.models.losses.capital.table import (
    capital_table,
    every_draw,
    firm_doubts,
    too_wide_warnings,
    year_of,
)
from tailcycle.models.losses.capital.year import forecast_alone
from tailcycle.models.losses.checks.expert_conflicts import contradictions, diluted
from tailcycle.models.losses.checks.warnings import backtest_failure
from tailcycle.models.losses.evidence.goodness import goodness_table
from tailcycle.models.losses.evidence.years import years_table
from tailcycle.money import Money
from tailcycle.notices import warn

LEVELS = (0.95, 0.99, 0.995, 0.999)
STABILITY_DRAWS = 200


class CapitalFit(LossFit):
    """The posterior of `LossModel`.

    Capital is for one firm, with its own mix of Basel cells. The macro series stay at their last
    values, as do its covariates unless they are planned. Regime paths and period effects are risk,
    and lie inside each draw's quantile. Next year's drift is unknown as a parameter is, and so
    widens the interval.
    """

    def capital(
        self,
        level: float | Sequence[float] = LEVELS,
        *,
        firm: str | Sequence[str] | None = None,
        by: str | None = None,
        deductible: float | None = None,
        limit: float | None = None,
        annual_limit: float | None = None,
        plan: Any = None,
        covariates: Mapping[str, float] | None = None,
        path: Sequence[str | int] | Mapping[Any, str | int] | pd.Series | None = None,
        draws: int = CAPITAL_DRAWS,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """A row for each segment, level and `regime`: a year that is `low` throughout, one that is
        `high`, and the `forecast` from today's regime probabilities.

        `median`, `lower` and `upper` describe the posterior of the quantile. `predictive` includes
        parameter uncertainty, and `plug_in` ignores it. A few extreme draws decide
        `predictive`, so the sampler may run on for it, and `predictive_se` is its error.
        `expected_loss` and `shortfall` are posterior medians, and `classical` is the paper's
        estimate. For scale, `times_worst_year` and `times_largest_loss` set `predictive` beside the
        firm's worst year and the largest loss seen, scaled to this firm and before insurance.
        `beyond_largest` is the share of it that would go if no loss could pass that one.
        `own_weight` says how far the firm's own losses, and not others', decide their size.

        Args:
            level: One or several.
            firm: By default the one with the most losses among those in the last year. `all` is
                the total of that year's firms, and a list is that of firms that merge.
            by: `business_line` or `event_type`. Each segment stands alone, so they do not add up.
            deductible: Insurance pays the part of each loss above this.
            limit: The most that insurance pays for one loss.
            annual_limit: The most that it pays in the year. With `by`, each segment has it whole.
            plan: Next year's closed lines, controls and insurance by cell, as `read_plan` takes
                them. The cover above is of what they leave.
            covariates: Next year's `assets`, or other columns of `firms`, by name. Several firms
                share the assets as they do today.
            path: Each period's regime, as `low` and `high` or 0 and 1, in order or by date. The
                only `regime` is then `path`.
            draws: How many of the posterior's to use. Under 200 is a quick look, whose `predictive`
                is from those alone.
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            capital.capital(0.999, deductible=10, limit=100, draws=50)
            ```
        """
        levels = level_list(level)
        cover = Cover(deductible, limit, annual_limit)
        asked = CapitalRequest(levels, firm, by, cover, path, draws, interval)
        table = capital_table(self, with_plans(asked, self.model, plan, covariates))
        caveats = self.model.caveats(self.posterior)
        self._warn_of_failed_checks(
            levels, [*firm_doubts(self, firm), *too_wide_warnings(self, table), *caveats]
        )
        return table

    def allocation(
        self,
        level: float = 0.999,
        *,
        by: str = "business_line",
        firm: str | Sequence[str] | None = None,
        deductible: float | None = None,
        limit: float | None = None,
        plan: Any = None,
        covariates: Mapping[str, float] | None = None,
        correlation: float = 0.3,
        freedom: float = 4,
        draws: int = CAPITAL_DRAWS,
    ) -> pd.DataFrame:
        """The forecast's predictive capital, split among segments.

        `allocated` is a segment's mean loss in the years whose total is that capital, so the column
        sums to it. `stand_alone` is the segment's own predictive capital, and `diversification` is
        that less `allocated`. Two sums show other dependence, which is assumed and not learnt: that
        of `t_copula`, and for full dependence that of `stand_alone`.

        Args:
            level: Such as 0.999.
            by: `business_line` or `event_type`.
            firm: As in `capital`.
            deductible: As in `capital`.
            limit: As in `capital`.
            plan: As in `capital`.
            covariates: As in `capital`.
            correlation: Of the t copula, between every two segments' yearly totals.
            freedom: Its degrees of freedom.
            draws: How many of the posterior's to use.

        Example:
            ```python
            capital.allocation(0.99, by="event_type", draws=10)
            ```
        """
        asked = CapitalRequest([level], firm, by, Cover(deductible, limit), draws=draws)
        asked = with_plans(asked, self.model, plan, covariates)
        table = allocation_table(self, asked, correlation, freedom)
        self._warn_of_failed_checks([level], firm_doubts(self, firm))
        return self.marked(table)

    def stress(
        self,
        scenario: Any,
        horizon: int | None = None,
        *,
        level: float | Sequence[float] = 0.999,
        firm: str | Sequence[str] | None = None,
        by: str | None = None,
        deductible: float | None = None,
        limit: float | None = None,
        plan: Any = None,
        covariates: Mapping[str, float] | None = None,
        draws: int = STABILITY_DRAWS,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """Losses along a path of the macro series: a row for each quarter and the `total`, each
        segment and the `total`, and each level.

        `expected_loss` has the interval `expected_lower` to `expected_upper`. The estimate columns
        are as in `capital`. In the `baseline_` columns the raw series stay at their last values,
        and `ratio` is the expected loss over the baseline's. `infinite_mean` is the probability
        that the expected loss is infinite.

        Args:
            scenario: A file or a table of dated series, or a dict of each series' values.
            horizon: In the model's periods. By default nine quarters, or three years of a yearly
                ledger.
            level: One or several.
            firm: As in `capital`.
            by: As in `capital`.
            deductible: As in `capital`.
            limit: As in `capital`.
            plan: As in `capital`. It holds along the whole path, and in the baseline.
            covariates: As in `capital`.
            draws: How many of the posterior's to use.
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            cycle = pd.DataFrame({"year": range(2016, 2020), "jobless": [5, 7, 6, 4]})
            fit = tc.LossModel(losses, macro=cycle, regimes=False).fit(approximate=True)
            fit.stress({"jobless": 7}, 6, level=0.95, draws=10)
            ```
        """
        levels, path = level_list(level), path_for(self.model, scenario, horizon)
        asked = CapitalRequest(levels, firm, by, Cover(deductible, limit), None, draws, interval)
        table = stress_table(self, with_plans(asked, self.model, plan, covariates), path)
        doubts = [*beyond_the_data(self.model._macro, path), *stress_doubts(table)]
        doubts += [*terms_beyond_their_data(self._structure, firm, path), *firm_doubts(self, firm)]
        self._warn_of_failed_checks(levels, doubts)
        return self.marked(table)

    def opinions(
        self,
        level: float = 0.999,
        *,
        firm: str | Sequence[str] | None = None,
        without: LossFit | None = None,
        interval: float = 0.9,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Each expert's opinion, beside the ledger and with its effect on capital.

        `seen` counts the firm's losses of that kind in the `years` whose threshold let them show.
        `cut_off` counts those that were censored below the amount, and `in_cells` all the ledger's
        losses in its cells. `data_every` is the return period by the ledger alone, and
        `fitted_every` with the opinions. `capital` is the posterior median before insurance,
        `without_it` the same without this opinion, and `without_any` that of the ledger alone. An
        opinion is left out by reweighting the draws or, where that would be unreliable, the model
        is `refitted`.

        Args:
            level: That of the capital.
            firm: As in `capital`.
            without: A fit of `model.without_experts()`. By default it is made here.
            interval: The probability between the `_lower` and `_upper` columns.
            progress: Whether refits show a progress bar.

        Example:
            ```python
            said = pd.DataFrame({"amount": [500], "every": [5], "experience": [20]})
            model = tc.LossModel(losses, experts=said, regimes=False)
            model.fit(approximate=True).opinions(0.99, progress=False)
            ```
        """

        def refit(row: int | None, model: LossBase[Any]) -> LossFit:
            return without if without and row is None else self._refit(model, progress)

        table = opinions_table(self, CapitalRequest([level], firm, interval=interval), refit)
        by_row = table.set_index("row")
        self._warn_of_failed_checks([level], [*contradictions(by_row), *diluted(by_row)])
        return table

    def standardised(
        self,
        business_indicator: float,
        *,
        currency: str | None = None,
        firm: str | Sequence[str] | None = None,
        buckets: Sequence[float] = (1e9, 30e9),
        loss_threshold: float = 20_000,
        use_losses: bool = True,
        draws: int = STABILITY_DRAWS,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """Basel's standardised capital from the firm's own losses: `now`, and `next year`.

        Next year's total then takes the place of the oldest, and the indicator stays as it is. That
        row has the predictive median, with intervals for the multiplier `ilm` and for `capital`.

        Args:
            business_indicator: In the ledger's units.
            currency: What those are, as in `EUR m`. Only the size matters: nothing is converted.
                By default, what the header of the amounts says.
            firm: As in `capital`.
            buckets: As in `standardised_capital`, in whole units of the currency.
            loss_threshold: Smaller losses do not count. It too is in whole units.
            use_losses: False sets the multiplier to 1, as the EU does.
            draws: How many of the posterior's to use.
            interval: The probability between the `_lower` and `_upper` columns.

        Example:
            ```python
            capital.standardised(35_000, currency="EUR m", draws=20)
            ```
        """
        unit = Money.of(ledger_currency(currency, self.model.settings.losses)).unit
        limits = [limit / unit for limit in buckets]
        rules = Basel(business_indicator, limits, loss_threshold / unit, use_losses)
        asked = CapitalRequest((), firm, draws=draws, interval=interval)
        table, doubts = standardised_table(self, asked, rules)
        self._warn_of_failed_checks([0.95], doubts)
        return table

    def stability(
        self,
        level: float = 0.999,
        *,
        firm: str | Sequence[str] | None = None,
        deductible: float | None = None,
        limit: float | None = None,
        draws: int = STABILITY_DRAWS,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """The forecast capital as fitted, and after each `change`: another `law`, another `tail`,
        without the largest `losses`, and with the law fitted above a higher `threshold`.

        `score` is how much better a variant predicts the largest tenth of the losses than the fit
        does, and `score_se` is its standard error. A variant is an approximation to a refit: the
        law's own parameters are sampled again, and all else stays at the fit's draws. With a PyMC
        model of your own, `keeps_your_terms` says which rows have its terms.

        Args:
            level: Such as 0.999.
            firm: As in `capital`.
            deductible: As in `capital`.
            limit: As in `capital`.
            draws: How many of the posterior's to use; at least 50.
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            capital.stability(0.99, draws=50)
            ```
        """
        cover = Cover(deductible, limit)
        asked = CapitalRequest([level], firm, cover=cover, draws=draws, interval=interval)
        return stability_table(self, asked)

    def goodness_of_fit(
        self, by: str | Sequence[str] | None = None, *, firm: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Anderson and Darling's test of the sizes of the firm's losses, in each `segment` that has
        at least 15. It allows for thresholds, for limits, and for the law having been fitted.

        `rejected` is at 5% for the table as a whole. `shift` and `spread` are the mean and the
        standard deviation of the losses' normal scores, which should be about 0 and 1.

        Args:
            by: `business_line`, `event_type`, or a list of both for Basel's cells. By default all
                the firm's losses are one segment.
            firm: As in `capital`.

        Example:
            ```python
            capital.goodness_of_fit("event_type", firm="all")
            ```
        """
        return goodness_table(self, by, firm)

    def yearly_check(
        self, *, firm: str | Sequence[str] | None = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """The firm's number of `losses` and their `total` in each past year, beside the median and
        the interval of those that the model simulates for it. `rank` is the share of the simulated
        totals that are smaller. The model has seen these years; `backtest` holds some out.

        Args:
            firm: As in `capital`.
            interval: The probability between the `lower` and `upper` columns.

        Example:
            ```python
            capital.yearly_check()
            ```
        """
        return years_table(self, firm, interval)

    def value_at_risk(self, level: float = 0.999, *, firm: str | None = None) -> xr.DataArray:
        """The quantile of next year's total for every draw: (chain, draw, regime).

        Args:
            level: Such as 0.999.
            firm: As in `capital`.
        """
        return self._every_draw("value_at_risk", level, firm)

    def expected_shortfall(self, level: float = 0.999, *, firm: str | None = None) -> xr.DataArray:
        """The mean total beyond that quantile, in the same layout.

        Args:
            level: Such as 0.999.
            firm: As in `capital`.
        """
        return self._every_draw("shortfall", level, firm)

    def backtest(
        self,
        level: float | Sequence[float] = LEVELS,
        *,
        periods: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Refit without the last periods, forecast them, and test the VaR of each `single loss` and
        of each `firm total` in a period.

        `left_out` counts the observations that have no test: those of firms that were not there at
        the refit, and totals whose VaR is 0, of which there are fewer at a higher level.

        Args:
            level: One or several.
            periods: How many to hold out. By default a fifth.
            progress: Whether the refit shows a progress bar.

        Example:
            ```python
            capital.backtest(0.95, progress=False)
            ```
        """
        levels, model = level_list(level), shortened(self.model, periods)
        table = backtest_table(self, self._refit(model, progress), levels)
        if failure := backtest_failure(table):
            warn(failure)
        return table

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        quantiles = forecast_alone(year_of(self, draws, CapitalRequest(()))).quantiles([0.999])
        return {"0.999 capital": quantiles.value_at_risk[:, 0, 0]}

    def _every_draw(self, measure: str, level: float, firm: str | None) -> xr.DataArray:
        values = every_draw(self, measure, level, firm)
        self._warn_of_failed_checks([level], firm_doubts(self, firm))
        return values

    def _refit(self, model: LossBase[Any], progress: bool) -> Any:
        quick = self.diagnostics.approximate
        return model.fit(seed=self.seed, approximate=quick, progress=progress)
