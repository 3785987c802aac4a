"""What a table of capital is asked. Every table takes this one record, so its options combine."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from tailcycle.models.losses.ledger.design import Firms, Planned

CAPITAL_DRAWS = 1000


class Cover(NamedTuple):
    """Insurance, as `CapitalFit.capital` describes it. With none of the three there is none."""

    deductible: float | None = None
    limit: float | None = None
    annual_limit: float | None = None


@dataclass(frozen=True)
class CapitalRequest:
    """Each means what it does to `CapitalFit.capital`."""

    levels: Sequence[float]
    firm: Firms = None
    by: str | None = None
    cover: Cover = Cover()  # noqa: RUF009  a tuple cannot change
    path: Any = None
    draws: int = CAPITAL_DRAWS
    interval: float = 0.9
    plan: pd.DataFrame | None = None  # this and `planned` are from `with_plans`
    planned: Planned = field(default_factory=dict)
    error: float = 0.016  # the relative simulation error of the amount to hold that is aimed at

    @property
    def level(self) -> float:
        """The level, for a table that takes only one."""
        (level,) = self.levels
        return level
