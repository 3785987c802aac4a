"""What terms cost: beside the stock fit, when added in PyMC, and in default fits beside the release
that had none."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import tailcycle as tc
from benchmarks.waits import PROJECT, unpack_release

WITHOUT_TERMS = "e10c3ec"
_SEEDS = range(3)
_DEFAULT_FIT = """
import sys, time, warnings
import tailcycle as tc
warnings.simplefilter("ignore")
if sys.argv[1] == "LossModel":
    ledger = tc.simulate_losses(years=5, firms=3, losses=400)
    model = tc.LossModel(ledger.losses, firms=ledger.firms, threshold=1)
else:
    model = getattr(tc, sys.argv[1])(sys.argv[2], macro=sys.argv[3])
model.fit(seed=0, draws=10, tune=10, progress=False)
started = time.process_time()
fits = [model.fit(seed=seed, draws=500, progress=False).seconds for seed in range(int(sys.argv[4]))]
print(time.process_time() - started)
"""


def _ten_years(returns: Path | None, macro: Path | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A panel, with a series that moves and one that is a positive level."""
    if not (returns and macro):
        panel = tc.simulate_returns(120, 500)
        series = panel.macro[["credit_spread", "unemployment"]]
        return panel.returns, series.set_axis(["spread", "level"], axis=1)
    table, series = tc.read_returns(returns), tc.read_series(macro)
    series = pd.DataFrame({"spread": series["baa"].diff(), "level": series["vix"]})
    return table[table["month"].between("2005-01", "2014-12")], series.loc["2005-01":"2014-12"]


def beside_stock(returns: Path | None, macro: Path | None) -> Iterator[str]:
    """Processor time to a converged fit, over three seeds, with the kernels compiled."""
    table, series = _ten_years(returns, macro)
    terms = [tc.Varying("spread"), tc.Smooth("level")]
    ledger = tc.simulate_losses(years=5, firms=3, losses=400)
    months = pd.period_range(ledger.losses["date"].min(), ledger.losses["date"].max(), freq="M")
    cycle = series.iloc[: len(months)].set_axis(months)
    losses = {"firms": ledger.firms, "macro": cycle, "threshold": 1}
    pairs = {
        "GPDTail": (tc.GPDTail(table, macro=series), {"scale": terms}),
        "LossModel": (tc.LossModel(ledger.losses, **losses), {"severity": ["assets", *terms]}),
    }
    for name, (stock, chosen) in pairs.items():
        seconds, converged = [], 0
        for model in (stock, stock.replace(equations=chosen)):
            model.fit(seed=0, draws=10, tune=10, progress=False)
            started = time.process_time()
            converged += sum(
                model.fit(seed=k, progress=False).diagnostics.converged for k in _SEEDS
            )
            seconds.append((time.process_time() - started) / len(_SEEDS))
        yield (
            f"{name}: {seconds[1] / seconds[0]:.2f} times; {seconds[1]:.1f} s against"
            f" {seconds[0]:.1f}; {converged} of {2 * len(_SEEDS)} converged"
        )


def added_observation(returns: Path | None, macro: Path | None) -> str:
    """With importing PyMC and compiling the observation, but not tailcycle's own kernels."""
    table, series = _ten_years(returns, macro)
    model = tc.GPDTail(table)
    model.fit(seed=0, draws=10, tune=10, progress=False)
    started = time.process_time()
    import pymc as pm

    with model.build() as extended:
        mean = pm.Normal("a", 3, 3) + pm.Normal("b", 0, 1) * pm.math.log(extended["scale"])
        seen = np.log(series["level"].to_numpy())
        pm.Normal("level", mean, pm.HalfNormal("s", 1), observed=seen, dims="month")
    fit = model.fit(seed=0, progress=False, pymc_model=extended)
    return f"{time.process_time() - started:.1f} s of processor; {fit.diagnostics}"


def default_fits(returns: Path | None, macro: Path | None) -> Iterator[str]:
    """Three runs of 500 draws a chain, so that neither side's luck with retries decides. The two
    sides run at once, since a processor second buys less when the machine is busy."""
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        release, files = unpack_release(Path(name) / "release", WITHOUT_TERMS), []
        for k, table in enumerate(_ten_years(returns, macro)):
            table.to_csv(path := Path(name) / f"{k}.csv", index=bool(k))
            files.append(str(path))
        for model in ("GPDTail", "SGEDReturns", "LossModel"):
            for fits in (0, len(_SEEDS)):  # the first round only compiles
                run = partial(_default_fit, model=model, files=files, fits=fits)
                ours, theirs = pool.map(run, (PROJECT, release))
            time_ratio, memory_ratio = np.divide(ours, theirs)
            yield (
                f"{model}: time {time_ratio:.2f} ({ours[0]:.1f} s against {theirs[0]:.1f}), memory"
                f" {memory_ratio:.2f}"
            )


def _default_fit(source: Path, model: str, files: list[str], fits: int) -> tuple[float, float]:
    """The processor seconds of the fits, and the peak memory of their process."""
    command = [sys.executable, "-c", _DEFAULT_FIT, model, *files, str(fits)]
    process = subprocess.Popen(command, cwd=source, stdout=subprocess.PIPE, text=True)
    assert process.stdout
    printed = process.stdout.read()
    return float(printed), os.wait4(process.pid, 0)[2].ru_maxrss
