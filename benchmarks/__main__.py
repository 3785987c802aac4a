"""Time tailcycle beside its release and plain PyMC: the tables in docs/speed.md.

Each case runs in a fresh process. Leave the machine otherwise idle.
"""

import argparse
import multiprocessing
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import measure

SAMPLED = "gpd", "sged", "sgt", "regimes", "garch", "losses"
_RIVALS = "nutpie", "numpyro"


def _file(text: str) -> Path:
    return Path(text).resolve(strict=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help="such as waits, gpd or gpd/nutpie; all by default")
    parser.add_argument("--returns", type=_file, help="a panel with sectors; by default, simulated")
    parser.add_argument("--macro", type=_file, help="series for tails, as in waits.SERIES")
    parser.add_argument("--ledger", type=_file, help="the pipeline incidents")
    parser.add_argument("--cap", type=float, default=600, help="seconds for each baseline")
    options = parser.parse_args()
    cases: dict[str, tuple[object, ...]] = {
        "waits": ("waits.commands", options.returns, options.macro),
        "large": ("waits.large_ledgers", options.ledger),
        "external": ("waits.with_external_losses",),
        "yearly": ("yearly_round.update_and_bridge",),
        "compound": ("capital.compound",),
        "terms": ("terms.beside_stock", options.returns, options.macro),
        "added": ("terms.added_observation", options.returns, options.macro),
        "defaults": ("terms.default_fits", options.returns, options.macro),
        "firms": ("scaling.firms",),
        "months": ("scaling.months",),
        "ledgers": ("scaling.losses",),
    }
    for model in SAMPLED:
        for sampler in ("ours", *_RIVALS):
            cases[f"{model}/{sampler}"] = f"sampling.{sampler}", model, options.returns
        if model in ("sged", "sgt"):
            cases[f"{model}/fast"] = "sampling.ours", f"{model}_fast", options.returns
    chosen = {asked: [k for k in cases if asked in (k, k.split("/")[0])] for asked in options.cases}
    if unknown := [asked for asked, found in chosen.items() if not found]:
        parser.error(f"no case {', '.join(unknown)}; there are {', '.join(cases)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}; {options.returns or 'simulated'} returns")
    with tempfile.TemporaryDirectory() as shared:
        wanted = {k for found in chosen.values() for k in found}
        for name in (k for k in cases if k in wanted or not wanted):  # `waits` needs no cache yet
            with tempfile.TemporaryDirectory() as empty:
                cap = options.cap if name.endswith(_RIVALS) else None
                _apart(name, cases[name], empty if "/" in name else shared, cap)


def _apart(name: str, case: tuple[object, ...], cache: str, cap: float | None) -> None:
    os.environ["TAILCYCLE_CACHE"] = cache
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}/pytensor"
    process = multiprocessing.get_context("spawn").Process(target=measure, args=(name, *case))
    process.start()
    process.join(cap)
    if process.is_alive():
        process.kill()
        process.join()
        print(f"{name}: NOT CONVERGED within {cap:g} s, cold", flush=True)
    elif process.exitcode:
        print(f"{name}: FAILED", flush=True)


if __name__ == "__main__":
    main()
