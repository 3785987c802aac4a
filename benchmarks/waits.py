"""The wait for whole commands, as a user runs them."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SERIES = "unemployment,baa:diff,industrial_production:growth,recession"


def _run(*arguments: object) -> str:
    started = time.perf_counter()
    command = [sys.executable, "-m", "tailcycle", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    failed = f", EXIT STATUS {os.waitstatus_to_exitcode(status)}" * bool(status)
    return f"{time.perf_counter() - started:.1f} s, {gigabytes:.2f} GB{failed}"


def commands(returns: str | None, macro: str | None) -> str:
    cache = Path(os.environ["TAILCYCLE_CACHE"])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        inputs = folder / "first" / "inputs"
        waits = {"--help": _run("--help")}
        waits["demo, first run"] = _run("demo", "--out", folder / "first")
        compiled = set(cache.rglob("*.nbc"))
        waits["demo, again"] = _run("demo", "--out", folder / "again")
        waits["check"] = _run("check", inputs / "simulated_losses.csv")
        waits["tails"] = _run(
            "tails",
            returns or inputs / "simulated_returns.csv",
            *(["--macro", macro, "--series", SERIES] if macro else []),
            *["--out", folder / "tails"],
        )
        waits["kernels compiled after the first run"] = str(
            len(set(cache.rglob("*.nbc")) - compiled)
        )
    return "".join(f"\n  {name}: {wait}" for name, wait in waits.items())
