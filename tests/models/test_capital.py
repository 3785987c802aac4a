import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.models.losses.capital.allocation import allocation_table
from tailcycle.models.losses.capital.request import CapitalRequest, Cover
from tests.helpers import made_up_fit
from tests.plain_simulator import Years, simulate

LEVELS = [0.95, 0.99, 0.999]
MONTHS = pd.period_range("2000-01", periods=240, freq="M")
# Two banks that differ in size and in their mix of lines. Pairs are (Large, Small) for firms,
# (Corporate finance, Retail banking) for lines, and (low to high, high to low) for moves.
ASSETS = {"Large": 900.0, "Small": 100.0}
TRUTH = {
    "log_excess": 1.6,
    "sigma": 1.1,
    "severity_slopes": [0.2],
    "severity_shift": 1.2,
    "business_line_effect": [0.7, -0.5],
    "business_line_shift": [0.3, -0.2],
    "severity_period_effect_sd": 0.2,
    "count_level": 2.4,
    "count_slopes": [0.7],
    "count_shift": 0.5,
    "firm_effect": [0.1, -0.3],
    "count_period_effect_sd": 0.15,
    "dispersion": 0.1,
    "zero_level": -2.5,
    "zero_shift": 0.4,
    "switch": [-2.5, -1.5],
    "switch_slopes": [[0.3], [-0.4]],
    "tail_scale": 25.0,
    "tail_shape": 0.55,
}


@pytest.fixture(scope="module")
def banks():
    """A ledger whose last months are plainly high."""
    rng, parts = np.random.default_rng(0), []
    high = np.arange(240) % 40 >= 30
    for firm, rate, corporate in (("Large", 12, 0.7), ("Small", 2, 0.15)):
        time = np.repeat(np.arange(240), rng.poisson(rate * (1 + high)))
        lines = np.where(rng.random(time.size) < corporate, "Corporate finance", "Retail banking")
        amounts = 1 + rng.lognormal(0.5 + 2 * high[time], 1)
        parts.append(
            {"date": MONTHS[time], "amount": amounts, "firm": firm, "business_line": lines}
        )
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def fit_at_the_truth(ledger, draws, **options):
    """Its draws differ only in the firm's mix, which is not sampled with the rest."""
    firms = pd.DataFrame(
        [(firm, year, size) for firm, size in ASSETS.items() for year in range(2000, 2020)],
        columns=["firm", "year", "assets"],
    )
    model = tc.LossModel(ledger, firms=firms, threshold=1, severity="lognormal", **options)
    posterior = model.prior_predictive(1, seed=0)["prior"].to_dataset().isel(draw=[0] * draws)
    for name, variable in posterior.data_vars.items():
        variable.values[:] = TRUTH.get(name, 0)
    return made_up_fit(model, posterior.assign_coords(draw=range(draws)))


def small_bank(fit, years, regime):
    regimes = regime if regime == "forecast" else [int(regime == "high")] * 12
    return simulate(fit, years, firms=["Small"], regimes=regimes)


@pytest.mark.parametrize("regime", ["low", "high", "forecast"])
@pytest.mark.slow
def test_capital_is_within_three_percent_of_brute_force(regime, banks):
    fit = fit_at_the_truth(banks, 100)
    totals = small_bank(fit, 600_000, regime).totals()
    table = fit.capital(LEVELS, firm="Small").query("regime == @regime")
    quantiles = np.quantile(totals, LEVELS)
    for column in ("median", "predictive"):
        np.testing.assert_allclose(table[column], quantiles, rtol=0.03)
    np.testing.assert_allclose(table["expected_loss"], totals.mean(), rtol=0.03)
    assert table["shortfall"].iloc[1] == pytest.approx(
        totals[totals > quantiles[1]].mean(), rel=0.03
    )


@pytest.mark.slow
def test_one_draw_is_its_own_predictive_and_the_default_firm_has_the_most_losses(banks):
    table = fit_at_the_truth(banks, 1).capital(LEVELS)
    np.testing.assert_allclose(table["predictive"], table["median"], rtol=2e-3)
    assert set(table["firm"]) == {"Large"}


@pytest.mark.slow
def test_a_segment_with_insurance_and_a_gpd_tail_matches_brute_force(banks):
    shape, scale = TRUTH["tail_shape"], TRUTH["tail_scale"]

    fit = fit_at_the_truth(banks, 100, tail_threshold=30)
    years = small_bank(fit, 400_000, "high").where(business_line="Retail banking")
    # The tail has no finite variance, so beyond the cover a loss counts at its mean.
    amounts = years.losses["amount"]
    tamed = amounts.mask(amounts > 70, 70 + (scale + 40 * shape) / (1 - shape))
    tamed = Years(years.count, years.losses.assign(amount=tamed))

    table = fit.capital(LEVELS[:2], firm="Small", by="business_line", deductible=20, limit=50)
    table = table.query("regime == 'high' and segment == 'Retail banking'")
    np.testing.assert_allclose(
        table["median"], np.quantile(years.totals(20, 50), LEVELS[:2]), rtol=0.03
    )
    np.testing.assert_allclose(table["expected_loss"], tamed.totals(20, 50).mean(), rtol=0.01)


