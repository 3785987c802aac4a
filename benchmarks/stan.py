"""Processor time to a converged answer, ours and CmdStan's, and how far the posteriors agree.

Both run four chains, try harder by the same rule, and face the same check. Compiling is left out
of both. CmdStan is found through $CMDSTAN, which conda-forge's package sets.
"""

import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import tailcycle as tc
from tailcycle.inference.nuts import Effort
from tailcycle.inference.sampling import sample_to_convergence
from tailcycle.machine import usable_cores
from tailcycle.progress import note

DEFAULTS = Effort(chains=4, tune=1000, draws=1000, target_accept=0.8)  # CmdStan's own
# At those the pooled GPD diverges, and the runs that were thrown away would count against CmdStan.
CAREFUL = Effort(chains=4, tune=400, draws=600, target_accept=0.95)

type Named = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]


def gpd(returns: Path | None, program: Path | None) -> str:
    """The `program` pools the shape and the scale as we do, and leaves out the threshold."""
    if not (returns and program):
        return "needs --returns and --stan-gpd"
    model = tc.GPDTail(tc.read_returns(returns).query("'2005-01' <= month <= '2014-12'"))
    excess = model.observed()["excess"]
    counts = np.unique(excess["cell_period"], return_counts=True)[1]
    data = {"T": counts.size, "N": excess.size, "y": excess.to_numpy()}
    data |= {"start": 1 + np.append(0, counts.cumsum()), "c": model.priors["scale_intercept"]["mu"]}

    def named(p: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        parts = {"intercept": "a", "sd": "s", "persistent_share": "share", "persistence": "rho"}
        draws = {"shape": p["link"][..., 0], "scale": np.exp(p["link"][..., 1])}
        for at, equation in enumerate(("shape", "scale")):
            draws |= {f"{equation}_{ours}": p[theirs][:, at] for ours, theirs in parts.items()}
        return draws

    return _race(model, program, data, named, CAREFUL)


def one_bank() -> str:
    """Ten simulated years, under the steady lognormal model without regimes."""
    losses = tc.simulate_losses(firms=1, shift=0).losses[["date", "amount"]]
    plain = {"severity": "lognormal", "counts": "negative_binomial", "drift": False}
    model = tc.LossModel(losses, threshold=1, regimes=False, **plain)
    logs = np.log(losses["amount"])
    months = logs.groupby(losses["date"].dt.asfreq("M")).agg(["size", "sum"])
    months = months.reindex(model.periods, fill_value=0)
    data = {
        "T": len(months),
        "count": months["size"].to_numpy(),
        "total": months["sum"].to_numpy(),
        "squares": logs @ logs,
        "excess_centre": model.priors["log_excess"]["mu"],
        "count_centre": model.priors["count_level"]["mu"],
    }
    return _race(model, Path(__file__).with_name("one_bank.stan"), data, dict, DEFAULTS)


def _race(model: Any, program: Path, data: dict[str, Any], named: Named, first: Effort) -> str:
    from cmdstanpy import CmdStanModel

    logging.getLogger("cmdstanpy").disabled = True
    model.fit(draws=10, tune=10, progress=False)  # compiles
    started = time.process_time()
    fit = model.fit(seed=0, progress=False)
    ours, seconds = time.process_time() - started, []

    def run(effort: Effort, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
        before = sum(os.times()[2:4])  # of child processes
        result = compiled.sample(
            data,
            chains=effort.chains,
            parallel_chains=usable_cores(),
            iter_warmup=effort.tune,
            iter_sampling=effort.draws,
            adapt_delta=effort.target_accept,
            seed=seed,
            inits=0.1,
            show_progress=False,
        )
        seconds.append(sum(os.times()[2:4]) - before)
        variables = {
            name: (fit.posterior[name].dims, x.reshape(effort.chains, effort.draws, *x.shape[1:]))
            for name, x in named(result.stan_variables()).items()
        }
        diverging = {"diverging": (("draw", "chain"), result.method_variables()["divergent__"])}
        coords = {"draw": range(effort.draws)}
        return xr.Dataset(variables, coords), xr.Dataset(diverging, coords)

    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copy(program, folder)
        compiled = CmdStanModel(stan_file=copy, stanc_options={"O1": True})
        theirs, _, diagnostics = sample_to_convergence(run, first, 0, insist=True, say=note)
    return (
        f"{sum(seconds) / ours:.1f} times; ours {ours:.1f} s, {fit.diagnostics}; CmdStan"
        f" {sum(seconds):.1f} s in {len(seconds)} run(s), {diagnostics};"
        f" {_agreement(fit.posterior, theirs)}"
    )


def _agreement(ours: xr.Dataset, theirs: xr.Dataset) -> str:
    gaps, ratios = [], []
    for name in theirs.data_vars:
        one, other = (x[name].to_numpy() for x in (ours, theirs))
        spread = other.std(axis=(0, 1))
        gaps += np.ravel((one.mean(axis=(0, 1)) - other.mean(axis=(0, 1))) / spread).tolist()
        ratios += np.ravel(one.std(axis=(0, 1)) / spread).tolist()
    return (
        f"over {len(gaps)} entries the means differ by {np.sqrt(np.mean(np.square(gaps))):.3f} sd"
        f" (at most {np.abs(gaps).max():.2f}), and our sd is {min(ratios):.2f} to {max(ratios):.2f}"
        " of theirs"
    )
