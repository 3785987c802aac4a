"""A test passes a model that is right, and still fails one that is wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailcycle as tc
from tests.helpers import panel_of
from tests.kinds.ledgers import HERE, MONTHS, QUICK, poisson_ledger, said

HIGH = np.tile(np.repeat([0, 1], [9, 3]), 20)
YEARS = pd.period_range("2000-01", periods=240, freq="M")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [tc.LossSeverity, tc.LossModel])
def test_a_single_loss_is_forecast_from_the_regimes_that_bring_the_losses(kind):
    ledger = poisson_ledger(
        np.random.default_rng(0), np.where(HIGH, 20, 2), 1 + 3 * HIGH, months=YEARS
    )
    model = kind(ledger, regimes=True, threshold=0.01)
    # The high regime has a quarter of the months, and ten losses in thirteen.
    if kind is tc.LossSeverity:
        table = tc.rolling_origin(model, 0.9, initial=180, step=60, **HERE).forecasts
        truth = np.exp(4 + stats.norm.isf(0.1 * 13 / 10))
        assert table["value_at_risk"].median() == pytest.approx(truth, rel=0.2)
        return
    row = model.fit(**QUICK).backtest(0.9, progress=False).iloc[0]
    assert (row["target"], row["zone"]) == ("single loss", "green")
    assert row["breaches"] / row["expected"] == pytest.approx(1, abs=0.4)


@pytest.mark.slow
def test_counts_are_tested_as_whole_numbers():
    rng = np.random.default_rng(0)
    ledger = pd.concat(
        [poisson_ledger(rng, 0.15, firm=f"B{i}") for i in range(15)], ignore_index=True
    )
    result = tc.rolling_origin(tc.LossFrequency(ledger, counts="poisson"), 0.95, step=60, **HERE)
    assert (result.forecasts["value_at_risk"] == 1).all()
    truth = result.backtest.observations * stats.poisson.sf(1, 0.15)
    assert result.backtest.expected == pytest.approx(truth, rel=0.6)
    assert result.backtest.kupiec.p_value > 0.01


def test_a_users_own_whole_number_forecast_is_not_called_too_high():
    test, warning = said(tc.backtest, np.random.default_rng(0).poisson(0.1, 2000), 1, 0.95)
    assert "whole numbers" in warning
    assert "too high" not in test.verdict
    assert "too high" in tc.backtest(np.random.default_rng(0).poisson(0.1, 2000), 4, 0.95).verdict


@pytest.mark.slow
@pytest.mark.parametrize("growth", [1, 10])
def test_returns_that_share_a_months_shock_are_tested_fairly(growth):
    rng = np.random.default_rng(0)
    values = rng.normal(0, 0.04, (60, 1)) + 0.04 * rng.lognormal(0, 0.3, (60, 1)) * rng.laplace(
        size=(60, 200)
    )
    values[40:] *= growth
    test = tc.rolling_origin(
        tc.SGEDReturns(panel_of(values)), 0.95, initial=40, step=20, **HERE
    ).backtest
    p_values = test.to_frame().filter(like="p_value").iloc[0]
    if growth == 1:
        assert p_values.min() > 0.01
    else:
        assert (test.zone, p_values["kupiec_p_value"] < 0.001) == ("red", True)


def test_firms_known_only_by_their_later_losses_are_left_out_and_counted():
    rng = np.random.default_rng(0)
    late = [poisson_ledger(rng, 1, months=MONTHS[96:], firm=f"Late {i}") for i in range(3)]
    ledger = pd.concat([poisson_ledger(rng, 2, firm="Old"), *late], ignore_index=True)
    fit = tc.LossModel(ledger, regimes=False, counts="poisson").fit(**QUICK)
    row = fit.backtest(0.9, progress=False).set_index("target").loc["firm total"]
    assert (row["observations"], row["left_out"]) == (24, 72)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["N+ST4", "N+N"])
def test_a_skewed_law_is_not_taken_for_regimes(family):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        ledger = poisson_ledger(rng, 8)
        ledger["amount"] = 1 + rng.pareto(1.2, len(ledger))
        model = tc.RegimeSwitching(ledger, family=family, pooling="none")
        support = model.fit(seed=0, progress=False).regime_support()
        assert not support.supported
        assert support.converged


@pytest.fixture(scope="module")
def no_regimes():
    ledger = poisson_ledger(np.random.default_rng(0), 4.2, 10, 1.5)
    table = tc.RegimeSwitching(ledger).fit(seed=0, progress=False).regimes()
    return ledger, table.set_index(pd.PeriodIndex(table["period"], freq="M"))


@pytest.mark.parametrize(
    "column",
    [
        lambda table: table["smoothed"],
        lambda table: table["filtered"].round(2),
        lambda table: (table["observed"] > table["observed"].quantile(0.7)) * 1.0,
        lambda table: (table["observed"].rolling(5, 1, True).mean() > 10) * 1.0,
        lambda table: (table["losses"] > 4) * 1.0,
    ],
    ids=["smoothed", "filtered", "large", "smooth and large", "many"],
)
def test_regimes_read_off_the_losses_are_never_evidence(no_regimes, column):
    ledger, table = no_regimes
    model = tc.LossModel(ledger, regimes=column(table).rename("p"), counts="poisson")
    assert "Two-step" in " ".join(model.notes)


@pytest.mark.slow
def test_two_step_regimes_are_neither_supported_nor_best(no_regimes):
    ledger, table = no_regimes
    fits = {
        name: tc.LossSeverity(ledger, regimes=regimes).fit(**QUICK)
        for name, regimes in {"read off": table["smoothed"].rename("p"), "none": False}.items()
    }
    assert not fits["read off"].regime_support(fits["none"]).supported
    result = tc.compare(fits)
    assert result[["model", "verdict", "weight"]].to_numpy().tolist() == [
        ["none", "best", 1],
        ["read off", "not comparable", 0],
    ]


@pytest.mark.slow
def test_true_regimes_from_outside_are_supported_and_their_estimates_from_a_wider_ledger_not():
    rng, high = np.random.default_rng(0), np.repeat([0, 1, 0, 1, 0], [30, 15, 40, 15, 20])
    ledger = poisson_ledger(rng, 4.2, 10 + 1.5 * high, 1.5)
    fit = tc.LossSeverity(ledger, regimes=pd.Series(high, MONTHS), drift=False).fit(**QUICK)
    assert fit.regime_support().supported
    wider = pd.concat([ledger, poisson_ledger(rng, 1.5, 10 + 1.5 * high, 1.5)], ignore_index=True)
    outside = tc.RegimeSwitching(wider).fit(**QUICK)
    assert "Two-step" in " ".join(tc.LossSeverity(ledger, regimes=outside).notes)


def test_series_that_move_together_have_a_joint_effect():
    data, rng = tc.simulate_returns(months=96, firms=100), np.random.default_rng(0)
    spread = data.macro["credit_spread"]
    signs = np.resize([1, 1, -1], 24)
    macro = pd.DataFrame(
        {f"x{i}": s * spread + rng.normal(0, 0.1 * spread.std(), 96) for i, s in enumerate(signs)}
    )
    macro["apart"] = rng.normal(size=96)
    (row,) = tc.GPDTail(data.returns, macro=macro).fit(**QUICK).joint_loadings().itertuples()
    true_var = np.polyfit(
        (spread - spread.mean()) / spread.std(),
        stats.t.ppf(0.99, 4) * data.truth["width"] - data.truth["centre"],
        1,
    )[0]
    assert row.members == 24
    assert row.lower * row.upper > 0
    assert row.median * signs[int(row.series.split(",")[0][1:])] == pytest.approx(true_var, rel=0.4)


def test_one_wild_estimate_is_flagged_and_leaves_a_correlation():
    rng = np.random.default_rng(0)
    cycle = np.sin(np.arange(60) / 5)
    values = 0.03 * np.exp(0.3 * cycle[:, None]) * rng.normal(size=(60, 300))
    values[20] = np.nan
    values[20, :40] = [*np.linspace(-0.02, 0.02, 36), -0.020001, -0.0201, -0.03, -0.6]
    returns = panel_of(values).dropna()
    macro = pd.DataFrame({"cycle": cycle}, pd.period_range("2000-01", periods=60, freq="M"))
    fit = tc.GPDTail(returns, macro=macro).fit(seed=0, draws=200, progress=False)
    table, warning = said(tc.cyclicality, fit)
    row, summary = table.set_index("parameter").loc["var"], fit.summary()
    assert "2001-09" in warning
    assert summary["period"][summary["classical_wild"]].tolist() == ["2001-09"]
    assert row["correlation"] < 0.3
    others = stats.pearsonr(summary["classical"].drop(20), np.delete(cycle, 20))[0]
    assert row["robust_correlation"] == pytest.approx(others)


def test_a_trend_in_counts_does_not_excuse_regimes_fitted_to_sizes():
    for rate in (np.linspace(3, 9, 120), 40):
        ledger = poisson_ledger(np.random.default_rng(0), rate)
        ledger = ledger.groupby("date").head(5 if np.ndim(rate) == 0 else 99)
        means = np.log(ledger["amount"]).groupby(ledger["date"]).mean().reindex(MONTHS)
        model = tc.LossSeverity(ledger, regimes=(means > means.median()) * 1.0)
        assert "Two-step" in " ".join(model.notes)


@pytest.mark.slow
def test_a_calendar_with_a_weak_effect_is_seldom_called_two_step():
    calendar, flagged = pd.Series((np.arange(120) // 10) % 4 == 1, MONTHS) * 1.0, 0
    for seed in range(20):
        ledger = poisson_ledger(np.random.default_rng(seed), 4, 0.4 * calendar.to_numpy())
        flagged += "Two-step" in " ".join(tc.LossSeverity(ledger, regimes=calendar).notes)
    assert flagged <= 6


@pytest.mark.slow
def test_a_forecast_of_losses_allows_for_the_moves_of_its_macro_series():
    rng = np.random.default_rng(0)
    macro = pd.DataFrame({"x": rng.normal(size=120)}, MONTHS)
    macro.iloc[95] = -2
    ledger = poisson_ledger(rng, 6, macro["x"].to_numpy(), 0.5)
    model = tc.LossSeverity(ledger, macro=macro, threshold=0.001)
    table = tc.rolling_origin(model, 0.9, initial=96, step=24, **HERE).forecasts
    truth = stats.norm.ppf(0.9) * np.hypot(1, 0.5)  # the series has no memory
    assert np.log(table["value_at_risk"].median()) == pytest.approx(truth, abs=0.3)


def test_a_row_of_counts_without_a_name_keeps_its_own_covariates():
    table = pd.DataFrame({"month": MONTHS[:30].repeat(2), "x": [0, 3] * 30})[:-1]
    table["count"] = np.random.default_rng(0).poisson(3 * np.exp(table["x"]))
    model = tc.LossFrequency(table, covariates="x", counts="poisson")
    last = tc.rolling_origin(model, 0.9, initial=24, step=6, **HERE).forecasts.iloc[-1]
    assert last["value_at_risk"] == pytest.approx(stats.poisson.ppf(0.9, 3), abs=1)
