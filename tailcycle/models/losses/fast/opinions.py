"""Experts' opinions, as their kernel takes them."""

import numpy as np

from tailcycle.compiled.kernel import Bound
from tailcycle.inference.density import Layout
from tailcycle.models.fast.kernels.effects import Linear
from tailcycle.models.losses.counts.equation import THRESHOLD_POWER
from tailcycle.models.losses.experts.likelihood import MIX_EFFECT, NODE_WEIGHTS, NODES
from tailcycle.models.losses.fast.kernels.opinions import OpinionData, with_opinions
from tailcycle.models.losses.fast.packing import Packer
from tailcycle.models.losses.joint.structure import Structure


def and_opinions(ledger: Bound, structure: Structure, layout: Layout) -> Bound:
    """The ledger's likelihood, times that of any opinions."""
    experts, sizes, counts = structure.experts, structure.sizes, structure.counts
    if not (experts and sizes and counts):
        return ledger
    packer, design, offset = Packer(structure, layout), structure.design, layout.offset
    point, node = np.divmod(np.arange(len(experts.points) * NODES.size), NODES.size)
    frame, each = experts.points.iloc[point].reset_index(drop=True), np.arange(point.size)
    at = np.array([offset(effect.sd) for effect in sizes.base.period_effects], dtype=int)[:, None]
    nodes = Linear(at + 0 * node, 0 * at + NODES[node], np.arange(node.size))
    losses = frame.filter(["amount", "threshold"]).assign(time=each, cell=each, exact=False)

    owners, power = experts.owners, offset(THRESHOLD_POWER)
    recorded = design.rows(owners).get("log_recorded", np.zeros(len(owners)))
    tilts = np.maximum(offset(MIX_EFFECT), 0) + experts.slots
    every, years = experts.opinions[["every", "experience"]].to_numpy(float).T
    names = "count_level", "count_shift", "zero_level", "zero_shift", "count_period_effect_sd"
    data = OpinionData(
        ledger,
        packer.losses(losses, frame, nodes),
        experts.opinion[point],
        (experts.firm * experts.weights.shape[1] + experts.cell)[point],
        NODE_WEIGHTS[node],
        experts.weights,
        Linear(tilts.reshape(1, -1), experts.spreads.reshape(1, -1), np.arange(tilts.size)),
        packer.linear(counts.rate, owners, [(power, recorded)] if power >= 0 else ()),
        packer.linear(counts.zeros, owners),
        np.log(design.data.per_year) + (0 * recorded if power >= 0 else recorded),
        years / every,
        years,
        np.zeros(2) if structure.chain.learnt else structure.long_run({}),
        *map(offset, (*names, "switch")),
    )
    return with_opinions.bind(data)
