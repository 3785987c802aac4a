"""A validator's evidence."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tailcycle as tc
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.evidence import goodness, yardsticks
from tests.kinds.ledgers import MONTHS, QUICK, firm_years, poisson_ledger, said

PLAIN = {"regimes": False, "severity": "lognormal", "drift": False, "counts": "poisson"}


@pytest.mark.slow
def test_the_p_value_is_anderson_and_darling_s_for_a_law_that_is_known_or_fitted():
    rng, found = np.random.default_rng(0), []
    for _ in range(30):
        x = rng.standard_t(12, 300)
        known = np.tile(stats.norm.sf(x), (50, 1))
        sd = x.std() * np.sqrt(300 / rng.chisquare(299, (2000, 1)))
        fitted = stats.norm.sf(x, rng.normal(x.mean(), sd / 300**0.5), sd)
        options = {"statistic": "ad", "n_mc_samples": 499, "rng": rng}
        references = (
            stats.goodness_of_fit(stats.norm, x, known_params=given, **options).pvalue
            for given in ({"loc": 0, "scale": 1}, {})
        )
        ours = (goodness._anderson_darling(each)[1] for each in (known, fitted))
        found.append(np.subtract(list(ours), list(references)))
    assert (np.abs(found).mean(axis=0) < 0.06).all()


def test_a_cell_of_another_law_is_found_among_truncated_and_censored_ones():
    rng = np.random.default_rng(0)
    kinds = {"External fraud": 8, "Internal fraud": 8, "Damage to physical assets": 0.1}
    cells = [poisson_ledger(rng, rate, 1, 1.5, event_type=name) for name, rate in kinds.items()]
    odd = poisson_ledger(rng, 0.6, event_type="Clients, products and business practices")
    odd["amount"] = rng.choice([2.5, 25], len(odd)) * rng.lognormal(0, 0.1, len(odd))
    losses = pd.concat([*cells, odd], ignore_index=True)
    losses["amount"] = losses["amount"].clip(upper=30)
    fit = tc.LossModel(losses, threshold=2, censored_at=30, **PLAIN).fit(**QUICK)
    table, text = said(fit.goodness_of_fit, "event_type")
    assert list(table["segment"][table["rejected"]]) == [odd["event_type"][0]]
    assert (table["censored"][:2] > 20).all()
    assert "no test of fit for Damage to physical assets" in text
    assert len(tc.plot.goodness_of_fit(fit, "event_type").child_axes) == len(table) == 3


def test_a_firm_s_years_stand_beside_those_that_its_own_law_gives():
    rng = np.random.default_rng(0)
    ours, theirs = (
        poisson_ledger(rng, 5, 1, 0.7, firm="A"),
        poisson_ledger(rng, 1, 3, 0.7, firm="B"),
    )
    ours = ours[ours["date"].dt.year != 2014]
    losses = pd.concat([ours, theirs], ignore_index=True)
    fit = tc.LossModel(losses, threshold=0.1, **PLAIN).fit(**QUICK, draws=100)
    table = fit.yearly_check(firm="B")
    seen = theirs["amount"].groupby(theirs["date"].dt.year).sum()
    np.testing.assert_allclose(table["total"], seen)
    assert table["median"].mean() == pytest.approx(seen.mean(), rel=0.15)
    assert table["losses_upper"].mean() - table["losses_lower"].mean() == pytest.approx(
        3.3 * 12**0.5, rel=0.3
    )
    empty = fit.yearly_check(firm="A").set_index("year").loc[2014]
    assert empty["losses"] == 0 == empty["rank"]


def test_the_plain_model_is_a_truncated_lognormal_with_poisson_counts():
    rng = np.random.default_rng(0)
    losses = poisson_ledger(rng, 3, 1, 1.2).query("amount > 2")
    fit = tc.LossModel(losses, threshold=2, start="2010", end="2019", **PLAIN).fit(
        **QUICK, draws=10
    )

    def law(x):
        return stats.truncnorm((np.log(2) - x[0]) / x[1], np.inf, *x)

    best = optimize.minimize(lambda x: -law(x).logpdf(np.log(losses["amount"])).sum(), [1, 1]).x
    year = np.repeat(np.arange(100_000), rng.poisson(len(losses) / 10, 100_000))
    totals = np.bincount(year, np.exp(law(best).rvs(year.size, rng)))
    plain = yardsticks.plain_capital(fit, CapitalRequest([0.99]))
    assert plain == pytest.approx(np.quantile(totals, 0.99), rel=0.02)


def test_the_plain_model_of_a_merger_adds_each_firm_s_own_rate():
    rng = np.random.default_rng(0)
    young = poisson_ledger(rng, 10, 3, 0.3, firm="B").query("date >= '2018'")
    losses = pd.concat([poisson_ledger(rng, 2, 3, 0.3, firm="A"), young], ignore_index=True)
    firms = pd.concat([firm_years("A", range(2010, 2020)), firm_years("B", [2018, 2019])])
    fit = tc.LossModel(losses, firms=firms, threshold=1, **PLAIN).fit(**QUICK, draws=10)
    a, b, both = (
        yardsticks.plain_capital(fit, CapitalRequest([0.5], x)) for x in ("A", "B", [*"AB"])
    )
    assert both == pytest.approx(a + b, rel=0.02)


def test_only_an_implausible_figure_is_called_so():
    amounts = {yardsticks.PLAIN: 50, yardsticks.BASEL: 2000, yardsticks.EQUITY: 150}
    basel, equity = yardsticks.implausible(yardsticks.yardstick_table(100, amounts))
    assert "only 5% of Basel's" in basel
    assert "67% of the firm's equity" in equity


@pytest.mark.slow
def test_a_higher_threshold_shows_what_a_refit_would_when_small_losses_mislead():
    rng = np.random.default_rng(0)
    parts = poisson_ledger(rng, 2.2, 0.4, 0.15), poisson_ledger(rng, 2, 3, 1.0)
    losses = pd.concat(parts, ignore_index=True).query("amount > 1")
    priors = {"severity_period_effect_sd": {"alpha": 2, "beta": 200}}
    fit = tc.LossModel(losses, threshold=1, priors=priors, **PLAIN).fit(**QUICK, draws=100)
    table = fit.stability(0.99, draws=100)
    row = table[table["change"] == "threshold"].iloc[-1]
    higher = fit.model.replace(threshold=float(row["variant"].split()[-1])).fit(**QUICK, draws=100)
    refit = higher.capital(0.99, draws=100)["median"].item()
    assert table["median"].iloc[0] > 3 * refit
    assert row["median"] == pytest.approx(refit, rel=0.15)


def test_the_prior_that_matters_is_named():
    losses = poisson_ledger(np.random.default_rng(0), 3, 2, 1.5, MONTHS[-36:])
    tight = {
        "sigma": {"dist": "LogNormal", "mu": 1, "sigma": 0.05}
    }  # too large for any effect to mend
    fit = tc.LossModel(losses, priors=tight, **PLAIN).fit(seed=0, draws=250, progress=False)
    row = fit.prior_sensitivity().iloc[0]
    assert row["prior"] > 0.05
    assert row["strongest_prior"] == "sigma"
