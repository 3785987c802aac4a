"""A column, key or option that a model does not use is named, once; tidy data draw no such word."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc

PLAIN = {"threshold": 1, "regimes": False, "drift": False}


@pytest.fixture
def losses():
    rng = np.random.default_rng(0)
    dates = pd.Timestamp("2012-01-01") + pd.to_timedelta(np.sort(rng.integers(2190, size=240)), "D")
    amounts = 1 + rng.lognormal(2, 1.3, 240)
    return pd.DataFrame({"date": dates, "amount": amounts, "firm": ["Alder", "Birch"] * 120})


@pytest.fixture
def firms():
    years = {"firm": np.repeat(["Alder", "Birch"], 6), "year": [*range(2012, 2018)] * 2}
    return pd.DataFrame(years | {"assets": np.linspace(100, 300, 12)})


def heard(make, *placed, **named):
    with warnings.catch_warnings(record=True, action="always") as seen:
        make(*placed, **named)
    return [str(warning.message) for warning in seen]


def unused(make, *placed, **named):
    return [text for text in heard(make, *placed, **named) if "not used" in text]


@pytest.mark.parametrize("kind", ["LossModel", "LossSeverity", "RegimeSwitching", "GPDTail"])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("censored", [0, 0, 1]),
        ("capped", [True, False, False]),
        ("weight", [2.0, 2.0, 2.0]),
        ("status", ["closed", "open", "near miss"]),
        ("recovery", [0.0, 0.5, 0.1]),
        ("settled on", ["2018-01-15", "2018-02-20", "2018-03-25"]),
    ],
)
def test_a_ledger_column_that_could_matter_is_named_once(kind, name, values, losses):
    (said,) = unused(getattr(tc, kind), losses.assign(**{name: values * 80}))
    assert repr(name) in said


def test_columns_that_cannot_matter_draw_no_word(losses):
    harmless = {
        "event id": range(240),
        "description": [f"Case {i % 50}" for i in range(240)],
        "country": losses["firm"].map({"Alder": "NL", "Birch": "BE"}),
        "censored": 0,
        "comment": None,
        "threshold": 1.0,
        "limit": 1e6,
    }
    assert unused(tc.LossModel, losses.assign(**harmless), **PLAIN) == []


def test_a_role_of_one_model_is_named_by_another_that_lacks_it(losses):
    (said,) = unused(tc.RegimeSwitching, losses.assign(threshold=np.repeat([1.0, 5.0], 120)))
    assert "'threshold'" in said


def test_columns_of_firms_are_named_unless_they_are_covariates(losses, firms):
    firms = firms.assign(Staff=np.arange(12.0), months_recorded=[6.0] + [12.0] * 11)
    (said,) = unused(tc.LossModel, losses, firms=firms, covariates="Staff", **PLAIN)
    assert "'months_recorded'" in said
    assert "staff" not in said.lower()


def test_columns_of_experts_and_of_counts_are_named(losses):
    opinion = pd.DataFrame({"amount": [500], "every": [20], "experience": [9], "weight": [0.3]})
    (said,) = unused(tc.LossModel, losses, experts=opinion, **PLAIN)
    assert "'weight'" in said
    counts = pd.DataFrame({"year": range(2000, 2012), "count": [3, 1, 4] * 4, "exposure": 0.5})
    (said,) = unused(tc.LossFrequency, counts)
    assert "'exposure'" in said


def test_columns_of_a_panel_are_named_unless_an_option_takes_them(panel):
    returns = panel.returns.assign(leverage=np.arange(len(panel.returns)) % 7.0)
    assert unused(tc.SGEDReturns, panel.returns) == []
    (said,) = unused(tc.SGEDReturns, returns)
    assert "'leverage'" in said
    assert unused(tc.GPDTail, returns, firm_terms="leverage") == []


def test_undated_amounts_do_not_lose_their_columns_or_options_in_silence(losses):
    amounts = losses[["amount"]].assign(censored=[0, 1] * 120)
    (said,) = unused(tc.GPDTail, amounts)
    assert "'censored'" in said
    (said,) = unused(tc.GPDTail, losses["amount"], log_returns=True)
    assert "log_returns" in said


@pytest.mark.parametrize(
    ("threshold", "key"),
    [
        ({"Alder": 1, "Birch": 1, "2016": 5}, "'2016'"),
        ({"Alder": 1, "Birch": 1, "Cedar": 5}, "'Cedar'"),
        ({"2012": 1, "2030": 5}, "'2030'"),
    ],
)
def test_a_key_of_the_thresholds_is_named(threshold, key, losses):
    (said,) = unused(tc.LossModel, losses, **PLAIN | {"threshold": threshold})
    assert key in said


def test_an_equation_that_the_model_lacks_and_a_series_in_none_are_named(losses):
    months = pd.period_range("2012-01", periods=72, freq="M")
    macro = pd.DataFrame({"jobless": np.sin(np.arange(72))}, months)
    chosen = {"severity": [], "count": [], "switch": "jobless"}
    equation, series = unused(tc.LossModel, losses, macro=macro, equations=chosen, **PLAIN)
    assert "'switch'" in equation
    assert "'jobless'" in series


def test_replace_warns_of_what_is_new_and_of_nothing_else(losses, firms):
    early = losses[losses["date"] < "2016"].assign(censored=lambda d: d.index % 2)
    model = tc.LossModel(early, firms=firms[firms["year"] < 2016], **PLAIN)
    assert heard(model.replace, counts="poisson") == []
    (said,) = heard(model.replace, losses=losses.assign(censored=losses.index % 2))
    assert "left out" in said


def test_replace_samples_as_a_fresh_model_does():
    long, short = (tc.simulate_returns(months, 30).returns for months in (300, 6))
    replaced, fresh = tc.GPDTail(long).replace(returns=short), tc.GPDTail(short)
    ours, theirs = (model.fit(seed=1, approximate=True) for model in (replaced, fresh))
    assert ours.posterior.equals(theirs.posterior)


def test_models_set_up_in_threads_leave_the_warnings_as_they_were(losses):
    model = tc.LossModel(losses, **PLAIN)
    model.before(40)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(model.before, range(30, 70, 2)))
    assert warnings.filters == before


def test_a_reading_option_that_the_format_lacks_is_named(losses, tmp_path):
    losses.to_csv(tmp_path / "losses.csv", index=False)
    (said,) = unused(tc.read_losses, tmp_path / "losses.csv", sheet="Data", encoding="utf-8")
    assert "'sheet'" in said
    assert "'encoding'" not in said


def test_experts_and_basel_follow_the_units_in_the_headers(losses):
    ledger = losses.rename(columns={"amount": "Loss (EUR m)"})
    opinion = pd.DataFrame({"Amount (EUR k)": [500_000], "every": [20], "experience": [9]})
    model = tc.LossModel(ledger, experts=opinion, **PLAIN)
    assert model.replace(counts="poisson").arguments["experts"]["amount"].item() == 500
    fit = model.without_experts().fit(seed=1, approximate=True)
    unsaid, said = (fit.standardised(35_000, currency=unit, draws=5) for unit in (None, "EUR m"))
    assert unsaid.equals(said)
