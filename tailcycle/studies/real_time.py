"""Results as they could have been known at the time: refit now and then, and filter between."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.data.firm_history import FirmHistory
from tailcycle.data.macro import Design, known_by, macro_design
from tailcycle.data.panel import between, group_labels, parse_period
from tailcycle.errors import InputError, check_choice, check_kind, level_list
from tailcycle.evaluation import firm_record
from tailcycle.inference.draws import summarise
from tailcycle.inference.model import model_of, resolve_seed
from tailcycle.models.returns.compounded import check_months_ahead, compounded_table
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.returns.firm_forecast import (
    checked_shares,
    firm_table,
    scale_of,
    simulated_macro,
)
from tailcycle.models.returns.fit import CrossSectionFit
from tailcycle.models.returns.one_step import OneStep, check_steppable
from tailcycle.models.terms.firm_scale import EFFECTS
from tailcycle.notices import quietly, warn
from tailcycle.progress import progress_bar

REFIT, WINDOW = 24, 180  # months
FEWEST_MONTHS = 12
_DRAWS = 500


@dataclass(frozen=True, repr=False)
class RealTime:
    """The result of `real_time`.

    Attributes:
        model: The model on all the data.
        firm_var: For each month and the coming one, the forecast for each firm that had a return
            the month before and was not delisted, with the columns of a fit's `firm_forecast`. It
            is empty without firm terms.
        var: Each month's VaR across firms, as known at that month's end.
        refits: A row for each refit: the first month that it forecast, and whether it `converged`.
        effects: The firm terms' effects at each refit.
        last_fit: The latest refit.
        compounded: With a `horizon` beyond 1, the forecasts of the loss over 3, 6 and so many
            months from each `period` on, and over every number of them from the coming month.
    """

    model: CrossSection[Any]
    firm_var: pd.DataFrame
    var: pd.DataFrame
    refits: pd.DataFrame
    effects: pd.DataFrame
    last_fit: CrossSectionFit
    draws: dict[float, Floats] = field(default_factory=dict)  # of `var` (draw, month), by level
    compounded: pd.DataFrame = field(default_factory=pd.DataFrame)

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """Each forecast whose month has come, with the loss, the kind of firm, and each rule's
        VaR."""
        return self._outcomes(self.firm_var, 1)

    @property
    def horizons(self) -> list[int]:
        """The numbers of months for which there is a record."""
        if self.compounded.empty:
            return [1]
        return [1, *_recorded(self.compounded["horizon"].max())]

    def _outcomes(self, forecasts: pd.DataFrame, horizon: int) -> pd.DataFrame:
        if forecasts.empty or self.model.arguments["log_returns"]:
            raise InputError("a record of forecasts needs firm terms, and simple returns")
        history = FirmHistory.of(self.model.arguments["returns"])
        return firm_record.outcomes(history, forecasts, horizon)

    def _outcomes_over(self, horizon: int) -> pd.DataFrame:
        if check_choice("horizon", horizon, self.horizons) == 1:
            return self.outcomes
        return self._outcomes(self.compounded[self.compounded["horizon"] == horizon], horizon)

    def scores(self, horizon: int = 1) -> pd.DataFrame:
        """The mean `pinball` loss of the forecasts and of simple rules, its `ratio` to
        RiskMetrics', its `gap` to ours, and the `breach_rate`. Standard errors take months as the
        units, or blocks of them if the horizons overlap.

        Args:
            horizon: One of `horizons`. RiskMetrics is scaled by its square root.
        """
        return self.marked(firm_record.scores(self._outcomes_over(horizon), horizon))

    def breaches(self, by: str = "kind", horizon: int = 1) -> pd.DataFrame:
        """How often the predictive VaR was passed.

        Args:
            by: `kind` for fifths of the firms by volatility, `period`, `firm`, or a column of the
                returns, such as `sector`.
            horizon: One of `horizons`.
        """
        table, returns = self._outcomes_over(horizon), self.model.arguments["returns"]
        if by not in table and by not in returns:
            raise InputError(f"no column {by!r} to count breaches by")
        if by not in table:
            labels = returns[["firm"]].assign(
                period=returns["month"].astype(str), **{by: group_labels(returns, by)}
            )
            table = table.merge(labels, how="left")
        return self.marked(firm_record.breaches(table, by, horizon))

    def marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Have a table say if any refit was approximate or did not converge."""
        if not (self.refits["converged"].all() or self.last_fit.diagnostics.approximate):
            table["converged"] = False
        return self.last_fit.marked(table)

    def __repr__(self) -> str:
        refits, months = self.refits, self.var["period"]
        return (
            f"{type(self.model).__name__} in real time from {refits['origin'].iloc[0]},"
            f" {months.nunique()} months: {len(refits)} refits, {refits['converged'].sum()}"
            f" converged"
        )


