"""What a header, a flag or an earlier release says of an input is followed, or questioned."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tests.helpers import panel_of
from tests.kinds.ledgers import MONTHS, QUICK, poisson_ledger, said
from tests.kinds.test_scenarios import GDP, HOMES, QUARTERS, loss_fit, stressed, with_draw

PLAIN = {"threshold": 0.1, "regimes": False, "drift": False, "severity": "lognormal"}
YEARS = pd.period_range("2010", "2019", freq="Y")
RATES = np.array([2, 2.1, 2.05, 2.2, 2.3, 2.25, 2.4, 2.5, 2.45, 2.6])


@pytest.fixture
def losses():
    return poisson_ledger(np.random.default_rng(0), 2)


def test_a_column_of_text_is_named_in_a_ledger_without_firms(losses):
    losses["status"] = np.where(losses.index % 5, "Closed", "Rejected")
    assert "'status' is not used" in said(tc.LossModel, losses, **PLAIN)[1]


def test_a_column_that_the_reader_made_is_not_called_unused(losses):
    losses["event id"] = losses.index + 1
    bookings = pd.concat([losses, losses[:1].assign(amount=-0.01)], ignore_index=True)
    text = said(tc.LossModel, bookings, **PLAIN)[1]
    assert "as recoveries" in text
    assert "not used" not in text


def test_a_release_s_fit_of_netted_losses_censors_none(tmp_path):
    """Release 0.1.0 saved this model, with `censored_at=10`. Its losses of 10 had recoveries."""
    old = tc.load(Path(__file__).parents[1] / "saved" / "netted_at_limit.nc")
    old.save(tmp_path / "again.nc")
    for fit in (old, tc.load(tmp_path / "again.nc")):
        exact = fit.model.replace(censored_at=None)
        assert exact.observed().equals(fit.model.observed())
        assert "at their limit" not in said(fit.model.replace, drift=False)[1]


def test_a_loss_at_the_cap_is_seen_after_netting(losses):
    capped = losses["amount"] >= 10
    back = capped * np.random.default_rng(1).uniform(1, 3, len(losses))
    ledger = losses.assign(amount=losses["amount"].clip(upper=10), recovery=back)
    ledger = tc.read_losses(ledger, recoveries="net")
    for text in (
        said(tc.LossModel, ledger, **PLAIN)[1],
        said(tc.GPDTail, ledger[["amount", "recovery (netted)"]])[1],
    ):
        assert f"{capped.sum()} losses tie at the largest amount, 10 " in text
    text = said(tc.LossModel, ledger, maximum_loss=10, **PLAIN)[1]
    assert f"{capped.sum()} losses are at their limit" in text


@pytest.mark.parametrize(
    ("name", "values", "questioned"),
    [
        ("Inflation rate", RATES, True),
        ("inflation", RATES / 100, True),
        ("CPIAUCSL_PC1", np.linspace(3.6, 5.4, 10), True),
        ("CPI (previous month = 100)", 100 + np.sort(RATES) / 10, True),
        ("inflation", np.cumprod(1 + RATES / 100), False),
        ("inflation", 100 * np.cumprod(1 + RATES / 100), False),
        ("CPI (2015 = 100)", 30 * np.cumprod(1 + RATES / 100), False),
    ],
)
def test_steady_rates_are_no_price_index(losses, name, values, questioned):
    text = said(tc.LossModel, losses, price_index=pd.Series(values, YEARS, name=name), **PLAIN)[1]
    assert ("not a rate of inflation" in text) == questioned


@pytest.mark.parametrize(("size", "questioned"), [(4, False), (0.15, True)])
def test_garch_heeds_a_header_in_percent(size, questioned):
    returns = pd.Series(np.random.default_rng(0).normal(0, size, 120), MONTHS, name="Return (%)")
    fit = tc.GJRGarch(returns).fit(**QUICK, draws=20)
    table, text = said(fit.forecast, 0.9, 2, cumulative=True)
    assert ("units=" in text) == questioned
    if not questioned:
        pd.testing.assert_frame_equal(table, fit.forecast(0.9, 2, cumulative=True, units="percent"))


def test_an_expert_s_unit_is_questioned_if_the_ledger_has_none(losses):
    experts = pd.DataFrame({"amount (EUR k)": [50.0], "every": [5], "experience": [10]})
    assert "EUR thousands" in said(tc.LossModel, losses, experts=experts, **PLAIN)[1]


@pytest.mark.parametrize("base", [1.02, 3])
def test_a_path_that_overlaps_the_data_is_rebased(base):
    fit = loss_fit(HOMES.to_frame(), "homes:growth")
    dates = pd.period_range("2019Q3", periods=4, freq="Q")
    levels = HOMES.iloc[-1] * np.array([1, 0.99, 0.95, 0.9])
    path = pd.DataFrame({"date": dates, "homes": base * levels})
    marked = path.assign(scenario=["Actual", *["Adverse"] * 3])
    expected = stressed(fit, {"homes": pd.Series(levels[2:] / 0.99, QUARTERS)})
    for scenario in (marked, path) if base == 3 else (marked,):
        found, text = said(stressed, fit, scenario)
        np.testing.assert_allclose(found, expected)
        assert "are skipped" in text


def test_growth_per_quarter_is_no_annual_rate():
    fit = loss_fit(GDP.to_frame(), "real_gdp:growth")
    path = pd.Series([-2.0, -1], QUARTERS)
    np.testing.assert_allclose(
        stressed(fit, {"Real GDP growth (% per quarter)": path}),
        stressed(fit, {"real_gdp:growth": path / 100}),
    )


def test_basel_says_that_it_does_not_use_a_recovery_s_date(losses):
    first = losses.index == 0
    ledger = losses.assign(recovery=0.1 * first, recovery_date=np.where(first, "2015-06-01", None))
    fit = with_draw(tc.LossModel(ledger, counts="poisson", **PLAIN), count_level=1, sigma=0.5)
    assert "'recovery_date'" in said(fit.standardised, 35_000, currency="EUR m")[1]


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("Loss (EUR, over 20,000)", "EUR"),
        ("Loss (EUR, >= 10000)", "EUR"),
        ("Loss (EUR m, min. 20 k)", "EUR millions"),
        ("Loss (EUR x1000)", "EUR thousands"),
        ("Loss (EUR 10^6)", "EUR millions"),
    ],
)
def test_a_number_in_a_header_is_a_unit_or_a_bound(losses, header, unit):
    assert tc.read_losses(losses.rename(columns={"amount": header})).attrs["money_unit"] == unit


def test_any_seed_of_numpy_s_serves():
    def simulated(seed):
        return tc.simulate_returns(24, 20, seed=seed).returns

    assert simulated(np.random.default_rng(1)).equals(simulated(1))
    assert simulated([1, 2]).equals(simulated([1, 2]))
    assert not simulated(None).equals(simulated(None))
    with pytest.raises(tc.InputError, match="months must be a whole number"):
        tc.simulate_returns(months=None)


@pytest.mark.parametrize(
    ("indicator", "annual", "buckets", "questioned"),
    [
        (35e9, pd.Series(1e5, YEARS, name="Loss (EUR k)"), (1e9, 30e9), True),
        (35e9, [400] * 10, (1e9, 30e9), True),
        (35_000, [4e8] * 10, (1e3, 30e3), True),
        (35_000, [400] * 10, (1e9, 30e9), True),
        (35_000, pd.Series(400, YEARS, name="Loss (EUR m)"), (1e3, 30e3), False),
        (35e9, [4e8] * 10, (1e9, 30e9), False),
    ],
)
def test_standardised_capital_questions_units(indicator, annual, buckets, questioned):
    text = said(tc.standardised_capital, indicator, annual, buckets=buckets)[1]
    assert ("in one unit" in text) == questioned


@pytest.mark.parametrize(
    ("column", "staying", "gone"),
    [("status", "Active", "Bankrupt"), ("status", "Active", "Merged"), ("active", 1, 0)],
)
def test_a_firm_that_is_gone_has_no_forecast(column, staying, gone):
    returns = panel_of(0.04 * np.random.default_rng(0).standard_t(5, (36, 40)))
    firm = returns["firm"].iloc[0]
    last = (returns["firm"] == firm) & (returns["month"] == returns["month"].max())
    returns[column] = np.where(last, gone, staying)
    fit = tc.GPDTail(returns, firm_terms=True).fit(**QUICK, draws=20)
    assert set(returns["firm"]) - set(fit.firm_forecast(0.99).reset_index()["firm"]) == {firm}


def test_an_event_id_of_zero_is_named(losses):
    assert "taken as no id" in said(tc.read_losses, losses.assign(event_id=losses.index // 2))[1]
