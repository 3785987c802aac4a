import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from tailcycle.classical import garch
from tailcycle.distributions.formulas import sged, sgt
from tailcycle.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

FITS = {
    "garch_normal": {"errors": "normal", "moving_average": False, "asymmetric": False},
    "gjr_normal": {"errors": "normal", "moving_average": False},
    "gjr_sged": {"moving_average": False},
    "ma1_gjr_sged": {},
}


def reference(shared, name):
    case = json.loads((shared / "reference" / "garch.json").read_text())[name]
    case["paper"]["lam"] = case["paper"].pop("lambda")
    returns = np.array(pd.read_csv(shared / "reference" / "data" / "dem2gbp.csv").iloc[:, -1])
    if case["first_residual"] == 0:  # fGarch discards the first return of a moving average
        returns[0] = case["paper"]["alpha0"]
    return case, returns


def loglik(returns, parameters, first_variance):
    values = list(parameters)
    mean, variance = garch.recursion(returns, *values[:7], first_variance)
    law = sgt if len(values) == 10 else sged
    return law.logpdf(returns, mean[:-1], np.sqrt(variance[:-1]), *values[7:]).sum()


@pytest.fixture(scope="module")
def simulated():
    shocks = sgt.random(np.random.default_rng(0), 0, 1, 1.8, 6, -0.2, size=1500)
    returns, residual, variance = [], 0.0, 1.0
    for shock in shocks:
        variance = 0.05 + (0.04 + 0.12 * (residual < 0)) * residual**2 + 0.85 * variance
        mean, residual = 0.1 * variance**0.5 + 0.2 * residual, variance**0.5 * shock
        returns.append(mean + residual)
    return np.array(returns), garch.maximum_likelihood(returns, "sgt")


@pytest.mark.parametrize("name", [*FITS, "ma1_gjr_in_mean_sged_fixed"])
def test_recursion(shared, name):
    case, returns = reference(shared, name)
    paper, rows = list(case["paper"].values()), np.array(case["rows"]) - 1
    mean, variance = garch.recursion(returns, *paper[:7], case["first_variance"])
    np.testing.assert_allclose(variance[rows], case["variance_at_rows"], rtol=1e-9)
    np.testing.assert_allclose(returns[rows] - mean[rows], case["residual_at_rows"], atol=1e-9)
    following = [case["next_period"]["mean"], case["next_period"]["sd"] ** 2]
    assert [mean[-1], variance[-1]] == pytest.approx(following, rel=1e-9)
    assert loglik(returns, paper, case["first_variance"]) == pytest.approx(case["loglik"], rel=1e-9)


@pytest.mark.parametrize("name", FITS)
def test_refit(shared, name):
    case, returns = reference(shared, name)
    fit = garch.maximum_likelihood(returns, in_mean=False, **FITS[name])
    assert fit.converged
    assert fit.n_parameters == len(case["fgarch_coef"])
    assert {"k": 2, "lam": 0} | fit.parameters == pytest.approx(case["paper"], abs=1e-3)
    assert fit.first_variance == pytest.approx(case["first_variance"], abs=1e-3)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)


def test_the_full_model_is_at_a_maximum(simulated):
    returns, fit = simulated
    point = np.array(list(fit.parameters.values()))
    assert fit.loglik == pytest.approx(loglik(returns, point, fit.first_variance))
    gradient = optimize.approx_fprime(point, lambda p: loglik(returns, p, fit.first_variance))
    on_floor = np.abs(point) < 1e-10
    np.testing.assert_allclose(gradient[~on_floor], 0, atol=0.05)
    assert (gradient[on_floor] < 0).all()
    assert fit.parameters["alpha2"] == pytest.approx(0.2, abs=0.08)
    assert fit.parameters["lam"] == pytest.approx(-0.2, abs=0.1)


def test_units_do_not_matter(simulated):
    returns, fit = simulated
    scaled = garch.maximum_likelihood(returns / 100, "sgt")
    scaled.parameters["alpha0"] *= 100
    scaled.parameters["beta0"] *= 100**2
    assert scaled.parameters == pytest.approx(fit.parameters, rel=1e-4)
    assert scaled.first_variance * 100**2 == pytest.approx(fit.first_variance)


@pytest.mark.parametrize("returns", [[0.1, 0.2], [0.1] * 50, [*range(50), np.nan]])
def test_unusable_returns(returns):
    with pytest.raises(InputError):
        garch.maximum_likelihood(returns)
