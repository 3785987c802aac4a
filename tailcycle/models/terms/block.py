"""A term in its place: one block of coefficients in one equation of a model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.errors import InputError
from tailcycle.inference.priors import Parameter, Prior
from tailcycle.models.terms.inputs import Input, Vocabulary
from tailcycle.models.terms.term import Term

type Values = Mapping[str, Any]
"""Parameters by name: arrays with leading axes of draws, or PyMC variables."""


class Columns(NamedTuple):
    """A term's columns. Row i has those of `table[which[i]]`, since many rows share them. Without a
    table it has a 1 in the column `which[i]`, or no 1 if that is -1."""

    which: Ints
    table: Floats | None = None


class Rows(dict[str, Any]):
    """A `frame` (see `inputs`), with the arrays that a model has made from it. It remembers each
    term's columns, and passes their index through `hold`, which can make it PyMC's data."""

    def __init__(
        self,
        frame: pd.DataFrame,
        arrays: Values | None = None,
        hold: Callable[[str, Any], Any] = lambda _, array: array,
    ) -> None:
        super().__init__(arrays or {})
        self.frame, self.hold = frame, hold
        self.columns: dict[str, Columns | None] = {}

    def seeing(self, frame: pd.DataFrame) -> "Rows":
        """The same arrays, while terms see another frame."""
        return Rows(frame, self)


@dataclass(frozen=True)
class Block:
    """The coefficients `name`, along `dim`, of a term that has learnt its data.

    They multiply `(columns - centre) / scale`. If the term is pooled they are Normal(0, sd), and
    `prior` is that of the sd. `information` says roughly how much the data tell of each.
    """

    term: Term
    name: str
    dim: str | None  # None for a single number
    labels: Sequence[str]
    prior: Prior
    information: Floats
    inputs: Sequence[Input]
    vocabulary: Vocabulary
    centre: Floats | float = 0.0
    scale: Floats | float = 1.0
    data: pd.DataFrame | None = None  # its inputs in the fitted rows, if the user chose it

    @property
    def sd(self) -> str:
        return f"{self.name}_sd"

    @property
    def chosen(self) -> bool:
        """Whether the user added it, and it is not one of the model's own."""
        return self.data is not None

    @property
    def by_period(self) -> bool:
        """Whether all rows of a period share its value."""
        return all(one.by_period for one in self.inputs)

    @property
    def steady(self) -> bool:
        """Whether a row keeps its value from period to period."""
        return not any(one.by_period for one in self.inputs)

    @property
    def seasonal(self) -> bool:
        """Whether it reads the date, and may change quickly within a year."""
        return not self.term.gradual and any(one.column == "time" for one in self.inputs)

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        return {self.dim: self.labels} if self.dim else {}

    def parameters(self) -> Iterator[Parameter]:
        if self.term.pooled:
            yield Parameter(self.sd, self.prior)
        yield Parameter(self.name, None if self.term.pooled else self.prior, tuple(self.coords))

    def columns(self, rows: Rows) -> Columns | None:
        """None if the rows lack one of its inputs. It is then at its centre, which is 0."""
        key = self.dim or self.name
        if key not in rows.columns:
            if not {one.column for one in self.inputs} <= set(rows.frame):
                found = None
            elif self.seasonal and "period" not in rows.frame:
                found = self._over_the_year(rows.frame)
            else:
                found = self._standardised(rows.frame)
            rows.columns[key] = found and found._replace(which=rows.hold(key, found.which))
        return rows.columns[key]

    def at(self, p: Values, rows: Rows) -> Any:
        """Its value, as (..., row), or 0."""
        if (found := self.columns(rows)) is None:
            return 0
        if found.table is None:
            return self._coefficients(p)[..., found.which] * (found.which >= 0)
        return (self._coefficients(p) @ found.table.T)[..., found.which]

    def each_at(self, p: Values, draw: Ints, rows: Rows) -> Floats:
        """Its value in each row under that row's own `draw`."""
        if (found := self.columns(rows)) is None:
            return np.zeros(draw.size)
        if found.table is None:
            return self._coefficients(p)[draw, found.which] * (found.which >= 0)
        return np.vecdot(self._coefficients(p)[draw], found.table[found.which])

    def dense(self, rows: Rows) -> Floats:
        """Its columns in full, as (row, coefficient)."""
        if (found := self.columns(rows)) is None:
            return np.zeros((len(rows.frame), len(self.labels)))
        if found.table is None:
            return np.equal.outer(found.which, np.arange(len(self.labels))).astype(float)
        return found.table[found.which]

    def entries(self, rows: Rows, offset: Callable[[str], int]) -> list[tuple[Any, Any]]:
        """For a kernel: pairs of a position in the flat vector and its weight in each row. `offset`
        gives a parameter's first position."""
        if (found := self.columns(rows)) is None:
            return []
        first = offset(self.name)
        if found.table is None:
            return [(first + np.maximum(found.which, 0), found.which >= 0)]
        return list(enumerate(found.table[found.which].T, first))

    def pooled_in_pymc(self, p: Values) -> Any:
        """Inside a `pm.Model`. Each coefficient is sampled in units of about its posterior sd."""
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.logprob.transforms import ScaleTransform

        steps = ScaleTransform(lambda *inputs: pt.sqrt(inputs[-1] ** -2 + self.information))
        return pm.Normal(self.name, 0, p[self.sd], dims=self.dim, default_transform=steps)

    def _over_the_year(self, frame: pd.DataFrame) -> Columns:
        """The mean of the columns over the year whose middle is each row's `time`."""
        steps = np.arange(self.vocabulary.per_year) - (self.vocabulary.per_year - 1) / 2
        each = [self.dense(Rows(frame.assign(time=frame["time"] + x, period=""))) for x in steps]
        return Columns(np.arange(len(frame)), np.mean(each, axis=0))

    def _standardised(self, frame: pd.DataFrame) -> Columns | None:
        """A row in which an input is blank is at the centre."""
        known = frame[[one.column for one in self.inputs]].notna().all(axis=1).to_numpy()
        if not known.any():
            return None
        found = evaluated(self.term, self.vocabulary.table(self.inputs, frame[known]))[0]
        which = np.full(len(frame), -1)
        which[known] = found.which
        if found.table is None:
            return Columns(which)
        return Columns(which, np.pad((found.table - self.centre) / self.scale, ((0, 1), (0, 0))))

    def _coefficients(self, p: Values) -> Any:
        return p[self.name] if self.dim else p[self.name][..., None]


