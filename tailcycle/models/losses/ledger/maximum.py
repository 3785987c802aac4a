"""The most that one event can cost: at every firm, or at some of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.censoring import ROUNDING
from tailcycle.data.exposure import Exposure
from tailcycle.data.reading.table import listing, locate
from tailcycle.errors import InputError

type Given = float | Mapping[str, float] | None


def checked_maximum(given: Any) -> Given:
    """The argument `maximum_loss`, in a form that can be saved."""
    by_firm = isinstance(given, Mapping)
    for firm, amount in given.items() if by_firm else [("", given)] * (given is not None):
        if not (isinstance(amount, Real) and 0 < float(amount) < np.inf):
            whose = f" for {firm}" if by_firm else ""
            raise InputError(f"maximum_loss{whose} must be a positive number; got {amount}")
    return {str(firm): float(amount) for firm, amount in given.items()} if by_firm else given


@dataclass(frozen=True)
class Maximum:
    """`common` holds for a firm that has none of its own."""

    common: float = np.inf
    by_firm: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def named(cls, given: Given, firms: pd.Series) -> "Maximum":
        """With the firms spelt as the data spell them."""
        if not isinstance(given, Mapping):
            return cls(given or np.inf)
        known = list(firms.unique())
        spellings = {name.casefold(): name for name in known} | {name: name for name in known}
        found = {key: spellings.get(key) or spellings.get(key.strip().casefold()) for key in given}
        if unknown := [key for key, name in found.items() if name is None]:
            raise InputError(
                f"maximum_loss names {listing(map(repr, unknown))}, but the ledger's firms are"
                f" {listing(known, 8)}"
            )
        return cls(by_firm={str(name): given[key] for key, name in found.items()})

    @property
    def amounts(self) -> set[float]:
        """Every maximum that holds for some firm."""
        return {self.common, *self.by_firm.values()} - {np.inf}

    def of(self, firms: pd.Series) -> Floats:
        """The maximum of each of these firms, which is infinite if it has none."""
        return firms.map(self.by_firm).astype(float).fillna(self.common).to_numpy()

    def censoring(self, data: Exposure, kept: pd.Series) -> Exposure:
        """A loss at its maximum is one that was cut short, so the law sees it as censored. `kept`
        is the share of each loss that netting its recoveries has left."""
        if not self.amounts:
            return data
        losses, most = data.losses, self.of(data.loss_firms)
        if (above := losses["amount"] > most * (1 + ROUNDING)).any():
            firms = data.loss_firms[above]
            whose, advice = f" for {firms.iloc[0]}", ""
            if self.by_firm:
                above &= data.loss_firms == firms.iloc[0]
            else:
                several = data.rows["firm"].nunique() > 1
                whose, advice = "", ". For one firm alone, give {firm: amount}" * several
            raise InputError(
                f"maximum_loss{whose} is {most[above][0]:g}, but the ledger has losses of up to"
                f" {losses['amount'][above].max():g} ({locate(losses.index[above])}). It is in the"
                f" ledger's units, after any restating of prices{advice}"
            )
        cut_short = np.isclose(losses["amount"], most * kept, rtol=ROUNDING, atol=0)
        limit = np.minimum(losses.get("limit", np.inf), losses["amount"].where(cut_short, most))
        return replace(data, losses=losses.assign(limit=limit))

    def __str__(self) -> str:
        if self.by_firm:
            each = (f"{amount:g} at {firm}" for firm, amount in self.by_firm.items())
            return f"at most {listing(each, 3)} a loss"
        return f"at most {self.common:g} a loss" if self.amounts else ""
