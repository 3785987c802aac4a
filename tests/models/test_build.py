"""PyMC's own functions, on each `build()` with a fit's draws, against the fit's own methods."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tailcycle as tc

RETURNS, MACRO, _ = tc.simulate_returns(months=6, firms=80)
LOSSES, FIRMS, _ = tc.simulate_losses(years=1, firms=3, losses=60)
MODELS = {
    "gpd": lambda: tc.GPDTail(RETURNS, macro=MACRO, series="credit_spread"),
    "groups": lambda: tc.GPDTail(RETURNS, by="sector", threshold=0.05),
    "sged": lambda: tc.SGEDReturns(RETURNS, by="sector", pooling="partial"),
    "sgt": lambda: tc.SGTReturns(RETURNS, pooling="complete"),
    "garch": lambda: tc.GJRGarch(np.random.default_rng(0).standard_t(5, 40) / 100),
    "regimes": lambda: tc.RegimeSwitching(LOSSES[LOSSES["date"].dt.month != 5]),
    "severity": lambda: tc.LossSeverity(LOSSES, threshold=1, tail_threshold=15),
    "frequency": lambda: tc.LossFrequency(LOSSES, firms=FIRMS),
    "loss": lambda: tc.LossModel(LOSSES, firms=FIRMS, threshold=1),
}
PLAIN = {"compile_kwargs": {"mode": "FAST_COMPILE"}}  # compiling would take far longer
QUIET = PLAIN | {"progressbar": False}


def assert_same_law(ours, theirs):
    """Draws are independent, so summaries of each can be tested."""
    assert ours.dims == theirs.dims
    assert ours.shape[2:] == theirs.shape[2:]
    a, b = (x.to_numpy().reshape(-1, int(np.prod(x.shape[2:]))) for x in (ours, theirs))
    for summary in (np.mean, np.std, np.max):
        assert stats.ks_2samp(summary(a, 1), summary(b, 1), method="asymp").pvalue > 1e-4


@pytest.mark.parametrize("name", MODELS)
def test_it_has_data_observations_and_every_variable_of_a_fit(name):
    model = MODELS[name]()
    built, fit = model.build(), model.fit(seed=0, approximate=True, draws=10)
    assert built.data_vars
    assert not built.potentials
    assert {rv.name for rv in built.observed_RVs} == set(fit.idata["observed_data"])
    assert {v.name for v in built.free_RVs + built.deterministics} == set(fit.posterior)
    for rv in built.observed_RVs:
        np.testing.assert_array_equal(
            built.rvs_to_values[rv].eval(), fit.idata["observed_data"][rv.name]
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_pymc_agrees_with_the_fit(name):
    model = MODELS[name]()
    built, fit = model.build(), model.fit(seed=0, approximate=True, draws=25)
    idata, reported = fit.idata.copy(), list(fit.posterior)
    pm.compute_log_likelihood(idata, model=built, **QUIET)
    theirs = [idata["log_likelihood"][k].to_numpy().reshape(100, -1) for k in model.observed()]
    np.testing.assert_allclose(np.hstack(theirs).sum(axis=1), conditional(fit), atol=1e-6)
    with warnings.catch_warnings(action="error"):  # PyMC warns if it takes the data to have changed
        pm.sample_posterior_predictive(
            idata, built, random_seed=0, extend_inferencedata=True, **QUIET
        )
    own = fit.posterior_predictive(100, seed=1)["posterior_predictive"]
    for variable in own:
        assert_same_law(own[variable], idata["posterior_predictive"][variable])
    with warnings.catch_warnings(action="ignore"):
        pit = az.loo_pit(idata)
    assert all(((values >= 0) & (values <= 1 + 1e-12)).all() for values in pit.values())

    few = fit.idata.isel(chain=[0], draw=[0, 1], missing_dims="ignore")
    few["posterior"] = few["posterior"].to_dataset()[[rv.name for rv in built.free_RVs]]
    again = (
        pm.compute_deterministics(few["posterior"].to_dataset(), model=built, **QUIET)
        if built.deterministics
        else {}
    )
    for variable in set(reported) & set(again):
        np.testing.assert_allclose(again[variable], fit.posterior[variable][:1, :2], rtol=1e-7)


def conditional(fit):
    """A loss model's `log_likelihood` has its period effects summed out, and PyMC's does not."""
    if hasattr(fit, "coefficients"):
        return fit._log_likelihood(100)
    return fit.log_likelihood()["log_likelihood"]["data"].sum("point")[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_pymc_draws_from_the_same_prior(name):
    model = MODELS[name]()
    ours = model.prior_predictive(150, seed=0)
    theirs = pm.sample_prior_predictive(150, model.build(), random_seed=1, **PLAIN)
    for group in ("prior", "prior_predictive"):
        for variable in ours[group]:
            assert_same_law(ours[group][variable], theirs[group][variable])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpd_fit", "sged_fit", "garch_fit", "regime_fit"])
def test_a_fit_s_own_groups_share_their_names(name, request):
    fit = request.getfixturevalue(name)
    tree, pointwise = fit.posterior_predictive(200), fit.log_likelihood(200)
    assert list(pointwise["log_likelihood"].data_vars) == list(tree["observed_data"].data_vars)
    assert pointwise["log_likelihood"]["data"].dims == ("chain", "draw", "point")
    tree["log_likelihood"] = pointwise["log_likelihood"]
    few = tree.isel({dim: slice(60) for dim in tree["observed_data"].dims}, missing_dims="ignore")
    with warnings.catch_warnings(action="ignore"):
        (pit,) = az.loo_pit(few).values()
    assert pit.size >= 50
    assert 0 <= pit.min() < pit.max().round(14) <= 1  # ArviZ's weights sum to 1 only to rounding


@pytest.mark.slow
def test_a_loss_model_has_a_term_for_each_loss_and_count_if_asked():
    fit = tc.LossModel(LOSSES, threshold=1, regimes=False, counts="poisson").fit(
        seed=0, approximate=True
    )
    terms = fit.log_likelihood(30, by_period=False)["log_likelihood"]
    assert set(terms) == {"log_losses", "counts"}
    total = terms["log_losses"].sum("loss") + terms["counts"].sum("cell")
    np.testing.assert_allclose(total[0], fit._log_likelihood(30), atol=1e-6)
