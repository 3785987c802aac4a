"""What a user adds to a stock model in PyMC, compiled alone and added to the model's kernel."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Bound, Kernel
from tailcycle.inference.compiled_pymc import FEW_ENTRIES, NoData, labelled
from tailcycle.inference.density import Density, Layout
from tailcycle.inference.extension import UNCOMPILED, graft, own_and_used
from tailcycle.inference.priors import Parameter

_KERNEL_VALUES = "kernel_values"


class Additions:
    """The user's variables in `model`, as a log density of one flat vector: the kernel's `size`
    values, and then the user's own, unconstrained.

    `stock_values` gives the stock variables by name, from the kernel's values.
    """

    def __init__(
        self,
        model: pm.Model,
        stock: pm.Model,
        size: int,
        stock_values: Callable[[Any], Mapping[str, Any]],
    ) -> None:
        with pm.Model(model=None) as small:
            values = stock_values(pm.Flat(_KERNEL_VALUES, shape=size))
        swaps = {model[name]: pt.as_tensor(x) for name, x in values.items() if name in model}
        seen = (rv for rv in model.observed_RVs if rv.name in stock.named_vars)
        swaps |= {rv: model.rvs_to_values[rv] for rv in seen}
        graft(own_and_used(model, stock)[0], model, small, swaps)
        self._model = small
        self._start = small.initial_point(0)
        self._point, inputs = _flat_inputs(small, self._start)
        names = [v.name for v in (*small.free_RVs[1:], *small.deterministics)]
        reported = small.replace_rvs_by_values([small[name] for name in names])
        self._reported = dict(
            zip(names, graph_replace(reported, inputs, strict=False), strict=True)
        )
        self.log_density = _kernel(graph_replace(small.logp(), inputs, strict=False), self._point)
        free = small.free_RVs[1:]
        # The mode of a hierarchy can lie far from its mass, so it is left where it starts.
        parents = {rv: set(ancestors(rv.owner.inputs)) & set(free) for rv in free}
        nested = {x for rv, own in parents.items() if own for x in (rv, *own)}
        self._nested = {small.rvs_to_values[rv].name for rv in nested}

    def joined(self, density: Density, likelihood: Bound) -> Density:
        """The stock `density` with the user's variables after its own, under the `likelihood` of
        both, and centred again."""
        stock, starts = density.layout, dict(list(self._start.items())[1:])
        own = {name: start.size for name, start in starts.items()}
        rotated = [name not in self._nested and n <= FEW_ENTRIES for name, n in own.items()]
        parameters = (
            Parameter(k, None, (k,), rotated=x) for k, x in zip(own, rotated, strict=True)
        )
        coords = {**stock.coords, **{name: range(n) for name, n in own.items()}}
        layout = Layout([*stock.parameters, *parameters], coords)
        factor = 0.02 * np.eye(layout.dense.size)
        factor[: stock.dense.size, : stock.dense.size] = density.factor
        held = np.append(np.zeros(stock.size), ~np.repeat(rotated, [*own.values()]).astype(bool))
        # At one point, latent paths could match an added observation exactly, and its sd vanish.
        blur = np.random.default_rng(0).standard_normal((2, layout.size))
        blur[:, layout.dense] = blur[:, stock.size :] = 0
        return replace(
            density,
            layout=layout,
            likelihood=likelihood,
            centre=np.concatenate([density.centre, *map(np.ravel, starts.values())]),
            factor=factor,
            blur=np.vstack([blur, -blur]) if blur.any() else None,
            held=held.astype(bool),
        ).centred()

    def draws(self, kernel_values: Floats, own: Floats) -> xr.Dataset:
        """The user's variables, from both parts of the vector as (chain, draw, entry)."""
        if not self._reported:
            return xr.Dataset()
        outputs, model = list(self._reported.values()), self._model
        function = pm.compile([self._point], outputs, mode=UNCOMPILED, on_unused_input="ignore")
        points = np.concatenate([kernel_values, own], axis=-1)
        draws = zip(*map(function, points.reshape(-1, points.shape[-1])), strict=True)
        found = (np.reshape(x, (*points.shape[:2], *x[0].shape)) for x in draws)
        return labelled(model, dict(zip(self._reported, found, strict=True)))


def compiled_alone(log_density: Callable[[Any], Any], shape: tuple[int, ...]) -> Bound:
    """A kernel for a PyTensor formula of one array."""
    point = pt.vector(dtype="float64", shape=(math.prod(shape),))
    return _kernel(log_density(point.reshape(shape)), point)


def _flat_inputs(model: pm.Model, start: Mapping[str, Floats]) -> tuple[Any, dict[Any, Any]]:
    """One vector, and the part of it that stands for each of the model's value variables."""
    ends = np.cumsum([start[value.name].size for value in model.value_vars])
    point = pt.vector(dtype="float64", shape=(int(ends[-1]),))
    pieces = zip(model.value_vars, [0, *ends], ends, strict=False)
    return point, {x: point[a:b].reshape(start[x.name].shape) for x, a, b in pieces}


def _kernel(log_density: Any, point: Any) -> Bound:
    """Only the value and its gradient are compiled, with any data as they now stand."""
    data = (x for x in ancestors([log_density]) if isinstance(x, SharedVariable))
    frozen = {x: pt.constant(x.get_value()) for x in data}
    log_density = rewrite_pregrad(graph_replace(log_density, frozen, strict=False))
    slope = pt.grad(log_density, point, disconnected_inputs="ignore")
    function = pm.compile([point], [log_density, slope], mode="NUMBA", on_unused_input="ignore")
    evaluate = function.vm.jit_fn

    def forward(size: int, values: Any, gradient: Any, _: Any) -> float:
        try:
            value, slope = evaluate(numba.carray(values, size).copy())
        except Exception:  # such as a matrix that has no Cholesky factor
            return -math.inf
        for i in range(size):
            gradient[i] = slope[i]
        return value.item()

    return Kernel(forward, keep=function).bind(NoData(0))
