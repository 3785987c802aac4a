import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailcycle as tc
from tests.helpers import panel_of


def test_the_cyclicality_table_has_the_papers_correlation_and_our_loading(gpd_fit, panel):
    row = tc.cyclicality(gpd_fit).set_index(["parameter", "series"]).loc["var", "credit_spread"]
    expected = stats.pearsonr(
        gpd_fit.model.classical()["value_at_risk"], panel.macro["credit_spread"]
    )
    assert (row["correlation"], row["p_value"]) == pytest.approx(tuple(expected))
    draws = (
        gpd_fit.value_at_risk()
        .stack(sample=["chain", "draw"])
        .to_pandas()
        .set_axis(panel.macro.index)
    )
    assert row["posterior_median"] == pytest.approx(
        draws.corrwith(panel.macro["credit_spread"]).median(), abs=0.01
    )
    assert row["loading_lower"] > 0


def test_a_daily_garch_is_correlated_by_month(garch_fit):
    risk = garch_fit.summary().set_index("period")["median"]
    macro = risk.groupby(pd.PeriodIndex(risk.index, freq="M")).mean().to_frame("itself")
    table = tc.cyclicality(garch_fit, macro=macro)
    assert table["posterior_median"][0] > 0.98
    assert "loading_median" not in table


@pytest.mark.slow
def test_43_collinear_series_converge_and_their_placebo_finds_nothing():
    data, rng = tc.simulate_returns(months=120, firms=150), np.random.default_rng(0)
    spread = data.macro["credit_spread"]
    macro = pd.DataFrame(
        {f"x{i}": spread + rng.normal(0, 0.1 * spread.std(), 120) for i in range(43)}
    )
    fit = tc.GPDTail(data.returns, macro=macro).fit(seed=0, progress=False)
    assert fit.diagnostics.converged
    assert fit.posterior["scale_loadings"].sum("series").quantile(0.05) > 0
    table = tc.placebo(fit, progress=False).query("parameter == 'var'")
    assert table["simulated"].all()
    assert ((table["loading_lower"] > 0) | (table["loading_upper"] < 0)).mean() <= 0.1
    # No single loading is clear among such series, effect or not. Their correlations do tell.
    real = tc.cyclicality(fit).query("parameter == 'var'")
    assert (real["newey_west_p_value"] < 0.001).all()
    assert (table["newey_west_p_value"] > 0.001).all()


def test_catfin_is_the_mean_of_its_three_parts(gpd_fit, sged_fit):
    table = tc.catfin(gpd_fit, sged_fit)
    parts = gpd_fit.summary()["median"] + sged_fit.summary()["median"] + table["empirical"]
    np.testing.assert_allclose(table["median"], parts / 3, rtol=0.15)
    assert ((table["lower"] < parts / 3) & (parts / 3 < table["upper"])).all()
    with pytest.raises(tc.InputError, match="GPDTail, then"):
        tc.catfin(sged_fit, gpd_fit)


@pytest.mark.slow
def test_the_ratio_of_halved_returns_is_a_half(gpd_fit, panel):
    halved = panel.returns.assign(**{"return": panel.returns["return"] / 2})
    table = tc.residual_ratio(
        gpd_fit.model.replace(returns=halved).fit(seed=1, progress=False), gpd_fit
    )
    np.testing.assert_allclose(table["median"], 0.5, rtol=0.03)
    np.testing.assert_allclose(table["classical"], 0.5, rtol=1e-4)
    assert (table["upper"] - table["lower"]).min() > 0.1


def test_money_uses_the_values_of_the_month_before(gpd_fit, panel):
    table = tc.money_at_risk(gpd_fit)
    sizes = panel.returns.groupby("month")["market_cap"].mean().to_numpy()
    np.testing.assert_allclose(
        table["median"], gpd_fit.summary()["median"][1:] * sizes[:-1], rtol=0.02
    )


def test_homogeneity_checks(panel):
    rates = tc.exceedance_rates(panel.returns, "sector").set_index("group")["rate"]
    np.testing.assert_allclose(
        rates, (panel.returns["return"] < -0.1).groupby(panel.returns["sector"]).mean()
    )
    values = 0.02 * np.random.default_rng(0).standard_t(4, (24, 1000))
    values[:12] = values[0]
    values[18:] *= 4
    assert list(tc.poolable_years(panel_of(values))["poolable"]) == [True, False]


@pytest.mark.slow
def test_tails_are_compared_on_held_out_firms_and_can_be_stacked(gpd_fit, sged_fit):
    returns = tc.simulate_returns(months=40, firms=800, sectors=False).returns
    models = {
        "gpd": tc.GPDTail(returns),
        "sgt": tc.SGTReturns(returns),
        "constant": tc.GPDTail(returns, pooling="complete"),
    }
    result = tc.compare_tails(models, 0.99, progress=False)
    table = result.set_index("model")
    assert table.loc["constant", "verdict"] == "worse"
    assert table.loc["sgt", "observations"] == 40 * 600
    assert table.loc["sgt", "pinball"] < table.loc["empirical quantile", "pinball"]
    assert table.loc["sgt", "breach_rate"] == pytest.approx(0.01, abs=0.003)
    assert table.loc["stacked", "elpd"] >= table["elpd"].max() - 1e-3

    fits = {"gpd": gpd_fit, "sged": sged_fit}
    ends = [fit.summary()["predictive"] for fit in fits.values()]
    np.testing.assert_allclose(
        tc.stacked_value_at_risk(fits, {"gpd": 1, "sged": 0})["predictive"], ends[0], rtol=1e-6
    )
    mixed = tc.stacked_value_at_risk(fits, {"gpd": 0.5, "sged": 0.5})["predictive"]
    assert mixed.between(np.minimum(*ends), np.maximum(*ends)).all()


@pytest.mark.slow
def test_a_classical_estimate_that_never_exists_is_left_out_of_a_tail_comparison():
    model = tc.GPDTail(tc.simulate_returns(months=12, firms=60).returns)
    with pytest.warns(tc.TailcycleWarning, match="too few for gpd maximum likelihood"):
        table = tc.compare_tails({"pooled": model}, 0.99, progress=False)
    assert list(table["model"]) == ["pooled", "stacked", "empirical quantile"]
    assert table["pinball"].gt(0).all()
