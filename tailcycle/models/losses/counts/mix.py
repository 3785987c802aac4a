"""Each firm's mix of Basel cells: its own, pooled toward that of the other firms.

    a firm's losses by cell ~ Multinomial(shares[firm])
    shares[firm]            ~ Dirichlet(likeness * common)

`likeness` is the number of a firm's own losses that the common mix is worth. Labels say nothing of
sizes or counts, so this posterior stands apart from the sampled one. Those shares are of the whole
ledger. For next year, each event type's and then each business line's is multiplied by its `Move`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.data.exposure import CATEGORIES
from tailcycle.models.losses.counts.moves import Move, moves_by_firm
from tailcycle.models.losses.ledger.design import Design

# Its prior is lognormal with median 10 and sigma 2.5: from firms that share nothing to twins.
_LIKENESS = np.geomspace(1e-3, 1e5, 41)
_LOG_PRIOR = -((np.log(_LIKENESS / 10) / 2.5) ** 2) / 2


@dataclass(frozen=True)
class Mix:
    """`cells` has the labels of each pair of business line and event type that has had a loss."""

    cells: pd.DataFrame
    counts: pd.DataFrame  # (firm, cell)
    chances: Floats  # the posterior of each value of the likeness
    common: Floats  # (likeness, cell): the Dirichlet posterior of the common mix
    moves: Callable[[str], Mapping[str, Mapping[str, Move]]]  # a firm's, by category and label

    @classmethod
    def of(cls, design: Design) -> "Mix":
        data = design.data
        labels = data.losses.filter(CATEGORIES)
        cells, cell = pd.DataFrame(index=[0]), np.zeros(len(labels), dtype=int)
        if labels.columns.size:
            grouped = labels.groupby(list(labels.columns))
            cells, cell = grouped.size().index.to_frame(index=False), grouped.ngroup().to_numpy()
        counts = pd.crosstab(data.rows["firm"].to_numpy()[data.losses["row"]], cell)
        evidence, common = zip(*(_evidence(counts.to_numpy(), a) for a in _LIKENESS), strict=True)
        moves = moves_by_firm(data) if design.moving_mix else lambda _: {}
        return cls(cells, counts, special.softmax(evidence + _LOG_PRIOR), np.array(common), moves)

    def shares(self, firm: str, draws: int, rng: np.random.Generator) -> Floats:
        """Draws (draw, cell) of a firm's mix. One without a loss has only the others to go by."""
        which = rng.choice(_LIKENESS.size, draws, p=self.chances)
        common = _dirichlet(self.common[which], rng)
        shares = _dirichlet(_LIKENESS[which, None] * common + self._own(firm), rng)
        return self._moved(firm, shares, lambda move: move.draw(draws, rng))

    def mean(self, firm: str) -> Floats:
        """About the posterior mean of the same."""
        return self._moved(firm, self._steady_mean(firm)[None], lambda move: move.mean)[0]

    def stopped(self, firm: str) -> Iterator[str]:
        """A sentence for each of the firm's lines or types that seems to have stopped."""
        for kind, moves in self.moves(firm).items():
            for label, move in moves.items():
                if move.stopped_after:
                    yield (
                        f"The {kind.replace('_', ' ')} {label!r} seems to have stopped: it has"
                        f" had no loss since {move.stopped_after}, and keeps {move.mean:.0%} of its"
                        " former share. If it is still open, capital is too low:"
                        " give mix_drift=False (--no-mix-drift)."
                    )

    def _moved(self, firm: str, shares: Floats, factor: Callable[[Move], Any]) -> Floats:
        """Shares (draw, cell), with each label's total brought to its own times its `factor`."""
        moved = shares
        for kind, moves in self.moves(firm).items():
            member = np.equal.outer(self.cells[kind].to_numpy(), list(moves)).astype(float)
            factors = np.column_stack([factor(move) for move in moves.values()])
            change = factors * (shares @ member) / np.maximum(moved @ member, 1e-300)
            moved = moved * (change @ member.T + 1 - member.sum(axis=1))
            moved /= moved.sum(axis=1, keepdims=True)
        return moved

    def _steady_mean(self, firm: str) -> Floats:
        common = self.common / self.common.sum(axis=1, keepdims=True)
        weights = _LIKENESS[:, None] * common + self._own(firm)
        return self.chances @ (weights / weights.sum(axis=1, keepdims=True))

    def moments(self, firm: str) -> Floats:
        """That mean, and roughly each share's variance over its square, as (2, cell)."""
        pooled = _LIKENESS[:, None] * self.common / self.common.sum(axis=1, keepdims=True)
        weights = pooled + self._own(firm)
        variance = weights + pooled**2 / np.maximum(self.common, 1e-100)
        square = self.chances @ ((weights**2 + variance) / weights.sum(axis=1, keepdims=True) ** 2)
        spread = square / np.maximum(self._steady_mean(firm), 1e-100) ** 2 - 1
        return np.array([self.mean(firm), np.maximum(spread, 0)])

    def widened(self, cell: pd.DataFrame) -> "Mix":
        """With one more cell, which has no loss and so no share."""
        return replace(
            self,
            cells=pd.concat([self.cells, cell], ignore_index=True),
            counts=self.counts.reindex(columns=range(len(self.cells) + 1), fill_value=0),
            common=np.pad(self.common, ((0, 0), (0, 1))),
        )

    def _own(self, firm: str) -> Floats:
        return self.counts.reindex([firm], fill_value=0).to_numpy(float)[0]


def _evidence(counts: Floats, likeness: float) -> tuple[float, Floats]:
    """The log evidence for one likeness, by Laplace's method over the common mix, and the number of
    losses in each cell that speak for that mix: a firm's repeats count for less (Minka's fixed
    point), so the largest firm does not set it alone."""
    firm, cell = np.nonzero(counts)
    seen, votes = counts[firm, cell], counts.sum(axis=0)
    for _ in range(20):
        prior = (likeness * votes / votes.sum())[cell]
        votes = np.bincount(cell, prior * (special.digamma(prior + seen) - special.digamma(prior)))
    within = special.gammaln(prior + seen) - special.gammaln(prior)
    totals = special.gammaln(likeness + counts.sum(axis=1)) - special.gammaln(likeness)
    return within.sum() - totals.sum() + (np.log(votes.sum()) - np.log(votes).sum()) / 2, votes


def _dirichlet(weights: Floats, rng: np.random.Generator) -> Floats:
    """One draw for each row. It works in logs, since gamma draws of tiny shapes underflow."""
    weights = np.maximum(weights, 1e-100)
    logs = np.log(rng.gamma(weights + 1)) - rng.exponential(size=weights.shape) / weights
    return special.softmax(logs, axis=-1)
