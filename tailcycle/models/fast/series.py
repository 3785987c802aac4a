"""The compiled posteriors of the models of one series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tailcycle.arrays import Floats
from tailcycle.inference.density import Density, Layout
from tailcycle.models.fast.chain import chain_data
from tailcycle.models.fast.kernels import garch, regimes
from tailcycle.models.terms.chain import Chain

_LAWS = {"nu": regimes.ST4, "gamma": regimes.TWO_PIECE, "p": regimes.EGB2}  # by their first shape


def regime_density(
    layout: Layout, chain: Chain, drivers: Floats, shapes: Sequence[str], *series: Any
) -> Density:
    """At the highest mode that is reached from several spreads of the levels. `series` are the
    values, their noise, and the sum of squares within them with its degrees of freedom."""
    values, noise, squares, freedom = series
    first, second, *_ = *shapes, "", ""
    slots = map(layout.offset, ("lowest_level", "gap", "scale", first, second, "within_sd"))
    hidden, law = chain_data(chain, layout, drivers), _LAWS.get(first, regimes.NORMAL)
    data = regimes.RegimeData(values, noise, hidden, chain.states, law, squares, freedom, *slots)
    spans = ((0.3, 0.9), (0.1, 0.6), (0.25, 0.75), (0.5, 0.98))
    kernel = regimes.regime_likelihood.bind(data)
    levels = (np.nanquantile(values, np.linspace(*span, chain.states)) for span in spans)
    starts = ({"lowest_level": level[0], "gap": np.diff(level)} for level in levels)
    return Density.best([Density.near(layout, kernel, start) for start in starts])


def garch_density(layout: Layout, returns: Floats, first_variance: float) -> Density:
    data = garch.GarchData(returns, first_variance, np.array([*map(layout.offset, garch.SAMPLED)]))
    return Density.near(layout, garch.garch_likelihood.bind(data), {}).centred()
