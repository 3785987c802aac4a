"""Time and peak memory of reading simulated panels, at multiples of the US panel's size.

Run: python -m benchmarks.reading [MULTIPLE ...]

Each file is read in a fresh process. Memory is that process's peak above what its imports took.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

MONTHS, FIRMS = 636, 341  # about the 216,719 rows of the US panel
FILES = ["long.csv", "long.csv.gz", "decimal_commas.csv", "wide.csv", "long.parquet"]


def write_files(folder: Path, multiple: int) -> None:
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    months = pd.period_range("1973-01", periods=MONTHS, freq="M").astype(str)
    firms = [f"F{number:05}" for number in range(FIRMS * multiple)]
    panel = pd.MultiIndex.from_product([months, firms], names=["month", "firm"]).to_frame(False)
    rows = len(panel)
    panel["return"] = np.expm1(0.06 * rng.standard_t(4, rows)).round(6)
    for name in ["sector", "industry", "region", "source", "flag"]:
        panel[name] = rng.choice([f"{name} {letter}" for letter in "abcde"], rows)
    panel["market_cap"] = np.where(
        rng.random(rows) < 0.2, rng.lognormal(7, 2, rows).round(), np.nan
    )
    panel.to_csv(folder / "long.csv", index=False)
    panel.to_csv(
        folder / "long.csv.gz", index=False, compression={"method": "gzip", "compresslevel": 1}
    )
    panel.to_csv(folder / "decimal_commas.csv", index=False, sep=";", decimal=",")
    panel.pivot(index="month", columns="firm", values="return").to_csv(folder / "wide.csv")
    panel.to_parquet(folder / "long.parquet")


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure(path: Path) -> tuple[int, float, float, float]:
    from tailcycle.data.readers import read_returns

    warnings.simplefilter("ignore")
    before, start, cpu = peak_megabytes(), time.perf_counter(), time.process_time()
    rows = len(read_returns(path))
    return rows, time.perf_counter() - start, time.process_time() - cpu, peak_megabytes() - before


def main() -> None:
    print(f"{'file':20}{'rows':>12}{'seconds':>10}{'CPU s':>10}{'peak MB':>10}")
    fresh = multiprocessing.get_context("spawn")
    for multiple in map(int, sys.argv[1:] or ["1", "10"]):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool,
        ):
            pool.submit(write_files, Path(folder), multiple).result()
            for name in FILES:
                rows, seconds, cpu, memory = pool.submit(measure, Path(folder) / name).result()
                print(f"{name:20}{rows:12,}{seconds:10.2f}{cpu:10.2f}{memory:10.0f}", flush=True)


if __name__ == "__main__":
    main()
