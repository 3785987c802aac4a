import hashlib
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailcycle as tc
from tests.helpers import panel_of

ESTIMATES = {"median", "lower", "upper", "predictive", "shortfall", "classical"}
VAR = {"period", "group", "model", "risk", "level"} | ESTIMATES
QUICK = "--out out --quiet --approximate"


def table(name):
    return pd.read_csv(f"out/{name}.csv", dtype={"period": str})


def record():
    return json.loads(Path("out/run.json").read_text())


@pytest.mark.slow
def test_tails_writes_what_the_library_gives(cli):
    run = cli(
        "tails returns.csv --macro macro.csv --series credit_spread,oil_price:growth --out out"
        " --level 0.99,0.999 --scenario credit_spread=5 --seed 3 --quiet"
    )
    assert run.status == 0
    assert "99% VaR" in run.out
    assert "Fitting" not in run.err
    var = table("var")
    assert set(var) >= VAR
    assert set(table("forecast")) >= VAR
    assert len(var) == 24 * 2 * 2
    assert set(table("loadings").dropna(subset="level")["parameter"]) == {"var"}
    ours = var.query("model == 'gpd' and level == 0.99")
    model = tc.GPDTail("returns.csv", macro="macro.csv", series="credit_spread,oil_price:growth")
    for fit in (tc.load("out/gpd.nc"), model.fit(seed=3, progress=False)):
        np.testing.assert_allclose(ours["median"], fit.summary()["median"], rtol=1e-12)
    assert table("scenario")["median"][0] > table("forecast")["median"][0]
    checksum = hashlib.sha256(Path("returns.csv").read_bytes()).hexdigest()
    assert record()["inputs"]["returns.csv"] == checksum
    assert record()["fits"]["sged"]["converged"]
    assert not Path("out/.unfinished").exists()

    refused = cli("compare out/gpd.nc out/sged.nc --out out")
    assert (refused.status, "different observations" in refused.err) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["factors", "regression --window 15"])
def test_tails_on_residuals(cli, kind):
    tc.simulate_returns(48, 60).returns.to_csv("long.csv", index=False)
    assert cli(f"tails long.csv --model gpd --residuals {kind} {QUICK}").status == 0
    assert set(table("var")["risk"]) == {"total", "residual"}
    assert table("ratio")["median"].between(0, 3).mean() > 0.9
    assert table("var")["approximate"].all()


@pytest.mark.slow
def test_tails_by_group_with_a_placebo(cli):
    line = "tails returns.csv --model sgt --by sector --macro macro.csv --placebo --start 2018-07"
    run = cli(f"{line} {QUICK}")
    assert run.status == 0
    low, _, high = table("var").query("period == '2019-12'").sort_values("median")["group"]
    assert re.search(f"was highest for {high}, .* lowest for {low}, ", run.out)
    assert set(table("var")["group"]) == {"bank", "insurer", "securities"}
    assert table("var")["period"].min() == "2018-07"
    assert len(table("differences").query("parameter == 'var'")) == 3
    assert table("placebo")["simulated"].all()


@pytest.mark.slow
@pytest.mark.parametrize("pooling", ["none", "complete", "partial"])
def test_every_pooling_reaches_its_report(cli, pooling):
    line = f"tails returns.csv --pooling {pooling} --period quarter --draws 50 --out out --quiet"
    run = cli(line)
    assert run.status == 3  # so few draws
    assert "exceeds in a month" in run.out
    assert Path("out/prior_sensitivity.csv").exists() == (pooling != "none")


@pytest.mark.slow
def test_compare_ranks_saved_fits(cli):
    for pooling in ("dynamic", "complete"):
        model = tc.SGEDReturns("returns.csv", pooling=pooling)
        model.fit(seed=0, progress=False).save(f"{pooling}.nc")
    for option in ("", "--tails"):
        assert cli(f"compare complete.nc dynamic.nc {option} --out out --quiet").status == 0
        assert table("comparison")["model"][0] == "sged (dynamic)"
        assert set(table("comparison")) >= {"elpd", "elpd_diff", "se_diff", "weight"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "first"),
    [("daily.csv", "2018-01-01"), ("long.csv --portfolio value --errors normal", "2015-02")],
)
def test_volatility(cli, source, first):
    tc.simulate_returns(60, 20).returns.to_csv("long.csv", index=False)
    assert cli(f"volatility {source} --out out --quiet").status == 0
    assert set(table("var")) >= VAR
    assert table("var")["period"][0] == first
    assert record()["simulated"] == ("--portfolio" in source)
    assert table("forecast")["period"][0] > table("var")["period"].max()


