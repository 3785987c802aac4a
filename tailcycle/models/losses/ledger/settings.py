"""A loss model's arguments, once they are read and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from tailcycle.data.thresholds import Threshold
from tailcycle.inference.own_classes import KeptLaw
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.terms.chosen import Equations


@dataclass(frozen=True)
class LossSettings:
    """Each means what it does to `LossModel` or `LossFrequency`. `severity` is None if sizes are
    not modelled, and `counts` if counts are not."""

    losses: pd.DataFrame
    firms: pd.DataFrame | None
    covariates: list[str]
    macro: pd.DataFrame | None
    series: list[str] | None
    equations: Equations | None
    regimes: bool | pd.DataFrame
    drift: bool
    threshold: Threshold
    price_index: pd.DataFrame | None
    start: str | None
    end: str | None
    priors: Mapping[str, PriorSpec] | None
    count: str | None = None
    counts: str | KeptLaw | None = None
    severity: str | KeptLaw | None = None
    tail_threshold: float | None = None
    censored_at: float | None = None
    maximum_loss: float | Mapping[str, float] | None = None
    firm_effects: bool = False
    mix_drift: bool | None = None
    external: pd.DataFrame | None = None
    experts: pd.DataFrame | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "LossSettings":
        """From a model's `arguments`, to which a user's subclass may have added its own."""
        return cls(
            **{one.name: arguments[one.name] for one in fields(cls) if one.name in arguments}
        )

    @property
    def moving_mix(self) -> bool:
        """Whether the mix of Basel cells moves through time."""
        return self.drift if self.mix_drift is None else self.mix_drift

    @property
    def window(self) -> tuple[str | None, str | None]:
        """The start and the end."""
        return self.start, self.end
