"""Fitting where people do: at a terminal, in a container, in a notebook."""

import importlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import loky
import nbformat
import numpy as np
import nutpie
import pytest
from nbclient import NotebookClient

import tailcycle as tc
from tests.helpers import made_up_fit

AMOUNTS = np.random.default_rng(0).pareto(2, 300)


@pytest.fixture(scope="module")
def small():
    return tc.GPDTail(tc.simulate_returns(months=8, firms=60).returns, threshold=0.03)


# Python runs this in every process that it starts. The first fit in any of them samples without
# end, and gives its process's number once its chains are running.
ENDLESS = """
import os, signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
if "resource_tracker" not in " ".join(sys.orig_argv):
    import nutpie
    sample = nutpie.sample

    def endless(model, **options):
        try:
            os.mkdir("begun")
        except FileExistsError:
            return sample(model, **options)
        threading.Timer(0.3, os.write, [1, b"%d\\n" % os.getpid()]).start()
        return sample(model, **options | {"draws": 10**7})

    nutpie.sample = endless
"""
INTERRUPTED = """
import time, tailcycle as tc
model = tc.GPDTail(tc.simulate_returns(16, 100).returns, threshold=0.03)
try:
    {call}
except KeyboardInterrupt:
    before = time.process_time()
    time.sleep(0.5)
    print("stopped" if time.process_time() - before < 0.05 else "still sampling")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "finished"),
    [
        ("model.fit(progress=False)", 0),
        ("tc.rolling_origin(model, step=4, workers=1, progress=False)", 0),
        # One worker is sampling and the other is idle.
        ("tc.calibrate(model, 2, workers=2, checkpoint='.', progress=False)", 1),
    ],
)
def test_ctrl_c_stops_the_chains_and_reaches_the_caller(call, finished, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(ENDLESS)
    path = os.pathsep.join([str(tmp_path), *sys.path])
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED.format(call=call)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            sampling, deadline = int(process.stdout.readline()), time.monotonic() + 100
            while len(list(tmp_path.glob("*/*.json"))) < finished:
                assert time.monotonic() < deadline
                time.sleep(0.05)
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
            assert process.communicate(timeout=30) == ("stopped\n", "")
            assert process.returncode == 0
            with pytest.raises(ProcessLookupError):
                os.kill(sampling, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


# A terminal sends Ctrl-C to the workers too, whatever they are doing. Here each sends its own.
SIGNALLED = """
import gc, os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored

def interrupt():
    open("signalled", "w").close()
    os.kill(os.getpid(), signal.SIGINT)

if "popen_loky" in " ".join(sys.orig_argv):
    {moment}
"""
SQUARES = """
import signal
from tailcycle.evaluation.runner import run_tasks
squares = run_tasks("", lambda key: key**2, [1, 2, 3], None, {}, workers=2, progress=False)
print(*squares.done.values())
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    print("heard")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "moment", ["interrupt()", "gc.collect = interrupt"], ids=["as it starts", "between two fits"]
)
def test_a_worker_leaves_ctrl_c_to_the_caller(moment, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SIGNALLED.format(moment=moment))
    run = subprocess.run(
        [sys.executable, "-c", SQUARES],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])},
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert (tmp_path / "signalled").exists()
    assert (run.stdout, run.stderr) == ("1 4 9\nheard\n", "")


IMPOSSIBLE = """
import numpy as np, tailcycle as tc
priors = {
    "shape_intercept": {"dist": "Uniform", "lower": -0.9, "upper": -0.8},
    "scale_intercept": {"dist": "Uniform", "lower": -5, "upper": -4},
}
model = tc.GPDTail(np.random.default_rng(0).pareto(2, 300), threshold=1, priors=priors)
try:
    model.fit(chains=200, progress=False)  # so many that some are still to start when one fails
except tc.InputError as error:
    print(error)
"""


@pytest.mark.slow
def test_priors_that_rule_out_the_data_are_an_error_and_no_crash():
    run = subprocess.run([sys.executable, "-c", IMPOSSIBLE], capture_output=True, text=True)
    assert (run.returncode, "check that the priors" in run.stdout) == (0, True)


def test_a_fit_can_run_outside_the_main_thread(small):
    options = {"seed": 1, "draws": 20, "tune": 20, "progress": False}
    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(small.fit, **options).result()
    assert fit.posterior.equals(small.fit(**options).posterior)


