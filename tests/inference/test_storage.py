import errno
import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tailcycle as tc
from tailcycle.inference import storage
from tailcycle.inference.storage import FORMAT_VERSION
from tailcycle.models.losses.counts.mix import Mix

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def saved(gpd_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    gpd_fit.save(path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpd_fit", "sged_fit", "garch_fit", "regime_fit", "loss_fit"])
def test_a_fit_comes_back_whole(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    loaded = tc.load(tmp_path / "fit.nc")
    assert loaded.idata.equals(fit.idata)
    assert loaded.model.observed().equals(fit.model.observed())
    assert repr(loaded) == repr(fit)
    assert repr(loaded.model) == repr(fit.model)
    pd.testing.assert_frame_equal(loaded.predictive_check(5), fit.predictive_check(5))


@pytest.mark.slow
def test_own_priors_and_odd_labels_give_the_same_numbers_in_a_new_process(panel, tmp_path):
    macro = panel.macro.rename(columns={"credit_spread": "crédit/<b>"})
    returns = panel.returns.replace({"sector": {"bank": "=1+1", "insurer": "保险"}})
    priors = {
        "shape_intercept": {"dist": "StudentT", "nu": 5, "mu": np.float64(0.3), "sigma": 0.05}
    }
    model = tc.GPDTail(returns, macro=macro, series=["crédit/<b>"], by="sector", priors=priors)
    fit = model.fit(seed=3, draws=50, progress=False)
    fit.save(tmp_path / "fit.nc")
    code = (
        "import sys, tailcycle as tc; f = tc.load(sys.argv[1]); print(f.forecast().to_json(),"
        " f.loadings().to_json(), f.model.priors); assert 'pymc' not in sys.modules"
    )
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit.nc"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert run.stdout == f"{fit.forecast().to_json()} {fit.loadings().to_json()} {model.priors}\n"


def test_every_format_version_has_saved_files():
    assert {path.name for path in SAVED.iterdir() if path.is_dir()} >= {
        f"format_{n + 1}" for n in range(FORMAT_VERSION)
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_files_of_every_format_still_give_their_numbers(path, monkeypatch):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    if path.parent.name == "format_1":
        # These capitals gave every firm the whole ledger's mix. Nothing else may move them.
        monkeypatch.setattr(
            Mix, "shares", lambda mix, _, n, rng: rng.dirichlet(mix.counts.sum(), n)
        )
    fit = tc.load(path)
    table = getattr(fit, expected["method"])()
    np.testing.assert_allclose(table[expected["column"]], expected["values"], rtol=2e-3)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share, tmp_path):
    data = saved.read_bytes()
    (tmp_path / "cut.nc").write_bytes(data[: int(share * len(data))])
    with pytest.raises(tc.InputError, match=r"cut\.nc.*truncated"):
        tc.load(tmp_path / "cut.nc")


def test_a_damaged_draw_is_an_error_and_not_a_wrong_number(saved, tmp_path):
    with h5py.File(saved) as file:
        at = file["posterior/scale"].id.get_chunk_info(0).byte_offset + 100
    data = bytearray(saved.read_bytes())
    data[at] ^= 0x40
    (tmp_path / "flipped.nc").write_bytes(data)
    with pytest.raises(tc.InputError, match="damaged"):
        tc.load(tmp_path / "flipped.nc")


def test_a_foreign_file_is_refused(tmp_path):
    xr.Dataset({"x": ("i", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(tc.InputError, match="not a fit saved by tailcycle"):
        tc.load(tmp_path / "other.nc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda attrs: {"tailcycle_format": FORMAT_VERSION + 1}, "newer tailcycle"),
        (
            lambda attrs: {
                "tailcycle_record": attrs["tailcycle_record"].replace("GPDTail", "__import__")
            },
            "does not have",
        ),
        (
            lambda attrs: {
                "tailcycle_record": attrs["tailcycle_record"].replace("pooling", "pool")
            },
            "damaged",
        ),
    ],
)
def test_an_altered_record_is_refused(saved, change, message, tmp_path):
    (tmp_path / "fit.nc").write_bytes(saved.read_bytes())
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs.update(change(file.attrs))
    with pytest.raises(tc.InputError, match=message):
        tc.load(tmp_path / "fit.nc")


def test_a_full_disk_leaves_the_earlier_file(gpd_fit, tmp_path, monkeypatch):
    (tmp_path / "fit.nc").write_text("earlier")

    def full(path, data):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(tc.InputError, match="No space left"):
        gpd_fit.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.slow
def test_a_save_that_failed_can_be_tried_again(saved, tmp_path):
    # In a process of its own, since the fault that this guards against is a crash.
    code = (
        "import gc, sys, tailcycle as tc\n"
        "fit = tc.load(sys.argv[1])\n"
        "try: fit.save('absent/fit.nc')\n"
        "except tc.InputError: pass\n"
        "gc.collect()\n"
        "fit.save('fit.nc')"
    )
    subprocess.run([sys.executable, "-c", code, saved], cwd=tmp_path, check=True)
    assert tc.load(tmp_path / "fit.nc").seed == tc.load(saved).seed


def test_a_saved_table_is_not_read_anew(ledger):
    """Its posterior is of the rows as they were, whatever their other columns now mean."""
    losses = tc.read_losses(ledger.losses).assign(event="E1", ccy=lambda t: t["firm"])
    table = storage._decode(storage._encode(losses))
    assert len(tc.read_losses(tc.read_losses(table))) == len(losses)
