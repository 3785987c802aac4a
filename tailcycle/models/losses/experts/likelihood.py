"""Experts' opinions as observations. "Above `amount` once in `every` years", worth `experience`
years, is

    experience / every ~ Poisson(experience * rate)

where `rate` is the model's own yearly number of such losses: at the firm next year, in the cells
that the opinion covers, averaged over the regimes' long-run odds and the periods' effects.

A firm's shares of the cells otherwise stand apart from the sampled posterior. The share of a cell
that an opinion names is sampled, so that the opinion can move it: it is the ledger's mean share
times exp(spread * mix_effect), where the spread gives the ledger's variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.reading.table import Table
from tailcycle.functions import NUMPY
from tailcycle.inference.priors import Parameter, normal
from tailcycle.models.losses.counts.equation import Counts
from tailcycle.models.losses.counts.mix import Mix
from tailcycle.models.losses.experts.scope import check_amounts, covered, resolved, with_new_cells
from tailcycle.models.losses.ledger.design import Design
from tailcycle.models.losses.ledger.maximum import Maximum
from tailcycle.models.losses.severity.equation import NEW_CELL, Sizes
from tailcycle.models.terms.block import Rows, Values

MIX_EFFECT = "mix_effect"
# Gauss and Hermite's rule, for the period's effect on sizes.
NODES, NODE_WEIGHTS = np.sqrt(3) * np.array([-1.0, 0, 1]), np.array([1, 4, 1]) / 6


@dataclass(frozen=True)
class Experts:
    """A point is one cell of one opinion. Arrays (firm, cell) are for the firms in `firms`."""

    opinions: pd.DataFrame  # each with its firm and labels as the ledger spells them
    mix: Mix  # with any cells that only the opinions know
    owners: pd.DataFrame  # a frame of next year, with each opinion's firm
    points: pd.DataFrame  # the same for each point, with its `amount`
    opinion: Ints  # of each point
    cell: Ints
    firms: pd.Index
    weights: Floats  # (firm, cell): the share at an effect of 0, before they are made to sum to 1
    spreads: Floats  # (firm, cell): 0 for a cell that no opinion names

    @classmethod
    def of(
        cls, opinions: pd.DataFrame, design: Design, maximum: Maximum, source: Table
    ) -> "Experts":
        """`source` names the opinions in errors, and collects the notes."""
        opinions = resolved(opinions, design, source)
        mix = with_new_cells(Mix.of(design), opinions, source)
        scope, firms = covered(opinions, mix.cells), pd.Index(opinions["firm"].unique())
        naming = scope & ~scope.all(axis=1, keepdims=True)
        named = np.array([naming[opinions["firm"] == firm].any(axis=0) for firm in firms])
        mean, variance = np.stack([mix.moments(firm) for firm in firms], axis=1)
        # A cell without a loss is given the weight of one, as if it were about to have its first.
        new = named & (mean == 0)
        seen = mix.counts.sum(axis=1).reindex(firms, fill_value=0).to_numpy()[:, None]
        mean, variance = (
            np.where(new, 1 / (seen + len(mix.cells)), mean),
            np.where(new, 1, variance),
        )
        spreads = np.sqrt(np.log1p(variance)) * named
        opinion, cell = np.nonzero(scope & (mean > 0)[firms.get_indexer(opinions["firm"])])
        owners = design.next_year(np.array([design.firm_row(firm) for firm in opinions["firm"]]))
        frames = [
            design.in_cells(owners.iloc[[i]], mix.cells).iloc[cell[opinion == i]].assign(amount=x)
            for i, x in enumerate(opinions["amount"])
        ]
        points = pd.concat(frames, ignore_index=True)
        lowest = np.broadcast_to(points.get("threshold", design.data.threshold), len(points))
        check_amounts(opinions, pd.Series(lowest).groupby(opinion).max(), maximum, source)
        weights = mean * np.exp(-(spreads**2) / 2)
        return cls(opinions, mix, owners, points, opinion, cell, firms, weights, spreads)

    @property
    def labels(self) -> dict[str, list[str]]:
        """Those that the design gains."""
        new = self.mix.cells.get(NEW_CELL)
        return {} if new is None else {NEW_CELL: list(new.dropna())}

    @property
    def coords(self) -> dict[str, list[str]]:
        names = self.mix.cells.filter(CATEGORIES)
        pairs = np.argwhere(self.spreads > 0)
        return {"named_cell": [", ".join([self.firms[f], *names.iloc[c]]) for f, c in pairs]}

    def parameters(self) -> Iterator[Parameter]:
        if self.spreads.any():
            yield normal(MIX_EFFECT, sigma=1, dims=("named_cell",))

    @property
    def slots(self) -> Ints:
        """Each (firm, cell)'s place in `mix_effect`, or any place if it has none."""
        return np.maximum(np.cumsum(self.spreads > 0) - 1, 0).reshape(self.spreads.shape)

    @property
    def firm(self) -> Ints:
        """Each point's."""
        return self.firms.get_indexer(self.points["firm"])

    def _tilted(self, p: Values, xp: Any) -> Any:
        moves = self.spreads * p[MIX_EFFECT][..., self.slots] if self.spreads.any() else 0
        return self.weights * xp.exp(moves + 0 * p["count_level"][..., None, None])

    def shares(self, p: Values, firm: str, drawn: Floats) -> Floats:
        """A firm's shares (draw, cell), given those `drawn` from the ledger alone. The cells that
        no opinion names keep their drawn proportions."""
        if (
            firm not in self.firms
            or not (named := self.spreads[self.firms.get_loc(firm)] > 0).any()
        ):
            return drawn
        weights, rest = self._tilted(p, NUMPY)[:, self.firms.get_loc(firm)], drawn * ~named
        rest *= (weights @ ~named / np.maximum(rest.sum(axis=1), 1e-300))[:, None]
        weights = np.where(named, weights, rest)
        return weights / weights.sum(axis=1, keepdims=True)

    def rates(
        self,
        p: Values,
        coded: tuple[Rows, Rows],
        sizes: Sizes,
        counts: Counts,
        regimes: Any,
        xp: Any,
    ) -> Any:
        """For one period, as (..., opinion), given the points and the owners as rows, and the
        regimes' probabilities (..., regime)."""
        (rows, owners), none = coded, 0 * p["count_level"]
        mu, local = sizes.location(p, rows, xp), sizes.local(p, rows, xp)
        size_sd, count_sd = (
            sum((p[effect.sd] for effect in each.period_effects), none)[..., None, None]
            for each in (sizes.base, counts.rate)
        )
        y = np.log(self.points[["amount"]].to_numpy(float))
        beyond = sum(
            weight * sizes.survival(y, mu + size_sd * node, local, xp)
            for node, weight in zip(NODES, NODE_WEIGHTS, strict=True)
        )
        weights = self._tilted(p, xp)
        shares = (weights / weights.sum(axis=-1, keepdims=True))[..., self.firm, self.cell]
        within = np.eye(len(self.opinions))[:, self.opinion] @ (shares[..., None] * beyond)
        mean, zero = counts.mean_and_zero(p, owners, xp)
        count = counts.expected(p, mean * xp.exp(count_sd**2 / 2), zero, xp)
        return (count * within * regimes[..., None, :]).sum(axis=-1)

    def log_terms(self, rates: Any, xp: Any = NUMPY) -> Any:
        """Each opinion's log-likelihood, up to a constant."""
        every, years = self.opinions[["every", "experience"]].to_numpy(float).T
        return years / every * xp.log(rates + 1e-300) - years * rates
