"""A user's PyMC model beside the stock one: what it changes, and its additions on other data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from tailcycle.arrays import Floats
from tailcycle.errors import InputError, check_kind
from tailcycle.inference.origin import Origin


def compare_with_stock(model: pm.Model, stock: pm.Model | None, points: xr.Dataset) -> Origin:
    """Results are computed from the stock terms, so another likelihood is refused."""
    known = {} if stock is None else stock.named_vars
    free = [rv.name for rv in model.free_RVs if rv.name not in known]
    if stock is None or stock is model:
        return Origin(free=free)
    added = [v.name for v in (*model.basic_RVs, *model.potentials) if v.name not in known]
    sampled = [rv.name for rv in model.free_RVs]
    try:
        ours, theirs = _evaluated(stock, points), _evaluated(model, points)
    except (ValueError, TypeError, IndexError, AssertionError):
        raise InputError("the PyMC model was built from other data or other settings") from None
    differ = {
        name
        for name, values in ours.items()
        if name not in theirs
        or values.shape != theirs[name].shape
        or not np.allclose(values, theirs[name], rtol=1e-6, equal_nan=True)
    }
    wrong = [
        v.name
        for v in (*stock.data_vars, *stock.observed_RVs, *stock.deterministics)
        if v.name in differ
    ]
    if wrong:
        raise InputError(
            f"the PyMC model has other data or another formula for {', '.join(wrong)}, so this"
            " model's results would not be its own. Add to build() without changing those. You can"
            " also fix what is in `priors`, give other macro series or covariates, or for a model"
            " of losses write a SeverityLaw"
        )
    changed = [rv.name for rv in stock.free_RVs if rv.name in differ or rv.name not in sampled]
    return Origin(added, free, changed)


def with_naming(
    model: pm.Model, stock: pm.Model | None, naming: Callable[..., Any]
) -> pm.Model | None:
    """A copy with the potential of `Model._naming`, if the user's terms need it."""
    if stock is None:
        return None
    fixed = {rv.name for rv in stock.free_RVs} - {rv.name for rv in model.free_RVs}
    used = fixed | {variable.name for variable in _parts(model, stock)[1]}
    if naming(stock.named_vars, used) is None:
        return None
    copy = _copy(model)
    for rv, start in model.rvs_to_initial_values.items():
        copy.set_initval(copy[rv.name], start)
    pm.Potential("order_of_regimes", naming(copy.named_vars, used), model=copy)
    return copy


def _parts(model: pm.Model, stock: pm.Model) -> tuple[list[Any], list[Any]]:
    """The user's own variables, and the stock ones that they use directly."""
    own = [v for name, v in model.named_vars.items() if name not in stock.named_vars]
    shared = [v for name, v in model.named_vars.items() if name in stock.named_vars]
    used = set(ancestors(own, blockers=shared))
    return own, [v for v in shared if v in used]


def _copy(model: pm.Model) -> pm.Model:
    """Without initial values, since PyMC refuses to copy a model that has any."""
    starts, model.rvs_to_initial_values = model.rvs_to_initial_values, dict.fromkeys(model.free_RVs)
    try:
        return model.copy()
    finally:
        model.rvs_to_initial_values = starts


def _evaluated(model: pm.Model, points: xr.Dataset) -> dict[str, Floats]:
    """At each point, the log density of each random variable and the value of each other one."""
    model = remove_value_transforms(_copy(model))
    others = [*model.deterministics, *model.data_vars]
    outputs = [*model.logp(model.basic_RVs, sum=False), *model.replace_rvs_by_values(others)]
    function = model.compile_fn(
        outputs, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    values = [
        function({rv.name: points[rv.name].to_numpy()[i] for rv in model.free_RVs})
        for i in range(points.sizes["draw"])
    ]
    return {v.name: np.array(x) for v, *x in zip([*model.basic_RVs, *others], *values, strict=True)}


class Extension:
    """The user's `model`, and the way to put what it adds to `stock` on another stock model, as a
    backtest or a test of regimes needs."""

    def __init__(self, model: pm.Model, stock: pm.Model) -> None:
        self.model = check_kind(model, pm.Model, "a pm.Model as pymc_model")
        self.stock = stock
        self.changed: Sequence[str] = ()  # known once it has been fitted

    def __call__(self, base: pm.Model) -> pm.Model:
        model = self.model
        if _same_data(base, self.stock):
            return model
        own, used = _parts(model, self.stock)
        swaps = {v: base[v.name] for v in used if _labels(base, v.name) == _labels(model, v.name)}
        lost = [*self.changed, *(v.name for v in used if v not in swaps)]
        dims = {dim for v in own for dim in model.named_vars_to_dims.get(v.name, ())}
        lost += [dim for dim in dims & set(base.coords) if base.coords[dim] != model.coords[dim]]
        if lost:
            raise InputError(
                f"this needs a refit, where {', '.join(lost)} would not be as in your PyMC model."
                " Add your terms in the build() of a subclass, which is called for each refit"
            )
        base.add_coords({k: v for k, v in model.coords.items() if k not in base.coords and v})
        for variable in own:
            name, dims = variable.name, model.named_vars_to_dims.get(variable.name)
            new = graph_replace(variable, swaps, strict=False) if variable.owner else variable
            if variable in model.observed_RVs:
                base.register_rv(new, name, observed=model.rvs_to_values[variable], dims=dims)
            elif variable in model.free_RVs:
                transform = model.rvs_to_transforms[variable]
                base.register_rv(new, name, dims=dims, default_transform=transform)
            elif variable in model.data_vars:
                base.register_data_var(new, dims)
            else:
                kind = pm.Potential if variable in model.potentials else pm.Deterministic
                kind(name, new, model=base, dims=dims)
            swaps[variable] = base[name]
        return base


def _labels(model: pm.Model, name: str) -> object:
    """None if the model lacks the variable."""
    dims = model.named_vars_to_dims.get(name, ())
    return [model.coords[dim] for dim in dims] if name in model.named_vars else None


def _same_data(first: pm.Model, second: pm.Model) -> bool:
    return first.named_vars.keys() == second.named_vars.keys() and all(
        np.array_equal(v.get_value(), second[v.name].get_value()) for v in first.data_vars
    )
