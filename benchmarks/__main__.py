"""Time tailcycle beside its release, CmdStan and plain PyMC: the tables in docs/reference/speed.md.

Each case runs in a fresh process. Leave the machine otherwise idle.
"""

import argparse
import multiprocessing
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import measure

# Plain PyMC does not converge on the other models within minutes, and so gives no ratio.
_SAMPLERS = {"regimes": ("ours", "nutpie", "numpyro"), "garch": ("ours", "numpyro")}


def _file(text: str) -> Path:
    return Path(text).resolve(strict=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "cases", nargs="*", help="such as demo, garch or garch/ours; all by default"
    )
    parser.add_argument("--returns", type=_file, help="a panel of monthly returns")
    parser.add_argument("--macro", type=_file, help="series for tails, as in waits.SERIES")
    parser.add_argument("--fines", type=_file, help="the FT's bank fines")
    parser.add_argument("--pipeline", type=_file, help="the pipeline incidents")
    parser.add_argument("--stan-gpd", type=_file, help="a Stan program of the pooled GPD")
    options = parser.parse_args()
    cases: dict[str, tuple[object, ...]] = {
        "demo": ("waits.demo",),
        "panel": ("waits.panel", options.returns, options.macro),
        "fines": ("waits.ledger", "fines", options.fines),
        "pipeline": ("waits.ledger", "pipeline", options.pipeline),
        "large": ("waits.ledger", "large", None),
        "stan_gpd": ("stan.gpd", options.returns, options.stan_gpd),
        "stan_bank": ("stan.one_bank",),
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
    for model, samplers in _SAMPLERS.items():
        cases |= {f"{model}/{sampler}": (f"sampling.{sampler}", model) for sampler in samplers}
    chosen = {asked: [k for k in cases if asked in (k, k.split("/")[0])] for asked in options.cases}
    if unknown := [asked for asked, found in chosen.items() if not found]:
        parser.error(f"no case {', '.join(unknown)}; there are {', '.join(cases)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}; {options.returns or 'simulated'} returns")
    with tempfile.TemporaryDirectory() as shared:
        wanted = {k for found in chosen.values() for k in found}
        for name in (k for k in cases if k in wanted or not wanted):  # `demo` needs no cache yet
            with tempfile.TemporaryDirectory() as empty:
                _apart(name, cases[name], empty if "/" in name else shared)


def _apart(name: str, case: tuple[object, ...], cache: str) -> None:
    os.environ["TAILCYCLE_CACHE"] = cache
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}/pytensor"
    process = multiprocessing.get_context("spawn").Process(target=measure, args=(name, *case))
    process.start()
    process.join()
    if process.exitcode:
        print(f"{name}: FAILED", flush=True)


if __name__ == "__main__":
    main()
