"""Thinning and summarising draws."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats, Ints
from tailcycle.errors import InputError, interval_ends


def thinned(group: xr.Dataset, most: int | None) -> xr.Dataset:
    """The chains end to end along `draw`, thinned evenly to at most `most`."""
    if most is not None and most < 1:
        raise InputError(f"draws must be at least 1; got {most}")
    total = group.sizes["chain"] * group.sizes["draw"]
    keep = evenly(total, most)
    variables = {
        name: (v.dims[1:], v.to_numpy().reshape(total, *v.shape[2:])[keep])
        for name, v in group.data_vars.items()
    }
    return xr.Dataset(variables, group.drop_vars(["chain", "draw"]).coords)


def one_chain(draws: xr.Dataset) -> xr.Dataset:
    return draws.assign_coords(draw=range(draws.sizes["draw"])).expand_dims(chain=[0])


def arrays(draws: xr.Dataset) -> dict[str, Floats]:
    return {str(name): variable.to_numpy() for name, variable in draws.data_vars.items()}


def evenly(total: int, most: int | None) -> slice | Ints:
    """An index that thins `total` draws to at most `most`."""
    return slice(None) if most is None or most >= total else np.arange(most) * total // most


def summarise(draws: Floats, interval: float = 0.9) -> dict[str, Floats]:
    """The median and the equal-tailed interval over the first axis."""
    values = np.quantile(draws, [0.5, *interval_ends(interval)], 0)
    return dict(zip(("median", "lower", "upper"), values, strict=True))


def parameter_table(posterior: xr.Dataset, names: Iterable[str], interval: float) -> pd.DataFrame:
    """The median and the interval of each entry of these variables, labelled as in `a[x, y]`."""
    rows = {}
    for name in names:
        variable = posterior[name]
        dims = variable.dims[2:]
        for at in np.ndindex(variable.shape[2:]):
            labels = [str(variable[d].values[i]) for d, i in zip(dims, at, strict=True)]
            label = f"{name}[{', '.join(labels)}]" if dims else name
            rows[label] = summarise(variable.values[:, :, *at].ravel(), interval)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter").astype(float)


def summarise_effect(draws: Floats, interval: float) -> dict[str, Any]:
    """The same for one quantity, with the probability that it is positive."""
    return summarise(draws, interval) | {"p_positive": np.mean(draws > 0)}
