"""Other firms' losses, of which the larger are the likelier to be public (de Fontnouvelle et al.):

    P(band | public) = chance[band] * P(band) / sum over bands of the same
    logit chance     = public_level + slope * (log amount - their median) + public_bump[band]
    slope            = public_elasticity * (1 + odds) / (1 + odds / 2.5),   odds = exp(public_level)

While few losses are public, the elasticity is that of the chance at the median, and the data fix it
far better than the slope. The divisor keeps the curve from becoming a cliff when most are.

Amounts count by narrow bands of their logs, which makes that sum exact and forgives the rounding
in a press report. `P(band)` is from the ledger's own law of sizes, with the other firm's effects
and cell and those that all external losses share, at the ledger's average level. Its location also
gains

    external_assets_slope * (log assets - those of the ledger's typical firm)

The bumps are pooled, and let the chance depart from a logistic curve. How many losses are public
is never used.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.functions import NUMPY
from tailcycle.inference.priors import Parameter, normal, spread_prior
from tailcycle.models.losses.external.selection import LOG_ASSETS
from tailcycle.models.losses.fast.kernels.external import STEEPEST
from tailcycle.models.losses.ledger.design import EXTERNAL, Design
from tailcycle.models.losses.severity.equation import Sizes
from tailcycle.models.terms.block import Block, Rows, Values
from tailcycle.models.terms.inputs import Input
from tailcycle.models.terms.kinds import KnownLabels
from tailcycle.models.terms.linear import Predictor

ASSETS_SLOPE = "external_assets_slope"
LEVEL, ELASTICITY, BUMP = "public_level", "public_elasticity", "public_bump"
_BAND, _BANDS = 0.7, (8, 20)  # the usual width, and the fewest and the most
_FEWEST_KEPT = 200
TINY = 1e-300


def larger_half(losses: pd.DataFrame) -> pd.DataFrame:
    """The external losses that enter the likelihood: the larger half, and at least 200. The number
    of smaller ones mostly shows the chance of being public, whose curve is only a guess, and any
    error in that curve would pass into the tail."""
    return losses.nlargest(max(_FEWEST_KEPT, len(losses) // 2), "amount", keep="all").sort_index()


@dataclass(frozen=True)
class External:
    """A cell holds the losses that have the same predictors."""

    losses: pd.DataFrame  # each with its `cell` and `band`
    cells: Rows
    edges: Floats  # the log at which each band starts; the last has no end
    median: float  # of the log amounts
    own: list[Parameter]
    bumps: Predictor
    offered: int  # the number of losses that these are the largest of

    @classmethod
    def of(cls, losses: pd.DataFrame, offered: int, design: Design) -> "External":
        logs = np.log(losses["amount"].to_numpy())
        count = int(np.clip(np.ceil(np.ptp(logs) / _BAND), *_BANDS))
        # The last band starts above the largest loss, since its being empty is evidence too.
        edges = logs.min() + np.ptp(logs) / (count - 0.5) * np.arange(count + 1)
        band = np.searchsorted(edges, logs, "right") - 1
        keys = losses.drop(columns=["time", "amount"])
        cell = keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
        cells = keys.iloc[np.unique(cell, return_index=True)[1]].reset_index(drop=True)

        own = [
            normal(LEVEL, mu=-1, sigma=1.5),
            normal(ELASTICITY, mu=0.7, sigma=0.4),
            *([normal(ASSETS_SLOPE, sigma=0.3)] if LOG_ASSETS in losses else []),
        ]
        labels = [f"from {np.exp(edge):.4g} (band {k + 1})" for k, edge in enumerate(edges)]
        term, reads = KnownLabels("band", labels), [Input("band", "band", by_period=False)]
        known = np.bincount(band, minlength=edges.size) / 4 + 0.1
        place = BUMP, "public_band", labels, spread_prior(0.3), known
        bumps = Predictor(blocks=(Block(term, *place, reads, design.vocabularies["severity"]),))
        return cls(
            losses.assign(cell=cell, band=band),
            design.rows(cells.assign(**{EXTERNAL: True})),
            edges,
            float(np.median(logs)),
            own,
            bumps,
            offered,
        )

    def __str__(self) -> str:
        part = f"the largest {len(self.losses):,} of " if len(self.losses) < self.offered else ""
        return f"{part}{self.offered:,} external losses"

    @property
    def middles(self) -> Floats:
        """The log amount that stands for each band."""
        return self.edges + (self.edges[1] - self.edges[0]) / 2

    @cached_property
    def tally(self) -> Floats:
        """The number of losses, as (cell, band)."""
        tally = np.zeros((len(self.cells.frame), self.edges.size))
        np.add.at(tally, (self.losses["cell"], self.losses["band"]), 1)
        return tally

    def log_chances(self, p: Values, xp: Any = NUMPY) -> Any:
        """Of being public, as (..., band)."""
        odds = xp.exp(p[LEVEL])
        slope = p[ELASTICITY] * (1 + odds) / (1 + odds / STEEPEST)
        curve = p[LEVEL][..., None] + slope[..., None] * (self.middles - self.median)
        return xp.log_expit(curve + p[BUMP])

    def offsets(self, p: Values) -> Any:
        """What the firms' assets add to the location, as (..., cell)."""
        frame = self.cells.frame
        if LOG_ASSETS not in frame:
            return np.zeros(len(frame))
        return p[ASSETS_SLOPE][..., None] * frame[LOG_ASSETS].to_numpy()

    def _log_weights(self, p: Values, sizes: Sizes, regimes: Any, xp: Any) -> Any:
        """The log of `chance * P(band)`, as (..., cell, band), given the share of the time in each
        regime."""
        mu = (sizes.location(p, self.cells, xp) * regimes[..., None, :]).sum(axis=-1)
        mu, shapes = (mu + self.offsets(p))[..., None], sizes.local(p, self.cells, xp)
        beyond = xp.exp(xp.maximum(sizes.law.log_survival(self.edges, mu, shapes, xp), -600))
        within = beyond @ (np.eye(self.edges.size) - np.eye(self.edges.size, k=-1))
        return xp.log(xp.maximum(within, TINY)) + self.log_chances(p, xp)[..., None, :]

    def log_likelihood(self, p: Values, sizes: Sizes, regimes: Any, xp: Any = NUMPY) -> Any:
        logs, tally = self._log_weights(p, sizes, regimes, xp), self.tally
        public = xp.log(xp.exp(logs).sum(axis=-1) + TINY)
        return (tally * logs).sum(axis=(-2, -1)) - public @ tally.sum(axis=1)

    def log_terms(self, p: Values, sizes: Sizes, regimes: Floats, rows: pd.Index) -> Floats:
        """The log probability (draw, loss) of the band of each of some losses."""
        cell, band = self.losses.loc[rows, ["cell", "band"]].to_numpy().T
        return special.log_softmax(self._log_weights(p, sizes, regimes, NUMPY), -1)[:, cell, band]

    def replicate(
        self, p: Values, sizes: Sizes, regimes: Floats, rng: np.random.Generator
    ) -> "External":
        """A new band for each loss, under one draw."""
        logs = self._log_weights(p, sizes, regimes, NUMPY)[self.losses["cell"]]
        band: Ints = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        return replace(
            self, losses=self.losses.assign(band=band, amount=np.exp(self.middles[band]))
        )
