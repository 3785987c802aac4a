"""Severity, frequency and regimes of operational losses (Dionne and Saissi Hassani, section 4)."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from tailcycle.data.count_table import holds_counts, table_exposure, usual_headers
from tailcycle.data.exposure import Exposure
from tailcycle.data.macro import series_names
from tailcycle.errors import InputError
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.losses.base import LossBase
from tailcycle.models.losses.capital import CapitalFit


class LossSeverity(LossBase):
    """The size of a loss (eq. 4.1-4.3):

        log loss ~ Normal(mu, sigma), truncated below at the collection threshold
        mu = intercept + slopes . covariates + business line + event type + period
             +/- (shift + business line's shift + event type's shift) / 2

    with + in the high regime. Each kind of effect is Normal(0, its own sd), so a sparse Basel cell
    borrows from the rest. Above `tail_threshold`, if given, the excess is generalised Pareto.

    The arguments are those of `LossModel`, but there are no regimes unless asked for.
    """

    family = "severity"

    def __init__(
        self,
        losses: Any,
        *,
        firms: Any = None,
        covariates: str | Sequence[str] | None = None,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        regimes: Any = False,
        threshold: float | None = None,
        tail_threshold: float | None = None,
        start: str | None = None,
        end: str | None = None,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        super().__init__(**_arguments(locals()))


class LossFrequency(LossBase):
    """The number of a firm's losses in a period (eq. 4.4-4.7):

        count ~ 0 with probability q, and else NegativeBinomial(mean, dispersion)
        log mean = intercept + slopes . covariates + firm + period +/- shift / 2
        logit q  = intercept + slopes . covariates +/- shift / 2

    The variance of the second part is `mean + dispersion * mean**2`. `counts` is `zinb`,
    `negative_binomial` or `poisson`. Firm and period effects are pooled.

    `losses` may be a ready DataFrame of counts: name their column with `count`, unless it is called
    so. It may have `firm`, `month` or `year`, `assets`, and the columns named in `covariates`. The
    other arguments are those of `LossModel`, but there are no regimes unless asked for.
    """

    family = "frequency"
    _has_severity = False

    def __init__(
        self,
        losses: Any,
        *,
        count: str | None = None,
        counts: str = "zinb",
        firms: Any = None,
        covariates: str | Sequence[str] | None = None,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        regimes: Any = False,
        threshold: float | None = None,
        start: str | None = None,
        end: str | None = None,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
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
        if arguments["firms"] is not None or arguments["threshold"] is not None:
            raise InputError("a table of counts holds its own firms, and has no threshold")
        arguments["losses"] = table = table.reset_index(drop=True)
        window = arguments["start"], arguments["end"]
        return table_exposure(
            table, arguments["count"], arguments["covariates"], window, self._note
        )


class LossModel(LossBase):
    """`LossSeverity` and `LossFrequency` under one regime, in one posterior, which gives capital.

    `losses` is a ledger. `firms` has a row for each firm and year in which losses were recorded:
    its log assets are a covariate, with any columns named in `covariates` and any `series` of
    `macro`. Losses below `threshold` were not recorded; without one, the smallest loss is taken for
    it.

    `regimes=True` learns a hidden path together with its effects. The log odds of a switch are
    linear in log(1 + the number of losses in the three months before). `False` has no regimes. A
    `RegimeSwitching` fit, or a series of probabilities of the high regime, gives them from outside.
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
        regimes: Any = True,
        counts: str = "zinb",
        threshold: float | None = None,
        tail_threshold: float | None = None,
        start: str | None = None,
        end: str | None = None,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        super().__init__(**_arguments(locals()))


def _arguments(names: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in names.items() if name not in ("self", "__class__")}
