"""What a table of capital is asked. Every table takes this one record, so its options combine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
    firm: str | None = None
    by: str | None = None
    cover: Cover = Cover()  # noqa: RUF009  a tuple cannot change
    path: Any = None
    draws: int = CAPITAL_DRAWS
    interval: float = 0.9

    @property
    def level(self) -> float:
        """The level, for a table that takes only one."""
        (level,) = self.levels
        return level
