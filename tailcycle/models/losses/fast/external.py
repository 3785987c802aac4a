"""External losses, as their kernel takes them."""

import numpy as np

from tailcycle.compiled.kernel import Bound
from tailcycle.inference.density import Layout
from tailcycle.models.losses.external.likelihood import ASSETS_SLOPE, BUMP, ELASTICITY, LEVEL
from tailcycle.models.losses.external.selection import LOG_ASSETS
from tailcycle.models.losses.fast.kernels.external import ExternalData, with_external
from tailcycle.models.losses.fast.packing import LAW_PARAMETERS, Packer, tail_threshold
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.severity.free_tail import FreeTail


def and_external(ledger: Bound, structure: Structure, layout: Layout) -> Bound:
    """The ledger's likelihood, times that of any external losses."""
    external, sizes = structure.external, structure.sizes
    if not (external and sizes):
        return ledger
    packer, offset, frame = Packer(structure, layout), layout.offset, external.cells.frame
    more = [(offset(ASSETS_SLOPE), frame[LOG_ASSETS].to_numpy())] if LOG_ASSETS in frame else []
    tally, start = external.tally, tail_threshold(structure)
    cell, band = np.nonzero(tally)
    data = ExternalData(
        ledger,
        np.minimum(external.edges, np.log(start)),
        np.maximum(np.exp(external.edges) - start, 0),
        external.middles - external.median,
        cell,
        band,
        tally[cell, band],
        tally.sum(axis=1),
        tally.sum(axis=0),
        packer.linear(sizes.base, frame, more),
        packer.linear(sizes.shift, frame),
        packer.linear(sizes.tail, frame),
        packer.linear(sizes.spread, frame),
        0.0 if structure.chain.learnt else float(structure.long_run({}) @ sizes.signs),
        np.log(sizes.threshold),
        sizes.law.deviations if isinstance(sizes.law, FreeTail) else 0.0,
        *map(offset, (*LAW_PARAMETERS, LEVEL, ELASTICITY, BUMP, "switch")),
    )
    return with_external.bind(data)
