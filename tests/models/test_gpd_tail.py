import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.models.returns.kernels.gpd import TailData, tail_likelihood
from tests.helpers import assert_gradient, assert_same_as_build, panel_of

OVER = ["chain", "draw"]


@pytest.mark.parametrize("shape", [-0.3, -1e-5, 0.0, 1e-9, 3e-4, 0.2, 4.0])
def test_the_exact_kernel_matches_scipy(shape):
    excesses = np.sort(stats.genpareto(shape, scale=2).rvs(300, random_state=0))
    data = TailData(
        excesses, np.array([0, 300]), np.array([3.0]), np.array([5.0]), np.zeros(1), np.ones(1)
    )
    kernel, point = tail_likelihood.bind(data), np.array([shape, np.log(2), 0.0])
    expected = stats.genpareto(shape, scale=2).logpdf(excesses).sum() + 8 * np.log(0.5)
    assert kernel(point)[0] == pytest.approx(expected, rel=1e-11)
    assert_gradient(kernel, point)
    assert kernel(np.array([-3, -5, 0]))[0] == -np.inf


@pytest.mark.parametrize("options", [{}, {"threshold": 0.05}])
def test_the_compiled_posterior_is_that_of_build(options):
    returns = panel_of(0.02 * np.random.default_rng(0).standard_t(2, (6, 800)))
    assert_same_as_build(tc.GPDTail(returns, pooling="complete", **options))


@pytest.mark.parametrize(
    ("case", "options"),
    [("above_10", {"threshold": 10}), ("above_20", {"threshold": 20}), ("top_10_percent", {})],
)
def test_danish_fire_losses_match_the_reference(case, options, shared, reference):
    expected = reference("gpd_danish")[case]
    model = tc.GPDTail(pd.read_csv(shared / "reference/data/danish.csv")["loss"], **options)
    row = model.classical(0.99).iloc[0]
    assert (row["exceedances"], row["threshold"]) == pytest.approx(
        (expected["n_exceed"], expected["threshold"])
    )
    best, moments = expected["mle"], expected["pwm_plotting_position"]
    assert list(row[["shape", "scale", "value_at_risk", "shortfall"]]) == pytest.approx(
        [best[k] for k in ("xi", "sigma", "var_99", "es_99")], rel=1e-5
    )
    assert row["pwm_value_at_risk"] == pytest.approx(moments["var_99"], rel=1e-10)
    assert row["pwm_shape_lower"] < moments["xi"] < row["pwm_shape_upper"]
    fit = model.fit(seed=0, progress=False)
    assert fit.diagnostics.converged
    assert float(fit.posterior["shape"].median()) == pytest.approx(
        best["xi"], abs=best["xi_se"] / 2
    )
    assert fit.summary()["median"][0] == pytest.approx(best["var_99"], rel=0.03)


@pytest.mark.slow
def test_one_bounded_series_matches_a_grid_posterior():
    amounts = np.random.default_rng(0).uniform(0, 1, 60)
    model = tc.GPDTail(amounts, threshold=0)
    draws = model.fit(seed=0, draws=4000, progress=False).posterior
    shape, log_scale = np.meshgrid(np.linspace(-1.6, 0.2, 500), np.linspace(-1.2, 0.6, 500))
    with np.errstate(all="ignore"):
        density = stats.genpareto.logpdf(
            amounts[:, None, None], shape, scale=np.exp(log_scale)
        ).sum(axis=0)
    for grid, name in ((shape, "shape_intercept"), (log_scale, "scale_intercept")):
        density += stats.norm.logpdf(grid, model.priors[name]["mu"], model.priors[name]["sigma"])
    weights = np.exp(density - density.max())
    assert float(draws["shape"].mean()) == pytest.approx(
        np.average(shape, weights=weights), abs=0.01
    )
    assert float(draws["scale_intercept"].mean()) == pytest.approx(
        np.average(log_scale, weights=weights), abs=0.01
    )


def test_the_exceedance_probability_has_its_beta_posterior():
    rate = (
        tc.GPDTail(np.random.default_rng(0).pareto(3, 400))
        .fit(seed=0, progress=False)
        .posterior["rate"]
    )
    beta = stats.beta(41, 360)
    assert (float(rate.mean()), float(rate.std())) == pytest.approx(
        (beta.mean(), beta.std()), rel=0.06
    )


def test_the_summary_agrees_with_simulation_from_the_draws(gpd_fit):
    month = gpd_fit.posterior.isel(month=20).stack(sample=OVER)
    threshold = gpd_fit.model.classical(resamples=0)["threshold"][20]
    rng = np.random.default_rng(0)
    uniform = rng.random((500, month.sizes["sample"])) / month["rate"].to_numpy()
    law = stats.genpareto(month["shape"], threshold, month["scale"])
    losses = np.where(uniform < 1, law.isf(np.minimum(uniform, 1)), -1)
    row = gpd_fit.summary().iloc[20]
    assert row["predictive"] == pytest.approx(np.quantile(losses, 0.99), rel=0.01)
    risk, shortfall = (
        f(0.99).isel(month=20) for f in (gpd_fit.value_at_risk, gpd_fit.expected_shortfall)
    )
    assert list(row[["lower", "median", "upper"]]) == pytest.approx(
        np.quantile(risk, [0.05, 0.5, 0.95])
    )
    assert float(shortfall.mean()) == pytest.approx(
        losses[losses > risk.to_numpy().ravel()].mean(), rel=0.015
    )


