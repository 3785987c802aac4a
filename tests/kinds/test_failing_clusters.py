"""A study on a Dask cluster whose workers die, or whose scheduler lacks tailcycle."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import dask
import pytest
from distributed import Client

import tailcycle as tc

# It starts a scheduler or a worker, and no nanny brings back a worker that dies.
DASK = """
import sys
from dask.__main__ import main
if sys.argv[1] == "scheduler":
    sys.modules["tailcycle"] = None
main()
"""


@contextmanager
def cluster(folder, workers):
    """The address of a scheduler on the loopback interface, which cannot import tailcycle."""
    file = folder / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-c", DASK, *arguments, *common, "--scheduler-file", file]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)

        start("scheduler", "--port", "0")
        for _ in range(workers):
            start("worker", "--no-nanny", "--nthreads", "1")
        deadline = time.monotonic() + 100
        while not (file.exists() and file.stat().st_size) and time.monotonic() < deadline:
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        if workers:
            with Client(address, set_as_default=False) as client:
                client.wait_for_workers(workers, timeout=100)
        yield address


def forecasts(address, fatal):
    """Four refits, each of which kills its process if its number of months is `fatal`."""

    class Fragile(tc.GPDTail):
        def fit(self, **options):
            if len(self.periods) in fatal:
                os._exit(1)
            return super().fit(approximate=True, draws=50, **options)

    model = Fragile(tc.simulate_returns(12, 60).returns, pooling="complete")
    with dask.config.set({"distributed.scheduler.no-workers-timeout": "2s"}):
        return tc.rolling_origin(model, 0.95, initial=8, step=1, cluster=address, progress=False)


@pytest.mark.slow
def test_a_fit_that_kills_each_worker_that_it_meets_loses_no_other(tmp_path):
    with cluster(tmp_path, 2) as address, pytest.warns(match="1 of 4 fits failed"):
        result = forecasts(address, fatal=[8])
    assert result.forecasts["origin"].nunique() == 3


@pytest.mark.slow
def test_a_study_gives_up_a_cluster_without_workers(tmp_path):
    with cluster(tmp_path, 0) as address, pytest.raises(tc.InputError, match="no workers"):
        forecasts(address, fatal=[])
