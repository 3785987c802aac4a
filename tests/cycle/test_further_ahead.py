"""Firms' losses over several months, and a GARCH forecast from new returns."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tests.helpers import panel_of

QUICK = {"seed": 0, "approximate": True}
RNG = np.random.default_rng(0)
SCALES = np.geomspace(0.02, 0.07, 200)
MACRO = pd.DataFrame(
    {"stress": RNG.normal(size=120)}, pd.period_range("2000-01", periods=120, freq="M")
)
RETURNS = panel_of(
    0.005 + SCALES * np.exp(0.2 * MACRO.to_numpy()) * RNG.standard_t(6, (120, 200)).clip(-8)
)


@cache
def fit():
    return tc.GPDTail(RETURNS, macro=MACRO, firm_terms=True).fit(**QUICK)


def test_the_var_grows_with_the_horizon_as_in_simulated_years():
    table = fit().firm_forecast(0.99, horizon=12)
    first = table.query("horizon == 1").drop(columns="horizon")
    pd.testing.assert_frame_equal(first, fit().firm_forecast(0.99))
    rng = np.random.default_rng(1)
    shocks = np.exp(rng.normal(0, 0.2, (40_000, 12))) * rng.standard_t(6, (40_000, 12)).clip(-8)
    for horizon in (3, 12):
        rows = table.query("horizon == @horizon").set_index("firm")
        assert set(rows["period"]) == {str(MACRO.index[-1] + horizon)}
        assert (rows["lower"] < rows["upper"]).all() and (
            rows["shortfall"] >= rows["predictive"]
        ).all()
        for at in (30, 100, 170):
            truth = 1 - np.quantile((1.005 + SCALES[at] * shocks[:, :horizon]).prod(axis=1), 0.01)
            near = rows["predictive"][[f"F{i}" for i in range(at - 15, at + 15)]]
            one_month = -np.quantile(0.005 + SCALES[at] * shocks[:, 0], 0.01)
            growth = near / first.set_index("firm")["predictive"]
            assert growth.median() == pytest.approx(truth / one_month, rel=0.2)


def test_residuals_compound_as_returns_do():
    residuals = RETURNS.copy()
    residuals.attrs["risk"] = "residual"
    other = tc.GPDTail(residuals, macro=MACRO, firm_terms=True).fit(**QUICK)
    ours, theirs = (x.firm_forecast(0.9, horizon=6)["predictive"] for x in (other, fit()))
    np.testing.assert_allclose(ours, theirs, rtol=0.01)


def test_a_scenario_moves_every_month():
    calm, stressed = (
        fit().firm_forecast(0.95, horizon=3, scenario={"stress": x})["predictive"] for x in (-2, 2)
    )
    assert (stressed > 1.5 * calm).all()
    with pytest.raises(tc.InputError, match="from 1 to 12 months"):
        fit().firm_forecast(horizon=13)


@pytest.mark.slow
def test_the_record_compounds_the_outcomes_and_knows_no_later_month():
    def record(returns):
        return tc.real_time(
            tc.GPDTail(returns, firm_terms=True), "2009-07", horizon=3, progress=False, **QUICK
        )

    usual = record(RETURNS)
    rows = usual.compounded.query("horizon == 3 and period <= '2009-10'")
    wide = (1 + RETURNS.pivot(index="month", columns="firm", values="return")).rename(str)
    losses = (1 - wide * wide.shift(-1) * wide.shift(-2)).stack()
    gaps = (
        losses[pd.MultiIndex.from_frame(rows[["period", "firm"]])].to_numpy() - rows["predictive"]
    )
    assert usual.scores(3)["pinball"][0] == pytest.approx(
        np.maximum(0.99 * gaps, -0.01 * gaps).mean()
    )
    later = RETURNS["month"] >= "2009-10"
    changed = record(
        RETURNS.assign(**{"return": RETURNS["return"].mask(later, RETURNS["return"] / 2)})
    )
    pd.testing.assert_frame_equal(changed.compounded.loc[rows.index], rows)


def test_a_garch_forecasts_from_the_end_of_new_returns(daily):
    fit = tc.GJRGarch(daily[:900]).fit(**QUICK)
    ahead = fit.forecast(0.99, 1, returns=daily[900:950]).iloc[0]
    seen = fit.summary(0.99, returns=daily[900:]).iloc[50]
    assert (ahead["period"], ahead["predictive"]) == (
        seen["period"],
        pytest.approx(seen["predictive"]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [tc.GPDTail, tc.SGEDReturns])
def test_log_returns_compound_to_the_same_loss_as_simple_ones(kind):
    logs = RETURNS.rename(columns={"return": "log_return"})
    logs["log_return"] = np.log1p(logs["log_return"])
    simple, in_logs = (
        kind(x, firm_terms=True).fit(**QUICK).firm_forecast(0.95, horizon=6).query("horizon == 6")
        for x in (RETURNS, logs)
    )
    assert (in_logs["predictive"] / simple["predictive"]).median() == pytest.approx(1, rel=0.1)
