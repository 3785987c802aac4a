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

RELEASE = "e10c3ec"
SERIES = "unemployment,baa:diff,industrial_production:growth,recession"
_BYTES = 1 if sys.platform == "darwin" else 1024  # in a unit of `ru_maxrss`
_SHORT = "--draws", 30, "--quiet"  # a run that only compiles
PROJECT = Path(__file__).parents[1]


class Wait(NamedTuple):
    answer: float  # the seconds until the first figure is printed
    seconds: float
    processor: float
    gigabytes: float
    written: float
    status: int  # 3 if a fit did not converge

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s ({self.processor:.0f} of processor), first answer at"
            f" {self.answer:.1f} s, {self.gigabytes:.2f} GB,"
            f" {self.written:.0f} MB written{f', EXIT STATUS {self.status}' * bool(self.status)}"
        )


def _run(source: Path, *arguments: object, out: Path | None = None) -> Wait:
    """Run the package in the folder `source`. Its progress goes to standard error."""
    cache = Path(os.environ["TAILCYCLE_CACHE"]) / ("ours" if source == PROJECT else "release")
    environment = os.environ | {"TAILCYCLE_CACHE": str(cache)}
    with tempfile.TemporaryDirectory() as scratch:
        folder = out or Path(scratch)
        command = [sys.executable, "-m", "tailcycle", *map(str, arguments)]
        command += ["--out", str(folder)]
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=source, env=environment, stdout=subprocess.PIPE)
        assert process.stdout
        answers = [time.perf_counter() for line in process.stdout if b"90% interval" in line]
        _, status, usage = os.wait4(process.pid, 0)
        return Wait(
            min([*answers, time.perf_counter()]) - started,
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


def _beside_release(label: str, reach: dict[str, float], ours: Wait, theirs: Wait) -> str:
    """The `reach` has limits on our figures: on `answer` and `ratio` over the release's time."""
    figures = ours._asdict() | {"ratio": ours.seconds / theirs.seconds}
    figures["answer"] /= theirs.seconds
    verdicts = (
        f"{name} {figures[name]:.2f} {'meets' if figures[name] <= limit else 'MISSES'} {limit:g}"
        for name, limit in reach.items()
    )
    return f"{label}: {', '.join(verdicts)}; {ours}; release {theirs}"


def demo() -> Iterator[str]:
    """The first run of each side has an empty cache, unless another case came before."""
    with tempfile.TemporaryDirectory() as name:
        sides = PROJECT, unpack_release(Path(name))
        reaches = {"first": {"answer": 0.25, "ratio": 0.6}, "again": {"ratio": 0.35, "written": 30}}
        for label, reach in reaches.items():
            yield _beside_release(label, reach, *(_run(side, "demo") for side in sides))


def panel(returns: Path | None, macro: Path | None) -> Iterator[str]:
    """`tails`, and then `compare` of its SGED with one that is pooled without persistence."""
    if not (returns and macro):
        yield "needs --returns and --macro"
        return
    with tempfile.TemporaryDirectory() as name:
        folder, tails = Path(name), []
        for at, side in enumerate((PROJECT, unpack_release(folder / "release"))):
            _run(side, "tails", returns, "--start", 2020, *_SHORT)
            options = "--macro", macro, "--series", SERIES
            tails.append(_run(side, "tails", returns, *options, out=folder / str(at)))
        yield _beside_release("tails", {"ratio": 0.6}, *tails)
        simpler = "--model", "sged", "--pooling", "partial", "--approximate"
        _run(PROJECT, "tails", returns, *simpler, out=folder / "other")
        wait = _run(PROJECT, "compare", folder / "0" / "sged.nc", folder / "other" / "sged.nc")
        yield f"compare: {'meets' if wait.seconds <= 30 else 'MISSES'} 30 s; {wait}"


def ledger(kind: str, path: Path | None) -> str:
    """`capital` on the FT's `fines`, the `pipeline` incidents, or a `large` simulated ledger."""
    if kind != "large" and not path:
        return f"needs --{kind}"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def simulated(label: str, years: int, firms: int, losses: int) -> tuple[object, ...]:
            made, files = tc.simulate_losses(years, firms, losses=losses), []
            for part, table in {"losses": made.losses, "firms": made.firms}.items():
                files.append(folder / f"simulated_{label}_{part}.csv")
                table.to_csv(files[-1], index=False)
            return files[0], "--firms", files[1], "--threshold", 1

        arguments, reach = {
            "fines": ((path,), {"answer": 0.2}),
            "pipeline": ((path, "--threshold", 50_000), {"gigabytes": 1.5}),
            "large": (simulated("large", 20, 100, 100_000), {"gigabytes": 2.5}),
        }[kind]
        waits = []
        for side in (PROJECT, unpack_release(folder / "release")):
            _run(side, "capital", *simulated("small", 2, 2, 50), "--level", 0.9, *_SHORT)
            waits.append(_run(side, "capital", *arguments))
        return _beside_release("capital", {"ratio": 0.6} | reach, *waits)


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
