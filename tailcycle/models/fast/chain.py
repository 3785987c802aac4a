"""The hidden chain, as the kernels take it."""

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.density import Layout
from tailcycle.models.fast.kernels.markov import ChainData
from tailcycle.models.terms.chain import Chain


def chain_data(chain: Chain, layout: Layout, drivers: Floats) -> ChainData:
    given = drivers if chain.given else np.empty((0, 0))
    slots = map(layout.offset, ("switch", "switch_slopes", "law_odds"))
    return ChainData(chain.standardise(drivers), given, *slots)
