"""The hidden chain, as the kernels take it."""

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.density import Layout
from tailcycle.models.fast.effects import linear_of
from tailcycle.models.fast.kernels.markov import ChainData
from tailcycle.models.terms.chain import Chain


def chain_data(chain: Chain, layout: Layout, drivers: Floats) -> ChainData:
    given = drivers if chain.given else np.empty((0, 0))
    slots = map(layout.offset, ("switch", "switch_slopes", "law_odds"))
    own, columns = np.split(chain.standardise(drivers), [len(chain.drivers)], axis=1)
    at = [layout.offset(block.name) + k for block in chain.terms for k in range(len(block.labels))]
    terms = linear_of(list(zip(at, columns.T, strict=False)), len(drivers))
    return ChainData(own, given, terms, *slots)
