"""Effective draws a second, ours beside plain PyMC's."""

import time
from typing import Any

import nutpie
import xarray as xr
from arviz_stats import ess

import tailcycle as tc
from benchmarks.baseline import plain_model
from benchmarks.data import simulated_days
from tailcycle.inference import nuts

CHAINS = 2


def _model(name: str, path: str | None) -> Any:
    if name == "garch":
        return tc.GJRGarch(simulated_days())
    if name == "regimes":
        return tc.RegimeSwitching(tc.simulate_losses().losses)
    first = 1996 if name == "gpd" else 2007
    last = 9999 if name == "gpd" else 2009
    if path is None:
        returns = tc.simulate_returns(360 if name == "gpd" else 36, 570).returns
    else:
        returns = tc.read_returns(path)
        returns = returns[returns["month"].dt.year.between(first, last)]
    return {"gpd": tc.GPDTail, "sged": tc.SGEDReturns, "sgt": tc.SGTReturns}[name](returns)


def _least_ess(model: Any, posterior: xr.Dataset) -> float:
    """Over the parameters that a fit reports, and its VaR."""
    tree = xr.DataTree.from_dict({"posterior": posterior})
    fit = model._fit_class(model, tree, model.fit(approximate=True).diagnostics, 0, 0)
    if hasattr(fit, "value_at_risk"):
        posterior = posterior.assign(value_at_risk=fit.value_at_risk())
    return min(float(values.min()) for values in ess(posterior).data_vars.values())


def against_baseline(name: str, path: str | None) -> str:
    """Both get the model's default tuning, draws and `target_accept`, in one run."""
    model = _model(name, path)
    effort = model._effort._replace(chains=CHAINS)
    clock = [time.perf_counter()]
    nuts.sample(model._density(), effort._replace(tune=10, draws=10), 0, False)
    clock.append(time.perf_counter())
    density = model._density()
    values, our_statistics = nuts.sample(density, effort, 0, False)
    ours = model._posterior(density, values)[0]
    clock.append(time.perf_counter())
    compiled = nutpie.compile_pymc_model(plain_model(model))
    clock.append(time.perf_counter())
    plain = effort._replace(exact_normal_trajectory=False)._asdict()
    trace = nutpie.sample(compiled, **plain, seed=0, progress_bar=False, save_warmup=False)
    clock.append(time.perf_counter())

    theirs = trace["posterior"].to_dataset()
    theirs = theirs[[name for name in ours.data_vars if name in theirs]]
    our_rate = _least_ess(model, ours) / (clock[2] - clock[1])
    their_rate = _least_ess(model, theirs) / (clock[4] - clock[3])
    divergences = [int(s["diverging"].sum()) for s in (our_statistics, trace["sample_stats"])]
    return (
        f"{our_rate / their_rate:.0f} times: {our_rate:.0f} ESS/s against {their_rate:.2g}; "
        f"sampling {clock[2] - clock[1]:.1f} s against {clock[4] - clock[3]:.0f}; "
        f"compiling {clock[1] - clock[0]:.0f} s against {clock[3] - clock[2]:.0f}; "
        f"{divergences[0]} divergences against {divergences[1]}"
    )
