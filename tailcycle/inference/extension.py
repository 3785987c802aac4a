"""A user's PyMC model beside the stock one: what it changes, and its additions on other data."""

from collections.abc import Callable, Collection, Container, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from tailcycle.arrays import Floats
from tailcycle.errors import InputError, check_kind
from tailcycle.inference.origin import Origin

UNCOMPILED = "FAST_COMPILE"


def compare_with_stock(model: pm.Model, stock: pm.Model | None, points: xr.Dataset) -> Origin:
    """Results are computed from the stock terms, so another likelihood is refused."""
    known = {} if stock is None else stock.named_vars
    free = [rv.name for rv in model.free_RVs if rv.name not in known]
    if stock is None or stock is model:
        return Origin(free=free)
    points = _with_fixed_values(points, model, stock)
    added = [v.name for v in (*model.basic_RVs, *model.potentials) if v.name not in known]
    sampled = [rv.name for rv in model.free_RVs]
    try:
        ours, theirs = _evaluated(stock, known, points), _evaluated(model, known, points)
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
            " model's results would not be its own. Add to build() without changing those. To"
            " change an equation, give it terms in equations=, such as Smooth, Varying or a Term"
            " of your own. To change a law, write a SeverityLaw, CountLaw or ReturnLaw"
        )
    changed = [rv.name for rv in stock.free_RVs if rv.name in differ or rv.name not in sampled]
    observed = [rv.name for rv in model.observed_RVs if rv.name not in known]
    return Origin(added, free, changed, observed)


def _with_fixed_values(points: xr.Dataset, model: pm.Model, stock: pm.Model) -> xr.Dataset:
    """The points, with each stock parameter that the user has fixed or observed at its value."""
    sampled = {rv.name for rv in model.free_RVs}
    fixed = (model[rv.name] for rv in stock.free_RVs if rv.name not in sampled)
    values = {x.name: model.rvs_to_values.get(x, x).eval() for x in fixed}
    return points.assign({name: 0 * points[name] + value for name, value in values.items()})


def with_naming(
    model: pm.Model, stock: pm.Model | None, naming: Callable[..., Any]
) -> pm.Model | None:
    """A copy with the potential of `Model._naming`, if the user's terms need it."""
    if stock is None:
        return None
    fixed = {rv.name for rv in stock.free_RVs} - {rv.name for rv in model.free_RVs}
    used = fixed | {variable.name for variable in own_and_used(model, stock)[1]}
    if naming(stock.named_vars, used) is None:
        return None
    copy = _copy(model)
    for rv, start in model.rvs_to_initial_values.items():
        copy.set_initval(copy[rv.name], start)
    pm.Potential("order_of_regimes", naming(copy.named_vars, used), model=copy)
    return copy


def own_and_used(model: pm.Model, stock: pm.Model) -> tuple[list[Any], list[Any]]:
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


def _evaluated(model: pm.Model, names: Container[str], points: xr.Dataset) -> dict[str, Floats]:
    """At each point, the log density of each named random variable and the value of each other one.
    A variable of the user's own that they depend on is drawn from its prior."""
    model = remove_value_transforms(_copy(model))
    random, others = (
        [v for v in kind if v.name in names]
        for kind in (model.basic_RVs, (*model.deterministics, *model.data_vars))
    )
    outputs = [*model.logp(random, sum=False), *model.replace_rvs_by_values(others)]
    needed = set(ancestors(outputs))
    free = [rv for rv in model.free_RVs if model.rvs_to_values[rv] in needed]
    inputs = [model.rvs_to_values[rv] for rv in free]
    function = model.compile_fn(outputs, inputs=inputs, mode=UNCOMPILED, on_unused_input="ignore")
    given = {rv.name: points[rv.name].to_numpy() for rv in free if rv.name in points}
    count = points.sizes["draw"]
    given |= {
        rv.name: pm.draw(rv, count, 0, mode=UNCOMPILED) for rv in free if rv.name not in given
    }
    values = [function({name: x[i] for name, x in given.items()}) for i in range(count)]
    return {v.name: np.array(x) for v, *x in zip([*random, *others], *values, strict=True)}


def graft(
    variables: Sequence[Any], source: pm.Model, target: pm.Model, swaps: dict[Any, Any]
) -> None:
    """Add variables of `source` to `target`, with `swaps` in place of what they depend on. The
    swaps gain each new variable. A dimension whose labels differ in `target` is left unnamed."""
    for variable in variables:
        name, dims = variable.name, source.named_vars_to_dims.get(variable.name)
        for dim in (dim for dim in dims or () if dim and dim not in target.coords):
            target.add_coord(dim, source.coords[dim], length=int(source.dim_lengths[dim].eval()))
        if dims and any(target.coords.get(dim) != source.coords.get(dim) for dim in dims):
            dims = None
        new = graph_replace(variable, swaps, strict=False) if variable.owner else variable
        if variable in source.observed_RVs:
            target.register_rv(new, name, observed=source.rvs_to_values[variable], dims=dims)
        elif variable in source.free_RVs:
            own = {"default_transform": source.rvs_to_transforms[variable], "dims": dims}
            start = source.rvs_to_initial_values[variable]
            target.register_rv(new, name, initval=start, **own)
        elif variable in source.data_vars:
            target.register_data_var(new, dims)
        else:
            kind = pm.Potential if variable in source.potentials else pm.Deterministic
            kind(name, new, model=target, dims=dims)
        swaps[variable] = target[name]