@pytest.mark.slow
def test_forecast(cli):
    line = "forecast returns.csv --from 2019-07 --level 0.99,0.95 --covariates market_cap --refit 4"
    run = cli(f"{line} --macro macro.csv --series credit_spread --loss 0.3 {QUICK}")
    assert run.status == 0
    firms = table("firm_var")
    assert set(firms) >= {"period", "firm", "level", "p_loss_30"} | ESTIMATES - {"classical"}
    assert len(firms) == 7 * 80 * 2
    coming = firms.query("period == '2020-01' and level == 0.99")
    values = tc.read_returns("returns.csv").groupby("firm")["market_cap"].last()
    money = coming.set_index("firm")["predictive"] * values
    assert f"market values are {money.idxmax()} (" in run.out
    assert list(table("index")["period"].iloc[[0, -1]]) == ["2019-07", "2019-12"]
    assert table("scores").groupby("level")["model"].nunique().tolist() == [5, 5]
    assert "market_cap" in set(table("firm_effects")["term"])
    assert set(record()["fits"]) == {"firms/2019-07", "firms", "gpd", "sged"}
    assert {path.stem for path in Path("out").rglob("*.nc")} == {"firms", "gpd", "sged"}
    assert cli(f"forecast returns.csv --from 2020-01 {QUICK}").status == 0  # with no record


@pytest.mark.slow
def test_regimes_feed_capital(cli):
    assert cli(f"regimes losses.csv --threshold 1 {QUICK}").status == 0
    assert len(table("regimes")) == 48
    assert table("regimes")[["filtered", "smoothed"]].stack().between(0, 1).all()
    Path("out/regimes.csv").rename("given.csv")
    run = cli(f"capital losses.csv --threshold 1 --regimes given.csv --level 0.99 {QUICK}")
    assert run.status == 0
    assert "Two-step regimes" in run.err


@pytest.mark.slow
def test_capital(cli):
    run = cli("capital losses.csv --firms firms.csv --threshold 1 --out out --quiet")
    assert run.status == 0
    capital = table("capital")
    assert set(capital) >= {"firm", "segment", "expected_loss"} | ESTIMATES
    assert capital.groupby("model")["regime"].agg(set).to_dict() == {
        "regime": {"low", "high", "forecast"},
        "no_regime": {"forecast"},
    }
    assert {"total", "Retail banking", "Internal fraud"} <= set(capital["segment"])
    assert set(table("backtest")["target"]) == {"single loss", "firm total"}
    assert "log_assets" in set(table("coefficients")["term"])
    assert {"lognormal", "burr", "without the largest loss"} <= set(table("stability")["variant"])
    assert "times the firm's worst year" in run.out
    assert ("do not support" in run.out) != record()["regimes_supported"]
    assert record()["preferred_model"] == "regime"  # whatever the test says


@pytest.mark.slow
def test_capital_takes_a_maximum_and_a_price_index(cli):
    pd.DataFrame({"year": range(2016, 2020), "cpi": [90, 95, 98, 100]}).to_csv(
        "cpi.csv", index=False
    )
    pd.read_csv("losses.csv")[["date", "amount"]].to_csv("losses.csv", index=False)  # for speed
    options = "--maximum-loss 1e4 --price-index cpi.csv --no-drift --level 0.999"
    run = cli(f"capital losses.csv --threshold 2016=1,2018-07=2 {options} {QUICK}")
    assert "at the prices of 2019-" in run.out
    assert "at most 10000 a loss; restated prices; no regimes" in repr(
        tc.load("out/no_regime.nc").model
    )
    assert "No event costs more than 10,000" in Path("out/report.html").read_text()


def test_a_fit_that_did_not_converge_is_written_and_marked(cli):
    run = cli("tails returns.csv --model gpd --draws 20 --out out --quiet")
    assert run.status == 3
    assert "NOT CONVERGED" in run.out
    assert not record()["fits"]["gpd"]["converged"]
    assert not table("var")[["converged", "run_converged"]].any(axis=None)
    assert "Not converged: gpd" in Path("out/report.html").read_text()


