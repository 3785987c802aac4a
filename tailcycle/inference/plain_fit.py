"""The fit of a model that has nothing but its `build()`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.inference.draws import arrays, one_chain, thinned
from tailcycle.inference.fit import Fit


class PlainFit(Fit[Any]):
    """PyMC's pointwise log-likelihoods and replicates are kept in `idata`, so that a saved fit
    gives its results without the model's code."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if "log_likelihood" not in self.idata.children:
            import pymc as pm

            model = self.model._pymc_model()
            model.rvs_to_initial_values = dict.fromkeys(model.free_RVs)  # or PyMC refuses it
            options = {"model": model, "progressbar": False}
            pm.compute_log_likelihood(self.idata, **options)
            new = pm.sample_posterior_predictive(self.idata, random_seed=self.seed, **options)
            self.idata["posterior_predictive"] = new["posterior_predictive"]

    def _group(self, name: str, most: int) -> xr.Dataset:
        return thinned(self.idata[name].to_dataset()[list(self.idata["observed_data"])], most)

    def _log_likelihoods(self, most: int, by_period: bool) -> xr.Dataset:
        return one_chain(self._group("log_likelihood", most))

    def _pointwise(self, most: int) -> Iterator[Floats]:
        terms = self._group("log_likelihood", most).values()
        return (variable.to_numpy().reshape(len(variable), -1) for variable in terms)

    def _replicates(self, most: int, rng: np.random.Generator) -> Iterator[Mapping[str, Floats]]:
        group = self._group("posterior_predictive", most)
        return (arrays(group.isel(draw=i)) for i in range(group.sizes["draw"]))
