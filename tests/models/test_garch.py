import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.distributions.formulas import sged
from tailcycle.models.fast.kernels.garch import GarchData, garch_likelihood
from tailcycle.models.volatility import paths as garch_paths
from tests.helpers import assert_posterior_gradient, assert_same_as_build


@pytest.mark.parametrize("terms", [True, False])
@pytest.mark.parametrize("errors", ["normal", "sged", "sgt"])
def test_the_compiled_posterior_is_that_of_build(errors, terms, daily):
    model = tc.GJRGarch(
        daily[:150], errors=errors, moving_average=terms, in_mean=terms, asymmetric=terms
    )
    assert_posterior_gradient(model)
    assert_same_as_build(model)


@pytest.mark.parametrize("case", ["gjr_normal", "gjr_sged", "ma1_gjr_in_mean_sged_fixed"])
def test_fixed_parameters_give_the_reference_recursion(case, shared, reference):
    expected, returns = (
        reference("garch")[case],
        pd.read_csv(shared / "reference/data/dem2gbp.csv")["return"].to_numpy(),
    )
    p = expected["paper"] | {"lam": expected["paper"]["lambda"]}
    news = p["beta1"] + p["beta3"] / 2
    theta = [p["alpha0"], p["alpha1"], p["alpha2"], p["beta0"] ** 0.5, news + p["beta2"]]
    theta += [
        news / theta[-1],
        (p["beta1"] + p["beta3"]) / (2 * news),
        p["k"] - 0.3,
        np.arctanh(p["lam"]),
    ]
    kernel = garch_likelihood.bind(
        GarchData(returns, expected["first_variance"], np.array([*range(9), -1]))
    )
    assert kernel(np.array(theta))[0] == pytest.approx(expected["loglik"], rel=1e-9)
    mean, sd = garch_paths.filter_returns(
        garch_paths.parameters(p), returns, expected["first_variance"]
    )
    np.testing.assert_allclose(
        sd[np.array(expected["rows"]) - 1, 0] ** 2, expected["variance_at_rows"], rtol=1e-9
    )
    assert (mean[-1, 0], sd[-1, 0]) == pytest.approx(
        [expected["next_period"][k] for k in ("mean", "sd")], rel=1e-9
    )


def test_the_truth_is_recovered(garch_fit):
    assert garch_fit.diagnostics.converged
    for name, truth in {"beta1": 0.04, "beta2": 0.87, "beta3": 0.1, "alpha2": 0}.items():
        assert abs(garch_fit.posterior[name].mean() - truth) < 3 * garch_fit.posterior[name].std()
    assert garch_fit.backtest(0.95).kupiec.p_value > 0.01


@pytest.mark.slow
def test_returns_times_100_give_var_times_100(daily):
    # Rounding gives the two fits other draws, so each needs enough for a median within 1%.
    # The summary would take only a thousand of them.
    fits = [tc.GJRGarch(x).fit(seed=1, draws=4000, progress=False) for x in (100 * daily, daily)]
    ours, theirs = (fit.value_at_risk().median(["chain", "draw"]) for fit in fits)
    np.testing.assert_allclose(ours, 100 * theirs, rtol=0.01)
    ours, theirs = (fit.summary() for fit in fits)
    np.testing.assert_allclose(ours["classical"], 100 * theirs["classical"], rtol=1e-3)


def test_a_days_return_moves_only_later_var(daily, garch_fit):
    changed = daily.copy()
    changed.iloc[500] = -0.2
    before, after = garch_fit.value_at_risk(), garch_fit.value_at_risk(returns=changed)
    assert before.dims == ("chain", "draw", "date")
    assert before[..., :501].equals(after[..., :501])
    assert (after[..., 501] > before[..., 501]).all()


def test_new_data_continue_the_old_and_the_forecast_is_their_first_var(garch_fit):
    forecast = garch_fit.forecast(horizon=3)
    assert list(forecast["period"]) == ["2018-11-01", "2018-11-02", "2018-11-05"]
    new = pd.Series([0.01, -0.01, 0.02], pd.to_datetime(forecast["period"]))
    assert garch_fit.summary(returns=new)["predictive"][0] == pytest.approx(
        forecast["predictive"][0]
    )


def test_longer_horizons_match_a_plain_simulation(garch_fit):
    p = garch_paths.parameters(garch_fit.draws())
    model = garch_fit.model
    mean, sd = (
        np.tile(x[-1], (100, 1))
        for x in garch_paths.filter_returns(p, model._returns, model._first_variance)
    )
    losses = np.empty((5, *mean.shape))
    shocks = sged.random(np.random.default_rng(0), 0.0, 1.0, p["k"], p["lam"], size=losses.shape)
    for t, shock in enumerate(shocks):
        e = sd * shock
        losses[t] = -mean - e
        sd = np.sqrt(p["beta0"] + (p["beta1"] + p["beta3"] * (e < 0)) * e**2 + p["beta2"] * sd**2)
        mean = p["alpha0"] + p["alpha1"] * sd + p["alpha2"] * e
    for cumulative, expected in ((False, losses[-1]), (True, 1 - (1 - losses).prod(axis=0))):
        table = garch_fit.forecast(horizon=5, cumulative=cumulative)
        assert table["predictive"].iloc[-1] == pytest.approx(np.quantile(expected, 0.99), rel=0.02)


def test_too_few_returns_are_refused(daily):
    with pytest.raises(tc.InputError, match="at least 30"):
        tc.GJRGarch(daily[:10])


def test_a_gap_before_new_data_is_said(garch_fit):
    new = pd.Series([0.01, -0.01, 0.02], pd.bdate_range("2019-03-04", periods=3))
    with pytest.warns(tc.TailcycleWarning, match="steps over the gap"):
        garch_fit.summary(returns=new)