def test_a_caveat_of_the_posterior_reaches_the_record_and_the_page(cli):
    values = stats.gennorm(0.8, scale=0.02).rvs((6, 400), np.random.default_rng(0))
    panel_of(values).to_csv("sharp.csv", index=False)
    run = cli(f"tails sharp.csv --model sgt --pooling complete {QUICK}")
    for text in (run.err, " ".join(record()["warnings"]), Path("out/report.html").read_text()):
        assert "so sharp a peak" in text
    assert not record()["simulated"]  # only our own simulators are recognised


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("tails absent.csv", "absent.csv"),
        ("tails losses.csv", "return"),
        ("tails twice.csv", "SIM0000"),
        ("tails returns.csv --macro short.csv", "2018-01"),
        ("tails returns.csv --macro macro.csv --series gdp", "gdp"),
        ("tails returns.csv --threshold 5", "above every loss"),
        ("tails returns.csv --level 0.8", "below the tail"),
        ("tails returns.csv --level 99", "0.99"),
        ("tails returns.csv --model normal", "gpd"),
        ("tails returns.csv --start 2030", "2030"),
        ("tails returns.csv --scenario gdp=1", "gdp"),
        ("tails returns.csv --seed -1", "seed"),
        ("forecast returns.csv --from 2018-03", "needs 12 months"),
        ("forecast returns.csv --covariates debt", "debt"),
        ("volatility macro.csv", "column"),
        ("regimes losses.csv --threshold 1e12", "threshold"),
        ("capital losses.csv --firm Acme", "Acme"),
        ("capital losses.csv --firms firms.csv --covariates equity", "equity"),
        ("capital losses.csv --maximum-loss 1e4 --experts experts.csv", "experts.csv, row 2"),
        ("capital losses.csv --scenario stress_path.csv", "needs a model with macro series"),
        ("capital losses.csv --macro macro.csv --start 2018 --scenario firms.csv", "firms.csv"),
        ("capital losses.csv --business-indicator lots", "35bn"),
        ("capital losses.csv --currency m", "one name"),
        ("capital losses.csv --by desk", "desk"),
        ("capital losses.csv --annual-limit -1", "annual limit"),
        ("capital losses.csv --equation zero=gdp", "gdp"),
        ("compare returns.csv macro.csv", "not a saved fit"),
    ],
)
def test_bad_input_is_named_before_any_sampling(cli, line, cause):
    returns = pd.read_csv("returns.csv")
    pd.concat([returns, returns[:1]]).to_csv("twice.csv", index=False)
    pd.read_csv("macro.csv")[12:].to_csv("short.csv", index=False)
    run = cli(f"{line} --out out")
    assert run.status == 2
    assert cause in run.err.partition("Error: ")[2]
    assert "Fitting" not in run.err
    assert not Path("out").exists()


def test_help_imports_nothing_slow():
    code = "import sys, tailcycle.cli.main; sys.exit(bool({'pandas', 'pymc'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_the_demo_converges_and_says_that_it_is_simulated(cli):
    run = cli("demo --out out --quiet")
    assert run.status == 0
    assert "simulated" in run.out
    assert set(record()["fits"]) >= {"gpd", "sged", "regime", "no_regime"}
    assert all(pd.read_csv(path)["simulated"].all() for path in Path("out").glob("*.csv"))
    assert "The data are simulated." in tc.load("out/gpd.nc").warnings
    assert [cli(f"check {path}").status for path in Path("out/inputs").iterdir()] == [0] * 7
    assert "its true figure is known" in run.out
    # Losing the largest loss cannot raise the figure by three times the table's error of 9%.
    medians = table("stability").set_index("variant")["median"]
    assert medians["without the largest loss"] < 1.27 * medians.iloc[0]
    assert {"regime", "no_external"} <= set(table("capital")["model"])
    totals = table("capital").query("segment == 'total' and regime == 'forecast'")
    ours, alone = (totals[totals["model"] == name].iloc[-1] for name in ("regime", "no_external"))
    assert ("contradict the ledger" in run.out) != (
        alone["lower"] < ours["median"] < alone["upper"]
    )
