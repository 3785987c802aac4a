"""The wall time to a converged answer: ours, and plain PyMC's under nutpie and under NumPyro.

All three run four chains, try harder by the same rule, and face the same check on the same
variables. Cold is with empty caches, and warm is with nothing left to compile.
"""

import time
from collections.abc import Callable
from typing import Any

import xarray as xr

import tailcycle as tc
from benchmarks.data import simulated_days
from tailcycle.inference.diagnostics import Diagnostics
from tailcycle.inference.nuts import Effort
from tailcycle.inference.sampling import sample_to_convergence

# Each sampler's own default tuning, and the smaller step that hierarchical models usually need.
NUTPIE, NUMPYRO = Effort(4, 400, 1000, 0.9), Effort(4, 1000, 1000, 0.9)


def _model(name: str) -> Any:
    if name == "garch":
        return tc.GJRGarch(simulated_days())
    return tc.RegimeSwitching(tc.simulate_losses().losses)


def _verdict(cold: float, warm: float, diagnostics: Diagnostics) -> str:
    return f"cold {cold:.1f} s, warm {warm:.1f} s; {diagnostics}"


def ours(name: str) -> str:
    model, seconds = _model(name), []
    for _ in range(2):
        started = time.perf_counter()
        fit = model.fit(seed=0, progress=False)
        seconds.append(time.perf_counter() - started)
    return _verdict(*seconds, fit.diagnostics)


def _converged(model: Any, draw: Callable[[Effort, int], Any], effort: Effort) -> Diagnostics:
    def run(effort: Effort, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
        trace = draw(effort, seed)
        posterior = model._relabelled(trace["posterior"].to_dataset())
        statistics = trace["sample_stats"].to_dataset()[["diverging"]]
        return posterior[[name for name in reported if name in posterior]], statistics

    reported = list(model.prior_predictive(1, seed=0)["prior"].data_vars)
    return sample_to_convergence(run, effort, 0, insist=True)[2]


def nutpie(name: str) -> str:
    import nutpie

    def draw(effort: Effort, seed: int) -> Any:
        settings = {k: getattr(effort, k) for k in ("chains", "tune", "draws", "target_accept")}
        return nutpie.sample(compiled, **settings, seed=seed, progress_bar=False, save_warmup=False)

    model = _model(name)
    started = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model.build())
    ready = time.perf_counter()
    diagnostics = _converged(model, draw, NUTPIE)
    return _verdict(time.perf_counter() - started, time.perf_counter() - ready, diagnostics)


def numpyro(name: str) -> str:
    """Warm leaves out the time that PyTensor and JAX took to translate and compile."""
    import jax
    from pymc.model.transform.optimization import freeze_dims_and_data
    from pymc.sampling import jax as pymc_jax

    spans: list[tuple[float, float]] = []

    def compiling(event: str, seconds: float, **_: Any) -> None:
        if "/compile/" in event:
            spans.append((time.perf_counter() - seconds, time.perf_counter()))

    def translate(*arguments: Any, **options: Any) -> Any:
        started = time.perf_counter()
        result = plain(*arguments, **options)
        spans.append((started, time.perf_counter()))
        return result

    def draw(effort: Effort, seed: int) -> Any:
        settings = {k: getattr(effort, k) for k in ("chains", "tune", "draws", "target_accept")}
        return pymc_jax.sample_numpyro_nuts(
            **settings, model=built, random_seed=seed, progressbar=False,
            compute_convergence_checks=False,
        )  # fmt: skip

    jax.monitoring.register_event_duration_secs_listener(compiling)
    plain, pymc_jax.get_jaxified_graph = pymc_jax.get_jaxified_graph, translate
    model = _model(name)
    started = time.perf_counter()
    built = freeze_dims_and_data(model.build())  # JAX needs fixed shapes
    spans.append((started, time.perf_counter()))
    diagnostics = _converged(model, draw, NUMPYRO)
    cold, apart, reached = time.perf_counter() - started, 0.0, started
    for start, end in sorted(spans):  # they nest
        apart, reached = apart + max(end - max(start, reached), 0), max(reached, end)
    return _verdict(cold, cold - apart, diagnostics)
