"""What a user's PyMC model says of some parameters, for sampling those again."""

import threading
from collections.abc import Collection, Mapping
from typing import Any

import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.errors import InputError
from tailcycle.inference.origin import Origin
from tailcycle.inference.specification import Specification


class UserTerms:
    """The terms that a user has added to `model`, and the priors that they have changed, as far as
    these depend on `parameters`. Any others are already in the draws of what they depend on."""

    def __init__(self, model: Any, origin: Origin, parameters: Collection[str]) -> None:
        import pymc as pm
        import pytensor.tensor as pt
        from pytensor.graph.replace import graph_replace, vectorize_graph
        from pytensor.graph.traversal import ancestors

        sampled = {rv.name for rv in model.free_RVs}
        self.fixed = {name for name in parameters if name not in sampled}
        """The parameters that the user has set to a value."""
        self.replaced = set(parameters) & set(origin.changed) - self.fixed
        """Those whose stock prior these terms stand in for."""

        values = {rv: rv.type(rv.name) for rv in model.free_RVs}
        values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        terms, used = [], set[str]()
        for variable in (*model.basic_RVs, *model.potentials):
            if variable.name not in (*origin.added, *origin.changed):
                continue
            term = pm.logp(variable, values[variable]) if variable in values else variable
            term = graph_replace(term.sum(), values, strict=False)
            needs = {one.name for one in set(ancestors([term])) & set(values.values())}
            if needs & set(parameters):
                terms.append(term)
                used |= needs & sampled
        self.parameters = used & set(parameters) | self.fixed
        """All those that the terms speak of."""

        self._inputs, self._lock = sorted(used), threading.Lock()  # the function is not reentrant
        singles = [values[model[name]] for name in self._inputs]
        draws = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in singles}
        total = vectorize_graph(sum(terms, pt.zeros(())), draws)
        self._function = pm.compile(list(draws.values()), total, mode="FAST_COMPILE")

    def log_density(self, p: Mapping[str, Floats]) -> Floats:
        """The sum of the terms for each draw, which is minus infinity where they rule it out."""
        with self._lock:
            return self._function(*(p[name] for name in self._inputs))


def user_terms(
    model: Specification, posterior: xr.Dataset, parameters: Collection[str]
) -> UserTerms | None:
    """Those of a fit. None for a stock model, and for a saved one, which has lost their code."""
    if not model.custom or (origin := Origin.of(posterior)) is None:
        return None
    try:
        built = model._pymc_model()
    except InputError:
        return None
    return UserTerms(built, origin, parameters)
