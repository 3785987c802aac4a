"""A firm's capital is its own, and comes from the years in which it was exposed."""

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tests.kinds.ledgers import MONTHS, QUICK, firm_years, poisson_ledger, said

PLAIN = {"regimes": False, "counts": "poisson", "threshold": 0.01}


def true_capital(rate, mu, level):
    rng, years = np.random.default_rng(1), 200_000
    year = np.repeat(np.arange(years), rng.poisson(12 * rate, years))
    return np.quantile(np.bincount(year, rng.lognormal(mu, 1, year.size), years), level)


@pytest.fixture(scope="module", params=["business_line", "event_type"])
def two_banks(request):
    rng, kind = np.random.default_rng(0), request.param
    parts = [
        poisson_ledger(rng, 2, mu, firm=firm, **{kind: label})
        for firm, label, mu in (("Retail", "Small", 1.0), ("Invest", "Large", 3.5))
    ]
    model = tc.LossModel(pd.concat(parts, ignore_index=True), drift=False, **PLAIN)
    return model.fit(**QUICK), kind


def test_each_firm_has_the_capital_of_its_own_cells(two_banks):
    for firm, mu in (("Retail", 1.0), ("Invest", 3.5)):
        row = two_banks[0].capital(0.999, firm=firm, draws=100).iloc[0]
        truth = true_capital(2, mu, 0.999)
        assert row["median"] == pytest.approx(truth, rel=0.25)
        assert row["classical"] < 2 * truth


@pytest.mark.slow
def test_segments_and_backtests_use_the_firms_own_cells(two_banks):
    fit, kind = two_banks
    segments = fit.capital(0.99, firm="Retail", by=kind, draws=100).set_index("segment")["median"]
    assert segments["Small"] == pytest.approx(true_capital(2, 1.0, 0.99), rel=0.25)
    assert segments["Large"] < 0.1 * segments["Small"]
    rolling = tc.rolling_origin(fit, 0.9, initial=96, step=24, workers=1, progress=False)
    limits = rolling.forecasts["value_at_risk"]
    assert limits.max() > 8 * limits.min()  # the banks' losses differ by a factor of 12


def test_a_firm_with_few_losses_leans_on_firms_that_are_alike():
    rng = np.random.default_rng(0)
    parts = [
        poisson_ledger(rng, 0.5, mu, firm=f"B{i}", business_line=line)
        for i in range(6)
        for line, mu in (("Small", 1.0), ("Large", 3.0))
    ]
    thin = pd.DataFrame({"date": MONTHS[[40, 110]], "amount": 3.0, "firm": "Thin"})
    ledger = pd.concat([*parts, thin.assign(business_line="Small")], ignore_index=True)
    table = (
        tc.LossModel(ledger, **PLAIN)
        .fit(**QUICK)
        .capital(0.99, firm="Thin", by="business_line", draws=100)
    )
    small, large = table.set_index("segment").loc[["Small", "Large"], "expected_loss"]
    assert large / small == pytest.approx(np.exp(2), rel=0.35)


def test_a_firm_whose_losses_differ_for_no_known_reason_is_told_so():
    rng = np.random.default_rng(0)
    parts = [poisson_ledger(rng, 1, 2.0 if i == 0 else 1.0, firm=f"B{i}") for i in range(8)]
    model = tc.LossModel(pd.concat(parts, ignore_index=True), firm_effects=False, **PLAIN)
    fit = model.fit(**QUICK)
    assert "B0 are larger than the model expects" in said(fit.capital, 0.99, firm="B0", draws=20)[1]
    assert "than the model expects" not in said(fit.capital, 0.99, firm="B1", draws=20)[1]


@pytest.mark.slow
def test_years_without_a_loss_at_either_end_count_as_exposure():
    rng = np.random.default_rng(0)
    ledger = poisson_ledger(rng, 0.5, months=MONTHS[36:84], firm="A")
    firms = firm_years("A", range(2010, 2020))
    model = tc.LossModel(ledger, firms=firms, **PLAIN | {"counts": "negative_binomial"})
    steady, drifting = (
        model.replace(drift=drift).fit(**QUICK).capital(0.99, draws=100)["expected_loss"].item()
        for drift in (False, True)
    )
    assert steady == pytest.approx(ledger["amount"].sum() / 10, rel=0.25)
    assert drifting < steady  # after three years without a loss


def test_a_busy_ledger_that_ends_within_a_year_is_not_given_empty_months():
    ledger = poisson_ledger(np.random.default_rng(0), 8, months=MONTHS[:30], firm="A")
    model = tc.LossFrequency(ledger, firms=firm_years("A", range(2010, 2013)))
    assert "seems to end in 2012-06" in " ".join(model.notes)
    assert "to 2012-06" in repr(model)


@pytest.mark.slow
@pytest.mark.parametrize("end", [None, "2019"])
def test_years_without_a_firm_leave_a_backtest(end):
    ledger = poisson_ledger(np.random.default_rng(0), 2, firm="A")
    model = tc.LossModel(ledger, firms=firm_years("A", range(2010, 2015)), end=end, **PLAIN)
    table = model.fit(**QUICK).backtest(0.9, progress=False).set_index("target")
    assert table.loc["firm total", ["held_out_from", "observations"]].tolist() == ["2014-01", 12]


@pytest.mark.parametrize("listed", [True, False])
def test_the_capital_of_a_firm_that_has_left_says_so(listed):
    rng = np.random.default_rng(0)
    parts = (
        poisson_ledger(rng, 1, firm="Here"),
        poisson_ledger(rng, 1, months=MONTHS[:48], firm="Gone"),
    )
    firms = firm_years(["Here", "Gone"], range(2010, 2020)).query("firm == 'Here' or year < 2014")
    model = tc.LossModel(
        pd.concat(parts, ignore_index=True), firms=firms if listed else None, **PLAIN
    )
    fit = model.fit(**QUICK)
    warning = said(fit.capital, 0.99, firm="Gone", draws=20)[1]
    assert (
        "Gone was last exposed in 2013" if listed else "Gone has had no loss since 2013"
    ) in warning
    assert "Here " not in said(fit.capital, 0.99, firm="Here", draws=20)[1]


def test_what_a_reader_dropped_stays_in_the_saved_fit(tmp_path):
    ledger = poisson_ledger(np.random.default_rng(0), 2)
    ledger.assign(amount=ledger["amount"].mask(ledger.index == 5)).to_csv(
        tmp_path / "l.csv", index=False
    )
    tc.LossSeverity(tmp_path / "l.csv").fit(**QUICK).save(tmp_path / "fit.nc")
    assert "left out 1 row" in " ".join(tc.load(tmp_path / "fit.nc").warnings)


def test_one_empty_year_of_a_busy_yearly_ledger_is_noted():
    ledger = pd.DataFrame({"year": np.repeat(range(2010, 2020), 40), "firm": "A"})
    ledger["amount"] = np.random.default_rng(0).lognormal(size=400)
    model = tc.LossModel(ledger, firms=firm_years("A", range(2010, 2021)))
    assert "last 1 periods have no losses" in " ".join(model.notes)