@pytest.fixture
def one_core_of_many(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0}, raising=False)


def test_chains_and_workers_keep_to_the_cores_allowed(one_core_of_many, monkeypatch):
    cores, sample = [], nutpie.sample

    def watched(model, **options):
        cores.append(options.get("cores"))
        return sample(model, **options)

    monkeypatch.setattr(nutpie, "sample", watched)
    monkeypatch.setattr(loky, "ProcessPoolExecutor", lambda *_, **__: pytest.fail("a pool"))
    tc.calibrate(tc.GPDTail(AMOUNTS, threshold=1), 2, progress=False)
    assert set(cores) == {1}


@pytest.mark.slow
def test_threads_keep_to_the_cores_allowed(one_core_of_many, monkeypatch, ledger):
    sizes, create = [], ThreadPoolExecutor.__init__

    def watched(pool, max_workers=None, *others, **options):
        sizes.append(max_workers)
        create(pool, max_workers, *others, **options)

    losses = tc.LossModel(ledger.losses, threshold=1).fit(seed=1, approximate=True, draws=10)
    importlib.import_module("polars")  # capital loads it, and its import makes an idle pool
    monkeypatch.setattr(ThreadPoolExecutor, "__init__", watched)
    tc.GPDTail(tc.simulate_returns(40, 60).returns).fit(seed=1, draws=20, tune=20, progress=False)
    assert set(sizes) == {1}
    sizes.clear()
    losses.capital()
    assert set(sizes) == {1}


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "home"


def test_a_fit_is_saved_to_and_loaded_from_the_home_folder(small, home):
    fit = small.fit(seed=1, approximate=True, draws=10)
    fit.save("~/fit.nc")
    assert (home / "fit.nc").is_file()
    assert tc.load("~/fit.nc").posterior.equals(fit.posterior)
    fit.save("~nobody at all.nc")
    assert tc.load(home.parent / "~nobody at all.nc").seed == 1


def test_a_checkpoint_may_be_in_the_home_folder(home):
    tc.calibrate(tc.GPDTail(AMOUNTS, threshold=1), 1, checkpoint="~/kept", progress=False)
    assert list((home / "kept").rglob("*.json"))


NOTEBOOK = [
    """
import sys, numpy as np, tailcycle as tc
sys.modules["ipywidgets"] = None
model = tc.GPDTail(np.random.default_rng(0).pareto(2, 300), threshold=1)
""",
    "tc.calibrate(model, 2, workers=1);",
    "model.fit(seed=1);",
    "tc.calibrate(model, 1, progress=False);",
]


@pytest.mark.slow
def test_a_notebook_without_widgets_shows_progress():
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, NOTEBOOK)))
    NotebookClient(notebook, timeout=300).execute()
    _, study, fit, quiet = (cell.outputs for cell in notebook.cells)
    assert [output.output_type for output in study] == ["display_data"]
    assert "Calibrating" in study[0].data["text/html"]
    assert "2/2" in study[0].data["text/html"]
    assert {output.output_type for output in fit} == {"display_data"}
    assert "<progress" in fit[-1].data["text/html"]
    assert quiet == []


def test_compare_says_how_many_draws_it_needs(small):
    few, enough = (small.fit(seed=1, approximate=True, chains=1, draws=n) for n in (24, 25))
    with pytest.raises(tc.InputError, match=r"at least 25 draws.* 24\b"):
        tc.compare({"few": few, "enough": enough})
    assert np.isfinite(tc.compare({"one": enough, "other": enough})["elpd"]).all()


def test_regime_support_says_how_many_draws_it_needs(ledger):
    fit = tc.RegimeSwitching(ledger.losses).fit(seed=1, approximate=True, chains=1, draws=10)
    with pytest.raises(tc.InputError, match="at least 25 draws"):
        fit.regime_support()


def test_compare_calls_the_score_of_a_stuck_chain_unreliable(small):
    fit = small.fit(seed=1, approximate=True, chains=1, draws=40)
    repeats = fit.posterior.isel(draw=np.arange(40) // 20).assign_coords(draw=np.arange(40))
    with pytest.warns(tc.TailcycleWarning, match="stuck: .* Pareto k"):
        table = tc.compare({"moving": fit, "stuck": made_up_fit(small, repeats)})
    assert np.isfinite(table["elpd"]).all()
