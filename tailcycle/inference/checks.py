"""Checks of a fit against its data."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.inference.draws import arrays
from tailcycle.wording import percent


class Statistic(NamedTuple):
    """A summary of one observed variable. Its distance from `centre` says how large it is."""

    variable: str
    name: str
    value: float
    centre: float = 0.0
    beyond: float = 1.0  # the share of the values that lie beyond it; 1 if it speaks of them all
    rising: bool = True  # whether more of it means more risk
    allowance: float = 0.1  # the share of it from which a gap is large


def tail_check(observed: xr.Dataset, replicates: Iterable[Mapping[str, Floats]]) -> pd.DataFrame:
    """Each tail statistic of the data, with its median and 90% range over the replicates."""

    def values(data: Mapping[str, Floats]) -> dict[str, float]:
        return {statistic.name: statistic.value for statistic in tail_statistics(observed, data)}

    simulated = pd.DataFrame(map(values, replicates))
    seen = pd.Series(values(arrays(observed)))
    columns = {
        "observed": seen,
        "median": simulated.median(),
        "lower": simulated.quantile(0.05),
        "upper": simulated.quantile(0.95),
        "p_value": (simulated > seen).mean() + (simulated == seen).mean() / 2,
    }
    return pd.DataFrame(columns).rename_axis("statistic").reset_index()


def tail_statistics(observed: xr.Dataset, data: Mapping[str, Floats]) -> Iterator[Statistic]:
    """An observed variable whose lower tail is the risk names its negative in `negative_of`."""
    for variable, values in data.items():
        name, values = variable.replace("_", " "), np.ravel(values)[~np.isnan(values).ravel()]
        if negative := observed[variable].attrs.get("negative_of"):
            name, values = negative, -values
        centre = 0.0
        if observed[variable].dtype.kind in "iub":
            yield Statistic(variable, f"{name}: share of zeros", np.mean(values == 0), rising=False)
            yield Statistic(variable, f"{name}: total", values.sum())
        else:
            levels = [level for level in (0.9, 0.99, 0.999) if values.size * (1 - level) >= 2]
            centre, *quantiles = np.quantile(values, [0.5, *levels])
            for level, value in zip(levels, quantiles, strict=True):
                label = f"{name}: {percent(level)} quantile"
                yield Statistic(variable, label, value, centre, 1 - level)
        label = f"{name}: largest"
        yield Statistic(variable, label, values.max(), centre, 1 / values.size, allowance=0.25)
