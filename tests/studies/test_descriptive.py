"""The equity papers' smaller tables, against plain arithmetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailcycle as tc


def test_a_series_may_cover_part_of_the_sample(gpd_fit, panel):
    macro = panel.macro[["credit_spread"]].iloc[10:30]
    table = tc.cyclicality(gpd_fit, macro=macro, estimator="moments").set_index("parameter")
    points = gpd_fit.model.classical(resamples=0)["pwm_value_at_risk"][10:30]
    expected = stats.pearsonr(points, macro["credit_spread"])
    assert list(table.loc["var", ["correlation", "p_value", "periods"]]) == pytest.approx(
        [*expected, 20]
    )
    assert table.loc["var", "posterior_lower"] > -1
    assert set(tc.cyclicality(gpd_fit, macro=macro, series="credit_spread:diff3")["periods"]) == {
        17
    }


def test_the_normal_var_and_intervals_at_another_level(gpd_fit, sged_fit, panel):
    first = panel.returns.query("month == month.min()")["return"]
    normal = sged_fit.model.classical()["normal_value_at_risk"][0]
    assert normal == pytest.approx(2.3263479 * first.std() - first.mean())
    narrow, wide = (gpd_fit.model.classical(resamples=50, interval=x) for x in (0.5, 0.95))
    assert (wide["pwm_scale_upper"] > narrow["pwm_scale_upper"]).all()


def test_returns_are_described_by_group(panel):
    halves = panel.returns.assign(**{"return": panel.returns["return"] / 2})
    table = tc.describe_returns(panel.returns, "sector", residuals=halves).set_index("sector")
    banks = panel.returns.query("sector == 'bank'")["return"]
    assert list(table.loc["bank", ["returns", "sd"]]) == pytest.approx([len(banks), banks.std()])
    assert list(table.loc["all", ["firms", "mean_ratio", "variance_share"]]) == pytest.approx(
        [150, 0.5, 0.25]
    )
    assert table.loc["securities", "tail_share"] > table.loc["securities", "share"]


def test_the_mean_ratio_s_errors_allow_for_persistence():
    values = 0.5 + 0.1 * np.sin(np.arange(200) / 8)
    ratios = pd.DataFrame(
        {"group": "all", "classical": [*values, 90], "p_total_positive": [1] * 200 + [0.6]}
    )
    row = tc.mean_ratio(ratios).iloc[1]
    assert row["t"] == pytest.approx((values.mean() - 1) / stats.sem(values))
    assert row["newey_west_t"] / row["t"] == pytest.approx(5**-0.5, rel=0.05)
    assert row["left_out"] == 1


@pytest.mark.slow
def test_the_ratio_of_conditional_vars(garch_fit, daily):
    half = tc.GJRGarch(daily / 2).fit(seed=1, approximate=True)
    table = tc.residual_ratio(half, garch_fit)
    np.testing.assert_allclose(table["classical"], 0.5, rtol=0.01)
    assert ((table["lower"] < 0.5) & (table["upper"] > 0.5)).all()
