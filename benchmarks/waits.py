"""The wait for whole commands as a user runs them, beside that of the release."""

import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import tailcycle as tc
from tailcycle.data.reading.basel import BUSINESS_LINES, EVENT_TYPES
from validation.banks import population, published
from validation.truths import LAWS

RELEASE = "3b71285"
SERIES = "unemployment,baa:diff,industrial_production:growth,recession"
_BYTES = 1 if sys.platform == "darwin" else 1024  # in a unit of `ru_maxrss`
_SHORT = "--draws", 30, "--quiet"  # a run that only compiles
PROJECT = Path(__file__).parents[1]


class Wait(NamedTuple):
    seconds: float
    processor: float
    gigabytes: float
    written: float
    status: int  # 3 if a fit did not converge

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s ({self.processor:.0f} of processor), {self.gigabytes:.2f} GB,"
            f" {self.written:.0f} MB written{f', EXIT STATUS {self.status}' * bool(self.status)}"
        )


def _run(source: Path, *arguments: object, out: Path | None = None) -> Wait:
    """Run the package in the folder `source`. Its progress goes to standard error."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = out or Path(scratch)
        command = [sys.executable, "-m", "tailcycle", *map(str, arguments)]
        command += [] if arguments[0] in ("--help", "check") else ["--out", str(folder)]
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=source, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        return Wait(
            time.perf_counter() - started,
            usage.ru_utime + usage.ru_stime,
            usage.ru_maxrss * _BYTES / 1e9,
            sum(file.stat().st_size for file in folder.rglob("*")) / 1e6,
            os.waitstatus_to_exitcode(status),
        )


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _BYTES / 1e9


def unpack_release(folder: Path, commit: str = RELEASE) -> Path:
    archive = subprocess.check_output(["git", "archive", commit, "tailcycle"], cwd=PROJECT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def commands(returns: Path | None, macro: Path | None) -> Iterator[str]:
    """Only the first demo has anything to compile."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release, inputs = unpack_release(folder / "release"), folder / "first" / "inputs"
        yield f"--help: {_run(PROJECT, '--help')}"
        yield f"demo, first: {_run(PROJECT, 'demo', out=folder / 'first')}"
        _run(release, "tails", inputs / "simulated_returns.csv", *_SHORT)
        _run(release, "capital", inputs / "simulated_losses.csv", "--start", 2018, *_SHORT)
        yield f"check: {_run(PROJECT, 'check', inputs / 'simulated_losses.csv')}"
        yield f"demo, again: {_run(PROJECT, 'demo')}"
        panel = returns or inputs / "simulated_returns.csv"
        ledger = inputs / "simulated_losses.csv", "--firms", inputs / "simulated_firms.csv"
        both = {
            "capital, demo": ("capital", *ledger, "--threshold", 1),
            "tails": ("tails", panel, *(("--macro", macro, "--series", SERIES) if macro else ())),
            "tails --by sector": ("tails", panel, "--by", "sector"),
        }
        for label, arguments in both.items():
            ours, theirs = _run(PROJECT, *arguments), _run(release, *arguments)
            yield f"{label}: {ours.seconds / theirs.seconds:.2f} times; {ours}; release {theirs}"


def large_ledgers(pipeline: Path | None) -> Iterator[str]:
    """Without the release, which does not end its first fit of the pipeline in 15 minutes."""
    with tempfile.TemporaryDirectory() as name:
        losses, firms = Path(name) / "simulated_losses.csv", Path(name) / "simulated_firms.csv"

        def capital(years: int, count: int, size: int, *more: object) -> Wait:
            ledger = tc.simulate_losses(years, count, losses=size)
            ledger.losses.to_csv(losses, index=False)
            ledger.firms.to_csv(firms, index=False)
            return _run(PROJECT, "capital", losses, "--firms", firms, "--threshold", 1, *more)

        capital(4, 3, 100, *_SHORT)
        if pipeline:
            yield f"pipeline: {_run(PROJECT, 'capital', pipeline, '--threshold', 50_000)}"
        yield f"100,000 simulated losses: {capital(20, 100, 100_000)}"


def with_external_losses() -> Iterator[str]:
    """One bank's fit and capital with 1,000 public losses of 40 others, in a process of its own."""
    rng = np.random.default_rng(0)
    ledgers = [bank.ledger(rng) for bank in population(LAWS["Burr"], 41, 1e4, rng)]
    own, public = ledgers[0], published(pd.concat(ledgers[1:]), "logistic", 1000, rng)
    tc.LossModel(own, external=public).fit(draws=10, tune=10, progress=False).capital(draws=5)
    kinds = {"business_line": list(BUSINESS_LINES)[:4], "event_type": list(EVENT_TYPES)[:4]}
    for name, labels in (("by firm", {}), ("by firm and 16 Basel cells", kinds)):
        own, public = (
            x.assign(**{kind: rng.choice(among, len(x)) for kind, among in labels.items()})
            for x in (own, public)
        )
        started = time.perf_counter()
        fit = tc.LossModel(own, external=public, threshold=1e4).fit(seed=0, progress=False)
        row = fit.capital(0.999).iloc[-1]
        yield (
            f"{len(public):,} losses {name}: {time.perf_counter() - started:.0f} s, of which the"
            f" fit {fit.seconds:.0f}; {peak_gigabytes():.1f} GB; {fit.diagnostics};"
            f" simulation error {row['predictive_se'] / row['predictive']:.1%}"
        )
