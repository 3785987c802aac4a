"""Checks of a fit against its data and its priors."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats

SENSITIVE = 0.05
SENSITIVITY_DRAWS = 1000


def tail_check(observed: xr.Dataset, replicates: Iterable[Mapping[str, Floats]]) -> pd.DataFrame:
    """Each tail statistic of the data, with its median and 90% range over the replicates."""
    simulated = pd.DataFrame([_statistics(replicate) for replicate in replicates])
    seen = pd.Series(_statistics({str(k): v.to_numpy() for k, v in observed.data_vars.items()}))
    columns = {
        "observed": seen,
        "median": simulated.median(),
        "lower": simulated.quantile(0.05),
        "upper": simulated.quantile(0.95),
        "p_value": (simulated > seen).mean() + (simulated == seen).mean() / 2,
    }
    return pd.DataFrame(columns).rename_axis("statistic").reset_index()


def _statistics(data: Mapping[str, Floats]) -> dict[str, float]:
    statistics: dict[str, Any] = {}
    for name, values in data.items():
        values = values[~np.isnan(values)]
        name, values = (
            ("losses", -values) if name == "returns" else (name.replace("_", " "), values)
        )
        if name == "counts":
            statistics |= {
                "counts: share of zeros": np.mean(values == 0),
                "counts: total": values.sum(),
            }
        else:
            levels = [level for level in (0.9, 0.99, 0.999) if values.size * (1 - level) >= 2]
            quantiles = zip(levels, np.quantile(values, levels), strict=True)
            statistics |= {
                f"{name}: {100 * level:g}% quantile": value for level, value in quantiles
            }
        statistics[f"{name}: largest"] = values.max()
    return statistics


def power_scaling(
    targets: Mapping[str, Floats], log_prior: Any, log_likelihood: Floats
) -> pd.DataFrame:
    """Each target's sensitivity to the prior and to the likelihood, and what the pair suggests."""
    from arviz_stats import psense

    def group(variables: Mapping[str, Floats]) -> xr.Dataset:
        return xr.Dataset(
            {str(i): (("chain", "draw"), v[None]) for i, v in enumerate(variables.values())}
        )

    groups = {
        "log_prior": {"all": log_prior},
        "log_likelihood": {"all": log_likelihood},
        "posterior": targets,
    }
    tree = xr.DataTree.from_dict({name: group(variables) for name, variables in groups.items()})
    table = pd.DataFrame({"target": list(targets)})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="arviz_stats")  # its own use of xarray is dated
        for name in ("prior", "likelihood"):
            table[name] = [float(value) for value in psense(tree, group=name).data_vars.values()]
    table["diagnosis"] = np.select(
        [~(table["prior"] >= SENSITIVE), table["likelihood"] < SENSITIVE],
        ["not sensitive to the prior", "the prior drives it: the data say little"],
        "sensitive to the prior, which pulls against the data",
    )
    return table
