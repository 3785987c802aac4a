"""How a business line's or an event type's share of a firm's losses moves from year to year.

    its losses in a year ~ Binomial(the firm's losses, share)

The share is steady, or its log odds follow a random walk with a trend. A walk may also jump, or
stop, as when a line is bought or sold. Each kind of path is filtered on a grid, and the kinds are
weighed by their evidence.
"""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.data.exposure import CATEGORIES, Exposure

_LOG_ODDS = np.linspace(-9, 9, 181)
_SHARES = special.expit(_LOG_ODDS)
_STEADY = 0.7  # the prior chance that a share does not move
# The sd of a year's step and the trend of each walk, and their prior chances.
_WALKS = list(product((0.07, 0.2, 0.5), (-0.5, -0.3, -0.15, 0, 0.15, 0.3, 0.5)))
_WALK_PRIOR = np.outer([0.5, 0.35, 0.15], np.array([1, 2, 3, 8, 3, 2, 1]) / 20).ravel()
_JUMP, _STOP = 0.01, 0.01  # chances a year
_FEWEST_LOSSES = 30  # a firm with fewer follows the moves of all firms together
_MISSED = 6  # losses that did not come, for a label to be called stopped


class Move(NamedTuple):
    """The posterior of next year's share over that in the whole ledger: `factors`, of which the
    first is 1, and their `chances`."""

    factors: Floats
    chances: Floats
    stopped_after: str  # the period of its last loss, if it seems to have stopped

    @property
    def mean(self) -> float:
        return float(self.chances @ self.factors)

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        return rng.choice(self.factors, draws, p=self.chances)


def moves_by_firm(data: Exposure) -> Callable[[str], Mapping[str, Mapping[str, Move]]]:
    """A function from a firm to its moves, by category and label."""
    firms = data.loss_firms
    tally = firms.value_counts()

    @cache
    def moves(firm: str | None) -> dict[str, dict[str, Move]]:
        losses = data.losses if firm is None else data.losses[firms == firm]
        kinds = (kind for kind in reversed(CATEGORIES) if kind in losses)
        return {kind: _moves(data, losses, kind) for kind in kinds if losses[kind].nunique() > 1}

    return lambda firm: moves(firm if tally.get(firm, 0) >= _FEWEST_LOSSES else None)


def _moves(data: Exposure, losses: pd.DataFrame, kind: str) -> dict[str, Move]:
    """Years are counted back from the ledger's last period."""
    back = (len(data.periods) - 1 - losses["time"]) // data.per_year
    table = pd.crosstab(back, losses[kind]).reindex(range(back.max(), -1, -1), fill_value=0)
    counts, totals = table.to_numpy(float).T, table.to_numpy(float).sum(axis=1)
    evidence, coming = _filtered(counts, totals)
    kinds = special.softmax(evidence + np.log([_STEADY, *(1 - _STEADY) * _WALK_PRIOR]), axis=1)
    moving = np.einsum("lk,klg->lg", kinds[:, 1:], coming[1:])
    moves = {}
    for i, label in enumerate(table):
        share, last = counts[i].sum() / totals.sum(), losses["time"][losses[kind] == label].max()
        move = Move(np.append(1, _SHARES / share), np.append(kinds[i, 0], moving[i]), "")
        since = (losses["time"] > last).sum()
        missed = since * counts[i].sum() / (len(losses) - since)
        stopped = missed > _MISSED and move.mean < 0.5
        moves[str(label)] = move._replace(stopped_after=str(data.periods[last]) if stopped else "")
    return moves


def _filtered(counts: Floats, totals: Floats) -> tuple[Floats, Floats]:
    """The log evidence (label, kind of path), and next year's chances (kind, label, share)."""
    first = _anywhere()
    state = np.broadcast_to(first, (1 + len(_WALKS), len(counts), first.size))
    evidence = np.zeros(state.shape[:2])
    for own, total in zip(counts.T[..., None], totals, strict=True):
        logs = own * np.log(_SHARES) + (total - own) * np.log1p(-_SHARES)
        state = state * (np.exp(logs - logs.max(axis=1, keepdims=True)) + 1e-200)
        chance = state.sum(axis=-1, keepdims=True)
        evidence += np.log(chance[..., 0])
        state = state / chance @ _transitions()
    return evidence.T, state


def _anywhere() -> Floats:
    """The prior of a share at the start, or after a jump."""
    return special.softmax(-(((_LOG_ODDS + 1.5) / 2.5) ** 2) / 2)


@cache
def _transitions() -> Floats:
    """(kind of path, from, to), with the steady path first."""
    gaps = _LOG_ODDS - _LOG_ODDS[:, None]
    walks = [special.softmax(-(((gaps - trend) / sd) ** 2) / 2, axis=1) for sd, trend in _WALKS]
    stop = np.eye(_LOG_ODDS.size)[[0, -1]].mean(axis=0)  # of this label, or of the only other
    sudden = _JUMP * _anywhere() + _STOP * stop
    return np.array([np.eye(_LOG_ODDS.size), *((1 - _JUMP - _STOP) * np.array(walks) + sudden)])
