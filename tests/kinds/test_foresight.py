"""A forecast moves with nothing that it should not know, and dated input goes by its dates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tailcycle as tc
from tests.kinds.ledgers import HERE, MONTHS, QUICK, firm_years, poisson_ledger, said

SPAN, ORIGIN = MONTHS[:42], 36
FORECAST = ["period", "value_at_risk", "shortfall"]


def macro_table(changed, origin, frequency="M"):
    """From the origin on, `changed` values are far larger. That includes its own quarter."""
    index = pd.period_range("2009-01", "2014-12", freq=frequency)
    values = 5 + np.random.default_rng(1).normal(size=len(index))
    late = index.end_time >= origin.start_time
    return pd.DataFrame({"x": np.where(changed & late, 3 * values, values)}, index)


def ledger_inputs(changed):
    """With `changed`, the losses from the origin on have other amounts, counts, dates, cells and
    firms, and the firms other sizes. The first of them stays, to have a forecast to compare."""
    rng = np.random.default_rng(0)
    parts = [poisson_ledger(rng, 2, months=SPAN, firm=firm, business_line=firm) for firm in "AB"]
    ledger = pd.concat(parts).query("date != @SPAN[@ORIGIN]")
    kept = pd.DataFrame({"date": [SPAN[ORIGIN]], "amount": 2.0, "firm": "A", "business_line": "A"})
    firms = firm_years("AB", range(2010, 2014))
    if changed:
        others = [
            poisson_ledger(rng, 9, 4, months=MONTHS[ORIGIN:45], firm=firm, business_line="New")
            for firm in "ABC"
        ]
        ledger = pd.concat([ledger[ledger["date"] < SPAN[ORIGIN]], *others])
        kept["amount"] = 0.01
        late = firm_years("CBA", [2013]).assign(assets=lambda t: 50 * t["assets"])
        firms = pd.concat([firms.query("year < 2013"), late])
    return pd.concat([kept, ledger], ignore_index=True), firms, macro_table(changed, SPAN[ORIGIN])


def forecasts(model, origin=ORIGIN):
    table = tc.rolling_origin(model, 0.9, initial=origin, step=1000, **HERE).forecasts
    assert table["shortfall"].ge(table["value_at_risk"]).all()
    return table


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [tc.LossFrequency, pytest.param(tc.LossModel, marks=pytest.mark.slow)]
)
def test_forecasts_of_firms_know_nothing_from_the_origin_on(kind):
    tables = []
    for losses, firms, macro in map(ledger_inputs, (False, True)):
        options = {"counts": "poisson", "series": "x", "start": "2010"}
        tables.append(forecasts(kind(losses, firms=firms, macro=macro, **options)))
    assert len(tables[0]) == 12
    pd.testing.assert_frame_equal(tables[0][FORECAST], tables[1][FORECAST][:12])


@pytest.mark.slow
def test_the_forecast_of_a_loss_knows_only_its_own_firm_and_cell():
    first = [
        forecasts(tc.LossSeverity(losses, firms=firms, macro=macro, start="2010"))
        .set_index("loss")
        .loc[losses["amount"][0], FORECAST]
        .tolist()
        for losses, firms, macro in map(ledger_inputs, (False, True))
    ]
    assert first[0] == first[1]


def test_a_regime_forecast_knows_neither_its_months_count_nor_its_macro_value():
    first = [
        forecasts(tc.RegimeSwitching(losses, family="N+N", macro=macro, series="x,x:lag1"))
        .loc[0, FORECAST]
        .tolist()
        for losses, _, macro in map(ledger_inputs, (False, True))
    ]
    assert first[0] == first[1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [tc.GPDTail, tc.SGEDReturns, tc.SGTReturns])
def test_forecasts_of_returns_know_nothing_from_the_origin_on(kind):
    tables, origin = [], MONTHS[13]  # within a quarter
    for changed in (False, True):
        returns = tc.simulate_returns(18, 60).returns
        returns["month"] -= returns["month"].min().ordinal - MONTHS[0].ordinal
        late = returns["month"] >= origin
        if changed:
            returns.loc[late, "return"] *= 0.2
            returns.loc[late, "firm"] += " new"
            returns = returns[~late | ((returns.index % 3 == 0) & (returns["month"] < MONTHS[16]))]
        model = kind(returns, macro=macro_table(changed, origin, "Q"), series="x,x:lag1")
        tables.append(forecasts(model, 13)[FORECAST].drop_duplicates(ignore_index=True))
    assert len(tables[1]) == 3
    pd.testing.assert_frame_equal(tables[0][:3], tables[1])


def test_a_garch_forecast_knows_only_the_returns_before_it():
    days = pd.bdate_range("2020-01-01", periods=260)
    returns = pd.Series(np.random.default_rng(0).normal(0, 0.01, 260), days)
    changed = pd.concat([returns[:220], 5 * returns[220:221], 5 * returns[222::2]])
    ours, theirs = (forecasts(tc.GJRGarch(r, errors="normal"), 200) for r in (returns, changed))
    pd.testing.assert_frame_equal(ours[FORECAST][:21], theirs[FORECAST][:21])
    assert ours["value_at_risk"][21] != theirs["value_at_risk"][21]


DAYS = pd.bdate_range("2020-01-01", periods=500)
LIMIT = pd.Series(np.linspace(0.01, 0.06, 500), DAYS)
LOSS = LIMIT / 2 * np.random.default_rng(0).normal(size=500)


@pytest.mark.parametrize(
    "form",
    [
        lambda series: series,
        lambda series: series.to_period("D"),
        lambda series: series.set_axis(series.index.strftime("%Y-%m-%d")),
        lambda series: xr.DataArray(series.to_numpy(), {"date": series.index}),
    ],
    ids=["timestamps", "periods", "text", "xarray"],
)
def test_a_backtest_matches_dates(form):
    expected = tc.backtest(LOSS.to_numpy(), LIMIT.to_numpy(), 0.975, 1.2 * LIMIT.to_numpy())
    assert expected.breaches == (LOSS > LIMIT).sum()
    shuffled = LOSS.sample(frac=1, random_state=0)
    assert tc.backtest(form(shuffled), LIMIT[::-1], 0.975, form(1.2 * LIMIT)) == expected
    test, warning = said(tc.backtest, LOSS[:-1], form(LIMIT[1:]), 0.975)
    assert (test.observations, test.breaches) == (498, (LOSS > LIMIT)[1:-1].sum())
    assert "leaves out 1 " in warning


def test_forecasts_for_other_dates_are_refused():
    with pytest.raises(tc.InputError, match="none of the dates"):
        tc.backtest(LOSS[:250], LIMIT[250:], 0.99)


def test_a_regime_series_in_xarray_goes_by_its_dates():
    values = np.random.default_rng(0).normal(size=24)
    array = xr.DataArray(values, {"month": MONTHS[:24].to_timestamp()})
    table = tc.RegimeSwitching(array[::-1], family="N+N").fit(**QUICK).regimes()
    np.testing.assert_array_equal(table["observed"], values)


@pytest.fixture(scope="module")
def weekly_fit():
    weeks = pd.date_range("2020-01-03", periods=150, freq="W-FRI")
    returns = pd.Series(np.random.default_rng(0).normal(0, 0.02, 150), weeks)
    return tc.GJRGarch(returns, errors="normal").fit(**QUICK)


def test_weekly_returns_are_forecast_by_the_week(weekly_fit):
    assert weekly_fit.forecast(0.99, 2)["period"].tolist() == ["2022-11-18", "2022-11-25"]
    later = pd.Series(0.01, pd.date_range("2022-11-18", periods=3, freq="W-FRI"))
    assert "gap" not in said(weekly_fit.summary, returns=later)[1]


def test_a_level_beyond_the_simulation_is_not_answered(weekly_fit):
    table, warning = said(weekly_fit.forecast, [0.99, 0.9999999], 2)
    assert table["median"].isna().tolist() == [False, False, False, True]
    assert "cannot show a level" in warning
    fit = tc.LossModel(poisson_ledger(np.random.default_rng(0), 1), regimes=False).fit(**QUICK)
    with pytest.raises(tc.InputError, match="cannot show a level"):
        fit.backtest(0.9999999, progress=False)
    with pytest.raises(tc.InputError, match="cannot show a level"):
        fit.capital(0.999999999, draws=7)


def test_catfin_says_when_firms_are_too_few_for_its_empirical_part(gpd_fit, sged_fit):
    assert "too few to show a 99.9%" in said(tc.catfin, gpd_fit, sged_fit, 0.999)[1]
    assert "too few" not in said(tc.catfin, gpd_fit, sged_fit, 0.99)[1]


@pytest.mark.parametrize("label", [lambda year: year, lambda year: f"12/31/{year}"])
def test_years_and_dates_as_typed_are_matched_too(label):
    losses = pd.Series(np.arange(20.0), list(map(label, range(2000, 2020))))
    limits = pd.Series(np.arange(20.0) + 0.5, list(map(label, range(2001, 2021))))
    test = tc.backtest(losses, limits, 0.9)
    assert (test.observations, test.breaches) == (19, 19)
