"""Drawing from a compiled density with nutpie."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numba import carray, types

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Bound, call, compile_function, unpack
from tailcycle.errors import InputError
from tailcycle.inference.density import Density

# nutpie's names for its statistics, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


class Effort(NamedTuple):
    """The settings of one run of the sampler."""

    chains: int
    tune: int
    draws: int
    target_accept: float
    # Integrates the standard normal part of the density exactly: for a posterior close to it.
    exact_normal_trajectory: bool = False


class _Target(NamedTuple):
    density: Bound


def _log_density(size: int, point: Any, gradient: Any, value: Any, address: Any) -> int:
    x, grad = carray(point, size), carray(gradient, size)
    for i in range(grad.size):
        grad[i] = 0.0
    value[0] = total = call(unpack(address, _Target).density, x, grad)
    for i in range(grad.size):
        total += grad[i]
    return 0 if math.isfinite(total) else 4  # nutpie's code for a point to reject


def _record(size: int, recorded: int, point: Any, out: Any, address: Any) -> int:
    for i in range(size):
        out[i] = point[i]
    return 0


@cache
def _callbacks() -> tuple[Any, Any]:
    size, doubles = types.uint64, types.CPointer(types.float64)
    return (
        compile_function(_log_density, types.int64(size, doubles, doubles, doubles, types.voidptr)),
        compile_function(_record, types.int64(size, size, doubles, doubles, types.voidptr)),
    )


def sample(
    density: Density, effort: Effort, seed: int, progress: bool, cores: int | None = None
) -> tuple[Floats, xr.Dataset]:
    """Run NUTS. Returns the flat parameter values (chain, draw, entry) and the statistics."""
    import nutpie
    import pyarrow
    from nutpie.compile_pymc import CompiledPyMCModel

    size = density.layout.size
    bound = density.bind()
    target = np.array([bound.kernel.compiled.address, bound.table.ctypes.data, 0, 0], np.int64)
    log_density, record = _callbacks()
    model = CompiledPyMCModel(
        dims={},
        compiled_logp_func=log_density,
        compiled_expand_func=record,
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
        shared_data={"density": bound},
        shared_var_keys={},
        user_data=target,
        n_expanded=size,
        shape_info=(["x"], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={"x": (size,)},
        _coords={},
    )
    sampler = nutpie.sample(
        model,
        **effort._asdict(),
        seed=seed,
        cores=cores,
        progress_bar=progress,
        return_raw_trace=True,
        blocking=False,
    )
    # A blocking call would swallow Ctrl-C and return a short trace as if it were whole.
    try:
        draws, statistics = sampler.wait().get_arrow_trace()
    except BaseException as error:
        if not sampler.is_finished:
            sampler.cancel()
        if "initialization points failed" in str(error):
            raise InputError(
                "the sampler found no start at which the data are possible: check that the priors"
                " allow them"
            ) from None
        raise

    values = np.empty((effort.chains, effort.draws, size))
    for chain in values:
        column = pyarrow.array(draws.pop(0).column("x"))
        chain[:] = column.values.to_numpy().reshape(-1, size)[effort.tune :]
        density.values(chain)
    tables = [pyarrow.record_batch(batch)[effort.tune :] for batch in statistics]
    kept = {
        ours: (("chain", "draw"), [table[name].to_numpy(False) for table in tables])
        for name, ours in _STATISTICS.items()
    }
    return values, xr.Dataset(kept)


def sample_pymc(
    model: Any, effort: Effort, seed: int, progress: bool
) -> tuple[xr.Dataset, xr.Dataset]:
    """Run NUTS on a PyMC model. Returns the posterior and the statistics."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    trace = nutpie.sample(
        compiled, **effort._asdict(), seed=seed, progress_bar=progress, save_warmup=False
    )
    if trace["posterior"].sizes["draw"] < effort.draws:
        raise KeyboardInterrupt  # nutpie has caught it, and returned what it had
    statistics = trace["sample_stats"].to_dataset()[list(_STATISTICS)].rename(_STATISTICS)
    return trace["posterior"].to_dataset(), statistics
