"""What a term may read, and how it is taken from a model's frames.

A frame has a row for each of some observations or forecasts. A series or a covariate is its column
`x:name`, in its own units, and a label is under its own name. `time` is a position among the
periods or beyond them. A frame that stands for a single period also has `period`; without that,
`time` is the middle of a year.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.errors import InputError

CALENDAR = "time", "period", "year", "quarter", "month"


class Input(NamedTuple):
    """One input of a term: its `name` as the term spells it, and the frames' `column` for it."""

    name: str
    column: str
    by_period: bool  # whether all rows of a period share it

    @property
    def series(self) -> str | None:
        """The model's name for it, if it is a series or a covariate."""
        return self.column[2:] if self.column[:2] == "x:" else None


@dataclass(frozen=True)
class Vocabulary:
    """The names that the terms of one equation may use. `labels` maps each to its column."""

    periods: pd.Index
    series: Sequence[str] = ()
    covariates: Sequence[str] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    advice: str = ""  # on how to give the model more of them

    def find(self, name: str, place: str) -> Input:
        """`place` says where the name was met, for the error."""
        known = {name: ("time", True) for name in CALENDAR if self._dated}
        known |= {name: (column, False) for name, column in self.labels.items()}
        known |= {name: (f"x:{name}", name in self.series) for name in self._numbers}
        spellings = {"assets": "log_assets"} | {key.lower(): key for key in known}
        if (key := name if name in known else spellings.get(name.lower(), name)) not in known:
            raise InputError(
                f"{place} cannot have {key!r}: it can have {', '.join(known) or 'no input'}."
                f" {self.advice}".strip()
            )
        return Input(name, *known[key])

    def date(self, part: str) -> Input:
        """One of `CALENDAR`, even if a series has its name."""
        return Input(part, "time", by_period=True)

    def slopes(self, names: Sequence[str], place: str) -> list[str]:
        """The series and covariates that are named, as the model spells and orders them."""
        found = [self.find(name, place) for name in names]
        if label := next((one.name for one in found if not one.series), None):
            raise InputError(
                f"{place} cannot have a slope on {label!r}, which is no series or covariate. For a"
                " label use Pooled, and for a trend give macro= a column that counts the periods"
            )
        return [name for name in self._numbers if name in {one.series for one in found}]

    def table(self, inputs: Sequence[Input], frame: pd.DataFrame) -> pd.DataFrame:
        """The inputs of a term, from a frame that has their columns."""
        return pd.DataFrame({one.name: self._values(one, frame) for one in inputs})

    @property
    def per_year(self) -> int:
        """The number of periods in a year."""
        return {"M": 12, "Q": 4}.get(self.periods.freqstr[0], 1)

    @property
    def _numbers(self) -> list[str]:
        return [*self.covariates, *self.series]

    @property
    def _dated(self) -> bool:
        return isinstance(self.periods, pd.PeriodIndex)

    def _values(self, one: Input, frame: pd.DataFrame) -> Any:
        values, name = frame[one.column].to_numpy(), one.name.lower()
        if one.column != "time":
            return values
        if name == "time":
            return values / self.per_year
        ordinals = self.periods[0].ordinal + np.floor(values).astype(np.int64)
        dates = pd.PeriodIndex.from_ordinals(ordinals, freq=self.periods.freq)
        return dates if name == "period" else getattr(dates, name).to_numpy()