def pooled_prior_draws(
    blocks: Sequence[Block], p: Values, rng: np.random.Generator
) -> dict[str, Floats]:
    """The coefficients of the pooled blocks, given draws of their sds."""
    return {
        b.name: p[b.sd][..., None] * rng.standard_normal((*p[b.sd].shape, len(b.labels)))
        for b in blocks
        if b.term.pooled
    }


def evaluated(term: Term, table: pd.DataFrame) -> tuple[Columns, list[str]]:
    """A term's own columns, and their names. It is asked once for each distinct row of inputs."""
    which = table.groupby(list(table), dropna=False, sort=False).ngroup().to_numpy()
    distinct = table.iloc[np.unique(which, return_index=True)[1]].reset_index(drop=True)
    try:
        made = term.columns(distinct)
    except KeyError as error:
        raise InputError(f"{term} reads {error}, which is not among its inputs") from error
    if len(made) != len(distinct):
        raise InputError(f"{term} gave {len(made)} rows of columns for {len(distinct)} of inputs")
    if isinstance(getattr(made, "dtype", None), pd.CategoricalDtype):
        made = pd.Categorical(made)
        return Columns(made.codes.astype(np.int64)[which]), list(map(str, made.categories))
    made = pd.DataFrame(made)
    if not np.isfinite(values := made.to_numpy(float)).all():
        row = distinct[~np.isfinite(values).all(axis=1)].iloc[0]
        raise InputError(f"{term} has no finite value at {row.to_dict()}")
    return Columns(which, values), list(map(str, made.columns))
