import numpy as np
import pytest

import tailcycle as tc
from tests.helpers import panel_of

FITS = ["gpd_fit", "sged_fit", "garch_fit", "regime_fit", "loss_fit"]


@pytest.mark.parametrize("name", FITS)
def test_predictive_draws_have_the_shape_of_the_data(name, request):
    fit = request.getfixturevalue(name)
    trees = {
        "prior": fit.model.prior_predictive(3, seed=0),
        "posterior": fit.posterior_predictive(3),
    }
    for kind, tree in trees.items():
        assert set(tree[kind].data_vars) == set(fit.posterior.data_vars)
        for variable, observed in tree["observed_data"].data_vars.items():
            draws = tree[f"{kind}_predictive"][variable]
            assert draws.shape == (1, 3, *observed.shape)
            assert not draws[0, 0].equals(draws[0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpd_fit", "garch_fit", "loss_fit"])
def test_a_right_model_passes_its_tail_check(name, request):
    assert request.getfixturevalue(name).predictive_check()["p_value"].between(0.005, 0.995).all()


def test_a_thin_tail_fails_it():
    returns = panel_of(0.01 * np.random.default_rng(0).standard_t(2, (10, 1000)))
    check = tc.SGEDReturns(returns).fit(seed=0, progress=False).predictive_check()
    assert check.set_index("statistic")["p_value"]["losses: largest"] < 0.01


def test_power_scaling_tells_a_tight_prior_from_a_loose_one():
    amounts = np.random.default_rng(0).pareto(3, 3000)

    def diagnosis(priors):
        fit = tc.GPDTail(amounts, priors=priors).fit(seed=0, progress=False)
        return fit.prior_sensitivity()["diagnosis"][0]

    assert diagnosis(None) == "not sensitive to the prior"
    assert not diagnosis({"scale_intercept": {"mu": 0.5, "sigma": 0.03}}).startswith("not")
