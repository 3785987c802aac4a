"""The observations that a user has added to a stock model, with PyMC's results for them."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from tailcycle.errors import InputError
from tailcycle.inference.specification import Specification, outside_any_model
from tailcycle.notices import warn


def own_group(
    model: Specification, names: Sequence[str], tree: xr.DataTree, group: str, seed: int
) -> xr.Dataset:
    """The `log_likelihood` or `posterior_predictive` of these variables, for the tree's draws."""
    if not names:
        return xr.Dataset()
    import pymc as pm

    try:
        built = model._pymc_model()
    except InputError:
        warn(f"A saved fit holds no code, so {', '.join(names)} is left out of {group}.")
        return xr.Dataset()
    options: dict[str, Any] = {"var_names": list(names), "model": built, "progressbar": False}
    draws = xr.DataTree.from_dict({"posterior": tree["posterior"].to_dataset()})

    def compute() -> xr.DataTree:
        if group == "log_likelihood":
            return pm.compute_log_likelihood(draws, **options)
        return pm.sample_posterior_predictive(draws, random_seed=seed, **options)

    starts, built.rvs_to_initial_values = built.rvs_to_initial_values, dict.fromkeys(built.free_RVs)
    try:  # PyMC refuses a model that has initial values
        return outside_any_model(compute)[group].to_dataset()
    finally:
        built.rvs_to_initial_values = starts
