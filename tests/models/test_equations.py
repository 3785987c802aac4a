"""Covariates chosen for each equation, macro series in the transitions, and the classical route's
statistics."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import tailcycle as tc
from tailcycle.classical import hmm
from tests.helpers import assert_posterior_gradient, made_up_fit
from tests.kinds.ledgers import MONTHS, QUICK, poisson_ledger


def test_each_equation_has_its_own_covariates():
    """Table 10 in kind, against statsmodels."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["size", "pay", "idle"])
    mean = np.exp(0.5 + 0.6 * table["size"] - 0.3 * table["pay"]) * rng.gamma(4, 1 / 4, 3000)
    table["count"] = rng.poisson(mean * (rng.random(3000) > special.expit(table["pay"] - 1)))
    chosen = {"count": ["size", "pay"], "zero": "pay"}
    model = tc.LossFrequency(table, covariates="size,pay,idle", equations=chosen)
    x = table.assign(one=1.0)
    theirs = ZeroInflatedNegativeBinomialP(
        table["count"], x[["one", "size", "pay"]], x[["one", "pay"]]
    ).fit(maxiter=500, disp=False)
    ours, order = model.classical().coefficients, [2, 3, 4, 0, 1, 5]
    np.testing.assert_allclose(ours["estimate"], theirs.params.iloc[order], atol=2e-3)
    # Its analytic Hessian leaves out the blocks between the parts, so differentiate its score.
    slopes = [theirs.model.score(theirs.params.to_numpy() + h) for h in 1e-5 * np.eye(6)]
    hessian = (np.array(slopes) - theirs.model.score(theirs.params.to_numpy())) / 1e-5
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(ours["standard_error"], errors[order], rtol=0.02)
    statistics = model.classical().statistics.iloc[0]
    np.testing.assert_allclose(statistics[["aic", "bic"]].astype(float), [theirs.aic, theirs.bic])

    posterior = model.fit(**QUICK).coefficients().set_index(["part", "term"])["median"]
    assert {("count", "idle"), ("zero", "size")}.isdisjoint(posterior.index)
    slopes = posterior[[("count", "size"), ("count", "pay"), ("zero", "pay")]]
    np.testing.assert_allclose(slopes, theirs.params.iloc[[3, 4, 1]], atol=0.05)
    assert model.nests(model.replace(equations={"count": "pay"}))
    assert not model.nests(model.replace(equations={"count": "size"}))


def test_the_hidden_chain_s_standard_errors_are_those_of_statsmodels():
    rng = np.random.default_rng(0)
    high = np.cumsum(rng.random(1000) < 0.05) % 2
    values = 3 * high + (1 + high / 2) * rng.normal(size=1000)
    ours = hmm.maximum_likelihood(values, np.empty((1000, 0)), "N+N").coefficients
    model = MarkovRegression(values, 2, switching_variance=True)
    theirs = model.fit([0.95, 0.05, 0, 3, 1, 2.25])
    chances, scales = theirs.params[:2], np.sqrt(theirs.params[4:])
    errors = [
        *theirs.bse[2:4],
        *(theirs.bse[4:] / 2 / scales),
        *(theirs.bse[:2] / chances / (1 - chances)),
    ]
    np.testing.assert_allclose(ours["standard_error"], errors, rtol=0.03)


def test_a_series_that_drives_the_regimes_carries_a_stress_path():
    rng, x = np.random.default_rng(0), np.sin(np.arange(120) / 5)
    chosen = {"severity": [], "count": [], "switch": "x"}
    options = {"severity": "lognormal", "counts": "negative_binomial", "drift": False}
    macro = pd.DataFrame({"x": x}, MONTHS)
    model = tc.LossModel(poisson_ledger(rng, 3), macro=macro, equations=chosen, **options)
    assert_posterior_gradient(model)
    truth = {
        "log_excess": 9,
        "sigma": 0.5,
        "count_shift": 2,
        "dispersion": 1e-6,
        "switch_slopes": [[1.5], [-1.5]],
    }
    posterior = model.prior_predictive(1, seed=0)["prior"].to_dataset()
    for name, variable in posterior.data_vars.items():
        variable.values[:] = truth.get(name, 0)  # with even odds, the last regime is forgotten
    path = np.repeat([-1, 0.5, 1], 3)
    fit = made_up_fit(model, posterior)
    table = fit.stress({"x": path}, 9, level=0.99)

    high = rng.random((9, 400_000)) < special.expit(1.5 * (path[:, None] - x.mean()) / x.std())
    counts = rng.poisson(np.exp(np.where(high, 1, -1)).sum(axis=0))
    mu = np.log(model.ledger["amount"].min()) + 9 - 0.5**2 / 9
    years = np.repeat(np.arange(counts.size), counts)
    totals = np.bincount(years, rng.lognormal(mu, 0.5, years.size), counts.size)
    whole = table.iloc[-1][["expected_loss", "median"]].astype(float)
    np.testing.assert_allclose(whole, [totals.mean(), np.quantile(totals, 0.99)], rtol=0.01)
    assert table["ratio"][2] > 3 * table["ratio"][0]
    slope = fit.coefficients().set_index("term").loc["low to high: x", "median"]
    np.testing.assert_allclose(slope, 1.5 / x.std())


@pytest.mark.parametrize(
    ("chosen", "words"),
    [
        ({"zeros": []}, "an equation must be one of"),
        ({"switch": "assets"}, "the switch equation cannot have 'log_assets'"),
        ({"count": [], "zero": "assets"}, "must be in the count equation too"),
    ],
)
def test_a_bad_equation_is_refused(ledger, chosen, words):
    with pytest.raises(tc.InputError, match=words):
        tc.LossModel(ledger.losses, firms=ledger.firms, equations=chosen)


def test_the_scaled_backtest_moves_each_loss_to_each_cell():
    rng = np.random.default_rng(0)
    lines = {"Retail banking": 0.0, "Corporate finance": 3.0}
    parts = [poisson_ledger(rng, 0.5, mu, 1.5, business_line=name) for name, mu in lines.items()]
    ledger = pd.concat(parts, ignore_index=True)
    last = ledger["date"].dt.year == 2019
    ledger.loc[last, "amount"] *= 30
    table = (
        tc.LossModel(ledger, regimes=False, end="2019")
        .scaled_backtest(0.9)
        .set_index("business_line")
    )

    past = pd.get_dummies(ledger[~last].assign(year=ledger["date"].dt.year.astype(str)))
    x = past.filter(regex="^(business|year)").to_numpy(float)
    gap = np.subtract(*np.linalg.lstsq(x, np.log(past["amount"]))[0][:2])
    scaled = ledger["amount"] * np.exp(gap * (ledger["business_line"] == "Retail banking"))
    breaches = (scaled[last] > table["value_at_risk"].iloc[0]).sum()
    assert 0 < breaches == table.loc["Corporate finance", "breaches"] < last.sum()
    assert table.loc["all", "observations"] == 2 * last.sum()
    assert table.loc["all", "breaches"] == table["breaches"].iloc[1:].sum()
