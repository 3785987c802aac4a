"""Conditional VaR from the posterior of a GARCH model."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.data.log_losses import mark_log_losses
from tailcycle.data.readers import read_return_series
from tailcycle.data.reading.options import spell
from tailcycle.errors import check_choice, check_horizon, check_level, level_list
from tailcycle.inference.draws import summarise
from tailcycle.inference.fit import Fit
from tailcycle.models.volatility import paths
from tailcycle.models.volatility.series import ReturnSeries
from tailcycle.models.volatility.units import (
    LOG_RETURN,
    TOTAL_LOSS,
    assumed_units,
    check_like_fitted,
    spacing,
)
from tailcycle.notices import warn
from tailcycle.risk.backtest import Backtest, backtest, backtest_forecasts
from tailcycle.risk.futures import FUTURES, Forecasts, Futures
from tailcycle.risk.measures import mixture_quantile, sample_tail
from tailcycle.risk.soundness import sound_table

TABLE_DRAWS = 1000
_MIXTURE_STEP = 5  # the predictive VaR mixes every fifth of those: they differ little
_FORECAST_DRAWS = 200
_MOST_PATHS, _HIGHEST_SIMULATED = 50_000, 0.9999  # for each draw, five paths then lie beyond


class GarchFit(Fit[ReturnSeries[Any]]):
    """The posterior of `GJRGarch`.

    A VaR is dated by the period that it applies to, and uses only the returns before it. `returns`
    filters other data with the fit held fixed: data that begin after the fit's own end are taken to
    continue them, and any others start afresh.
    """

    def value_at_risk(self, level: float = 0.99, *, returns: Any = None) -> xr.DataArray:
        """One-step VaR, as (chain, draw, date or month).

        Args:
            level: Such as 0.99.
            returns: Other data to filter. By default, the fit's own.
        """
        return self._every_draw(_standard_value_at_risk, "value_at_risk", level, returns)

    def expected_shortfall(self, level: float = 0.99, *, returns: Any = None) -> xr.DataArray:
        """The mean loss beyond the VaR, in the same layout.

        Args:
            level: Such as 0.99.
            returns: Other data to filter. By default, the fit's own.
        """
        return self._every_draw(_standard_shortfall, "expected_shortfall", level, returns)

    def summary(
        self, level: float | Sequence[float] = 0.99, interval: float = 0.9, *, returns: Any = None
    ) -> pd.DataFrame:
        """A row for each period and level, with the `loss` that followed, and the estimate columns
        of `CrossSectionFit.summary`.

        Args:
            level: One or several.
            interval: The probability between `lower` and `upper`.
            returns: Other data to filter. By default, the fit's own.

        Example:
            ```python
            garch.summary(0.99).tail()
            ```
        """
        series, history = self._history(returns)
        kept = slice(history.size - series.size, -1)
        p, mean, sd = self._filtered(self.draws(TABLE_DRAWS), history, kept)
        estimate = self.model.classical()
        best = paths.parameters(estimate.parameters)
        filtered = paths.filter_returns(best, history, estimate.first_variance)
        best_mean, best_sd = (x[kept, 0] for x in filtered)
        tables = [
            pd.DataFrame(
                {"period": series.index.astype(str), "level": one, "loss": -series.to_numpy()}
                | _estimates(p, mean, sd, one, interval)
                | {"classical": best_sd * _standard_value_at_risk(best, one) - best_mean}
            )
            for one in level_list(level)
        ]
        self._warn_of_failed_checks(level_list(level))
        table = pd.concat(tables, ignore_index=True)
        return self.marked(sound_table(table, "the table of VaR", of_returns=True))

    def forecast(
        self,
        level: float | Sequence[float] = 0.99,
        horizon: int = 10,
        interval: float = 0.9,
        *,
        cumulative: bool = False,
        units: str | None = None,
        returns: Any = None,
    ) -> pd.DataFrame:
        """The VaR of each coming period's loss.

        The first step is exact. Later ones are simulated, with 100 tail paths for each of 200 draws
        (fewer above a level of 0.998), and the noise of that widens their intervals. Above 0.9999
        the paths are too few, and they are left empty. Dates keep the spacing of the returns.
        A simple return loses at most 100%, if the losses are `cumulative` or `units` are given.

        Args:
            level: One or several.
            horizon: The number of periods.
            interval: The probability between `lower` and `upper`.
            cumulative: Take the loss from now to the end of each period instead. Simple returns
                compound, and log returns and amounts of money add.
            units: What the returns are: simple ones as a `fraction` or in `percent`, `log` returns,
                or an `amount` of money. By default a series that is named so holds log returns, and
                any other holds fractions unless it is too large for that.
            returns: Other data to filter, from whose end the forecast starts.

        Example:
            ```python
            garch.forecast(0.95, horizon=2, cumulative=True)
            ```
        """
        model, levels = self.model, level_list(level)
        capped = cumulative or units is not None
        if units is None:
            units, doubt = assumed_units(model.arguments["returns"])
            if doubt and cumulative:
                warn(doubt)
        total = TOTAL_LOSS[check_choice("units", units, list(TOTAL_LOSS))]
        most = total if capped else np.inf
        series, history = self._history(returns)
        p, mean, sd = self._filtered(self.draws(TABLE_DRAWS), history, -1)
        rows = [
            {"horizon": 1, "level": one} | _estimates(p, mean, sd, one, interval) for one in levels
        ]
        shown = [one for one in levels if one <= _HIGHEST_SIMULATED]
        if check_horizon(horizon) > 1 and shown != levels:
            message = (
                f"Forecasts beyond one step are simulated, and cannot show a level above"
                f" {_HIGHEST_SIMULATED}: they are left empty at {max(levels)}."
            )
            warn(message)
        later = _simulated_losses(p, mean, sd, max(shown, default=0.5), self.seed)
        later = (np.minimum(losses, most) for losses in later)
        later = islice(
            accumulate(later, partial(_in_turn, total)) if cumulative else later, 1, None
        )
        for ahead, losses in zip(range(2, horizon + 1), later, strict=False):
            rows += [{"horizon": ahead, "level": one} for one in levels if one not in shown]
            for one in shown:
                each, shortfall = sample_tail(losses, one)
                extra = {"predictive": np.quantile(losses, one), "shortfall": np.median(shortfall)}
                rows.append({"horizon": ahead, "level": one} | summarise(each, interval) | extra)
        table = pd.DataFrame(rows).astype(float).astype({"horizon": int}).assign(classical=np.nan)
        figures = table.columns.drop(["horizon", "level"])
        table[figures] = table[figures].clip(upper=most)
        if units == "fraction" and (table["predictive"] > total).any():
            warn('A VaR is above 100%, which no share can lose. To cap it, give units="fraction".')
        table = sound_table(table, "the forecast", of_returns=True)
        mark_log_losses(table, units == "log")
        past = series.index
        if history.size > series.size:  # a few new returns do not show the spacing
            past = model.periods.append(past)
        table.insert(0, "period", np.array(_coming(past, horizon))[table["horizon"] - 1])
        self._warn_of_failed_checks(levels)
        return super().marked(table.sort_values(["level", "horizon"], ignore_index=True))

    def backtest(self, level: float = 0.99, *, returns: Any = None) -> Backtest:
        """Test the predictive VaR: on `returns` out of sample, and else on the fit's own data.

        Args:
            level: Such as 0.99.
            returns: Other data to filter. By default, the fit's own.

        Example:
            ```python
            print(garch.backtest(0.95))
            ```
        """
        series, history = self._history(returns)
        forecasts = self._predicted(history, history.size - series.size, history.size, level)
        if returns is not None:
            return backtest_forecasts(forecasts, level)
        table = forecasts.table
        return backtest(table["loss"], table["value_at_risk"], level, table["shortfall"])

    def marked[T: (pd.DataFrame, xr.DataArray)](self, result: T) -> T:
        logs = self.model.arguments["returns"].name == LOG_RETURN
        return super().marked(mark_log_losses(result, logs))

    def _filtered(
        self, draws: xr.Dataset, returns: Floats, rows: Any = slice(-1)
    ) -> tuple[paths.Parameters, Floats, Floats]:
        """The parameters, and the means and sds (draw, period) of some `rows` of the filter."""
        p = paths.parameters(draws)
        mean, sd = paths.filter_returns(p, returns, self.model._first_variance)
        return p, mean[rows].T, sd[rows].T

    def _history(self, returns: Any) -> tuple[pd.Series, Floats]:
        """The series to report on, and all the returns to filter, which end with it."""
        model = self.model
        series = model.arguments["returns"] if returns is None else read_return_series(returns)
        if returns is not None:
            check_like_fitted(series, model.arguments["returns"])
        dated = all(isinstance(index, pd.PeriodIndex) for index in (series.index, model.periods))
        follows = dated and series.index[0] > model.periods[-1]
        # Weekends and holidays are no gap.
        allowed = spacing(model.periods) + 4 * (model._dim == "date")
        if follows and (series.index[0] - model.periods[-1]).n > allowed:
            warn(
                f"The fit ends in {model.periods[-1]} and the new returns begin in"
                f" {series.index[0]}. The recursion steps over the gap, so their first VaRs are"
                " stale."
            )
        return series, np.concatenate([model._returns if follows else [], series.to_numpy(float)])

    def _every_draw(self, standard: Any, name: str, level: float, returns: Any) -> xr.DataArray:
        series, history = self._history(returns)
        p, mean, sd = self._filtered(self.draws(), history, slice(history.size - series.size, -1))
        values = sd * standard(p, check_level(level))[:, None] - mean
        labels = {self.model._dim: list(map(str, series.index))}
        like = self.posterior["alpha0"].expand_dims(labels, -1)
        self._warn_of_failed_checks([level])
        return self.marked(like.copy(data=values.reshape(like.shape)).rename(name))

    def _predicted(self, returns: Floats, start: int, stop: int, level: float) -> Forecasts:
        p, mean, sd = self._filtered(self.draws(TABLE_DRAWS), returns[:stop], slice(start, stop))
        columns = _estimates(p, mean, sd, check_level(level), 0.9)
        values = {"value_at_risk": columns["predictive"], "shortfall": columns["shortfall"]}
        table = pd.DataFrame({"loss": -returns[start:stop]} | values)
        draw, (law, shapes) = np.arange(FUTURES) % len(mean), paths.errors(p)
        rng, shapes = np.random.default_rng(self.seed), [x[draw, None] for x in shapes]
        losses = -law.random(rng, mean[draw], sd[draw], *shapes)
        return Forecasts(table, Futures.of(losses, *values.values()).merged())

    def ahead(self, model: ReturnSeries[Any], stop: int, level: float) -> Forecasts:
        start = self.model._returns.size
        forecasts = self._predicted(model._returns, start, stop, level)
        forecasts.table.insert(0, "period", model.periods[start:stop].astype(str))
        return forecasts

    def one_step(self, model: ReturnSeries[Any], draws: xr.Dataset) -> Floats:
        return self._at_returns("logpdf", draws, model._returns)

    def _tail_probabilities(self) -> tuple[Floats, int]:
        returns = self.model._returns
        return self._at_returns("cdf", self.draws(100), returns), returns.size

    def _at_returns(self, formula: str, draws: xr.Dataset, returns: Floats) -> Floats:
        p, mean, sd = self._filtered(draws, returns)
        law, shapes = paths.errors(p)
        return getattr(law, formula)(returns, mean, sd, *(x[:, None] for x in shapes))

    def _remedy(self, too_low: bool) -> str:
        if too_low and self.model.arguments["errors"] != "sgt":
            return f"Try SGT errors, whose tail is heavier: {spell('errors', 'sgt')}."
        return "Try other errors or a shorter sample, and check the largest returns."

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        p, mean, sd = self._filtered(draws, self.model._returns, -1)
        return {"0.99 VaR, next period": sd * _standard_value_at_risk(p, 0.99) - mean}


def _standard_value_at_risk(p: paths.Parameters, level: float) -> Floats:
    law, shapes = paths.errors(p)
    return -law.quantile(1 - level, 0.0, 1.0, *shapes)


def _standard_shortfall(p: paths.Parameters, level: float) -> Floats:
    law, shapes = paths.errors(p)
    return -law.lower_mean(-_standard_value_at_risk(p, level), 0.0, 1.0, *shapes)


def _estimates(
    p: paths.Parameters, mean: Floats, sd: Floats, level: float, interval: float
) -> dict[str, Floats]:
    """The estimate columns, for means and sds (draw, ...)."""
    p = {name: value.reshape(-1, *[1] * (mean.ndim - 1)) for name, value in p.items()}
    value_at_risk = sd * _standard_value_at_risk(p, level) - mean
    law, shapes = paths.errors(p)
    few = [x[::_MIXTURE_STEP] for x in (mean, sd, *shapes)]
    predictive = mixture_quantile(
        lambda x: law.cdf(-x, *few).mean(axis=0), level, value_at_risk.min(0), value_at_risk.max(0)
    )
    shortfall = np.median(sd * _standard_shortfall(p, level) - mean, axis=0)
    return summarise(value_at_risk, interval) | {"predictive": predictive, "shortfall": shortfall}


def _simulated_losses(
    p: paths.Parameters, mean: Floats, sd: Floats, level: float, seed: int
) -> Iterator[Floats]:
    """Losses (path, draw) of each coming period."""
    step, rng = max(1, mean.size // _FORECAST_DRAWS), np.random.default_rng(seed)
    p, mean, variance = {k: v[::step] for k, v in p.items()}, mean[::step], sd[::step] ** 2
    law, shapes = paths.errors(p)
    # One set of shocks is reshuffled for each step: drawing them costs more than all the rest.
    shocks = law.random(
        rng, 0.0, 1.0, *shapes, size=(min(round(100 / (1 - level)), _MOST_PATHS), mean.size)
    )
    while True:
        residual = np.sqrt(variance) * rng.permutation(shocks)
        yield -mean - residual
        mean, variance = paths.step(p, residual, variance)


def _in_turn(total: float, first: Floats, then: Floats) -> Floats:
    """The loss over two periods, where the second falls on what the first has left of `total`."""
    return first + then * (1 - first / total)


def _coming(index: pd.Index, horizon: int) -> list[str]:
    step = spacing(index)
    if getattr(index, "freqstr", "") == "D" and step == 1 and (index.day_of_week < 5).all():
        return list(
            pd.bdate_range((index[-1] + 1).start_time, periods=horizon).strftime("%Y-%m-%d")
        )
    return [str(index[-1] + step * ahead) for ahead in range(1, horizon + 1)]
