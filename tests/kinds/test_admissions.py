"""A failed check stands beside the answer, and a model that fits is left in peace."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.cli.main import main
from tests.helpers import panel_of
from tests.kinds.ledgers import MONTHS, QUICK, poisson_ledger, said


@pytest.fixture
def answer(tmp_path, monkeypatch, capsys):
    """Runs a command on a table. Gives its paragraphs, and the text of the page's answer."""
    monkeypatch.chdir(tmp_path)

    def run(line, table):
        table.to_csv("data.csv", index=False)
        with pytest.raises(SystemExit, match=r"^0$"):
            main([*line.split(), "--out", "out", "--quiet", "--approximate"])
        page = re.search(
            r'class="box answer">(.*?)</section>', Path("out/report.html").read_text(), re.S
        )
        paragraphs = capsys.readouterr().out.split("\n\n")
        return [p for p in paragraphs if not p.startswith(("APPROX", "The data are sim"))], page[1]

    return run


@pytest.mark.slow
def test_a_tail_that_is_too_thin_is_said_beside_the_headline(answer):
    returns = panel_of(0.01 * np.random.default_rng(0).standard_t(2.5, (12, 1500)))
    paragraphs, page = answer("tails data.csv --model sged --level 0.999", returns)
    assert "99.9% VaR" in paragraphs[0]
    assert re.search("fails a check: .* too low. Try the GPD", paragraphs[1])
    assert "fails a check" in page
    assert json.loads(Path("out/run.json").read_text())["failed_checks"] == [paragraphs[1]]

    fit = tc.load("out/sged.nc")
    assert "fails a check" in " ".join(fit.warnings)
    for method in (fit.summary, fit.forecast, fit.value_at_risk, fit.expected_shortfall):
        assert "fails a check" in said(method, 0.999)[1]


@pytest.mark.slow
def test_a_failure_far_beyond_the_level_is_only_a_warning(answer):
    values = 0.02 * np.random.default_rng(0).normal(size=(12, 1500))
    values[3, 0] = -0.2
    paragraphs, page = answer("tails data.csv --model sged --level 0.95", panel_of(values))
    assert "fails a check" not in " ".join(paragraphs) + page
    assert "far beyond the 95% level" in Path("out/report.html").read_text()


def test_data_that_break_a_model_are_said_beside_the_headline(answer):
    values = 0.02 * np.random.default_rng(0).laplace(size=(12, 100))
    values[3, 7] = 8200
    paragraphs, page = answer("tails data.csv --model sged", panel_of(values))
    assert "F7" in paragraphs[1]
    assert "F7" in page


@pytest.mark.slow
def test_a_failed_backtest_is_said_beside_the_capital(answer):
    ledger = poisson_ledger(
        np.random.default_rng(0), np.where(np.arange(36) < 29, 3, 30), months=MONTHS[:36]
    )
    paragraphs, page = answer(
        "capital data.csv --level 0.95 --counts poisson --threshold 0.01", ledger
    )
    assert "economic capital" in paragraphs[0]
    failures = json.loads(Path("out/run.json").read_text())["failed_checks"]
    assert paragraphs[1 : 1 + len(failures)] == failures
    assert re.search("fails its backtest.*too low.*try", " ".join(failures))
    assert "fails its backtest" in page
    assert "does not tell business lines apart" not in page


@pytest.mark.slow
def test_capital_says_when_the_largest_loss_is_beyond_the_model():
    ledger = poisson_ledger(np.random.default_rng(0), 2)
    options = {"regimes": False, "counts": "poisson", "threshold": 0.01}
    assert not said(tc.LossModel(ledger, **options).fit(**QUICK).capital, draws=200)[1]
    ledger.loc[100, "amount"] = 1e6
    warning = said(tc.LossModel(ledger, **options).fit(**QUICK).capital, draws=200)[1]
    assert re.search("the largest is 1,000,000 in the data.*too low", warning)


@pytest.mark.slow
def test_a_garch_with_thin_errors_says_so():
    returns = 0.01 * np.random.default_rng(0).standard_t(3, 3000)
    fit = tc.GJRGarch(returns, errors="normal").fit(**QUICK)
    assert re.search("fails a check: .*Try SGT errors", said(fit.forecast, 0.999, 1)[1])


@pytest.mark.parametrize("name", ["gpd_fit", "garch_fit", "regime_fit", "loss_fit"])
def test_a_model_that_fits_admits_nothing(name, request):
    assert "fails" not in " ".join(request.getfixturevalue(name).warnings)


@pytest.mark.slow
def test_the_report_gives_the_joint_effect_of_series_that_are_alike(answer):
    data, rng = tc.simulate_returns(months=60, firms=100), np.random.default_rng(0)
    spread = data.macro["credit_spread"]
    noisy = {f"x{i}": spread + rng.normal(0, 0.1 * spread.std(), 60) for i in range(43)}
    pd.DataFrame(noisy).to_csv("macro.csv")
    paragraphs, _ = answer("tails data.csv --model gpd --macro macro.csv", data.returns)
    assert re.search(r"43 series move together.*moves the VaR by \+", " ".join(paragraphs))
    assert "No macro series" not in " ".join(paragraphs)


def test_replicated_losses_come_from_the_regimes_that_brought_the_real_ones():
    high = np.tile(np.repeat([0, 1], [5, 1]), 20)
    ledger = poisson_ledger(np.random.default_rng(0), np.where(high, 30, 1), 1 + 3 * high)
    fit = tc.LossSeverity(ledger, regimes=True, threshold=0.01).fit(**QUICK)
    replicated = fit.posterior_predictive(20)["posterior_predictive"]["log_losses"]
    assert float(replicated.mean()) == pytest.approx(np.log(ledger["amount"]).mean(), abs=0.2)
    assert "fails" not in " ".join(fit.warnings)


@pytest.mark.parametrize("draws", [None, 30])
def test_a_failure_is_said_at_any_level_asked_for_and_on_any_fit(draws):
    returns = panel_of(0.01 * np.random.default_rng(0).standard_t(2.5, (12, 1500)))
    fit = tc.SGEDReturns(returns).fit(**QUICK | {"draws": draws, "approximate": not draws})
    assert "99.9% VaR is breached" in said(fit.value_at_risk, 0.999)[1]
    assert "99.9% VaR is breached" in said(fit.summary, [0.999, 0.999999])[1]
