"""A command keeps its inputs, passes off no earlier result as its own, and ignores no flag."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import tailcycle as tc
from tests.cli.conftest import cli  # noqa: F401

# ruff: noqa: F811

TAILS = "tails returns.csv --model gpd --pooling complete --approximate"


class Sampled(BaseException):
    """A command came as far as its first fit."""


@pytest.fixture
def no_sampling(monkeypatch):
    def fit(*_, **__):
        raise Sampled

    monkeypatch.setattr(tc.Model, "fit", fit)


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.mark.parametrize(
    ("line", "source", "result"),
    [
        ("capital {}", "losses.csv", "ledger.csv"),
        ("capital losses.csv --firms {}", "firms.csv", "allocation.csv"),
        ("capital losses.csv --experts {}", "experts.csv", "opinions.csv"),
        ("capital losses.csv --experts {}", "experts.csv", "opinions/without_row_2.nc"),
        ("capital losses.csv --macro macro.csv --scenario {}", "stress_path.csv", "stress.csv"),
        ("capital losses.csv --regimes {}", "macro.csv", "regimes.csv"),
        ("capital losses.csv --price-index {}", "macro.csv", "capital.csv"),
        ("tails returns.csv {}", "returns.csv", "var.csv"),
        ("tails returns.csv --residuals regression --factors {}", "macro.csv", "ratio.csv"),
        ("forecast returns.csv --macro {}", "macro.csv", "index.csv"),
        ("volatility {}", "daily.csv", "run.json"),
        ("regimes {}", "losses.csv", "regimes.csv"),
        ("compare returns.csv {}", "macro.csv", "comparison.csv"),
    ],
)
def test_no_input_is_replaced(cli, no_sampling, line, source, result):
    (file := Path("out", result)).parent.mkdir(parents=True)
    shutil.copy(source, file)
    before = contents("out")
    run = cli(f"{line.format(file)} --out out")
    assert (run.status, "is an input" in run.err) == (2, True)
    assert contents("out") == before


@pytest.mark.parametrize("way", ["symlink", "hard link", "linked folder", "detour", "unfinished"])
def test_an_input_is_known_under_another_name(cli, no_sampling, way):
    Path("out/.unfinished").mkdir(parents=True)
    given, out = "given.csv", "out"
    real = shutil.copy("losses.csv", "out/.unfinished" if way == "unfinished" else "out/ledger.csv")
    (os.link if way == "hard link" else os.symlink)(real, given)
    if way == "linked folder":
        Path(out := "other").symlink_to("out")
    if way == "detour":
        out = "new/../out"
    before = contents("out")
    run = cli(f"capital {given} --out {out}")
    assert (run.status, "is an input" in run.err) == (2, True)
    assert contents("out") == before


def test_an_input_may_have_the_name_of_a_result_that_is_not_written(cli, no_sampling):
    shutil.copy("losses.csv", "stress.csv")
    with pytest.raises(Sampled):
        cli("capital stress.csv --out .")


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        f"{TAILS} --macro macro.csv --scenario recession=1 --by sector",
        *(
            pytest.param(f"{line} --approximate", marks=pytest.mark.slow)
            for line in (
                "forecast returns.csv --from 2019-12",
                "volatility daily.csv --macro macro.csv",
                "regimes losses.csv",
                "capital bare.csv --level 0.99 --severity lognormal --business-indicator 9bn",
            )
        ),
    ],
)
def test_every_file_that_a_command_writes_is_foreseen(cli, request, line):
    pd.read_csv("losses.csv")[["date", "amount"]].to_csv("bare.csv", index=False)  # for speed
    assert cli(f"{line} --out first").status == 0
    request.getfixturevalue("no_sampling")
    for number, name in enumerate(n for n in contents("first") if not n.startswith(".")):
        (link := Path(f"out{number}", name)).parent.mkdir(parents=True)
        os.link(line.split()[1], link)
        assert "is an input" in cli(f"{line} --out out{number}").err, name


@pytest.mark.slow
def test_earlier_results_move_aside_and_no_file_of_the_user_is_lost(cli):
    cli(f"{TAILS} --macro macro.csv --scenario recession=1 --out out")
    Path("out/notes.csv").write_text("mine")
    Path("out/cyclicality.csv").write_text("edited, and not written again")
    Path("out/var.csv").write_text("edited, and written again")
    before = contents("out")
    run = cli(f"{TAILS} --out out")
    after = contents("out")
    for name in ("scenario.csv", "joint_loadings.csv", "var.csv"):
        assert after[f"earlier-1/{name}"] == before[name]
    assert not {"scenario.csv", "joint_loadings.csv"} & set(after)
    assert all(after[name] == before[name] for name in ("notes.csv", "cyclicality.csv"))
    assert all(name in run.err for name in ("scenario.csv", "cyclicality.csv", "var.csv"))
    assert "notes.csv" not in run.err
    results = json.loads(after["run.json"])["results"]
    assert {path.name for path in Path("out").glob("[!.]*.*")} - set(results) == {
        "notes.csv",
        "cyclicality.csv",
    }

    Path("out/cyclicality.csv").unlink()
    run = cli(f"{TAILS} --out out")  # the fit is reused, and so is no earlier result
    assert ("Reusing gpd" in run.err, "moved" in run.err) == (True, False)
    assert Path("out/gpd.nc").exists()


@pytest.mark.slow
def test_an_earlier_result_that_is_an_input_stays(cli):
    cli("regimes losses.csv --approximate --out out")
    before = contents("out")
    cli(f"{TAILS} --macro out/regimes.csv --series smoothed --out out")
    assert contents("out")["regimes.csv"] == before["regimes.csv"]
    assert not Path("out/regime_switching.nc").exists()


@pytest.mark.slow
def test_a_fit_is_not_reused_by_other_code_of_the_same_version(cli):
    cli(f"{TAILS} --out out")
    shutil.copytree(Path(tc.__file__).parent, "edited/tailcycle")
    with Path("edited/tailcycle/models/returns/gpd.py").open("a") as file:
        file.write("# Another model.\n")
    command = [sys.executable, "-m", "tailcycle", *TAILS.split(), "--out", "out"]
    environment = os.environ | {"PYTHONPATH": "edited"}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        said = next(line for line in process.stderr if line.startswith(("Fitting", "Reusing")))
        process.kill()
    assert said.startswith("Fitting gpd")


def test_a_checkpoint_is_not_reused_by_another_class_of_the_same_name(tmp_path):
    returns, calls = tc.simulate_returns(8, 60).returns, []

    def ranks(draws):
        class Own(tc.GPDTail):
            def fit(self, **options):
                calls.append(draws)
                return super().fit(draws=draws, approximate=True, **options)

        model = Own(returns, threshold=0.03, pooling="complete")
        return tc.calibrate(model, 1, workers=1, checkpoint=tmp_path, progress=False).ranks

    for draws in (100, 100, 200):
        ranks(draws)
    assert calls == [100, 200]


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        ("tails returns.csv --model sged --tail-fraction 0.2", "--tail-fraction"),
        ("tails returns.csv --model gpd --likelihood exact", "--likelihood"),
        ("tails returns.csv --window 50 --as-printed", "--window --as-printed"),
        ("tails returns.csv --level 0.95 --level=0.99", "--level"),
        ("volatility daily.csv --factors macro.csv --covariates size", "--factors --covariates"),
        ("volatility long.csv --portfolio equal --column return", "--column"),
        ("regimes macro.csv --column credit_spread --pooling none", "--pooling"),
        (
            "capital losses.csv --horizon 6 --bic-only --buckets 1,2",
            "--horizon --bic-only --buckets",
        ),
        ("capital losses.csv --no-drift --drift", "--no-drift"),
        ("tails returns.csv --tail-fraction 0.2 --likelihood exact --seed 1 --seed 1", ""),
    ],
)
def test_a_flag_without_effect_is_named(cli, no_sampling, capsys, line, flags):
    tc.simulate_returns(120, 10).returns.to_csv("long.csv", index=False)
    with pytest.raises(Sampled):
        cli(line)
    said = "".join(x for x in capsys.readouterr().err.splitlines() if "command line" in x)
    assert all(flag in said for flag in flags.split())
    assert bool(said) == bool(flags)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("tails returns.csv --model gpd --likelihood exakt", "exakt"),
        ("tails returns.csv --draws 5", "--draws"),
        ("tails returns.csv --macro macro.csv --scenario recession=1,recession=0", "two values"),
        ("tails returns.csv --columns firm=sector,firm=firm", "two values"),
        ("capital losses.csv --threshold 2016=1,2016=2", "two values"),
        ("capital losses.csv --business-indicator 9bn --loss-threshold -1", "--loss-threshold"),
        ("compare a.nc b.nc --tails --level 0.6", "below the tail"),
    ],
)
def test_a_slip_stops_the_command_before_sampling(cli, request, line, cause):
    if "compare" in line:
        for name in ("a.nc", "b.nc"):
            tc.GPDTail("returns.csv", pooling="complete").fit(approximate=True).save(name)
    request.getfixturevalue("no_sampling")
    run = cli(line)
    assert (run.status, cause in run.err) == (2, True)


@pytest.mark.slow
def test_compare_leaves_the_run_whose_fits_it_reads(cli):
    cli(f"{TAILS} --out out")
    shutil.copy("out/gpd.nc", "other.nc")
    before = contents("out")
    run = cli("compare out/gpd.nc other.nc --level 0.95 --out out")
    assert (run.status, "--level" in run.err, "report.html" in run.err) == (0, True, True)
    assert all(contents("out")[name] == before[name] for name in ("report.html", "var.csv"))
    assert len(pd.read_csv("out/comparison.csv")) == 2
    cli(f"{TAILS} --out out")
    assert not Path("out/comparison.csv").exists()


@pytest.mark.slow
def test_the_unit_in_the_ledger_s_header_reaches_basel_s_figure(cli, request, capsys):
    ledger = pd.read_csv("losses.csv")[["date", "amount"]]
    ledger.rename(columns={"amount": "Loss (EUR m)"}).to_csv("millions.csv", index=False)
    line = "capital millions.csv --end 2016 --level 0.9 --severity lognormal --counts poisson"
    assert cli(f"{line} --no-drift --business-indicator 35bn --approximate --out out").status == 0
    # OPE25: 12% of the first billion, 15% of the next 29, and 18% of the rest.
    assert pd.read_csv("out/standardised.csv")["bic"][0] == pytest.approx(120 + 4350 + 900)
    request.getfixturevalue("no_sampling")
    with pytest.raises(Sampled):
        cli(f"{line} --currency EUR")
    assert "header says EUR millions" in capsys.readouterr().err