@pytest.mark.slow
def test_the_table_is_ordered_as_one_expects(loss_fit):
    table = loss_fit.capital(draws=200).set_index(["regime", "level"])
    assert (table.loc["low", "median"] < table.loc["forecast", "median"]).all()
    assert (table.loc["forecast", "median"] < table.loc["high", "median"]).all()
    assert (table["lower"] < table["median"]).all()
    assert (table["predictive"] > table["plug_in"]).all()
    assert table["classical"].gt(0).all()
    every = loss_fit.value_at_risk(0.999).sel(regime="forecast")
    whole = loss_fit.capital(0.999, draws=every.size).set_index("regime")
    assert float(every.median()) == pytest.approx(whole.loc["forecast", "median"], rel=1e-3)


@pytest.mark.slow
def test_units_and_millions_give_the_same_capital(ledger, loss_fit):
    losses = ledger.losses.assign(amount=ledger.losses["amount"] * 1e6)
    model = tc.LossModel(
        losses, firms=ledger.firms.assign(assets=ledger.firms["assets"] * 1e6), threshold=1e6
    )
    for name, prior in loss_fit.model.priors.items():
        assert model.priors[name] == pytest.approx(prior)
    same = made_up_fit(model, loss_fit.posterior)._log_likelihood(5)
    np.testing.assert_allclose(same, loss_fit._log_likelihood(5), atol=1e-6)
    ours, theirs = (
        made_up_fit(m, loss_fit.posterior).capital(draws=50) for m in (model, loss_fit.model)
    )
    for column in ("median", "predictive", "expected_loss", "classical"):
        np.testing.assert_allclose(ours[column] / 1e6, theirs[column], rtol=1e-3)


@pytest.mark.slow
def test_backtests_cover_single_losses_and_totals(loss_fit):
    table = loss_fit.backtest([0.95, 0.999], progress=False).set_index(["target", "level"])
    assert table["held_out_from"].eq("2019-01").all()
    assert (
        table.loc[("single loss", 0.95), "observations"]
        == (loss_fit.model._structure.design.data.losses["time"] >= 48).sum()
    )
    assert table.loc[("firm total", 0.999), "too_short"]
    assert np.isfinite(table.filter(like="p_value")).all().all()


def test_an_unknown_firm_is_refused(loss_fit):
    with pytest.raises(tc.InputError, match=r"no firm 'Acme'.*Simulated bank 001"):
        loss_fit.capital(firm="Acme")


@pytest.mark.slow
def test_a_predictive_capital_that_one_draw_decides_is_flagged(loss_fit):
    posterior = loss_fit.posterior.isel(chain=[0], draw=range(200)).copy(deep=True)
    posterior["count_level"][0, 0] += 6
    with pytest.warns(tc.TailcycleWarning, match="few extreme draws"):
        made_up_fit(loss_fit.model, posterior).capital(0.99)


@pytest.mark.slow
def test_a_headline_from_another_grid_is_allocated_whole(loss_fit):
    asked = CapitalRequest([0.9], by="business_line", cover=Cover(100, 0.5), draws=10)
    headline = 1.01 * loss_fit.capital(0.9, draws=10)["predictive"].iloc[-1]
    table = allocation_table(loss_fit, asked, capital=headline)
    assert table["allocated"].sum() == pytest.approx(headline)


@pytest.mark.slow
def test_allocation_sums_to_the_predictive_capital(banks):
    fit = fit_at_the_truth(banks, 20)
    table, coming = fit.allocation(0.99), "regime == 'forecast'"
    whole, parts = (fit.capital(0.99, by=by).query(coming) for by in (None, "business_line"))
    assert table["allocated"].sum() == pytest.approx(whole["predictive"].item(), rel=3e-3)
    np.testing.assert_allclose(table["stand_alone"], parts["predictive"], rtol=5e-3)
    assert (table["diversification"] > 0).all()


@pytest.mark.slow
def test_a_path_that_stays_high_is_the_high_year(banks):
    fit = fit_at_the_truth(banks, 3)
    high, given = fit.capital(0.99).query("regime == 'high'"), fit.capital(0.99, path=[1] * 12)
    columns = ["median", "predictive", "expected_loss", "classical"]
    np.testing.assert_allclose(given[columns], high[columns], rtol=3e-3)
    with pytest.raises(tc.InputError, match="period 2: 'mid'"):
        fit.capital(path=["low", "mid", *["low"] * 10])


@pytest.mark.slow
def test_an_annual_limit_lies_between_no_cover_and_cover_without_one(banks):
    fit, cover = fit_at_the_truth(banks, 3), {"deductible": 20, "limit": 500}
    gross, net, both = (
        fit.capital(0.99, **options)["median"]
        for options in ({}, cover, cover | {"annual_limit": 900})
    )
    # A bad year uses all the cover if it is high, and never does if it is low.
    assert list(gross - 900 > net) == [False, True, True]
    np.testing.assert_allclose(both, np.maximum(net, gross - 900), rtol=3e-3)