class Extension:
    """The user's `model`, and the way to put what it adds to `stock` on another stock model, as a
    backtest or a test of regimes needs. `periods` are those of its data.

    In a model of some of those periods, an observation by period keeps only theirs.
    """

    def __init__(self, model: pm.Model, stock: pm.Model, periods: Sequence[Any] = ()) -> None:
        self.model = check_kind(model, pm.Model, "a pm.Model as pymc_model")
        self.stock = stock
        self.changed: Sequence[str] = ()  # known once it has been fitted
        self.periods = tuple(map(str, periods))

    def __call__(self, base: pm.Model) -> pm.Model:
        model = self.model
        if _same_data(base, self.stock):
            return model
        own, used = own_and_used(model, self.stock)
        swaps = {v: base[v.name] for v in used if _labels(base, v.name) == _labels(model, v.name)}
        dim, kept = self._kept_periods(base)
        dims = {v: model.named_vars_to_dims.get(v.name, ()) for v in (*own, *used)}
        padded = {
            v: _padded(base[v.name], kept, len(self.periods))
            for v in used
            if dims[v][-1:] == (dim,) and _labels(base, v.name)[:-1] == _labels(model, v.name)[:-1]
        }
        lost = [*self.changed, *(v.name for v in used if v not in swaps and v not in padded)]
        shared = {d for v in own for d in dims[v] if d in base.coords and d != dim}
        lost += [d for d in shared if base.coords[d] != model.coords[d]]
        terms = [v for v in own if v in model.observed_RVs or v in model.potentials]
        dated = {v: axis for v in terms if (axis := self._period_axis(v, dim, padded)) is not None}
        lost += [x.name for v in terms if v not in dated for x in _depends_on(v, padded)]
        if not lost:
            swaps |= padded
            graft([v for v in own if v not in dated], model, base, swaps)
            for variable, axis in dated.items():
                cut = self._log_terms(variable, swaps)[(slice(None),) * axis + (kept,)]
                lost += [x.name for x in padded if _sees_padding(cut, padded[x], kept)]
                pm.Potential(variable.name, cut, model=base)
        if lost:
            raise InputError(
                f"this needs a refit, where {', '.join(dict.fromkeys(lost))} would not be as in"
                " your PyMC model. Give an observation by period that dimension, or add your terms"
                " in the build() of a subclass, which is called for each refit"
            )
        return base

    def _kept_periods(self, base: pm.Model) -> tuple[str | None, slice]:
        """The dimension of the periods and the run of them that `base` has, if that is shorter."""
        for dim, labels in self.stock.coords.items():
            if labels == self.periods and (theirs := base.coords.get(dim)) and theirs != labels:
                first = labels.index(theirs[0]) if theirs[0] in labels else 0
                if labels[(kept := slice(first, first + len(theirs)))] == theirs:
                    return dim, kept
        return None, slice(None)

    def _period_axis(self, term: Any, dim: str | None, padded: Collection[Any]) -> int | None:
        """The axis along which a term has the periods: by its dimensions, or else by its length if
        it depends on something by period."""
        dims = self.model.named_vars_to_dims.get(term.name, ())
        if dim is not None and dim in dims:
            return dims.index(dim)
        value = self.model.rvs_to_values.get(term)
        if value is None or not _depends_on(term, padded):
            return None
        return term.ndim - 1 if value.eval().shape[-1:] == (len(self.periods),) else None

    def _log_terms(self, term: Any, swaps: dict[Any, Any]) -> Any:
        moved = graph_replace(term, swaps, strict=False)
        if term in self.model.potentials:
            return moved
        return pm.logp(moved, self.model.rvs_to_values[term], warn_rvs=False)


def _depends_on(variable: Any, others: Collection[Any]) -> list[Any]:
    reached = set(ancestors([variable], blockers=others))
    return [other for other in others if other in reached]


def _padded(values: Any, kept: slice, periods: int) -> Any:
    """Values by period at their full length. The periods that are not `kept` repeat the first."""
    return pt.repeat(values[..., :1], periods, axis=-1)[..., kept].set(values)


def _sees_padding(terms: Any, padded: Any, kept: slice) -> bool:
    """Whether the terms of the kept periods change with the values of the others."""
    other = (1.01 * padded + 1e-3)[..., kept].set(padded[..., kept])
    both = [terms, graph_replace(terms, {padded: other}, strict=False)]
    ours, theirs = pm.draw(both, random_seed=0, mode=UNCOMPILED)
    return not np.allclose(ours, theirs, rtol=1e-9, equal_nan=True)


def _labels(model: pm.Model, name: str) -> list[Any]:
    """The labels along each of a variable's dimensions; `[None]` if the model lacks it."""
    dims = model.named_vars_to_dims.get(name, ())
    return [model.coords[dim] for dim in dims] if name in model.named_vars else [None]


def _same_data(first: pm.Model, second: pm.Model) -> bool:
    return first.named_vars.keys() == second.named_vars.keys() and all(
        np.array_equal(v.get_value(), second[v.name].get_value()) for v in first.data_vars
    )