@checked
def real_time(
    model: CrossSection[Any] | CrossSectionFit,
    start: str | None = None,
    level: float | Sequence[float] = 0.99,
    *,
    losses: float | Sequence[float] = (0.2, 0.5),
    horizon: int = 1,
    refit: int = REFIT,
    window: int = WINDOW,
    seed: int | None = 0,
    approximate: bool = False,
    progress: bool = True,
) -> RealTime:
    """Each month's VaR, and each firm's forecast, from nothing but what was known then.

    The model is fitted to the months before `start`, and again every `refit` months. In between,
    each new month is filtered in with the pooling parameters and the firm effects held.

    Args:
        model: A model of the cross-section by month, without groups, or a fit of one.
        start: The first month to forecast. By default the middle one.
        level: One or several.
        losses: Shares of a firm's value, for the probabilities of losing more.
        horizon: Up to 12. Beyond 1, the firms' compounded losses are forecast too.
        refit: The months between refits.
        window: The most months that a refit sees.
        seed: None draws a fresh one.
        approximate: Whether the refits are Laplace approximations.
        progress: Whether to show a progress bar.

    Example:
        ```python
        past = tc.real_time(tc.GPDTail(returns, firm_terms=True), "2019-07", approximate=True)
        past.scores()
        ```
    """
    seed = resolve_seed(seed)

    def fitter(_: pd.Period, past: CrossSection[Any]) -> CrossSectionFit:
        return past.fit(seed=seed, approximate=approximate, progress=False)

    chosen = check_kind(model_of(model), CrossSection, "a model of the cross-section")  # type: ignore[type-abstract]
    walk = Walk(chosen, start, level_list(level), checked_shares(losses), refit, window, horizon)
    return walk.run(fitter, progress)


def _recorded(horizon: int) -> list[int]:
    return [ahead for ahead in range(2, horizon + 1) if ahead in (3, 6, horizon)]


class _Month(NamedTuple):
    """Its firms' forecasts, those `compounded` from it on, and the draws (level, draw) of its VaR
    once it is over."""

    period: pd.Period
    firms: pd.DataFrame | None
    compounded: pd.DataFrame | None
    draws: Floats | None


