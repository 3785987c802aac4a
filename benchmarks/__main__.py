"""Time tailcycle beside what a user would otherwise write: the tables in docs/speed.md.

Each case runs in a fresh process with empty compile caches. Leave the machine otherwise idle.
"""

import argparse
import multiprocessing
import os
import platform
import tempfile
from concurrent.futures import ProcessPoolExecutor

from benchmarks import measure

SAMPLED = "sged", "sgt", "gpd", "regimes", "garch"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help="all by default")
    parser.add_argument("--returns", help="a panel that covers 2007-2009; by default, simulated")
    parser.add_argument("--macro", help="series for the timed tails command, as in waits.SERIES")
    options = parser.parse_args()
    cases = {name: ("sampling.against_baseline", name, options.returns) for name in SAMPLED} | {
        "compound": ("capital.compound",),
        "capital": ("capital.regime_capital",),
        "firms": ("scaling.firms",),
        "months": ("scaling.months",),
        "losses": ("scaling.losses",),
        "waits": ("waits.commands", options.returns, options.macro),
    }
    if unknown := set(options.cases) - set(cases):
        parser.error(f"no case {', '.join(unknown)}; there are {', '.join(cases)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}; {options.returns or 'simulated'} returns")
    for name in options.cases or cases:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["TAILCYCLE_CACHE"] = cache
            os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}/pytensor"
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(f"{name}: {pool.submit(measure, *cases[name]).result()}", flush=True)


if __name__ == "__main__":
    main()