def test_the_var_loading_is_the_effect_of_a_scenario_one_sd_higher(gpd_fit, panel):
    spread = panel.macro["credit_spread"]
    assert gpd_fit.value_at_risk().dims == ("chain", "draw", "month")
    low, high = (
        gpd_fit.forecast(horizon=36, scenario={"credit_spread": spread + shift})["median"]
        for shift in (0, spread.std(ddof=0))
    )
    loading = gpd_fit.loadings().set_index(["parameter", "series"]).loc["var", "credit_spread"]
    assert (high - low).mean() == pytest.approx(loading["median"], rel=0.15)
    assert gpd_fit.forecast(horizon=2)["period"].tolist() == ["2020-01", "2020-02"]


def test_a_missing_month_and_a_thin_one_get_wide_answers(panel):
    months, table = panel.macro.index, panel.returns
    table = table[
        (table["month"] != months[5])
        & ((table["month"] != months[9]) | (table["firm"] < "SIM0004"))
    ]
    with pytest.warns(tc.TailcycleWarning, match="1 of 36 months have no observations"):
        model = tc.GPDTail(table)
    summary = model.fit(seed=0, progress=False).summary()
    width = summary["upper"] - summary["lower"]
    assert summary["classical"][[5, 9]].isna().all()
    assert min(width[5], width[9]) > 1.3 * width[[4, 6, 8, 10]].mean()


@pytest.mark.parametrize(
    ("period", "first", "count"), [("quarter", "2017Q1", 12), ("year", "2017", 3)]
)
def test_longer_periods(period, first, count, panel):
    fit = tc.GPDTail(panel.returns, period=period, macro=panel.macro, series="credit_spread").fit(
        seed=0, progress=False
    )
    assert fit.value_at_risk()[period][0] == first
    assert len(fit.summary()) == count


def test_ties_at_the_threshold_are_counted(panel):
    rounded = panel.returns.round({"return": 2})
    with pytest.warns(tc.TailcycleWarning, match=r"tie at the threshold in \d+ of 36"):
        tc.GPDTail(rounded)
    count = (rounded["return"] == -0.1).sum()
    with pytest.warns(tc.TailcycleWarning, match=f"{count} losses equal the threshold"):
        tc.GPDTail(rounded, threshold=0.1)


def test_a_calm_month_under_a_fixed_threshold_is_flagged(panel):
    fit = tc.GPDTail(panel.returns, threshold=0.2).fit(seed=0, progress=False)
    with pytest.warns(tc.TailcycleWarning, match="below the threshold"):
        table = fit.summary()
    assert 0 < table["below_threshold"].sum() < 36
    assert (table["below_threshold"] == (table["median"] < 0.2)).all()


def test_an_infinite_shortfall_is_a_probability():
    fit = tc.GPDTail(np.random.default_rng(0).pareto(0.6, 2000)).fit(seed=0, progress=False)
    assert fit.summary()["p_infinite_shortfall"][0] > 0.95


def test_a_var_above_a_total_loss_is_said_and_log_returns_avoid_it():
    returns = panel_of(np.expm1(0.25 * np.random.default_rng(0).standard_t(3, (4, 100))))
    with pytest.warns(tc.TailcycleWarning, match="above 100%"):
        tc.GPDTail(returns, priors={"shape_intercept": {"mu": 0.3, "sigma": 0.01}}).fit(
            seed=0, progress=False
        ).summary(0.9999)
    logged = tc.GPDTail(returns, log_returns=True).classical()["threshold"]
    np.testing.assert_allclose(logged, -np.log1p(-tc.GPDTail(returns).classical()["threshold"]))


@pytest.mark.slow
def test_groups_differ_as_planted_and_a_small_one_borrows(panel):
    data = tc.simulate_returns(months=36, firms=300).returns
    together = tc.GPDTail(data, by="sector").fit(seed=0, progress=False)
    assert together.diagnostics.converged
    gaps = together.differences().set_index(["group", "versus", "parameter"])
    assert gaps.loc[("bank", "securities", "var"), "upper"] < 0
    alone = tc.GPDTail(data[data["sector"] == "securities"]).fit(seed=0, progress=False)
    assert (
        together.value_at_risk().sel(group="securities").std(OVER).mean()
        < alone.value_at_risk().std(OVER).mean()
    )
    assert len(together.forecast(horizon=2)) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 5}, "above every loss"),
        ({"threshold": 0.1, "tail_fraction": 0.1}, "not both"),
        ({"tail_fraction": 0.001}, "no period has enough"),
        ({"pooling": "some"}, "pooling must be one of"),
        ({"by": "country"}, "no column 'country'"),
        ({"series": "baa"}, "no macro table"),
    ],
)
def test_bad_settings_name_the_cause(options, message, panel):
    with pytest.raises(tc.InputError, match=message):
        tc.GPDTail(panel.returns, **options)


@pytest.mark.parametrize(
    ("level", "message"), [(0.8, "below the tail"), (99, "such as 0.99"), (0.01, "such as 0.99")]
)
def test_bad_levels_name_the_cause(level, message, gpd_fit):
    with pytest.raises(tc.InputError, match=message):
        gpd_fit.value_at_risk(level)


def test_groups_with_two_excesses_a_month_are_not_drawn_to_their_end_points():
    model = tc.GPDTail(tc.simulate_returns(60, 60).returns, by="sector")
    shape = model.fit(seed=0, approximate=True).parameters().loc["shape_intercept"]
    assert -0.3 < shape["lower"] < 0.15 < shape["upper"] < 0.5  # a Student t's is about 0.15 here


def test_a_model_can_be_pickled(gpd_fit):
    assert pickle.loads(pickle.dumps(gpd_fit)).summary().equals(gpd_fit.summary())
