import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from numba import carray
from scipy import special as scipy_special

from tailcycle.compiled import special
from tailcycle.compiled.kernel import Kernel, Matrix, source_stamp, unpack
from tests.helpers import require


class Table(NamedTuple):
    out: Matrix


@Kernel
def tabulate(size, point, gradient, address):
    x, out = carray(point, size), unpack(address, Table).out
    for i in range(size):
        out[0, i], out[1, i] = special.log(x[i]), special.exp(np.log(x[i]))
        out[2, i], out[3, i] = special.log_gamma(x[i])
        out[4, i], out[5, i] = special.cos_sin(np.log(x[i]))
        out[6, i] = special.angle(np.log(x[i]), 0.7)
        out[7, i], out[8, i] = special.upper_tail(np.log(x[i]) * 1.5)
    return 0.0


def test_special_functions_match_numpy_and_scipy():
    x = np.geomspace(1e-12, 1e12, 5001)
    out = np.empty((9, x.size))
    tabulate.bind(Table(out))(x)
    logs = np.log(x)
    np.testing.assert_allclose(out[0], logs, rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(out[1], np.exp(logs), rtol=1e-14)
    np.testing.assert_allclose(out[2], scipy_special.gammaln(x), rtol=1e-13, atol=1e-12)
    np.testing.assert_allclose(out[3], scipy_special.digamma(x), rtol=1e-13, atol=1e-12)
    np.testing.assert_allclose(
        out[4:7], [np.cos(logs), np.sin(logs), np.arctan2(logs, 0.7)], atol=1e-14
    )
    z = 1.5 * logs
    np.testing.assert_allclose(out[7], scipy_special.log_ndtr(-z), rtol=1e-13, atol=1e-13)
    hazard = np.sqrt(2 / np.pi) / scipy_special.erfcx(z / np.sqrt(2))
    np.testing.assert_allclose(out[8], hazard, rtol=1e-12, atol=1e-100)


def test_an_array_of_the_wrong_rank_is_refused():
    with pytest.raises(TypeError, match="shape"):
        tabulate.bind(Table(np.empty(3)))


def test_editing_a_module_two_imports_away_changes_the_stamp(tmp_path):
    (tmp_path / "a.py").write_text("from tailcycle.b import f\n")
    (tmp_path / "b.py").write_text("from tailcycle.c import g\n")
    (tmp_path / "c.py").write_text("g = 1\n")
    before = source_stamp(tmp_path / "a.py", tmp_path)
    (tmp_path / "unrelated.py").write_text("h = 1\n")
    assert source_stamp(tmp_path / "a.py", tmp_path) == before
    (tmp_path / "c.py").write_text("g = 2\n")
    assert source_stamp(tmp_path / "a.py", tmp_path) != before


EXCESSES = """
import sys, numpy as np
from tailcycle.models.returns.kernels.gpd import TailData, tail_likelihood
n, none = int(sys.argv[1]), np.zeros(1)
data = TailData(np.ones(n), np.array([0, n]), none, none, none, none)
print(tail_likelihood.bind(data)(np.zeros(3))[0], tail_likelihood.compiled.cache_hits)
"""


def start(cache, size, launcher=()):
    environment = os.environ | {"TAILCYCLE_CACHE": str(cache)}
    command = [*launcher, sys.executable, "-c", EXCESSES, str(size)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    return [float(word) for word in process.communicate(timeout=300)[0].split()]


@pytest.mark.slow
def test_the_cache_survives_a_race_another_size_and_damage(tmp_path):
    first, second = map(finish, [start(tmp_path, 3), start(tmp_path, 5)])
    assert (first[0], second[0]) == (-3, -5)
    assert first[1] + second[1] == 1  # one compiled, and the other waited and loaded it
    assert finish(start(tmp_path, 70)) == [-70, 1]
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert finish(start(tmp_path, 4)) == [-4, 0]


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert finish(start(tmp_path / "file" / "cache", 2)) == [-2, 0]


@pytest.mark.slow
def test_a_read_only_cache_is_used(tmp_path):
    launcher = []
    if os.geteuid() == 0:  # root ignores permissions until it gives up that right
        require(shutil.which("setpriv"), "setpriv, or a user other than root")
        launcher = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    assert finish(start(tmp_path, 3)) == [-3, 0]
    subprocess.run(["chmod", "-R", "a-w", tmp_path], check=True)
    assert subprocess.run([*launcher, "touch", tmp_path / "new"], capture_output=True).returncode
    assert finish(start(tmp_path, 4, launcher)) == [-4, 1]


def test_the_cache_may_be_named_from_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("TAILCYCLE_CACHE", "~/kernels")
    assert Kernel(lambda size, point, gradient, address: 1.0).compiled
    assert list((tmp_path / "home" / "kernels").rglob("*.nbc"))


@pytest.mark.slow
def test_kernels_are_right_on_a_processor_without_vector_extensions(tmp_path):
    tests = Path(__file__).parents[1]
    chosen = "special_functions or exact_kernel or rare_counts or fixed_parameters"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "TAILCYCLE_CACHE": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", "-k", chosen, "compiled", "models"]
    run = subprocess.run(command, cwd=tests, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:]


FIT = """
import tailcycle as tc
model = tc.GPDTail(tc.simulate_returns(8, 60).returns, threshold=0.03)
print(*model.fit(seed=1, draws=20, tune=50, progress=False).parameters()["median"])
"""


@pytest.mark.slow
def test_a_seed_gives_the_same_fit_freshly_compiled_and_from_the_cache(tmp_path):
    environment = os.environ | {"TAILCYCLE_CACHE": str(tmp_path)}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", FIT], env=environment) for _ in range(2)
    )
    assert fresh == cached
