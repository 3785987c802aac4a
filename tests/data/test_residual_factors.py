import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg

from tailcycle.data.readers import read_returns
from tailcycle.data.residuals.extraction import jones
from tailcycle.data.residuals.factors import backward_elimination, factor_residuals
from tailcycle.errors import InputError, TailcycleWarning
from validation.factor_panel import simulate_factor_panel
from validation.residuals import PANELS, share_of_truth

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::tailcycle.errors.TailcycleWarning"
)

SMALL = simulate_factor_panel(40, 90, regions=2)
both_kinds = pytest.mark.parametrize("as_printed", [False, True])


def test_jones_finds_the_factor_space_despite_noisy_months_and_absent_firms():
    rng = np.random.default_rng(0)
    truth, sd = rng.normal(size=(60, 3)), np.where(np.arange(60) < 3, 10.0, 1.0)[:, None]
    panel = truth @ rng.normal(size=(3, 4000)) + sd * rng.normal(size=(60, 4000))
    panel[:20, :2000] = panel[40:, 2000:] = np.nan  # the first and last months share no firm
    assert np.cos(linalg.subspace_angles(jones(panel, 3), truth)).min() > 0.99


def test_backward_elimination_against_statsmodels():
    rng = np.random.default_rng(0)
    for _ in range(10):
        x = rng.normal(size=(40, 8)) + rng.normal(size=(40, 1))
        y = x @ np.linspace(0, 0.6, 8) + rng.normal(size=40)
        kept = list(range(8))
        while (p := sm.OLS(y, sm.add_constant(x[:, kept])).fit().pvalues[1:]).max() > 0.05:
            del kept[p.argmax()]
        assert list(backward_elimination(x - x.mean(axis=0), y - y.mean(), 0.05)) == kept


@both_kinds
def test_table_and_warning(as_printed):
    short = SMALL.returns.groupby("firm")["month"].transform("size") < 36
    with pytest.warns(TailcycleWarning, match=f"left out {short.sum()} of") as caught:
        found = factor_residuals(SMALL.returns, factors=2, as_printed=as_printed)
    assert len(caught) == 1
    assert found.attrs["risk"] == "residual"
    assert found["factors_used"].between(0, 3).all()
    expected = read_returns(SMALL.returns[~short]).drop(columns="return")
    pd.testing.assert_frame_equal(found.drop(columns=["return", "factors_used"]), expected)


@both_kinds
def test_a_lone_firm_in_a_region_a_stale_firm_and_a_gap_in_the_calendar(as_printed):
    returns = SMALL.returns.query("month != '1999-01'").copy()
    lone, stale = returns["firm"].value_counts().index[:2]
    returns.loc[returns["firm"] == lone, "region"] = None
    returns.loc[returns["firm"] == stale, "return"] = 0.0
    found = factor_residuals(returns, min_history=12, as_printed=as_printed).set_index("firm")
    assert len(found) == len(returns)
    assert found.loc[lone, "factors_used"].max() <= 1
    assert (found.loc[stale, ["return", "factors_used"]] == 0).all(axis=None)


def test_default_is_near_the_truth_where_the_printed_falls_short():
    panel = simulate_factor_panel(80, 150, 3, degrees=4)
    found = factor_residuals(panel.returns)
    assert 0.9 < share_of_truth(found, panel) < 1.1
    both = found.merge(panel.errors, on=["month", "firm"])
    assert both["return_x"].corr(both["return_y"]) > 0.93
    assert found["factors_used"].max() <= 4
    assert share_of_truth(factor_residuals(panel.returns, as_printed=True), panel) < 0.8


@both_kinds
def test_each_region_gets_its_own_factors_up_to_the_limit(as_printed):
    returns = simulate_factor_panel(200, 120, 7, regions=2).returns
    found = factor_residuals(returns, factors=2, as_printed=as_printed)
    assert list(found.groupby("region")["factors_used"].max()) == [3, 3]


def test_bad_input():
    with pytest.raises(InputError, match="must not be negative"):
        factor_residuals(SMALL.returns, factors=-1)
    with pytest.raises(InputError, match="longest history"):
        factor_residuals(SMALL.returns, min_history=100)
    with pytest.raises(InputError, match="at least 3 firms"):
        factor_residuals(SMALL.returns.query("firm < 'simulated_02'"), min_history=12)


@pytest.mark.slow
@pytest.mark.parametrize(("firms", "factors", "degrees", "regions"), PANELS)
def test_default_is_within_a_tenth_of_the_truth(firms, factors, degrees, regions):
    panel = simulate_factor_panel(firms, 240, factors, degrees=degrees, regions=regions, seed=10)
    assert 0.9 < share_of_truth(factor_residuals(panel.returns), panel) < 1.1


@pytest.mark.slow
def test_real_panels_together(shared):
    names = ["us_financials_monthly.csv.gz", "europe_financials_monthly.csv"]
    returns = read_returns([shared / "data" / name for name in names])
    found = factor_residuals(returns)
    assert len(found) == (returns.groupby("firm")["month"].transform("size") >= 36).sum()
    crisis = found.groupby(["month", "region"])["return"].mean().loc["2008-01":"2009-12"]
    assert (crisis.abs() < 0.05).all()
