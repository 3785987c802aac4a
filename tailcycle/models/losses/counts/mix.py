"""Each firm's mix of Basel cells: its own, pooled toward that of the other firms.

    a firm's losses by cell ~ Multinomial(shares[firm])
    shares[firm]            ~ Dirichlet(likeness * common)

`likeness` is the number of a firm's own losses that the common mix is worth. Labels say nothing of
sizes or counts, so this posterior stands apart from the sampled one.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.data.exposure import CATEGORIES, Exposure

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

    @classmethod
    def of(cls, data: Exposure) -> "Mix":
        labels = data.losses.filter(CATEGORIES)
        cells, cell = pd.DataFrame(index=[0]), np.zeros(len(labels), dtype=int)
        if labels.columns.size:
            grouped = labels.groupby(list(labels.columns))
            cells, cell = grouped.size().index.to_frame(index=False), grouped.ngroup().to_numpy()
        counts = pd.crosstab(data.rows["firm"].to_numpy()[data.losses["row"]], cell)
        evidence, common = zip(*(_evidence(counts.to_numpy(), a) for a in _LIKENESS), strict=True)
        return cls(cells, counts, special.softmax(evidence + _LOG_PRIOR), np.array(common))

    def shares(self, firm: str, draws: int, rng: np.random.Generator) -> Floats:
        """Draws (draw, cell) of a firm's mix. One without a loss has only the others to go by."""
        which = rng.choice(_LIKENESS.size, draws, p=self.chances)
        common = _dirichlet(self.common[which], rng)
        return _dirichlet(_LIKENESS[which, None] * common + self._own(firm), rng)

    def mean(self, firm: str) -> Floats:
        """The posterior mean of the same."""
        common = self.common / self.common.sum(axis=1, keepdims=True)
        weights = _LIKENESS[:, None] * common + self._own(firm)
        return self.chances @ (weights / weights.sum(axis=1, keepdims=True))

    def moments(self, firm: str) -> Floats:
        """That mean, and roughly each share's variance over its square, as (2, cell)."""
        pooled = _LIKENESS[:, None] * self.common / self.common.sum(axis=1, keepdims=True)
        weights = pooled + self._own(firm)
        variance = weights + pooled**2 / np.maximum(self.common, 1e-100)
        square = self.chances @ ((weights**2 + variance) / weights.sum(axis=1, keepdims=True) ** 2)
        mean = self.mean(firm)
        return np.array([mean, np.maximum(square / np.maximum(mean, 1e-100) ** 2 - 1, 0)])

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