@dataclass(frozen=True)
class Walk:
    """A real-time study, checked before any fitting."""

    model: CrossSection[Any]
    start: str | None
    levels: Sequence[float]
    shares: Sequence[float]
    refit: int = REFIT
    window: int = WINDOW
    horizon: int = 1
    scenario: Any = None  # for the `compounded` forecasts from the coming month

    def __post_init__(self) -> None:
        check_steppable(self.model)
        if check_months_ahead(self.horizon, self.levels) > 1:
            scale_of(self.model)
        self.model.design.known(self.horizon, self.scenario)
        for level in self.levels:
            self.model.check_level(level)
        whole = all(isinstance(n, int | np.integer) for n in (self.refit, self.window))
        if not whole or self.refit < 1 or self.window < FEWEST_MONTHS:
            raise InputError(f"refit must be at least 1 month, and window at least {FEWEST_MONTHS}")
        periods = self.model.periods
        if not periods[0] + FEWEST_MONTHS <= self.first <= periods[-1] + 1:
            raise InputError(
                f"cannot forecast from {self.first}: the returns run from {periods[0]} to"
                f" {periods[-1]}, and the first fit needs {FEWEST_MONTHS} months of them"
            )

    @property
    def first(self) -> pd.Period:
        periods = self.model.periods
        if self.start is None:
            return periods[0] + max(len(periods) // 2, FEWEST_MONTHS)
        return parse_period("the first month", self.start).asfreq("M", "start")

    def run(
        self,
        fitter: Callable[[pd.Period, Any], CrossSectionFit],
        progress: bool,
        since: pd.Period | None = None,
    ) -> RealTime:
        """With `since`, the months before that are left out, and so are their refits."""
        since = since or self.first
        skipped = (since - self.first).n // self.refit * self.refit
        months = pd.period_range(self.first + skipped, self.model.periods[-1] + 1)
        firms, later, effects, refits = [], [], [], []
        filtered: dict[str, Floats] = {}
        with progress_bar(self.model.family.upper(), len(months), 0, shown=progress) as advance:
            for at in range(0, len(months), self.refit):
                origin = months[at]
                fit = fitter(origin, self._known(origin))
                refits.append({"origin": str(origin), "converged": fit.diagnostics.converged})
                if fit.model.firm_scale:
                    effects.append(fit.firm_effects().assign(origin=str(origin)))
                for month in self._onward(
                    fit, max(origin, since), months[at : at + self.refit][-1]
                ):
                    firms += [] if month.firms is None else [month.firms]
                    later += [] if month.compounded is None else [month.compounded]
                    filtered |= {} if month.draws is None else {str(month.period): month.draws}
                    advance()
        count = min((each.shape[1] for each in filtered.values()), default=1)
        stacked = np.reshape(
            [each[:, :count] for each in filtered.values()], (-1, len(self.levels), count)
        )
        by_level = dict(zip(self.levels, stacked.transpose(1, 2, 0), strict=True))
        var = pd.concat(
            (
                pd.DataFrame({"period": list(filtered), "level": level} | summarise(draws))
                for level, draws in by_level.items()
            ),
            ignore_index=True,
        )
        firm_var, changes, compounded = (
            pd.concat(parts or [pd.DataFrame()], ignore_index=True)
            for parts in (firms, effects, later)
        )
        result = RealTime(
            self.model, firm_var, var, pd.DataFrame(refits), changes, fit, by_level, compounded
        )
        if self.model.firm_scale:
            for note in FirmHistory.of(self.model.arguments["returns"]).delisting_notes():
                warn(note)
        result.marked(var)
        result.marked(firm_var)
        result.marked(compounded)
        return result

    def _known(self, origin: pd.Period) -> CrossSection[Any]:
        """The model set up afresh, so that its priors and its scaling know only the past."""
        arguments = self.model.arguments
        returns = between(arguments["returns"], "month", str(origin - self.window), str(origin - 1))
        return quietly(
            self.model.replace, returns=returns, macro=known_by(arguments["macro"], origin - 1)
        )

    def _onward(self, fit: CrossSectionFit, start: pd.Period, end: pd.Period) -> Iterator[_Month]:
        """The months from `start` to `end`. Any between the fit and those are only filtered in."""
        past, draws = fit.model, fit.draws(_DRAWS)
        first, scale = past.periods[0], past.firm_scale
        history = FirmHistory.of(
            between(self.model.arguments["returns"], "month", str(first), str(end))
        )
        terms, chain = history.terms(scale.names) if scale else None, OneStep.of(past, draws)
        design, count = past.design, draws.sizes["draw"]
        for month in pd.period_range(past.periods[-1] + 1, end):
            # A month has random numbers of its own, so that not even they depend on what follows.
            rng, t = np.random.default_rng([fit.seed, month.year, month.month]), (month - first).n
            forecast, later, over = None, None, t < len(history.months)
            if (
                terms is not None
                and t <= len(history.months)
                and (listed := history.continuing[t]).any()
            ):
                ahead = design.mean + design.sd * design.simulate(1, count, rng)[:, 0]
                coming = chain.coming(past.design.standardise(ahead), rng)
                if month >= start:
                    firms = pd.DataFrame(terms[t], history.firms)[listed]
                    asked = draws[EFFECTS].to_numpy(), self.levels, self.shares, 0.9
                    forecast = firm_table(past, coming, firms, *asked)
                    forecast.insert(0, "period", str(month))
                    later = self._compounded(chain, design, firms, month, fit.seed)
            if month > self.model.periods[-1]:
                yield _Month(month, forecast, later, None)
                return
            seen = np.isfinite(history.returns[t]) if over else np.zeros(len(history.firms), bool)
            losses = past.as_loss(-history.returns[t, seen]) if over else np.empty(0)
            scales = np.ones(losses.size)
            if scale and terms is not None and over:
                scales = scale.factors(terms[t, seen])
            design = self._design(past, month)
            macro = np.nan_to_num(past.design.standardise(design.table.to_numpy(float)[t]))
            law = chain.update(losses, scales, macro, rng)
            if month >= start:
                each = np.array([law.value_at_risk(level) for level in self.levels])
                yield _Month(month, forecast, later, each)

    def _compounded(
        self, chain: OneStep, design: Design, firms: pd.DataFrame, month: pd.Period, seed: int
    ) -> pd.DataFrame | None:
        """From `month` on. The coming month has every horizon, and any scenario beside them."""
        if self.horizon == 1:
            return None
        coming, tables = month > self.model.periods[-1], []
        for scenario in [None, self.scenario] if coming and self.scenario is not None else [None]:
            rng = np.random.default_rng([seed, month.year, month.month, 1])
            macro = simulated_macro(design, self.horizon, len(chain.state), rng, scenario)
            macro = chain.model.design.standardise(design.mean + design.sd * macro)
            months, asked = list(chain.ahead(macro, rng)), (self.levels, self.shares, None)
            tables.append(compounded_table(chain.model, months, firms, *asked, rng))
        table = (
            tables[0] if coming else tables[0][tables[0]["horizon"].isin(_recorded(self.horizon))]
        )
        table.insert(0, "period", str(month))
        return table.assign(under_scenario=tables[1]["predictive"]) if tables[1:] else table

    def _design(self, past: CrossSection[Any], month: pd.Period) -> Design:
        """The macro series as they were known at the end of `month`."""
        macro, periods = self.model.arguments["macro"], pd.period_range(past.periods[0], month)
        return macro_design(known_by(macro, month), past.series, periods)
