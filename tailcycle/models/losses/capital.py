"""Economic capital: quantiles of one firm's total loss next year."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.macro.stress_path import beyond_the_data, stress_path
from tailcycle.errors import InputError, TailcycleWarning, check_choice, check_level, level_list
from tailcycle.inference.draws import arrays, summarise
from tailcycle.models.losses.allocation import allocation_table
from tailcycle.models.losses.backtest import backtest_table, shortened
from tailcycle.models.losses.base import LossBase
from tailcycle.models.losses.design import ALL_FIRMS
from tailcycle.models.losses.doubts import backtest_failure, differs, has_left
from tailcycle.models.losses.fit import LossFit
from tailcycle.models.losses.mix import Mix
from tailcycle.models.losses.refitting import Refitter
from tailcycle.models.losses.scale import already_passed, not_fixed, sense_of_scale
from tailcycle.models.losses.severity import Sizes
from tailcycle.models.losses.stability import stability_table
from tailcycle.models.losses.stress import Stress, weak_loadings
from tailcycle.models.losses.year import (
    along,
    check_insurance,
    classical_year,
    coming_losses,
    forecast_alone,
    insured,
    next_year,
)
from tailcycle.models.terms.effect import Values
from tailcycle.risk.compound import Compound

LEVELS = (0.95, 0.99, 0.995, 0.999)
CAPITAL_DRAWS = 1000
STABILITY_DRAWS = 200
_NOISY = 0.1  # a relative standard error


class CapitalFit(LossFit):
    """The posterior of `LossModel`.

    Capital is for one firm. It has its own mix of Basel cells, and its covariates and the macro
    series stay at their last values. Regime paths and period effects are risk, and lie inside each
    draw's quantile. Next year's drift is unknown as a parameter is, and so widens the interval.
    """

    def capital(
        self,
        level: float | Sequence[float] = LEVELS,
        *,
        firm: str | None = None,
        by: str | None = None,
        deductible: float | None = None,
        limit: float | None = None,
        annual_limit: float | None = None,
        path: Sequence[str | int] | None = None,
        draws: int = CAPITAL_DRAWS,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """A row for each segment, level and `regime`: a year that is `low` throughout, one that is
        `high`, and the `forecast` from today's regime probabilities.

        `median`, `lower` and `upper` describe the posterior of the quantile. `predictive` includes
        parameter uncertainty, and `plug_in` ignores it. A few extreme draws can decide
        `predictive`, and `predictive_se` is its error from having no more than `draws` of them.
        `expected_loss` and `shortfall` are posterior medians, and `classical` is the paper's
        estimate. For scale, `times_worst_year` and `times_largest_loss` set the median beside the
        firm's worst year and the ledger's largest loss, before insurance. `beyond_largest` is the
        share of capital that would go if no loss could pass that one.

        Args:
            level: One or several.
            firm: By default the one with the most losses among those in the last year. `all` is
                the total of that year's firms.
            by: `business_line` or `event_type`. Each segment stands alone, so they do not add up.
            deductible: Insurance pays the part of each loss above this.
            limit: The most that insurance pays for one loss.
            annual_limit: The most that it pays in the year. With `by`, each segment has it whole.
            path: Each period's regime, as `low` and `high` or 0 and 1. The only `regime` is then
                `path`.
            draws: How many of the posterior's to use.
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            capital.capital(0.999, deductible=10, limit=100, draws=50)
            ```
        """
        levels = level_list(level)
        cover = deductible, limit, annual_limit
        table = capital_table(self, levels, firm, by, cover, draws, interval, path)
        self._admit(levels, [*firm_doubts(self, firm), *unfixed(self, table)])
        return table

    def allocation(
        self,
        level: float = 0.999,
        *,
        by: str = "business_line",
        firm: str | None = None,
        deductible: float | None = None,
        limit: float | None = None,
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
            correlation: Of the t copula, between every two segments' yearly totals.
            freedom: Its degrees of freedom.
            draws: How many of the posterior's to use.

        Example:
            ```python
            capital.allocation(0.99, by="event_type", draws=10)
            ```
        """
        level, segments = check_level(level), self._segments(by)
        year = insured(forecast_alone(self._year(self.draws(draws), firm)), deductible, limit)
        table = allocation_table(year, segments, level, correlation, freedom, self.seed)
        table.insert(0, "firm", firm_name(self.model, firm))
        self._admit([level], firm_doubts(self, firm))
        return self.marked(table)

    def stress(
        self,
        scenario: Any,
        horizon: int | None = None,
        *,
        level: float | Sequence[float] = 0.999,
        firm: str | None = None,
        by: str | None = None,
        draws: int = STABILITY_DRAWS,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """Losses along a path of the macro series: a row for each quarter and the `total`, each
        segment and the `total`, and each level.

        `expected_loss` has the interval `expected_lower` to `expected_upper`. The estimate columns
        are as in `capital`. In the `baseline_` columns the series stay at their last values, and
        `ratio` is the expected loss over the baseline's.

        Args:
            scenario: A file or a table of dated series, or a dict of each series' values.
            horizon: In the model's periods. By default nine quarters, or three years of a yearly
                ledger.
            level: One or several.
            firm: As in `capital`.
            by: As in `capital`.
            draws: How many of the posterior's to use.
            interval: The probability between `lower` and `upper`.
        """
        levels, macro, segments = level_list(level), self.model._macro, self._segments(by)
        if horizon is None:
            horizon = 27 if self._structure.design.data.per_year == 12 else 3
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise InputError(f"horizon must be a whole number of periods; got {horizon!r}")
        path = stress_path(macro, scenario, horizon)
        known = self._structure, self._mix, arrays(self.draws(draws)), firm, self.seed
        table = Stress(*known).table(path, segments, levels, interval)
        table.insert(0, "firm", firm_name(self.model, firm))
        doubts = *beyond_the_data(macro, path), *weak_loadings(table), *firm_doubts(self, firm)
        self._admit(levels, doubts)
        return self.marked(table)

    def stability(
        self,
        level: float = 0.999,
        *,
        firm: str | None = None,
        deductible: float | None = None,
        limit: float | None = None,
        draws: int = STABILITY_DRAWS,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """The forecast capital as fitted, and after each `change`: another `law`, another `tail`,
        and without the largest `losses`.

        `score` is how much better a variant predicts the largest tenth of the losses than the fit
        does, and `score_se` is its standard error. A variant is an approximation to a refit: the
        law's own parameters are sampled again, and all else stays at the fit's draws.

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
        if draws < 50:
            raise InputError(f"stability needs at least 50 draws; got {draws}")
        level, p, structure = check_level(level), arrays(self.draws(draws)), self._structure
        paths = self._conditional(p).paths(np.random.default_rng(self.seed))
        year = forecast_alone(self._year(self.draws(draws), firm))

        def under(sizes: Sizes, values: Values) -> Compound:
            other = replace(structure, sizes=sizes)
            sources = coming_losses(other, self._mix, values, firm, self.seed)
            return insured(year.with_sources(sources), deductible, limit)

        check_insurance(deductible, limit)
        settings = level, interval, self.model.arguments["priors"] or {}, self.seed
        refitter, rough = Refitter.of(structure, p, paths), self.diagnostics.approximate
        table = stability_table(refitter, under, *settings, rough=rough)
        table.insert(0, "firm", firm_name(self.model, firm))
        return self.marked(table)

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
        quick = self.diagnostics.approximate
        past = model.fit(seed=self.seed, approximate=quick, progress=progress)
        table = backtest_table(self, past, levels)
        if failure := backtest_failure(table):
            warnings.warn(failure, TailcycleWarning, stacklevel=2)
        return table

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        quantiles = forecast_alone(self._year(draws, None)).quantiles([0.999])
        return {"0.999 capital": quantiles.value_at_risk[:, 0, 0]}

    def _every_draw(self, measure: str, level: float, firm: str | None) -> xr.DataArray:
        levels, posterior = level_list(level), self.posterior
        values = getattr(self._year(self.draws(), firm).quantiles(levels), measure)
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], "regime": self._outlooks}
        self._admit(levels, firm_doubts(self, firm))
        shape = [len(labels) for labels in coords.values()]
        return self.marked(xr.DataArray(values.reshape(shape), coords, list(coords), measure))

    def _year(self, draws: xr.Dataset, firm: str | None) -> Compound:
        return next_year(self._structure, self._mix, arrays(draws), firm, self.seed)

    def _segments(self, by: str | None) -> pd.Series:
        """Each Basel cell's."""
        cells = self._mix.cells
        if by is not None and check_choice("by", by, CATEGORIES) not in cells:
            raise InputError(f"the ledger has no column {by}")
        return pd.Series("total", cells.index) if by is None else cells[by]

    @property
    def _outlooks(self) -> list[str]:
        return ["low", "high", "forecast"] if self.model.chain.states > 1 else ["forecast"]

    @cached_property
    def _mix(self) -> Mix:
        return Mix.of(self._structure.design.data)


def capital_table(
    fit: CapitalFit,
    levels: Sequence[float],
    firm: str | None,
    by: str | None,
    cover: tuple[float | None, ...],
    draws: int = CAPITAL_DRAWS,
    interval: float = 0.9,
    path: Sequence[str | int] | None = None,
) -> pd.DataFrame:
    """`CapitalFit.capital`, without running the fit's checks."""
    segments, name, outlooks = fit._segments(by), firm_name(fit.model, firm), fit._outlooks
    known = fit._structure, fit._mix, arrays(fit.draws(100)), firm, fit.seed
    years = fit._year(fit.draws(draws), firm), classical_year(fit.model.classical(), *known)
    if path is not None:
        years, outlooks = (along(years[0], path), along(years[1], path)), ["path"]
    tables, infinite, data = [], 0.0, fit._structure.design.data
    firms = list(data.rows["firm"].iloc[fit._structure.design.firm_rows(firm)])
    for segment in segments.unique():
        ours, papers = (
            insured(c.of_cells((segments == segment).to_numpy()), *cover) for c in years
        )
        resolution = ours.resolution(levels)
        result = ours.quantiles(levels, resolution)
        columns = summarise(result.value_at_risk, interval)
        predictive, error = ours.predictive(levels, resolution, columns["median"])
        typical = ours.averaged()
        columns |= {
            "expected_loss": np.median(result.mean, axis=0)[:, None],
            "predictive": predictive,
            "predictive_se": error,
            "shortfall": np.median(result.shortfall, axis=0),
            "plug_in": typical.quantiles(levels, resolution).value_at_risk[0],
            "classical": papers.quantiles(levels).value_at_risk[0],
        }
        losses = data.losses if by is None else data.losses[data.losses[by] == segment]
        columns |= sense_of_scale(data, losses, firms, columns, typical, levels, resolution)
        labels = {"firm": [name], "segment": [segment], "regime": outlooks, "level": levels}
        table = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
        flat = {k: np.broadcast_to(v, predictive.shape).ravel() for k, v in columns.items()}
        tables.append(table.assign(**flat))
        infinite = max(infinite, np.isinf(result.mean[:, -1]).mean())
    table = pd.concat(tables, ignore_index=True)
    for doubt in _doubts(table, infinite):
        warnings.warn(doubt, TailcycleWarning, stacklevel=3)
    return fit.marked(table)


def firm_name(model: LossBase[Any], firm: str | None) -> str:
    """The firm that is meant, as the data spell it."""
    design = model._structure.design
    rows = design.firm_rows(firm)
    return design.data.rows["firm"].iloc[rows[0]] if len(rows) == 1 else ALL_FIRMS


def firm_doubts(fit: CapitalFit, firm: str | None) -> list[str]:
    """Why the model's capital may not be this firm's."""
    design, name = fit._structure.design, firm_name(fit.model, firm)
    if name not in design.labels["firm"]:
        return []
    own = design.data.rows["firm"].to_numpy()[design.data.losses["row"]] == name
    listed = fit.model.arguments["firms"] is not None
    left = has_left(design.data, design.firm_row(name), own, listed)
    return [doubt for doubt in (left, differs(name, fit.tail_probabilities[0][:, own])) if doubt]


def _doubts(table: pd.DataFrame, infinite: float) -> Iterator[str]:
    if infinite > 0.01:
        yield f"With probability {infinite:.2f}, the tail is so heavy that its mean is infinite."
    total = table[(table["segment"] == "total") & table["regime"].isin(["forecast", "path"])]
    if (noise := (total["predictive_se"] / total["predictive"]).max()) > _NOISY:
        yield (
            f"A few extreme draws decide the predictive capital, which has a simulation error of"
            f" {noise:.0%}. The median and its interval are steadier."
        )


def unfixed(fit: CapitalFit, table: pd.DataFrame) -> list[str]:
    """Whether the data can fix the total at the highest level in a table of capital."""
    rows = table[(table["segment"] == "total") & table["regime"].isin(["forecast", "path"])]
    capped = fit.model.arguments["maximum_loss"] is not None
    row = rows.nlargest(1, "level").iloc[0] if len(rows) else None
    found = () if row is None else (not_fixed(row, capped), already_passed(row))
    return [finding for finding in found if finding]
