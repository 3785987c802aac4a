"""Many firms as a few sources of loss. The largest stand alone, and the rest are pooled with those
whose losses are of about their size."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.functions import NUMPY
from tailcycle.models.losses.counts.mix import Mix
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.ledger.design import Firms
from tailcycle.models.terms.block import Values

_ALONE, _POOLS = 4, 4
_TIERS = 0.6, 0.9  # the shares of a pool's losses below which its lighter tiers end
_FAR = np.log(1e-3)  # the chance of the loss by which firms are ranked
ONE = np.ones(1)  # the weights in a group of one firm


class Group(NamedTuple):
    """Frames of next year: the group's firms, and one row whose losses stand for theirs."""

    members: pd.DataFrame
    typical: pd.DataFrame
    weights: Floats  # each member's share of the group's losses
    size_weights: Floats  # its weight in the size of the typical loss

    def mean_mix(self, mix: Mix) -> Floats:
        return self.weights @ np.array([mix.mean(firm) for firm in self.members["firm"]])


def groups(structure: Structure, p: Values, firm: Firms) -> list[Group]:
    design, sizes, counts = structure.design, structure.sizes, structure.counts
    assert sizes and counts
    firms = design.next_year(design.firm_rows(firm))
    if len(firms) <= _ALONE + _POOLS:
        return [Group(firms.iloc[[i]], firms.iloc[[i]], ONE, ONE) for i in range(len(firms))]
    expected = counts.expected(p, *counts.mean_and_zero(p, design.rows(firms)))
    count = np.median(expected.mean(axis=-1), axis=0)
    size = np.median(np.atleast_2d(sizes.base.of(p, design.rows(firms))), axis=0)
    order = np.argsort(-count * np.exp(size), kind="stable")
    rest = order[_ALONE:]
    band = np.floor((size - size[rest].min()) / (np.ptp(size[rest]) + 1e-9) * _POOLS)
    band[order[:_ALONE]] = -1 - np.arange(_ALONE)
    if structure.experts:  # a pool would lose what the opinions say of a firm's mix
        spoken = np.flatnonzero(firms["firm"].isin(structure.experts.firms))
        band[spoken] = -1 - _ALONE - np.arange(spoken.size)
    keys = [
        band,
        np.broadcast_to(firms.get("threshold", 0), len(firms)),
        sizes.maximum.of(firms["firm"]),
    ]
    columns, result = [f"x:{name}" for name in design.data.covariates], []
    for at in firms.groupby(keys).indices.values():
        # Leaning to the larger losses by half keeps the mean loss, to the second order.
        members, size_weights = firms.iloc[at], count[at] * np.exp(size[at] / 2)
        centre = {name: np.average(members[name], weights=size_weights) for name in columns}
        weights = count[at] / count[at].sum(), size_weights / size_weights.sum()
        result.append(Group(members, members.iloc[:1].assign(**centre), *weights))
    return result


class Tier(NamedTuple):
    """Those of a pool's firms whose own effects give them like tails, which are other firms in each
    draw. Arrays are (draw, member): how much of each is `inside`, its share of the tier's losses,
    and its weight in their size."""

    inside: Floats
    weights: Floats
    size_weights: Floats


def tiers(structure: Structure, p: Values, group: Group) -> list[Tier]:
    """One row cannot stand for firms whose tails differ, since the heaviest of them decide."""
    sizes, draws = structure.sizes, len(p["count_level"])
    assert sizes
    weights = np.tile(group.weights, (draws, 1))
    if not sizes.firm_effects:
        return [Tier(np.ones_like(weights), weights, np.tile(group.size_weights, (draws, 1)))]
    rows = structure.design.rows(group.members)
    mu = sizes.location(p, rows).mean(axis=-1, keepdims=True)
    far = sizes.law.inverse(np.full(1, _FAR), mu, sizes.local(p, rows), NUMPY)[..., 0]
    order = np.argsort(far, axis=1)
    upto = np.take_along_axis(np.take_along_axis(weights, order, 1).cumsum(1), order.argsort(1), 1)
    found = []
    for lower, upper in pairwise([0, *_TIERS, 1]):
        part = np.clip(upto, lower, upper) - np.clip(upto - weights, lower, upper)
        size_weights = part * np.exp((far - far.max(axis=1, keepdims=True)) / 2) + 1e-300
        inside = np.maximum(part / weights, 1e-12)
        found.append(
            Tier(inside, part / (upper - lower), size_weights / size_weights.sum(1, keepdims=True))
        )
    return found
