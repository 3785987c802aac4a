import numpy as np
import pandas as pd
import pytest
from scipy import signal
from statsmodels.tsa.ar_model import AutoReg

from tailcycle.classical.correlation import correlate
from tailcycle.data.macro import known_by, macro_design
from tailcycle.errors import InputError

MONTHS = pd.period_range("2000-01", periods=36, freq="M")
MACRO = pd.DataFrame({"x": np.arange(1.0, 37) ** 2}, MONTHS)
SAMPLE = MONTHS[14:30]


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        ("X", MACRO["x"]),
        ("x:diff", MACRO["x"].diff()),
        ("x:growth12", MACRO["x"].pct_change(12)),
        ("x:log:diff:lag2", np.log(MACRO["x"]).diff().shift(2)),
        ("since:2002-01", pd.Series(MONTHS.year == 2002, MONTHS) * 1.0),
    ],
)
def test_steps_match_pandas_and_are_standardised(series, expected):
    values = expected[SAMPLE]
    design = macro_design(MACRO, series, SAMPLE)
    np.testing.assert_allclose(design.values[:, 0], (values - values.mean()) / values.std(ddof=0))


def test_a_value_is_carried_for_three_months_and_no_more():
    holed = MACRO.drop(MONTHS[20:23])
    design = macro_design(holed, None, SAMPLE)
    assert design.table["x"]["2001-11"] == MACRO["x"]["2001-08"]
    assert "lacks 2001-09, 2001-10, 2001-11" in design.notes[0]
    with pytest.raises(InputError, match=r"does not cover 1 of the periods.*2001-12"):
        macro_design(holed.drop(MONTHS[23]), None, SAMPLE)


@pytest.mark.parametrize("macro", [MACRO[20:], MACRO[:20], MACRO[32:]])
def test_a_series_that_misses_the_period_is_refused(macro):
    with pytest.raises(InputError, match="does not cover"):
        macro_design(macro, "x:diff", SAMPLE)


def test_a_difference_of_a_series_that_starts_with_the_data_begins_at_its_mean():
    design = macro_design(MACRO, "x:diff", MONTHS)
    assert design.values[0, 0] == 0
    assert "its mean is used" in design.notes[0]


def test_other_frequencies_are_aligned():
    quarters = pd.DataFrame({"q": np.arange(12.0)}, pd.period_range("2000Q1", periods=12, freq="Q"))
    assert list(macro_design(quarters, None, MONTHS[:6]).table["q"]) == [0, 0, 0, 1, 1, 1]
    years = pd.period_range("2000", periods=3, freq="Y")
    assert macro_design(MACRO, None, years).table["x"].iloc[0] == MACRO["x"][:12].mean()
    days = pd.DataFrame({"d": np.arange(60.0)}, pd.period_range("2000-01-01", periods=60, freq="D"))
    assert list(macro_design(days, None, MONTHS[:2]).table["d"]) == [15, 45]


def test_the_future_holds_only_what_a_lag_already_knows():
    design = macro_design(MACRO, "x,x:lag2", SAMPLE)
    np.testing.assert_array_equal(
        design.known(3, None), [[np.nan, 29**2], [np.nan, 30**2], [np.nan] * 2]
    )
    future = design.simulate(3, 4, np.random.default_rng(0), {"x": design.mean[0] + design.sd[0]})
    np.testing.assert_allclose(future[..., 0], 1)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ("y", "no macro series 'y'.*has x"),
        ("x:dif", "unknown step"),
        ("x,x", "twice"),
        ("x:diff:diff:diff:log", "positive"),
    ],
)
def test_a_bad_specification_is_explained(series, message):
    with pytest.raises(InputError, match=message):
        macro_design(MACRO, series, SAMPLE)


def test_a_lag_of_a_quarterly_series_never_shows_a_quarter_before_its_end():
    quarters = pd.DataFrame({"q": np.arange(12.0)}, pd.period_range("2000Q1", periods=12, freq="Q"))
    for months, expected in ((9, [0, 0, 0, 1, 1, 1, 2, 2, 2]), (7, [0, 0, 0, 1, 1, 1])):
        assert list(macro_design(quarters, "q:lag1", MONTHS[3:months]).table["q:lag1"]) == expected
    days = pd.period_range("2000-06-30", periods=2, freq="D")
    assert list(macro_design(quarters, "q:lag1", days).table["q:lag1"][:2]) == [0, 1]


@pytest.mark.parametrize("step", ["B", "W-FRI"])
def test_periods_that_skip_days_come_first_in_the_table(step):
    days = pd.date_range("2000-03-01", "2000-09-30", freq=step).to_period("D")
    table = macro_design(MACRO, "x,x:lag1,since:2000-06", days).table.iloc[: len(days)]
    assert table.index.equals(days)
    expected = np.column_stack([days.month**2, (days.month - 1) ** 2, days.month >= 6])
    np.testing.assert_array_equal(table, expected)


