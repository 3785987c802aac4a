import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tailcycle.data.readers import read_returns, read_series
from tailcycle.data.residuals.design import regressors
from tailcycle.data.residuals.regression import regression_residuals
from tailcycle.errors import InputError, TailcycleWarning
from validation.factor_panel import simulate_factor_panel
from validation.residuals import PANELS, share_of_truth

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::tailcycle.errors.TailcycleWarning"
)

SMALL = simulate_factor_panel(30, 90)


def test_printed_residual_is_that_of_least_squares():
    returns = SMALL.returns.assign(size=np.random.default_rng(0).normal(size=len(SMALL.returns)))
    macro = SMALL.macro.iloc[:, :3]
    found = regression_residuals(
        returns,
        macro=macro,
        factors=SMALL.factors.assign(RF=SMALL.macro["macro_9"]),
        columns=["size"],
        window=30,
        as_printed=True,
    )
    name = returns["firm"].value_counts().index[0]
    own = returns[returns["firm"] == name].set_index("month").reindex(macro.index)
    sectors = returns.pivot_table("return", "month", "sector")
    parts = [macro.diff(), SMALL.factors, sectors, own["return"].shift(), own["size"].diff()]
    y = own["return"].dropna().iloc[-30:]
    x = pd.concat(parts, axis=1).loc[y.index]
    expected = sm.OLS(y, sm.add_constant(x.fillna(x.mean()))).fit().resid.iloc[-1]
    assert found[found["firm"] == name]["return"].iloc[-1] == pytest.approx(expected, rel=1e-6)


def test_table_and_warning():
    history = SMALL.returns.groupby("firm").cumcount()
    with pytest.warns(TailcycleWarning, match=f"left out {(history < 49).sum():,} of") as caught:
        found = regression_residuals(SMALL.returns)
    assert len(caught) == 1
    assert found.attrs["risk"] == "residual"
    expected = read_returns(SMALL.returns[history >= 49])
    pd.testing.assert_frame_equal(found.drop(columns="return"), expected.drop(columns="return"))


def test_a_firm_is_left_out_of_its_own_regressors():
    panel = read_returns(SMALL.returns)
    changed = panel.assign(**{"return": panel["return"].mask(panel.index == 500, 0.9)})
    before, after = (regressors(p, None, None, (), False).values for p in (panel, changed))
    np.testing.assert_allclose(after[500], before[500])
    assert not np.allclose(after[501], before[501], equal_nan=True)


def test_no_look_ahead():
    whole = regression_residuals(SMALL.returns, macro=SMALL.macro)
    early = regression_residuals(SMALL.returns.query("month < '2001-06'"), macro=SMALL.macro)
    np.testing.assert_allclose(early["return"], whole["return"].iloc[: len(early)], atol=1e-12)


@pytest.mark.parametrize("as_printed", [False, True])
def test_series_that_start_late_have_holes_or_never_move(as_printed):
    macro = SMALL.macro.iloc[:, :3].assign(flat=0.1, trend=np.arange(90) / 10)
    macro.iloc[:70, 0] = macro.iloc[[60, 61, 80], 1] = np.nan
    with pytest.warns(TailcycleWarning, match=r"macro_0 \(70 months\), macro_1 \(5 months\)"):
        found = regression_residuals(SMALL.returns, macro=macro, as_printed=as_printed)
    plain = regression_residuals(SMALL.returns, as_printed=as_printed)
    assert found["return"].corr(plain["return"]) > 0.9
    assert len(found) == len(plain)


def test_quarterly_changes_fall_in_the_last_month_and_daily_factors_compound():
    panel = read_returns(SMALL.returns).query("month >= '1995-05' and month <= '1995-06'")
    macro = pd.DataFrame({"gdp": [1.0, 4.0]}, pd.period_range("1995Q1", periods=2, freq="Q"))
    factors = pd.DataFrame({"market": 0.1}, pd.period_range("1995-05-31", periods=3, freq="D"))
    values = regressors(panel, macro, factors, (), False).values
    np.testing.assert_allclose(values[[0, -1], -3:-1], [[0.1, 0], [0.21, 3]])


def test_one_firm_and_a_firm_that_never_moves():
    name = SMALL.returns["firm"].value_counts().index[0]
    own = SMALL.returns["firm"] == name
    alone = regression_residuals(SMALL.returns[own], factors=SMALL.factors)
    assert len(alone) == own.sum() - 49
    stale = regression_residuals(SMALL.returns.assign(**{"return": lambda t: t["return"] * ~own}))
    assert len(stale) == len(regression_residuals(SMALL.returns))


def test_more_series_than_months_need_the_default():
    with pytest.raises(InputError, match="leaves no residual"):
        regression_residuals(SMALL.returns, macro=SMALL.macro, window=24, as_printed=True)
    found = regression_residuals(SMALL.returns, macro=SMALL.macro, factors=SMALL.factors, window=24)
    assert share_of_truth(found, SMALL) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"window": 5}, "at least 12"),
        ({"window": 200}, "longest history"),
        ({"columns": ["sector"]}, "no numeric firm column 'sector'"),
        ({"macro": SMALL.macro.set_axis(SMALL.macro.index + 500)}, "no value in the months"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(InputError, match=words):
        regression_residuals(SMALL.returns, **options)


def test_default_is_near_the_truth_where_the_printed_falls_short():
    panel = simulate_factor_panel(80, 150, 3, degrees=4)
    series = {"macro": panel.macro, "factors": panel.factors}
    assert 0.9 < share_of_truth(regression_residuals(panel.returns, **series), panel) < 1.1
    printed = regression_residuals(panel.returns, **series, as_printed=True)
    assert share_of_truth(printed, panel) < 0.7


def test_mean_returns_stand_in_for_the_market():
    panel = simulate_factor_panel(80, 150, 1)
    residuals = regression_residuals(panel.returns.drop(columns=["sector", "region"]))
    assert 0.9 < share_of_truth(residuals, panel) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize(("firms", "factors", "degrees", "regions"), PANELS)
def test_default_is_within_a_tenth_of_the_truth(firms, factors, degrees, regions):
    panel = simulate_factor_panel(firms, 240, factors, degrees=degrees, regions=regions, seed=10)
    residuals = regression_residuals(panel.returns, macro=panel.macro, factors=panel.factors)
    assert 0.9 < share_of_truth(residuals, panel) < 1.1


@pytest.mark.slow
def test_real_panel(shared):
    returns = read_returns(shared / "data" / "us_financials_monthly.csv.gz")
    macro = read_series(shared / "data" / "us_macro_monthly.csv")
    factors = read_series(shared / "data" / "ff_factors_monthly.csv")
    found = regression_residuals(returns, macro=macro, factors=factors)
    kept = returns[returns.groupby("firm").cumcount() >= 49]
    assert len(found) == len(kept)
    assert found["return"].std() < kept["return"].std()
    assert (found.groupby("month")["return"].mean()["2008":"2009"].abs() < 0.05).all()
