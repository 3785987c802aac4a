"""Observations that a user adds in PyMC: on the kernels, in the results, and in refits."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.evaluation.runner import task_seed
from tailcycle.inference.additions import Additions
from tests.helpers import assert_gradient

pytestmark = pytest.mark.slow
QUIET = {"seed": 0, "progress": False}
RETURNS = tc.simulate_returns(months=30, firms=80).returns
READINGS = np.random.default_rng(0).normal(-3, 0.3, 30)


def with_readings(model, readings=READINGS, dims="month"):
    with model.build() as built:
        pm.Normal("reading", pm.math.log(built["scale"]), 0.2, observed=readings, dims=dims)
    return built


@pytest.mark.parametrize("family", ["groups", "complete", "losses"])
def test_the_added_density_is_pymc_s_and_has_its_gradient(family, ledger):
    if family == "losses":
        model, used = tc.LossModel(ledger.losses, threshold=1), ("count_mean", "firm_effect")
    elif family == "groups":
        terms = {"scale": [tc.Pooled("year")]}
        model = tc.GPDTail(RETURNS, by="sector", equations=terms)
        used = "rate", "scale_common", "scale_pooled_year"
    else:
        model, used = tc.GPDTail(RETURNS, pooling="complete"), ("scale_intercept", "shape")
    with model.build() as built:
        pm.Potential("added", sum(pm.math.sin(3 * built[name]).sum() for name in used))
    stock = model._density()
    size = model._kernel_values(stock, stock.mode[None]).size
    added = Additions(built, model.build(), size, model._stock_values).log_density
    both = model._with_added(stock.likelihood, added)
    values = stock.values(np.random.default_rng(0).normal(0, 0.5, stock.layout.size))
    draw = model._posterior(stock, values[None, None].copy())[0]
    expected = sum(float(np.sin(3 * draw[name]).sum()) for name in used)
    assert both(values)[0] - stock.likelihood(values)[0] == pytest.approx(expected)
    assert_gradient(both, values, step=1e-7)


def test_an_added_observation_has_its_log_likelihood_and_replicates():
    model = tc.GPDTail(RETURNS)
    fit = model.fit(pymc_model=with_readings(model), **QUIET)
    assert fit.diagnostics.converged
    tree = fit.log_likelihood(20)
    expected = stats.norm.logpdf(READINGS, np.log(tree["posterior"]["scale"]), 0.2)
    np.testing.assert_allclose(tree["log_likelihood"]["reading"], expected)
    np.testing.assert_array_equal(tree["observed_data"]["reading"], READINGS)
    tree = fit.posterior_predictive(100)
    errors = tree["posterior_predictive"]["reading"] - np.log(tree["posterior"]["scale"])
    assert float(errors.std()) == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize("dims", ["month", None])
def test_a_refit_sees_the_early_observations_and_no_later_one(dims):
    model = tc.GPDTail(RETURNS)

    def early(readings):
        fit = model._extended(with_readings(model, readings, dims)).before(24)
        return fit.fit(approximate=True, draws=50, **QUIET).summary()["median"]

    later, sooner = (np.where(np.arange(30) == t, 0, READINGS) for t in (24, 23))
    assert early(later).equals(early(READINGS))
    assert early(sooner).iloc[-1] > 1.5 * early(READINGS).iloc[-1]


def test_real_time_and_rolling_origin_take_the_observation():
    model = tc.GPDTail(RETURNS)
    fit = model.fit(pymc_model=with_readings(model, READINGS + 1), approximate=True, **QUIET)
    start, options = str(model.periods[28]), {"initial": 28, "step": 2, "workers": 1}
    ours, stock = (tc.real_time(x, start=start, **QUIET).last_fit.posterior for x in (fit, model))
    assert ours.sizes["month"] == 28
    assert ours["scale"].median() > 1.5 * stock["scale"].median()
    ours, stock = (tc.rolling_origin(x, **options, **QUIET).forecasts for x in (fit, model))
    # The returns hold the VaR near its place whatever the scale, so compare with a refit by hand.
    early = model.before(28)
    built = with_readings(early, READINGS[:28] + 1)
    by_hand = early.fit(pymc_model=built, seed=task_seed(0, 28), progress=False)
    expected = by_hand.ahead(model, 30, 0.99)[0]["value_at_risk"].to_numpy()
    assert ours["value_at_risk"].to_numpy() == pytest.approx(expected, rel=0.01)
    assert stock["value_at_risk"].to_numpy() != pytest.approx(expected, rel=0.01)


def test_an_observation_that_looks_at_later_periods_is_refused_a_refit():
    model = tc.GPDTail(RETURNS)
    with model.build() as built:
        centred = built["scale"] - built["scale"].mean()
        pm.Normal("reading", centred, 0.2, observed=READINGS, dims="month")
    with pytest.raises(tc.InputError, match="where scale would not be as in"):
        model._extended(built).before(24).fit(**QUIET)
