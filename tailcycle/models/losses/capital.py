"""Economic capital: quantiles of one firm's total loss next year."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Flags, Floats
from tailcycle.classical.two_step import TwoStepEstimate, count_design, severity_design
from tailcycle.data.exposure import CATEGORIES
from tailcycle.errors import InputError, TailcycleWarning, check_choice, level_list
from tailcycle.inference.fit import summarise
from tailcycle.models.losses import prediction as loss_forecast
from tailcycle.models.losses.doubts import backtest_failure, differs, has_left
from tailcycle.models.losses.fit import LossFit
from tailcycle.models.losses.simulation import arrays
from tailcycle.models.losses.structure import covariates_of, frame
from tailcycle.risk import markov
from tailcycle.risk.backtest import backtest_forecasts
from tailcycle.risk.compound import Compound, Frequency, Regimes
from tailcycle.risk.severity import Severity

if TYPE_CHECKING:
    from tailcycle.models.losses.base import LossBase

LEVELS = (0.95, 0.99, 0.995, 0.999)
CAPITAL_DRAWS = 1000
_NOISY = 0.1  # a relative standard error


class CapitalFit(LossFit):
    """The posterior of `LossModel`.

    Capital is for one firm: by default the one with the most losses among those in the last year.
    It has its own mix of Basel cells, and its covariates and the macro series stay at their last
    values. Regime paths and period effects are risk, and lie inside each draw's quantile.
    """

    def capital(
        self,
        level: float | Sequence[float] = LEVELS,
        *,
        firm: str | None = None,
        by: str | None = None,
        deductible: float | None = None,
        limit: float | None = None,
        draws: int = CAPITAL_DRAWS,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """A row for each segment, level and `regime`: a year that is `low` throughout, one that is
        `high`, and the `forecast` from today's regime probabilities.

        `median`, `lower` and `upper` describe the posterior of the quantile. `predictive` includes
        parameter uncertainty, and `plug_in` ignores it. A few extreme draws can decide
        `predictive`, and `predictive_se` is its error from having no more than `draws` of them.
        `expected_loss` and `shortfall` are posterior medians, and `classical` is the paper's
        estimate.

        `by` is `business_line` or `event_type`; each segment stands alone, so they do not add up.
        Insurance pays the part of each loss above `deductible`, up to `limit`.
        """
        levels, row = level_list(level), self.model._firm_row(firm)
        table = self._capital(levels, row, by, (deductible, limit), draws, interval)
        self._admit(levels, self._firm_doubts(row))
        return table

    def _capital(
        self,
        levels: Sequence[float],
        row: int,
        by: str | None,
        cover: tuple[float | None, float | None],
        draws: int = CAPITAL_DRAWS,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        cells = self._mix.cells
        if by is not None and check_choice("by", by, CATEGORIES) not in cells:
            raise InputError(f"the ledger has no column {by}")
        compounds = self._compound(self.draws(draws), row), self._classical_compound(row)
        segments = (
            {"total": np.ones(len(cells), dtype=bool)}
            if by is None
            else {name: (cells[by] == name).to_numpy() for name in cells[by].unique()}
        )
        tables = []
        for segment, chosen in segments.items():
            ours, papers = (_restricted(c, chosen, *cover) for c in compounds)
            resolution = ours.resolution(levels)
            result = ours.quantiles(levels, resolution)
            columns = summarise(result.value_at_risk, interval)
            predictive, error = ours.predictive(levels, resolution, columns["median"])
            columns |= {
                "expected_loss": np.median(result.mean, axis=0)[:, None],
                "predictive": predictive,
                "predictive_se": error,
                "shortfall": np.median(result.shortfall, axis=0),
                "plug_in": ours.averaged().quantiles(levels, resolution).value_at_risk[0],
                "classical": papers.quantiles(levels).value_at_risk[0],
            }
            table = pd.MultiIndex.from_product(
                [self._outlooks(), levels], names=["regime", "level"]
            ).to_frame(index=False)
            table = table.assign(
                **{
                    k: np.broadcast_to(v, columns["median"].shape).ravel()
                    for k, v in columns.items()
                }
            )
            table.insert(0, "segment", segment)
            tables.append(table)
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, "firm", self.model._data.rows["firm"].iloc[row])
        _warn_of_doubts(table, compounds[0].severity.tail_shape)
        return self.marked(table)

    def value_at_risk(self, level: float = 0.999, *, firm: str | None = None) -> xr.DataArray:
        """The quantile of next year's total for every draw: (chain, draw, regime)."""
        return self._every_draw("value_at_risk", level, firm)

    def expected_shortfall(self, level: float = 0.999, *, firm: str | None = None) -> xr.DataArray:
        """The mean total beyond that quantile, in the same layout."""
        return self._every_draw("shortfall", level, firm)

    def backtest(
        self,
        level: float | Sequence[float] = LEVELS,
        *,
        periods: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Refit without the last `periods` (by default a fifth), forecast them, and test the VaR of
        each `single loss` and of each `firm total` in a period.

        `left_out` counts the observations that have no test: those of firms that were not there at
        the refit, and totals whose VaR is 0, of which there are fewer at a higher level.
        """
        levels, approximate = level_list(level), self.diagnostics.approximate
        past = self._shortened(periods).fit(
            seed=self.seed, approximate=approximate, progress=progress
        )
        table = self._backtest(past, levels)
        if failure := backtest_failure(table):
            warnings.warn(failure, TailcycleWarning, stacklevel=2)
        return table

    def _shortened(self, periods: int | None = None) -> "LossBase":
        data = self.model._data
        total = int(np.flatnonzero(data.last > data.first)[-1]) + 1  # later ones expose no firm
        periods = max(1, total // 5) if periods is None else periods
        if not 0 < periods < total:
            raise InputError(f"cannot hold out {periods} of {total} periods")
        return self.model.before(total - periods)

    def _backtest(self, past: LossFit, levels: Sequence[float]) -> pd.DataFrame:
        data, rows = self.model._data, []
        origin = str(data.periods[len(past.model._data.periods)])
        made = loss_forecast.held_out(past, data, len(data.periods), sorted(levels))
        for (target, level), forecasts in made.items():
            if forecasts.table.empty:
                message = (
                    f"No {target} from {origin} on can be backtested at level {level:g}: there is"
                    " none of a firm that was there before, with a VaR above 0."
                )
                warnings.warn(message, TailcycleWarning, stacklevel=3)
                continue
            test = backtest_forecasts(forecasts, level).to_frame()
            test.insert(0, "target", target)
            rows.append(test.assign(held_out_from=origin, left_out=forecasts.left_out))
        table = pd.concat(rows or [pd.DataFrame(columns=["target", "level"])], ignore_index=True)
        return self.marked(table.assign(refit_converged=past.diagnostics.converged))

    def _every_draw(self, measure: str, level: float, firm: str | None) -> xr.DataArray:
        levels, row = level_list(level), self.model._firm_row(firm)
        result = self._compound(self.draws(), row).quantiles(levels)
        like = self.posterior["sigma"].expand_dims(regime=self._outlooks(), axis=-1)
        self._admit(levels, self._firm_doubts(row))
        return self.marked(
            like.copy(data=getattr(result, measure).reshape(like.shape)).rename(measure)
        )

    def _firm_doubts(self, row: int) -> list[str]:
        """Why the model's capital may not be this firm's."""
        data = self.model._data
        firm = data.rows["firm"].iloc[row]
        own = data.rows["firm"].to_numpy()[data.losses["row"]] == firm
        listed = self.model.arguments["firms"] is not None
        doubts = [has_left(data, row, own, listed), differs(firm, self._tail[0][:, own])]
        return [doubt for doubt in doubts if doubt]

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        compound = self._compound(draws, self.model._firm_row(None))
        regimes = replace(
            compound.regimes,
            first=compound.regimes.first[:, -1:],
            transition=compound.regimes.transition[:, -1:],
        )
        return {
            "0.999 capital": (
                replace(compound, regimes=regimes).quantiles([0.999]).value_at_risk[:, 0, 0]
            )
        }

    def _outlooks(self) -> list[str]:
        return ["low", "high", "forecast"] if self.model._structure.states > 1 else ["forecast"]

    def _next_year(self, row: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The firm's covariates, and the same for each cell with its labels."""
        model = self.model
        firm = frame(model._data, model._macro, np.array([-1]), np.array([row])).drop(
            columns="period"
        )
        return firm, self._mix.cells.merge(firm, how="cross")

    def _compound(self, draws: xr.Dataset, row: int) -> Compound:
        structure, p = self.model._structure, arrays(draws)
        firm, cells = self._next_year(row)
        none = np.zeros(draws.sizes["draw"])
        shares = self._mix.shares(firm["firm"].item(), none.size, np.random.default_rng(self.seed))
        severity = Severity(
            structure.log_means(p, cells).mT,
            p["sigma"],
            shares,
            p.get("severity_period_effect_sd", none),
            structure.threshold,
            structure.tail_threshold or np.inf,
            p.get("tail_scale"),
            p.get("tail_shape"),
        )
        mean, zero = structure.count_laws(p, firm)
        frequency = Frequency(
            mean[:, 0], p.get("dispersion", none), zero[:, 0], p.get("count_period_effect_sd", none)
        )
        outlook = self._outlook(draws, self.model._data.per_year)
        return Compound(severity, frequency, _regimes(*outlook))

    def _classical(self) -> TwoStepEstimate:
        if "_kept_classical" not in vars(self):
            self._kept_classical = self.model.classical()
        return self._kept_classical

    def _classical_compound(self, row: int) -> Compound:
        model, estimate = self.model, self._classical()
        sizes, counts = estimate.severity, estimate.frequency
        assert sizes and counts
        firm, cells = self._next_year(row)
        mu, x = [], []
        for high in (0.0, 1.0) if model._structure.states > 1 else (None,):
            flags = None if high is None else np.full(len(cells), high)
            design = severity_design(covariates_of(cells), cells, flags)
            mu.append(
                design.reindex(columns=sizes.coefficients.index, fill_value=0) @ sizes.coefficients
            )
            x.append(
                count_design(covariates_of(firm), None if flags is None else flags[:1]).iloc[0]
            )
        one, design = np.ones(1), np.array(x)
        zero = special.expit(design @ counts.zero) if counts.zero.size else np.zeros(len(x))
        if hmm := estimate.regimes:
            matrix = markov.transition_matrices(hmm.switch[:, 0], 2)
            first, transition = hmm.filtered[-1] @ matrix, np.array([matrix] * model._data.per_year)
        else:
            outlook = self._outlook(self.draws(100), model._data.per_year)
            first, transition = (value.mean(axis=0) for value in outlook)
        return Compound(
            Severity(
                np.array([mu]),
                sizes.sigma * one,
                self._mix.mean(firm["firm"].item())[None],
                0 * one,
            ),
            Frequency(
                np.exp(design @ counts.mean)[None], counts.dispersion * one, zero[None], 0 * one
            ),
            _regimes(first[None], transition[None]),
        )


def _warn_of_doubts(table: pd.DataFrame, shape: Floats | None) -> None:
    doubts = []
    if shape is not None and (infinite := np.mean(shape >= 1)) > 0.01:
        doubts.append(
            f"The tail's shape is 1 or more with probability {infinite:.2f}, and the expected loss"
            " is then infinite."
        )
    total = table[(table["segment"] == "total") & (table["regime"] == "forecast")]
    if (noise := (total["predictive_se"] / total["predictive"]).max()) > _NOISY:
        doubts.append(
            f"A few extreme draws decide the predictive capital, which has a simulation error of"
            f" {noise:.0%}. The median and its interval are steadier."
        )
    for doubt in doubts:
        warnings.warn(doubt, TailcycleWarning, stacklevel=3)


def _regimes(first: Floats, transition: Floats) -> Regimes:
    """The forecast chain, after a year that stays low and one that stays high."""
    if first.shape[1] == 1:
        return Regimes(first[:, None], transition[:, None])
    stay = np.broadcast_to(np.eye(2), transition.shape)
    first = np.concatenate([stay[:, 0], first[:, None]], axis=1)
    return Regimes(first, np.stack([stay, stay, transition], axis=1))


def _restricted(
    compound: Compound, cells: Flags, deductible: float | None, limit: float | None
) -> Compound:
    """The losses of some cells alone, after insurance."""
    severity = compound.severity
    severity = replace(severity, mu=severity.mu[..., cells], weights=severity.weights[:, cells])
    deductible, limit = check_insurance(deductible, limit)
    return replace(compound, severity=replace(severity, deductible=deductible, limit=limit))


def check_insurance(deductible: float | None, limit: float | None) -> tuple[float, float]:
    """The deductible and the limit as numbers. A deductible alone has no limit; neither is no
    cover."""
    limit = limit if limit is not None else 0.0 if deductible is None else np.inf
    if not (0 <= (deductible or 0) < np.inf and limit >= 0):
        raise InputError("the deductible and the limit must be 0 or more")
    return deductible or 0.0, limit
