"""What one run learnt of a posterior's shape, for a later run on much the same data.

It is handed on by the parameters' names, also to a model that has more periods or fewer parts. It
affects speed alone.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.inference.density import Density, Layout, matrix_power

GROUP = "sampler_coordinates"  # of a fit's `idata`


def coordinates_of(density: Density) -> xr.Dataset:
    """The `covariance` that its coordinates assume for the entries that are rotated."""
    covariance = ("entry", "other_entry"), density.factor @ density.factor.T
    return xr.Dataset({"covariance": covariance}, {"entry": _dense_names(density.layout)})


def in_coordinates(density: Density, earlier: xr.Dataset) -> Density:
    """The same density, with the `earlier` covariance for the entries that both have. Given those,
    the others keep the covariance that they have."""
    theirs = pd.Index(earlier["entry"].to_numpy()).get_indexer(_dense_names(density.layout))
    ours, theirs = np.flatnonzero(theirs >= 0), theirs[theirs >= 0]
    shared = density.factor[ours]
    change = earlier["covariance"].to_numpy()[np.ix_(theirs, theirs)] - shared @ shared.T
    inverse = np.linalg.pinv(shared)
    scale = matrix_power(np.eye(len(inverse)) + inverse @ change @ inverse.T, 0.5)
    return replace(density, factor=density.factor @ scale)


def _dense_names(layout: Layout) -> np.ndarray:
    names = [
        f"{one.name}{list(labels)}"
        for one in layout.parameters
        for labels in product(*(map(str, layout.coords[dim]) for dim in one.dims))  # type: ignore[call-overload]
    ]
    return np.array(names)[layout.dense]
