import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import tailcycle as tc
from tailcycle.evaluation.runner import run_tasks

HERE = {"workers": 1, "progress": False}


@pytest.fixture(scope="module")
def small():
    returns = tc.simulate_returns(months=8, firms=60).returns
    return tc.GPDTail(returns, threshold=0.03)


def run(task, keys, model, **options):
    return run_tasks("Test", task, list(keys), model, {}, **{"progress": False} | options)


def test_a_failed_fit_loses_no_other(small):
    with pytest.warns(tc.TailcycleWarning, match="1 of 3 fits failed.*ZeroDivision"):
        done, failures = run(lambda key: 2 // key, range(3), small, workers=1)
    assert (done, list(failures)) == ({1: 2, 2: 1}, [0])


@pytest.mark.slow
def test_a_process_that_dies_loses_no_other(small):
    done, failures = run(lambda key: os._exit(1) if key == 1 else key, range(4), small, workers=2)
    assert (done, list(failures)) == ({0: 0, 2: 2, 3: 3}, [1])


def test_an_interrupted_study_resumes(small, tmp_path):
    calls = []

    def task(key):
        calls.append(key)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return key

    with pytest.raises(KeyboardInterrupt):
        run(task, range(4), small, workers=1, checkpoint=tmp_path)
    assert run(task, range(4), small, workers=1, checkpoint=tmp_path).done == {
        k: k for k in range(4)
    }
    assert calls == [0, 1, 2, 2, 3]
    run(task, range(1), small.replace(threshold=0.04), workers=1, checkpoint=tmp_path)
    assert calls[5:] == [0]  # another model shares none of it


@pytest.mark.slow
def test_processes_and_a_cluster_that_loses_a_worker_give_the_same_ranks(small, tmp_path):
    expected = tc.calibrate(small, 12, seed=5, **HERE).ranks
    pd.testing.assert_frame_equal(
        tc.calibrate(small, 12, seed=5, workers=2, progress=False).ranks, expected
    )

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster:
        victim, finished = cluster.workers[0].pid, []

        def kill_midway():
            deadline = time.monotonic() + 200
            while not list(tmp_path.rglob("*.json")) and time.monotonic() < deadline:
                time.sleep(0.02)
            finished.append(len(list(tmp_path.rglob("*.json"))))
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill_midway)
        killer.start()
        result = tc.calibrate(
            small,
            12,
            seed=5,
            cluster=cluster.scheduler_address,
            checkpoint=tmp_path,
            progress=False,
        )
        killer.join()
    assert 0 < finished[0] < 12
    pd.testing.assert_frame_equal(result.ranks, expected)


class Overconfident(tc.GPDTail):
    """Fits its data nine times over."""

    def _replicate(self, draw, rng):
        twin = super()._replicate(draw, rng)
        return Overconfident(np.tile(twin.panel.losses, 9), threshold=1, priors=self.priors)

    def fit(self, **options):
        # One run: nine copies of the largest loss make a wall, at which trying harder is vain.
        return super().fit(draws=500, **options)


@pytest.mark.slow
def test_calibration_passes_a_right_model_and_catches_a_wrong_one():
    amounts = np.random.default_rng(0).pareto(2, 300)
    right = tc.calibrate(tc.GPDTail(amounts, threshold=1), 60, **HERE).summary()
    wrong = tc.calibrate(Overconfident(amounts, threshold=1), 60, **HERE).summary()
    assert (right["uniform_p_value"] > 1e-3).all()
    assert (right["coverage"] > 0.75).all()
    assert (wrong["coverage"] < 0.65).all()


def test_calibration_needs_a_fixed_threshold(panel):
    with pytest.raises(tc.InputError, match="fixed threshold"):
        tc.calibrate(tc.GPDTail(panel.returns), 2, **HERE)


@pytest.mark.slow
def test_rolling_forecasts_are_breached_at_their_level(daily):
    result = tc.rolling_origin(tc.GJRGarch(daily), 0.95, initial=400, step=300, **HERE)
    assert list(result.forecasts["origin"].unique()) == [
        str(daily.index[i].date()) for i in (400, 700)
    ]
    np.testing.assert_array_equal(result.forecasts["loss"], -daily[400:])
    assert result.backtest.kupiec.p_value > 0.01
    assert result.backtest.shortfall.p_value > 0.01
