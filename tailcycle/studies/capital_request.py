"""What a capital paper is asked, beside its model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tailcycle.models.losses.capital.plan import with_plans
from tailcycle.models.losses.capital.request import CapitalRequest, Cover
from tailcycle.models.losses.fit import LEVELS, CapitalFit
from tailcycle.models.losses.ledger.design import Firms
from tailcycle.models.losses.model import LossModel


class LastYear(NamedTuple):
    """An earlier paper's fit, what was asked of it, and the amount to hold that it published with
    its simulation error."""

    fit: CapitalFit
    asked: "Request"
    figure: tuple[float, float]


@dataclass(frozen=True)
class Request:
    """`basel` has the arguments of `standardised`, and `by` the segments for stress and allocation.
    A `true_capital` is known only for simulated data."""

    levels: Sequence[float] = LEVELS
    firm: Firms = None
    deductible: float | None = None
    limit: float | None = None
    annual_limit: float | None = None
    by: str | None = None
    scenario: Any = None
    horizon: int | None = None
    currency: str | None = None
    basel: Mapping[str, Any] = field(default_factory=dict)
    true_capital: float | None = None
    plan: Any = None
    covariates: Mapping[str, float] | None = None
    equity: float | None = None
    last_year: LastYear | None = None

    @property
    def cover(self) -> Cover:
        return Cover(self.deductible, self.limit, self.annual_limit)

    def of_total(self, model: LossModel) -> CapitalRequest:
        """The request for the headline's table, checked against the model."""
        total = CapitalRequest(self.levels, self.firm, cover=self.cover)
        return with_plans(total, model, self.plan, self.covariates)