def test_a_table_is_cut_to_what_was_known():
    quarters = pd.DataFrame({"q": np.arange(12.0)}, pd.period_range("2000Q1", periods=12, freq="Q"))
    np.testing.assert_array_equal(known_by(quarters, pd.Period("2000-08"))["q"], [0, 1, np.nan])
    assert list(known_by(quarters, pd.Period("2000-09"))["q"]) == [0, 1, 2]
    assert known_by(quarters, pd.Period("2000-02")).empty
    np.testing.assert_array_equal(known_by(MACRO, pd.Period("2000-03-15"))["x"], [1, 4, np.nan])
    pd.testing.assert_frame_equal(known_by(MACRO, pd.Period("2000")), MACRO[:12])
    assert known_by(None, MONTHS[0]) is None


def wandering():
    shocks = np.random.default_rng(0).normal(size=len(MONTHS))
    return pd.DataFrame({"x": np.exp(0.5 * shocks.cumsum()), "y": shocks, "z": -shocks}, MONTHS)


def simulated(design, horizon, scenario=None):
    future = design.simulate(horizon, 200, np.random.default_rng(0), scenario)
    return np.moveaxis(future * design.sd + design.mean, -1, 0)


def test_transforms_of_a_drawn_path_agree_and_its_level_stays_positive():
    design = macro_design(wandering(), "x,x:lag1,x:diff,x:log", MONTHS)
    x, lagged, change, log = simulated(design, 24)
    assert x[:, 0].std() > 0
    np.testing.assert_allclose(lagged[:, 0], wandering()["x"].iloc[-1])
    np.testing.assert_allclose(lagged[:, 1:], x[:, :-1], atol=1e-12)
    np.testing.assert_allclose(change, x - lagged, atol=1e-9, rtol=1e-7)
    np.testing.assert_allclose(np.exp(log), x, atol=1e-12)


def test_a_lone_series_takes_past_shocks_of_an_ar1():
    y = wandering()["y"].to_numpy()
    centred = y - y.mean()
    slope = np.correlate(centred, centred, "full")[len(y)] / (centred @ centred)
    possible = y.mean() + slope * centred[-1] + centred[1:] - slope * centred[:-1]
    design = macro_design(wandering(), "y", MONTHS)
    drawn = design.mean + design.sd * design.simulate(1, 20_000, np.random.default_rng(0)).ravel()
    # The error of the AR(1) itself adds a little to the spread of its shocks.
    assert drawn.mean() == pytest.approx(possible.mean(), abs=0.3 * possible.std())
    assert 1 < drawn.std() / possible.std() < 1.15


def test_shocks_are_whole_periods_whatever_the_horizon_and_the_scenario():
    design = macro_design(wandering(), "x:growth,y,z", MONTHS)
    _, y, z = future = simulated(design, 12)
    np.testing.assert_allclose(y, -z)
    np.testing.assert_array_equal(simulated(design, 3), future[..., :3])
    np.testing.assert_array_equal(simulated(design, 12, {"x": 2})[1:], future[1:])


def test_a_lagged_series_that_ends_early_is_projected_from_its_end():
    design = macro_design(wandering()[:30], "y:lag6", MONTHS)
    (y,) = simulated(design, 8)
    # Its last value is carried for three months, which the lag shows first.
    np.testing.assert_allclose(y[:, :3], wandering()["y"].iloc[29])
    assert (y[:, 3:].std(axis=0) > 0.3).all()


@pytest.mark.parametrize("series", ["x:growth:diff,x:growth,x:log", "x:diff12,x,x:growth:lag2"])
def test_the_longest_horizon_stays_finite(series):
    assert np.isfinite(simulated(macro_design(wandering(), series, MONTHS), 1000)).all()


@pytest.mark.parametrize(
    "scenario",
    [
        {"x": {2004: 2, 2003: 1}},
        {"x": pd.Series([2, 1], [2004, 2003])},
        {"x": pd.Series([1, 2])},
        pd.DataFrame({"year": [2004, 2003], "x": [2, 1]}),
        {"x": pd.Series([0, 2, 1, 3], ["2003Q1", "2003Q3", "2004Q1", "2004Q3"])},
    ],
)
def test_a_scenario_for_a_yearly_model(scenario):
    design = macro_design(MACRO, "x", pd.period_range("2000", "2002", freq="Y"))
    np.testing.assert_array_equal(design.known(2, scenario), [[1], [2]])


def test_a_series_that_varies_only_by_rounding_has_no_correlation():
    rounded = np.resize([0.3, float(np.float32(0.3))], len(MONTHS))
    assert np.isnan(correlate(wandering()["y"], rounded).correlation)


@pytest.mark.slow
def test_the_projection_of_a_persistent_series_allows_for_the_error_of_its_ar1():
    months, covered = pd.period_range("2000-01", periods=72, freq="M"), []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        x = signal.lfilter([1], [1, -0.93], rng.normal(size=272))[200:]
        design = macro_design(pd.DataFrame({"x": x}, months), None, months[:48])
        lower, upper = np.quantile(design.simulate(24, 200, rng)[:, -1, 0], [0.05, 0.95])
        known = AutoReg(x[:48], 1).fit().get_prediction(48, 71).conf_int(0.1)[-1]
        covered.append([lower < design.standardise(x[-1:])[0] < upper, known[0] < x[-1] < known[1]])
    ours, as_if_known = np.mean(covered, axis=0)
    assert as_if_known + 0.1 < ours < 0.97
