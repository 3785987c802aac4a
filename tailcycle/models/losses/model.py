"""Severity, frequency and regimes of operational losses (Dionne and Saissi Hassani, section 4)."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.data.count_table import holds_counts, table_exposure, usual_headers
from tailcycle.data.exposure import Exposure
from tailcycle.data.macro import series_names
from tailcycle.data.readers import read_experts
from tailcycle.data.reading.money_units import MONEY_UNIT, in_unit_of
from tailcycle.data.reading.sources import as_pandas
from tailcycle.data.reading.table import Table
from tailcycle.errors import InputError, level_list
from tailcycle.inference.draws import arrays, thinned
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.base.model import LossBase
from tailcycle.models.losses.capital.scaled_backtest import scaled_backtest_table
from tailcycle.models.losses.checks.expert_conflicts import overruled
from tailcycle.models.losses.counts.law import CountLaw
from tailcycle.models.losses.experts.likelihood import Experts
from tailcycle.models.losses.external.selection import FEWEST_PUBLIC, firms_of_ledger
from tailcycle.models.losses.fit import LEVELS, CapitalFit
from tailcycle.models.losses.ledger.design import Design
from tailcycle.models.losses.ledger.maximum import Maximum
from tailcycle.models.losses.severity.law import SeverityLaw
from tailcycle.models.terms.chosen import Chosen


class LossSeverity(LossBase[LossFit]):
    """The size of a loss (eq. 4.1-4.3):

        log loss ~ Normal(mu, sigma) with a free tail, truncated below at the collection threshold
        mu = intercept + slopes . covariates + firm + business line + event type + period + drift
             +/- (shift + business line's shift + event type's shift) / 2

    with + in the high regime. Each kind of effect is Normal(0, its own sd), so a sparse Basel cell
    borrows from the rest. `severity` puts another law in its place.

    Args:
        losses: A ledger, as `read_losses` takes it.
        firms: A row for each firm and year of recording. Its log assets are a covariate.
        covariates: Further columns of `firms`.
        macro: A table of series, as `read_series` takes it.
        series: The columns of `macro` to use, with any transforms. By default those that a `Term`
            reads, or else all.
        equations: The terms of `severity`, `count`, `zero` or `switch`: a name for a slope, or a
            `Term`. By default the first three have every covariate, and a switch of regime has
            `recent_losses`.
        regimes: True learns a hidden path with its effects. A `RegimeSwitching` fit, or a series of
            probabilities of the high regime, gives them from outside.
        severity: `free` has a lognormal body, and a tail that the large losses decide. `lognormal`
            is the paper's. `weibull`, `burr` or a `SeverityLaw` are sampled through PyMC, which
            takes longer.
        drift: Whether the level may trend and wander. Without it, it is steady, as in the paper.
        threshold: Smaller losses were not recorded: one amount, or a dict of them by firm or by the
            date from which each holds. The ledger or `firms` may have a column `threshold` instead.
            By default, the smallest loss.
        price_index: A dated series. Amounts and thresholds are restated in the last period's
            prices.
        tail_threshold: Above this amount the excess is one generalised Pareto for all, in place of
            the free tail.
        censored_at: A loss recorded at this amount was at least that large. The ledger may have a
            column `limit` instead.
        maximum_loss: The most that one event can cost: one amount, or a dict of them for some
            firms.
        firm_effects: Whether each firm's losses have a size, a spread and a tail of their own,
            which are pooled. Without them, firms differ only by their covariates and cells.
        start: The first year, month or day.
        end: The last. A period that is covered in part has part exposure.
        priors: Replacements for the default priors, by name.

    Example:
        ```python
        tc.LossSeverity(losses, threshold=1, severity="burr").priors
        ```
    """

    family = "severity"
    _fit_class = LossFit

    def __init__(
        self,
        losses: Any,
        *,
        firms: Any = None,
        covariates: str | Sequence[str] | None = None,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        equations: Chosen | None = None,
        regimes: Any = False,
        severity: str | SeverityLaw = "free",
        drift: bool = True,
        threshold: float | Mapping[Any, float] | None = None,
        price_index: Any = None,
        tail_threshold: float | None = None,
        censored_at: float | None = None,
        maximum_loss: float | Mapping[Any, float] | None = None,
        firm_effects: bool = True,
        start: str | None = None,
        end: str | None = None,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        super().__init__(**_arguments(locals()))


class LossFrequency(LossBase[LossFit]):
    """The number of a firm's losses in a period (eq. 4.4-4.7):

        count ~ 0 with probability q, and else NegativeBinomial(mean, dispersion)
        log mean = intercept + slopes . covariates + firm + period + drift +/- shift / 2
        logit q  = intercept + slopes . covariates +/- shift / 2

    The variance of the second part is `mean + dispersion * mean**2`. `counts` is `zinb`,
    `negative_binomial` or `poisson`. Firm and period effects are pooled.

    `losses` may be a ready DataFrame of counts, with a column called `count` or named by it. It may
    have `firm`, `month` or `year`, `assets`, and the columns named in `covariates`.

    Args:
        losses: A ledger, as `read_losses` takes it.
        count: The column of counts, if `losses` is a ready table of them.
        counts: `zinb`, `negative_binomial` or `poisson`. A `CountLaw` is sampled through PyMC.
        firms: A row for each firm and year of recording. Its log assets are a covariate.
        covariates: Further columns of `firms`.
        macro: A table of series, as `read_series` takes it.
        series: The columns of `macro` to use, with any transforms. By default those that a `Term`
            reads, or else all.
        equations: The terms of `severity`, `count`, `zero` or `switch`: a name for a slope, or a
            `Term`. By default the first three have every covariate, and a switch of regime has
            `recent_losses`.
        regimes: True learns a hidden path with its effects. A `RegimeSwitching` fit, or a series of
            probabilities of the high regime, gives them from outside.
        drift: Whether the level may trend and wander. Without it, it is steady, as in the paper.
        threshold: Smaller losses were not recorded: one amount, or a dict of them by firm or by the
            date from which each holds. The ledger or `firms` may have a column `threshold` instead.
            By default, the smallest loss.
        price_index: A dated series. Amounts and thresholds are restated in the last period's
            prices.
        start: The first year, month or day.
        end: The last. A period that is covered in part has part exposure.
        priors: Replacements for the default priors, by name.

    Example:
        ```python
        tc.LossFrequency(losses, firms=firms).fit(seed=1, approximate=True).coefficients()
        ```
    """

    family = "frequency"
    _fit_class = LossFit

    def __init__(
        self,
        losses: Any,
        *,
        count: str | None = None,
        counts: str | CountLaw = "zinb",
        firms: Any = None,
        covariates: str | Sequence[str] | None = None,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        equations: Chosen | None = None,
        regimes: Any = False,
        drift: bool = True,
        threshold: float | Mapping[Any, float] | None = None,
        price_index: Any = None,
        start: str | None = None,
        end: str | None = None,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        losses = as_pandas(losses)
        if isinstance(losses, pd.DataFrame) and (count or holds_counts(losses)):
            losses = usual_headers(losses, [count or "", *(series_names(covariates) or [])])
            count = count or "count"
        super().__init__(**_arguments(locals()))

    def _exposure(self) -> Exposure:
        arguments = self.arguments
        if arguments["count"] is None:
            return super()._exposure()
        table = arguments["losses"]
        if not isinstance(table, pd.DataFrame):
            raise InputError("a table of counts must be a DataFrame, such as read_firms gives")
        if any(arguments[name] is not None for name in ("firms", "threshold", "price_index")):
            raise InputError(
                "a table of counts holds its own firms, and has no threshold or prices"
            )
        arguments["losses"] = table = table.reset_index(drop=True)
        window = arguments["start"], arguments["end"]
        return table_exposure(
            table, arguments["count"], arguments["covariates"], window, self._note
        )


class LossModel(LossBase[CapitalFit]):
    """`LossSeverity` and `LossFrequency` under one regime, in one posterior, which gives capital.

    The log odds of a switch of regime are linear in log(1 + the number of losses in the three
    months before), and in any macro series that `equations` gives to `switch`.

    Args:
        losses: A ledger, as `read_losses` takes it.
        firms: A row for each firm and year of recording. Its log assets are a covariate.
        covariates: Further columns of `firms`.
        macro: A table of series, as `read_series` takes it.
        series: The columns of `macro` to use, with any transforms. By default those that a `Term`
            reads, or else all.
        equations: The terms of `severity`, `count`, `zero` or `switch`: a name for a slope, or a
            `Term`. By default the first three have every covariate, and a switch of regime has
            `recent_losses`.
        regimes: True learns a hidden path with its effects. A `RegimeSwitching` fit, or a series of
            probabilities of the high regime, gives them from outside.
        counts: `zinb`, `negative_binomial` or `poisson`. A `CountLaw` is sampled through PyMC.
        severity: `free` has a lognormal body, and a tail that the large losses decide. `lognormal`
            is the paper's. `weibull`, `burr` or a `SeverityLaw` are sampled through PyMC, which
            takes longer.
        drift: Whether the level may trend and wander. Without it, it is steady, as in the paper.
        threshold: Smaller losses were not recorded: one amount, or a dict of them by firm or by the
            date from which each holds. The ledger or `firms` may have a column `threshold` instead.
            By default, the smallest loss.
        price_index: A dated series. Amounts and thresholds are restated in the last period's
            prices.
        tail_threshold: Above this amount the excess is one generalised Pareto for all, in place of
            the free tail.
        censored_at: A loss recorded at this amount was at least that large. The ledger may have a
            column `limit` instead.
        maximum_loss: The most that one event can cost: one amount, or a dict of them for some
            firms.
        firm_effects: Whether each firm's losses have a size, a spread and a tail of their own,
            which are pooled. Without them, firms differ only by their covariates and cells.
        external: Other firms' public losses, as `read_losses` takes them, with or without a `firm`
            and its `assets`. They may be biased toward the large. They inform sizes, never counts.
        mix_drift: Whether a firm's mix of Basel cells moves through time. By default, as `drift`.
        experts: Opinions of how often large losses come, as `read_experts` takes them.
        start: The first year, month or day.
        end: The last. A period that is covered in part has part exposure.
        priors: Replacements for the default priors, by name.

    Example:
        ```python
        tc.LossModel(losses, firms=firms, threshold=1, regimes=False)
        ```
    """

    family = "loss_model"
    _fit_class = CapitalFit

    def __init__(
        self,
        losses: Any,
        *,
        firms: Any = None,
        covariates: str | Sequence[str] | None = None,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        equations: Chosen | None = None,
        regimes: Any = True,
        counts: str | CountLaw = "zinb",
        severity: str | SeverityLaw = "free",
        drift: bool = True,
        threshold: float | Mapping[Any, float] | None = None,
        price_index: Any = None,
        tail_threshold: float | None = None,
        censored_at: float | None = None,
        maximum_loss: float | Mapping[Any, float] | None = None,
        firm_effects: bool = True,
        external: Any = None,
        mix_drift: bool | None = None,
        experts: Any = None,
        start: str | None = None,
        end: str | None = None,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        super().__init__(**_arguments(locals()))

    def without_experts(self, row: int | None = None) -> Self:
        """The same model on the ledger alone.

        Args:
            row: Leave out only the opinion in this row.
        """
        opinions = self.settings.experts
        if row is not None and (opinions is None or row not in opinions.index):
            raise InputError(f"there is no opinion in row {row}")
        if row is None or opinions is None or len(opinions) == 1:
            return self._simpler(experts=None)
        return self._simpler(experts=opinions.drop(index=row))

    def without_external(self) -> Self:
        """The same model without the other firms' public losses."""
        if self.settings.external is None:
            return self
        return self._simpler(external=None, firms=firms_of_ledger(self.settings, lambda _: None))

    def before(self, stop: int) -> Self:
        # Today's experts have seen the periods that are held out.
        if self.settings.experts is not None:
            return self.without_experts().before(stop)
        external = self._structure.external
        if external and external.losses.query("time < @stop")["amount"].nunique() < FEWEST_PUBLIC:
            return self.without_external().before(stop)
        return super().before(stop)

    def caveats(self, posterior: xr.Dataset) -> list[str]:
        if not self._structure.experts:
            return []
        return list(overruled(self._structure, arrays(thinned(posterior, 1000))))

    def scaled_backtest(
        self, level: float | Sequence[float] = LEVELS, *, firm: str | None = None
    ) -> pd.DataFrame:
        """The backtest of Dionne and Saissi Hassani's Tables 11 and 12, by their classical route.

        The last year is held out. Each of its losses is scaled to one firm and to every Basel cell,
        and set against that firm's capital for the year's own path of regimes. There is a row for
        each level and cell, after one for `all` cells. It sets single losses against a year's
        total, and counts each many times, so judge a model by the fit's `backtest` instead.

        Args:
            level: One or several.
            firm: As in `capital`.

        Example:
            ```python
            capital.model.scaled_backtest(0.95).head()
            ```
        """
        table = scaled_backtest_table(self, level_list(level), firm)
        table.attrs |= {"simulated": 1} if self.simulated else {}
        return table

    def _experts(self, design: Design) -> Experts | None:
        if self.settings.experts is None:
            return None
        opinions = self.arguments["experts"] = read_experts(self.arguments["experts"])
        source = Table(opinions.attrs["source"], {}, checked=True)
        own, ours = opinions.attrs.get(MONEY_UNIT), self.settings.losses.attrs.get(MONEY_UNIT)
        if own:
            opinions["amount"] = in_unit_of(source, opinions["amount"], own, ours)
            opinions.attrs[MONEY_UNIT] = ours or own
        maximum = Maximum.named(self.settings.maximum_loss, design.data.rows["firm"])
        experts = Experts.of(opinions, design, maximum, source)
        for note in source.notes:
            self._note(note)
        return experts

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        if self._structure.experts:
            raise InputError("opinions cannot be simulated: use model.without_experts()")
        return super()._replicate(draw, rng)


def _arguments(names: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in names.items() if name not in ("self", "__class__")}
