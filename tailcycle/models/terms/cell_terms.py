"""The terms of the equations of a cross-section, in each group and period."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.macro import Design
from tailcycle.errors import check_choice
from tailcycle.inference.priors import spread_prior
from tailcycle.models.terms.block import Block, Rows, Values
from tailcycle.models.terms.chosen import Equations, slope_names
from tailcycle.models.terms.inputs import Vocabulary
from tailcycle.models.terms.kinds import KnownLabels
from tailcycle.models.terms.placing import Site

_ADVICE = (
    "A series must be a column of macro=. A column of the returns can be named in by=, or in"
    " firm_terms=."
)
_DIGITS = 12


@dataclass(frozen=True)
class CellTerms:
    """For each equation by name: the series that have a slope, and the blocks of its other terms.

    Macro values come standardised, as (..., series), and `start` is the position of their first
    period. A block that is the same for all groups is in the common layer, and any other in theirs.
    """

    macro: Design
    vocabulary: Vocabulary
    groups: Sequence[str]
    slopes: Mapping[str, list[str]]
    blocks: Mapping[str, Sequence[Block]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        macro: Design,
        periods: pd.Index,
        by: str | None,
        groups: Sequence[str],
        equations: Sequence[str],
        usual: list[str],
        chosen: Equations,
    ) -> "CellTerms":
        """The slopes alone. An equation that is not `chosen` has them on the `usual` series."""
        labels = dict.fromkeys([by, "group"], "group") if by else {}
        vocabulary = Vocabulary(periods, macro.names, labels=labels, advice=_ADVICE)
        slopes = dict.fromkeys(equations, usual)
        for name, terms in chosen.items():
            place = f"the {check_choice('an equation', name, equations)} equation"
            slopes[name] = vocabulary.slopes(slope_names(terms), place)
        return cls(macro, vocabulary, groups if by else [], slopes)

    def with_blocks(
        self,
        chosen: Equations,
        information: Mapping[str, Floats],
        sizes: Mapping[str, float],
        own: Mapping[str, Sequence[Block]],
        note: Callable[[str], None],
    ) -> "CellTerms":
        """With the other chosen terms. For each equation, `information` is what each cell tells of
        it, `sizes` is a term's usual effect, and `own` are the terms that it has already."""
        frame, blocks = self.frame(self.macro.values, 0), {}
        for name, terms in chosen.items():
            site = Site(name, self.vocabulary, frame, information[name], sizes[name])
            blocks[name] = site.blocks(terms, own[name])
            for doubt in site.doubts(self.slopes[name], [*own[name], *blocks[name]]):
                note(doubt)
        return replace(self, blocks=blocks)

    def group_effect(self, name: str) -> Block:
        """The groups' own intercepts, which are the parameter `name`, as a term."""
        by = next(iter(self.vocabulary.labels))
        reads = [self.vocabulary.find(by, "")], self.vocabulary
        term, unused = KnownLabels(by, self.groups), (spread_prior(1), np.empty(0))
        return Block(term, name, "group", self.groups, *unused, *reads)

    @property
    def every_block(self) -> list[Block]:
        return [block for blocks in self.blocks.values() for block in blocks]

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        own = {self.slope_dim(name): series for name, series in self.slopes.items()}
        blocks = {dim: labels for block in self.every_block for dim, labels in block.coords.items()}
        return {"series": self.macro.names, **own, **blocks}

    def slope_dim(self, equation: str) -> str:
        return "series" if self.slopes[equation] == self.macro.names else f"{equation}_series"

    def picks(self, equation: str) -> Floats:
        """(slope, series): 1 where they match."""
        names = self.macro.names
        return np.eye(len(names))[[names.index(name) for name in self.slopes[equation]]]

    def in_layer(self, equation: str, group: bool) -> Iterator[Block]:
        return (block for block in self.blocks.get(equation, ()) if block.by_period != group)

    def frame(self, values: Floats, start: Any, *, by_group: bool = True) -> pd.DataFrame:
        """The rows of `values` in their own units, for each group in turn. `start` may instead give
        each row's position."""
        mean, sd = self.macro.mean, self.macro.sd
        # Standardising and undoing it must leave a 1 a 1.
        digits = _DIGITS - np.ceil(np.log10(np.abs(mean) + sd + 1e-200)).astype(int)
        natural = mean + sd * values
        for k, kept in enumerate(digits):
            natural[:, k] = natural[:, k].round(kept) + 0.0
        time = start if np.ndim(start) else start + np.arange(len(values))
        frame = pd.DataFrame(natural, columns=self.macro.names).add_prefix("x:")
        frame = frame.assign(time=time, period="")
        if by_group and self.groups:
            return pd.DataFrame({"group": self.groups}).merge(frame, how="cross")
        return frame

    def effect(self, p: Values, equation: str, group: bool, values: Floats, start: int = 0) -> Any:
        """What a layer's blocks add, as (..., group or 1, period), for `values` (period, series)
        that all draws share. `p` may be PyMC's."""
        if not (blocks := list(self.in_layer(equation, group))):
            return 0.0
        rows = Rows(self.frame(values, start, by_group=group))
        total: Any = sum(block.at(p, rows) for block in blocks)
        return total[..., np.arange(len(rows.frame)).reshape(-1, len(values))]

    def effect_by_draw(
        self, p: Values, equation: str, group: bool, values: Floats, start: int
    ) -> Any:
        """The same in NumPy, for `values` (draw or 1, period, series)."""
        if not (blocks := list(self.in_layer(equation, group))):
            return 0.0
        p = {block.name: np.asarray(p[block.name]) for block in blocks}
        if len(values) == 1:
            return self.effect(p, equation, group, values[0], start)
        draws, periods = len(values), []
        for t in range(values.shape[1]):
            rows = Rows(self.frame(values[:, t], np.full(draws, start + t), by_group=group))
            draw = np.arange(len(rows.frame)) % draws
            periods.append(np.sum([block.each_at(p, draw, rows) for block in blocks], axis=0))
        return np.reshape(periods, (len(periods), -1, draws)).T
