"""Putting the terms that a user chose into an equation, with their priors and their checks."""

import re
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, varies
from tailcycle.errors import InputError
from tailcycle.inference.priors import Prior, spread_prior
from tailcycle.models.terms.block import Block, Columns, Rows, evaluated
from tailcycle.models.terms.chosen import KeptTerm
from tailcycle.models.terms.inputs import Vocabulary
from tailcycle.models.terms.term import Term

_ROUNDING = 1e-6  # of a standardised column


@dataclass(frozen=True)
class Site:
    """An equation as its terms see it.

    `frame` has the rows that it explains, and `information` says roughly how much each tells of its
    value. `size` is the usual size of a term's effect, on the link scale.
    """

    equation: str
    vocabulary: Vocabulary
    frame: pd.DataFrame
    information: Floats
    size: float

    def blocks(self, terms: Sequence[str | KeptTerm], own: Sequence[Block] = ()) -> list[Block]:
        """A block for each chosen term that is no plain slope, and none of the model's `own`."""
        kept = (one for one in terms if isinstance(one, KeptTerm))
        return [self._block(one) for one in kept if one.among(own) is None]

    def doubts(self, slopes: Sequence[str], blocks: Sequence[Block]) -> Iterator[str]:
        """A sentence for each term that the data cannot tell from another."""
        rows = Rows(self.frame)
        plain = {name: self.frame[f"x:{name}"].to_numpy(float)[:, None] for name in slopes}
        plain = {name: x for name, x in plain.items() if varies(x).all()}
        groupings = {"the intercept": np.zeros(len(self.frame), dtype=int)}
        for block in blocks:
            if (found := block.columns(rows)) is None:
                continue
            if found.table is None:
                codes = pd.factorize(found.which)[0]
                twins = [name for name, other in groupings.items() if np.array_equal(codes, other)]
                if twins and block.chosen:
                    yield self._cannot_tell(repr(block.term), twins)
                groupings[repr(block.term)] = codes
            elif block.chosen and not found.table.any():
                yield self._cannot_tell(repr(block.term), ["the intercept"])
            elif block.chosen and not block.term.pooled:
                plain[repr(block.term)] = block.dense(rows)[:, found.table.any(axis=0)]
        yield from self._collinear(plain)

    def _collinear(self, columns: dict[str, Floats]) -> Iterator[str]:
        earlier, owners = np.empty((len(self.frame), 0)), list[str]()
        for name, x in columns.items():
            x = (x - x.mean(axis=0)) / x.std(axis=0)
            weights = np.linalg.lstsq(earlier, x)[0]
            if (copied := (x - earlier @ weights).std(axis=0) < _ROUNDING).any():
                used = np.abs(weights[:, copied]).max(axis=1) > _ROUNDING
                yield self._cannot_tell(name, list(dict.fromkeys(np.array(owners)[used])))
            else:
                earlier, owners = np.hstack([earlier, x]), owners + [name] * x.shape[1]

    def _cannot_tell(self, term: str, others: Sequence[str]) -> str:
        return (
            f"In the {self.equation} equation, the data cannot tell {term} from"
            f" {' and '.join(others)}, so the priors decide between them. Leave one out."
        )

    def _block(self, kept: KeptTerm) -> Block:
        term, place = deepcopy(kept.term), f"{kept} in the {self.equation} equation"
        inputs = [self.vocabulary.find(name, place) for name in term.inputs]
        if not inputs:
            raise InputError(f"{term} has no inputs: name in `inputs` what its columns read")
        data = self.vocabulary.table(inputs, self.frame)
        try:
            term.learn(data)
            found, labels = evaluated(term, data)
        except TypeError as error:
            raise InputError(f"{place} failed. Are its inputs numbers? {error}") from error
        _check_row_by_row(term, data, found)
        name = re.sub(r"\W+", "_", f"{self.equation}_{term}".lower()).strip("_")
        fixed = Prior("StudentT", mu=0, sigma=self.size * min(1, 2 / len(labels) ** 0.5), nu=4)
        prior = spread_prior(self.size) if term.pooled else fixed
        place_in_model = name, f"{name}_column", labels, prior
        block = Block(term, *place_in_model, np.empty(0), inputs, self.vocabulary, data=data)
        if found.table is None:
            counted = found.which >= 0
            kept.confirm(
                np.bincount(found.which[counted], minlength=len(labels)).astype(float).tolist()
            )
            information = np.bincount(found.which[counted], self.information[counted], len(labels))
            return replace(block, information=information)
        x = found.table[found.which]
        kept.confirm((np.linspace(1, 2, len(x)) @ x / len(x)).tolist())
        centre, spreads = x.mean(axis=0), x.std(axis=0) * varies(x)
        # Pooled columns keep their proportions, which are part of their prior.
        scale = np.full(len(labels), np.linalg.norm(spreads)) if term.pooled else spreads
        scale = np.where(scale > 0, scale, np.inf)
        information = self.information @ ((x - centre) / scale) ** 2
        return replace(block, information=information, centre=centre, scale=scale)


def _check_row_by_row(term: Term, data: pd.DataFrame, whole: Columns) -> None:
    """A forecast asks for a few rows at a time, and must get the columns that the fit had."""
    for row in (0, len(data) - 1):
        alone = evaluated(term, data.iloc[[row]])[0]
        if whole.table is None or alone.table is None:
            same = alone.which[0] == whole.which[row]
        else:
            ours, theirs = alone.table[0], whole.table[whole.which[row]]
            same = ours.shape == theirs.shape and np.allclose(ours, theirs)
        if not same:
            raise InputError(
                f"the columns of {term} in one row depend on the other rows, so its forecasts would"
                " be wrong. Keep what they need of the data, such as a mean or labels, in learn()"
            )
