"""Every transform of a macro series follows one path, and a dated scenario goes by its dates.

A forecast uses the same random numbers whatever the scenario. So a forecast must equal the one
whose scenario spells out, for every column of the model, the values worked out here with pandas.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tailcycle as tc

MONTHS = pd.period_range("2001-01", "2003-12", freq="M")
COMING = pd.period_range("2004-01", periods=6, freq="M")
HISTORY = pd.period_range("1999-01", MONTHS[-1], freq="M")
X = pd.Series(5 + np.random.default_rng(1).normal(0, 0.3, len(HISTORY)), HISTORY)
PATH = pd.Series([5.5, 4.4, 6.0, 5.1, 4.8, 5.7], COMING)
STEPS = np.arange(len(HISTORY))


def model_of(macro, series, months=MONTHS):
    index = pd.MultiIndex.from_product([months, range(40)], names=["month", "firm"])
    values = 0.04 * np.random.default_rng(0).standard_t(5, len(index))
    returns = pd.Series(values, index, name="return").reset_index()
    return tc.GPDTail(returns, macro=macro, series=list(series), pooling="complete")


def fit_of(macro, series, months=MONTHS):
    return model_of(macro, series, months).fit(approximate=True, draws=50, seed=1, progress=False)


def forecast(fit, scenario=None, horizon=6):
    return fit.forecast(0.99, horizon, scenario)[["lower", "median", "upper"]].to_numpy()


def assert_follows(fit, scenario, columns, horizon=6):
    spelled = {name: np.asarray(values) for name, values in columns.items()}
    np.testing.assert_allclose(
        forecast(fit, scenario, horizon), forecast(fit, spelled, horizon), rtol=1e-7
    )


def transforms(path):
    x = pd.concat([X, path])
    columns = {
        "x": x,
        "x:lag1": x.shift(),
        "x:diff": x.diff(),
        "x:growth3": x.pct_change(3),
        "x:log:diff:lag2": np.log(x).diff().shift(2),
    }
    return pd.DataFrame(columns).loc[COMING]


@pytest.fixture(scope="module")
def fit():
    return fit_of(X.to_frame("x"), transforms(PATH))


def test_an_event_dummy_stays_on():
    assert_follows(fit_of(None, ["since:2003-01"]), None, {"since:2003-01": 1})


@pytest.mark.parametrize("name", ["x", "x:diff", "x:growth3"])
def test_a_scenario_reaches_every_transform(fit, name):
    columns = transforms(PATH)
    assert_follows(fit, {name: columns[name].to_numpy()}, columns)
    assert not np.allclose(forecast(fit, {name: columns[name].to_numpy()}), forecast(fit))


def test_a_scenario_for_a_lag_reaches_the_series(fit):
    lagged = transforms(PATH)["x:lag1"].to_numpy()
    np.testing.assert_allclose(
        forecast(fit, {"x:lag1": lagged})[:5], forecast(fit, transforms(PATH))[:5], rtol=1e-7
    )


def test_a_scenario_may_name_a_series_that_enters_only_transformed():
    columns = transforms(PATH)[["x:lag1", "x:diff"]]
    assert_follows(fit_of(X.to_frame("x"), columns), {"x": PATH.to_numpy()}, columns)


def test_a_trend_goes_on_when_its_change_is_in_the_model():
    trend = fit_of(pd.DataFrame({"t": 0.1 * STEPS}, HISTORY), ["t", "t:diff", "t:lag1"])
    ahead = 0.1 * (len(HISTORY) + np.arange(6))
    assert_follows(trend, None, {"t": ahead, "t:lag1": ahead - 0.1})


def test_a_quarterly_series_moves_by_quarters():
    quarters = pd.period_range("2000Q1", "2003Q4", freq="Q")
    q = pd.DataFrame({"q": X.to_numpy()[:16]}, quarters)
    path = pd.Series([4.5, 5.5], pd.period_range("2004Q1", periods=2, freq="Q"))
    columns = {"q": np.repeat([4.5, 5.5], 3), "q:lag1": np.repeat([q["q"].iloc[-1], 4.5], 3)}
    assert_follows(fit_of(q, columns), {"q": path}, columns)


def test_a_forecast_knows_no_quarter_that_has_not_ended():
    quarters = pd.period_range("2000Q1", "2003Q4", freq="Q")
    q = pd.DataFrame({"q": X.to_numpy()[:16]}, quarters)
    changed = q.copy()
    changed.iloc[-1] = 50.0
    first, second = (forecast(fit_of(table, ["q:lag1"], MONTHS[:-1])) for table in (q, changed))
    np.testing.assert_array_equal(first, second)


def test_a_scenario_that_a_transform_cannot_take_is_refused(fit):
    with pytest.raises(tc.InputError, match=r"scenario.*positive"):
        forecast(fit, {"x": -1.0})


LONG = pd.concat([X[-2:], PATH, pd.Series([9.0], COMING[-1:] + 1)]).iloc[
    [4, 8, 0, 2, 7, 5, 1, 3, 6]
]
DATED = {
    "periods": {"x": LONG},
    "reversed": {"x": PATH[::-1]},
    "month starts": {"x": LONG.to_timestamp()},
    "month ends": {"x": LONG.to_timestamp(how="end")},
    "text": {"x": LONG.rename(str)},
    "dict": {"x": LONG.to_dict()},
    "dict of text": {"x": LONG.rename(str).to_dict()},
    "array": {"x": xr.DataArray(LONG.to_numpy(), {"time": LONG.index.to_timestamp()})},
    "dataset": LONG.to_timestamp().to_frame("x").to_xarray(),
    "named series": LONG.rename("x"),
    "table": LONG.to_frame("x"),
    "table as a path": {"x": LONG.to_frame("anything")},
    "date column": pd.DataFrame({"x": LONG.to_numpy(), "Date": LONG.index.astype(str)}),
    "undated series": {"x": PATH.set_axis(range(6, 0, -1))},
    "undated table": pd.DataFrame({"x": PATH.to_numpy()}),
}


@pytest.mark.parametrize("form", DATED)
def test_a_scenario_goes_by_its_dates_or_else_by_position(fit, form):
    assert_follows(fit, DATED[form], {"x": PATH})


def test_quarterly_stamps_serve_a_monthly_model(fit):
    path = pd.Series([4.0, 5, 6], pd.date_range("2004-01-01", periods=3, freq="QS"))
    ends = np.log([X.iloc[-1], 4, 5])  # the model takes its growth, so it moves by even ratios
    assert_follows(fit, {"x": path}, {"x": np.exp(np.interp(range(1, 7), [0, 3, 6], ends))})


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (PATH.set_axis(COMING - 1), "no value for 2004-06"),
        (PATH.drop(COMING[2]), "no value for 2004-03"),
        (PATH.mask(COMING == "2004-02"), "no value for 2004-02"),
        (PATH[:1], "no value for 2004-02"),
        (pd.concat([PATH, PATH[:1] + 1]), "2004-01 twice"),
    ],
)
def test_a_dated_scenario_must_give_each_coming_period_once(fit, path, message):
    with pytest.raises(tc.InputError, match=message):
        forecast(fit, {"x": path})


@pytest.mark.parametrize(
    ("series", "values"),
    [
        ("c", np.full(len(HISTORY), 0.1)),
        ("c", np.resize([0.3, 0.1 + 0.2], len(HISTORY))),
        ("c", np.resize([0.3, float(np.float32(0.3))], len(HISTORY))),
        ("c:diff", 100 + 0.1 * STEPS),
        ("c:diff", (100 + 0.1 * STEPS).astype(np.float32)),
        ("c:growth", 100 * 1.002**STEPS),
        ("c:log:diff", (100 * 1.002**STEPS).astype(np.float32)),
        ("c:diff:diff", 0.1 * STEPS),
    ],
)
def test_a_series_that_varies_only_by_rounding_has_no_effect(series, values):
    fit = fit_of(pd.DataFrame({"c": values}, HISTORY), [series])
    assert f"Series {series} does not vary" in " ".join(fit.model.notes)
    assert series in set(fit.loadings()["series"])
    with pytest.warns(tc.TailcycleWarning, match="has no effect"):
        moved = forecast(fit, {series: 0.5})
    np.testing.assert_array_equal(moved, forecast(fit))


@pytest.mark.parametrize("series", ["c", "c:diff", "c:growth"])
@pytest.mark.parametrize("values", [1e-12 * X, 1000 + 0.1 * X])
def test_small_but_real_variation_counts(series, values):
    assert not model_of(values.to_frame("c"), [series]).notes


def test_a_stretch_of_the_past_is_replayed_in_order_and_says_so(fit):
    with pytest.warns(tc.TailcycleWarning, match="replayed from 2004-01"):
        replayed = forecast(fit, {"x": PATH.set_axis(COMING - 20)[::-1]})
    np.testing.assert_array_equal(replayed, forecast(fit, {"x": PATH.to_numpy()}))
