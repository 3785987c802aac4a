"""A PyMC model as a `Density`, so that it is sampled and checked as a kernel is."""

import ctypes
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numba
import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Bound, Kernel
from tailcycle.errors import InputError
from tailcycle.inference.density import Density, Layout
from tailcycle.inference.priors import Parameter

FEW_ENTRIES = 40  # entries of a variable, up to which it is rotated with the rest


class NoData(NamedTuple):
    """The data of a kernel that holds its own."""

    unused: int


class CompiledModel:
    """The variables of `stock`, if there is one, are centred and rotated at their mode. Others are
    left as they are, since the mode of a hierarchy can lie far from its mass."""

    def __init__(self, model: pm.Model, stock: pm.Model | None, approximate: bool = False) -> None:
        self.model, self.reported = model, _reported(stock)
        free = [rv.name for rv in model.free_RVs]
        own = [name for name in free if name not in self.reported]
        self.compiled = compiled = nutpie.compile_pymc_model(model, jitter_rvs=set())
        sizes = dict(zip(free, map(math.prod, compiled.shape_info[2]), strict=False))
        parameters = [
            Parameter(
                name, None, (name,), rotated=name not in own and (approximate or n <= FEW_ENTRIES)
            )
            for name, n in sizes.items()
        ]
        layout = Layout(parameters, {name: range(n) for name, n in sizes.items()})
        held = np.repeat([name in own for name in free], list(sizes.values()))
        start = compiled.initial_point_func(0)
        density = replace(Density.near(layout, self._kernel(), layout.split(start)), held=held)
        if layout.dense.size:
            # PyMC's start can be a saddle, as where two regimes are the same.
            steps = np.random.default_rng(0).normal(0, 0.1, (3, start.size)) * ~held
            density = Density.best([replace(density, centre=start + x) for x in (0, *steps)])
        self.density = density

    def _kernel(self) -> Bound:
        kinds = ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4
        log_density = ctypes.CFUNCTYPE(*kinds)(self.compiled.compiled_logp_func.address)
        data = self.compiled.user_data.ctypes.data

        def forward(size: int, point: Any, gradient: Any, _: Any) -> float:
            value = np.empty(1)
            x, grad = numba.carray(point, size), numba.carray(gradient, size)
            failed = log_density(size, x.ctypes.data, grad.ctypes.data, value.ctypes.data, data)
            return -math.inf if failed else value[0]

        return Kernel(forward, keep=self.compiled).bind(NoData(0))

    def draws(self, values: Floats) -> xr.Dataset:
        """Every variable, from unconstrained values (chain, draw, entry)."""
        compiled, model = self.compiled, self.model
        expand, doubles = compiled.compiled_expand_func.ctypes, ctypes.POINTER(ctypes.c_double)
        flat = np.full((*values.shape[:2], compiled.n_expanded), np.nan)
        for at in np.ndindex(values.shape[:2]):
            rows = values[at], flat[at]
            addresses = (row.ctypes.data_as(doubles) for row in rows)
            expand(*map(len, rows), *addresses, compiled.user_data.ctypes.data)
        found = {
            name: flat[..., at].reshape(*flat.shape[:2], *shape).copy()
            for name, at, shape in zip(*compiled.shape_info, strict=True)
        }
        names = dict.fromkeys([*self.reported, *_reported(model)])
        for name in names.keys() - found:  # the user has fixed or observed it
            value = model.rvs_to_values.get(model[name], model[name])
            found[name] = np.add.outer(np.zeros(flat.shape[:2]), value.eval())
        return labelled(model, {name: found[name] for name in names})


def labelled(model: pm.Model, draws: dict[str, Floats]) -> xr.Dataset:
    """Arrays (chain, draw, ...) of a model's variables, with its dimensions and labels."""
    variables = {}
    for name, values in draws.items():
        unnamed = [f"{name}_dim_{i}" for i in range(values.ndim - 2)]
        variables[name] = ("chain", "draw", *model.named_vars_to_dims.get(name, unnamed)), values
    data = xr.Dataset(variables)
    return data.assign_coords(
        {dim: list(model.coords.get(dim) or range(size)) for dim, size in data.sizes.items()}
    )


def check_usable(model: pm.Model, stock: pm.Model | None, approximate: bool) -> None:
    """Refuse, before any compiling, a model that cannot be sampled or give the stock results."""
    if missing := [name for name in _reported(stock) if name not in model.named_vars]:
        raise InputError(
            f"the PyMC model lacks {', '.join(missing)}, which the results need. Start from"
            " this model's own build(), and add to it"
        )
    if not model.free_RVs or model.discrete_value_vars:
        raise InputError("the PyMC model needs free variables, all of them continuous")
    if approximate and (
        own := [rv.name for rv in model.free_RVs if rv.name not in _reported(stock)]
    ):
        raise InputError(f"there is no approximate fit with {', '.join(own)} of your own")


def _reported(model: pm.Model | None) -> list[str]:
    return [] if model is None else [v.name for v in (*model.free_RVs, *model.deterministics)]
