"""The manual's hurdle count and Student t, each one class, against SciPy and simulation."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import tailcycle as tc
from tests.helpers import BLOCK, made_up_fit, panel_of

MANUAL = (Path(__file__).parents[2] / "docs" / "how-to" / "own-model.md").read_text()
NAMES = {"tc": tc, "np": np, "stats": stats}
for _, code in BLOCK.findall(MANUAL):
    for source in re.findall(r"^class (?:Hurdle|StudentT)\b.*?(?=^\S)", code, re.M | re.S):
        exec(source, NAMES)
Hurdle, StudentT = NAMES["Hurdle"], NAMES["StudentT"]
MONTHS = pd.period_range("2005-01", periods=180, freq="M")
STEADY = {"threshold": 1, "regimes": False, "drift": False, "severity": "lognormal"}
QUIET = {"seed": 0, "progress": False}


def hurdle_counts(rng, size, zero=0.4, mean=2.0):
    above = stats.poisson.ppf(rng.uniform(np.exp(-mean), 1, size), mean).astype(int)
    return above * (rng.random(size) > zero)


def ledger_of(rng, firms=1, **law):
    counts = hurdle_counts(rng, (len(MONTHS), firms), **law)
    time, firm = (index.ravel().repeat(counts.ravel()) for index in np.indices(counts.shape))
    table = {"date": MONTHS[time], "amount": rng.lognormal(4, 1, time.size)}
    return pd.DataFrame(table | {"firm": [f"F{i}" for i in firm]})


@pytest.mark.slow
@pytest.mark.parametrize("firms", [1, 2])
def test_capital_under_a_hurdle_is_that_of_simulated_years(firms):
    rng = np.random.default_rng(0)
    model = tc.LossModel(ledger_of(rng, firms), counts=Hurdle(), **STEADY)
    draw = model.prior_predictive(1, seed=0)["prior"].to_dataset()
    values = {
        "count_level": np.log(2),
        "zero_level": np.log(0.4 / 0.6),
        "log_excess": 4,
        "sigma": 1,
    }
    fit = made_up_fit(model, draw.assign({k: 0 * draw[k] + values.get(k, 1e-9) for k in draw}))
    mu = np.log(fit.coefficients()["median"].map(np.exp).iloc[0])
    counts = hurdle_counts(rng, (200_000, 12 * firms)).sum(axis=1)
    amounts = np.exp(stats.truncnorm(-mu, np.inf, mu).rvs(counts.sum(), rng))
    totals = np.bincount(np.arange(counts.size).repeat(counts), amounts, counts.size)
    table = fit.capital([0.9, 0.99], firm="all")
    np.testing.assert_allclose(table["median"], np.quantile(totals, [0.9, 0.99]), rtol=0.01)
    np.testing.assert_allclose(table["expected_loss"], totals.mean(), rtol=0.01)
    replicated = fit.posterior_predictive(1)["posterior_predictive"]["counts"].to_numpy().ravel()
    assert stats.ks_2samp(replicated, hurdle_counts(rng, 10_000)).pvalue > 1e-3


@pytest.mark.slow
def test_a_hurdle_is_fitted_scored_and_saved(tmp_path):
    """Fewer zeros than a Poisson's, which no zero-inflated law can have."""
    ledger = ledger_of(np.random.default_rng(1), zero=0.03, mean=0.8)
    fit = tc.LossModel(ledger, counts=Hurdle(), **STEADY).fit(**QUIET)
    assert fit.diagnostics.converged
    assert float(fit.posterior["zero_probability"].median()) < 0.08
    assert float(fit.posterior["count_mean"].median()) == pytest.approx(0.8, abs=0.25)
    stock = tc.LossModel(ledger, **STEADY).fit(**QUIET)
    assert list(tc.compare({"stock": stock, "hurdle": fit})["model"]) == ["hurdle", "stock"]
    fit.save(tmp_path / "fit.nc")
    assert tc.load(tmp_path / "fit.nc").capital(0.99, draws=5).equals(fit.capital(0.99, draws=5))


def test_laws_whose_formulas_disagree_are_refused(panel):
    class Leaky(Hurdle):
        def log_mass(self, count, mean, zero, p, xp):
            return super().log_mass(count, mean, zero, p, xp) - 0.1

    class Mismatched(StudentT):
        def distribution(self, p):
            return stats.norm()

    with pytest.raises(tc.InputError, match=r"Leaky\.log_mass add up to 0\.9"):
        tc.LossModel(ledger_of(np.random.default_rng(0)), counts=Leaky())
    with pytest.raises(tc.InputError, match=r"Mismatched\.log_density does not agree"):
        tc.ReturnModel(panel.returns, law=Mismatched())


@pytest.mark.slow
def test_a_student_t_gives_its_var_its_scores_and_forecasts(tmp_path):
    rng = np.random.default_rng(0)
    scales = 0.03 * np.exp(rng.normal(0, 0.2, 36))
    returns = tc.read_returns(panel_of(scales[:, None] * rng.standard_t(4, (36, 400))))
    fit = tc.ReturnModel(returns, law=StudentT(), pooling="partial").fit(**QUIET)
    assert fit.diagnostics.converged
    table, law = fit.summary(0.99), stats.t(4)
    truth = scales * law.isf(0.01)
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.75
    beyond = scales * law.expect(lb=law.isf(0.01), conditional=True)
    assert (table["shortfall"] / beyond).mean() == pytest.approx(1, abs=0.07)

    tree = fit.log_likelihood(5)
    p = tree["posterior"].to_dataset().isel(month=xr.DataArray(np.arange(36).repeat(400)))
    expected = stats.t.logpdf(returns["return"], p["freedom"], p["mean"], p["scale"])
    np.testing.assert_allclose(tree["log_likelihood"]["returns"], expected)
    sged = tc.SGEDReturns(returns, pooling="partial").fit(**QUIET)
    assert list(tc.compare({"sged": sged, "t": fit})["model"]) == ["t", "sged"]
    fit.save(tmp_path / "fit.nc")
    assert tc.load(tmp_path / "fit.nc").forecast(horizon=2).equals(fit.forecast(horizon=2))


def test_a_rare_large_count_is_not_cut_off():
    class Bursts(tc.CountLaw):
        def log_mass(self, count, mean, zero, p, xp):
            usual, burst = (stats.poisson.pmf(count, mean + more) for more in (0, 100))
            return xp.log(0.9995 * usual + 0.0005 * burst)

    assert Bursts().moments(np.ones(1), np.zeros(1), {})[0] == pytest.approx(1.05)


def test_the_high_regime_of_a_hurdle_is_the_one_with_more_losses():
    model = tc.LossFrequency(ledger_of(np.random.default_rng(0)), counts=Hurdle(), regimes=True)
    draws = model.prior_predictive(20, seed=0)["prior"].to_dataset()
    planted = {"zero_shift": 3, "count_shift": 0.15, "count_level": 1, "zero_level": 0}
    named = model._relabelled(draws.assign({k: 0 * draws[k] + x for k, x in planted.items()}))
    assert (named["zero_probability"].diff("regime") < 0).all()
