"""Drawing from a compiled density with nutpie."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numba import carray, types

from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Bound, call, compile_function, unpack
from tailcycle.errors import InputError
from tailcycle.inference import warm_start
from tailcycle.inference.density import Density
from tailcycle.machine import stop_if_abandoned, uninterrupted, usable_cores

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
DEEPEST = 10
_START_TRIES = 500
_KEPT_DRAWS, _KEPT_NUMBERS = 2000, 4_000_000  # of a run, to fit the next one's coordinates to
_WARM_TUNING = 80
_PILOT_SEED = 500_009
_NO_START = (
    "the sampler found no start at which the data are possible: check that the priors allow them"
)


class Effort(NamedTuple):
    """The settings of one run of the sampler."""

    chains: int
    tune: int
    draws: int
    target_accept: float
    # Integrates the standard normal part of the density exactly: for a posterior close to it.
    exact_normal_trajectory: bool = False
    # Steps of the chain for each draw that is kept. Above 1, the sampler's coordinates are recorded
    # in single precision, so they must be about standard normal.
    thin: int = 1
    # A trajectory has under 2**maxdepth steps. One that just misses its turn would be doubled.
    maxdepth: int = DEEPEST
    # Whether a short run first fits the coordinates: for a posterior that is far from normal.
    pilot: bool = False
    # Whether the coordinates come from an earlier fit, so that the first run needs little tuning.
    warm: bool = False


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
    if recorded == size:
        for i in range(size):
            out[i] = point[i]
        return 0
    halves = carray(out, recorded).view(np.float32)  # nutpie holds every step, and only doubles
    halves[-1] = 0
    for i in range(size):
        halves[i] = point[i]
    return 0


@cache
def _callbacks() -> tuple[Any, Any]:
    size, doubles = types.uint64, types.CPointer(types.float64)
    return (
        compile_function(_log_density, types.int64(size, doubles, doubles, doubles, types.voidptr)),
        compile_function(_record, types.int64(size, size, doubles, doubles, types.voidptr)),
    )


def _starts(density: Bound, size: int, seed: int) -> Callable[[int], Floats]:
    """A function from a chain's seed to a random point at which the data are possible.

    The search is not left to nutpie: when one chain finds no start, it reports the error with the
    others still running, and they can no longer be stopped.
    """

    def search(seed: int) -> Floats | None:
        rng = np.random.default_rng(seed)
        for _ in range(_START_TRIES):
            point = rng.uniform(-1, 1, size)
            value, gradient = density(point)
            if math.isfinite(value) and np.isfinite(gradient).all():
                return point
        return None

    spare = search(seed)
    if spare is None:
        raise InputError(_NO_START)
    return lambda seed: spare if (point := search(seed)) is None else point


class Sampler:
    """Runs NUTS on one density, each time in coordinates that are fitted to the run before. The
    first run's may be those that an `earlier` sampler `learnt`."""

    def __init__(
        self, density: Density, progress: bool = False, earlier: xr.Dataset | None = None
    ) -> None:
        density = density if earlier is None else warm_start.in_coordinates(density, earlier)
        self._density = density.eased()
        self._progress = progress
        self._last: Floats | None = None  # some of that run's draws, in its coordinates

    def run(self, effort: Effort, seed: int) -> tuple[Floats, xr.Dataset]:
        """The flat parameter values (chain, draw, entry) and the statistics."""
        if effort.warm and self._last is None:
            effort = effort._replace(tune=_WARM_TUNING)
        elif effort.pilot:
            half = max(effort.tune // 2, 10)
            effort = effort._replace(tune=half)
            if self._last is None:
                self._draw(effort._replace(draws=half, thin=1), seed + _PILOT_SEED, False)
        x, statistics = self._draw(effort, seed, self._progress)
        for chain in x:
            self._density.values(chain)
        return x, statistics

    def learnt(self) -> xr.Dataset:
        assert self._last is not None
        return warm_start.coordinates_of(self._density.fitted_to(self._last))

    def _draw(self, effort: Effort, seed: int, progress: bool) -> tuple[Floats, xr.Dataset]:
        if self._last is not None:
            self._density = self._density.fitted_to(self._last)
        x, statistics = sample(self._density, effort, seed, progress)
        rows = x.reshape(-1, x.shape[-1])
        most = min(_KEPT_DRAWS, _KEPT_NUMBERS // rows.shape[1] + 1)
        self._last = rows[:: math.ceil(len(rows) / most)].copy()
        return x, statistics


def sample(
    density: Density, effort: Effort, seed: int, progress: bool
) -> tuple[Floats, xr.Dataset]:
    """One run. Returns the density's coordinates (chain, draw, entry) and the statistics."""
    import pyarrow
    from nutpie.compile_pymc import CompiledPyMCModel

    size = density.layout.size
    recorded = size if effort.thin == 1 else (size + 1) // 2
    bound = density.bind()
    target = np.array([bound.kernel.compiled.address, bound.table.ctypes.data, 0, 0], np.int64)
    log_density, record = _callbacks()
    model = CompiledPyMCModel(
        dims={},
        compiled_logp_func=log_density,
        compiled_expand_func=record,
        initial_point_func=_starts(bound, size, seed),
        shared_data={"density": bound},
        shared_var_keys={},
        user_data=target,
        n_expanded=recorded,
        shape_info=(["x"], [slice(0, recorded)], [(recorded,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={"x": (recorded,)},
        _coords={},
    )
    trace = _run_chains(model, effort, seed, progress)
    draws, statistics = trace.get_arrow_trace()

    values, kept = np.empty((effort.chains, effort.draws, size)), slice(None, None, effort.thin)
    for chain in values:
        steps = pyarrow.array(draws.pop(0).column("x")).values.to_numpy().reshape(-1, recorded)
        steps = steps if recorded == size else steps.view(np.float32)
        chain[:] = steps[effort.tune :, :size][kept]
    tables = [pyarrow.record_batch(batch)[effort.tune :] for batch in statistics]
    every = {
        ours: np.array([table[name].to_numpy(False) for table in tables])
        for name, ours in _STATISTICS.items()
    }
    # A divergence counts even if its draw is dropped.
    diverging = every["diverging"].reshape(effort.chains, effort.draws, -1).any(axis=2)
    columns = {name: column[:, kept] for name, column in every.items()} | {"diverging": diverging}
    return values, xr.Dataset({name: (("chain", "draw"), x) for name, x in columns.items()})


def _run_chains(model: Any, effort: Effort, seed: int, progress: bool) -> Any:
    """nutpie's whole trace. Ctrl-C is raised only once the chains have stopped: one that outlives
    the compiled code or its data crashes the process."""
    import nutpie

    options = effort._asdict() | {"cores": min(effort.chains, usable_cores())}
    options["draws"] *= options.pop("thin")
    del options["pilot"], options["warm"]
    sampler = None
    try:
        with uninterrupted():
            # A blocking call would swallow Ctrl-C and return a short trace as if it were whole.
            sampler = nutpie.sample(
                model,
                **options,
                seed=seed,
                progress_bar=progress,
                blocking=False,
                return_raw_trace=True,
            )
        while True:
            stop_if_abandoned()
            with suppress(TimeoutError):
                return sampler.wait(timeout=0.2)
    except RuntimeError as error:
        if "initialization points failed" in str(error):
            raise InputError(_NO_START) from None
        raise
    finally:
        # This waits for running chains, and does nothing after finished ones. A chain's own error
        # must not take the place of Ctrl-C.
        if sampler is not None:
            with suppress(RuntimeError):
                sampler.cancel()
