"""Annual losses, bookings, price indices and regimes go by their dates."""

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tests.helpers import made_up_fit
from tests.kinds.ledgers import MONTHS, poisson_ledger, said

PLAIN = {"regimes": False, "drift": False, "counts": "poisson", "severity": "lognormal"}
YEARS = pd.Series(1e8 * np.arange(1.0, 13), range(2010, 2022))


@pytest.mark.parametrize(
    "given",
    [
        YEARS[::-1],
        YEARS.sample(frac=1, random_state=0).to_dict(),
        YEARS[::-1].rename("FY{}".format),
        YEARS[::-1].rename(lambda year: pd.Timestamp(year, 12, 31)),
        YEARS[::-1].rename_axis("Year").reset_index(),
    ],
)
def test_annual_losses_go_by_their_years(given):
    result, warned = said(tc.standardised_capital, 35e9, given)
    assert result.loss_component == pytest.approx(15 * 7.5e8)
    assert not warned


def test_a_missing_year_is_named_and_brings_in_no_older_one():
    result, warned = said(tc.standardised_capital, 35e9, YEARS.drop(2015))
    assert result.loss_component == pytest.approx(15 * (75e8 - 6e8) / 9)
    assert "lacks 2015" in warned
    with pytest.raises(tc.InputError, match="several totals for 2010"):
        tc.standardised_capital(35e9, pd.Series(1e7, MONTHS))


def small_losses():
    """In thousands: 25 in each month from 2010 to 2019, which makes 3,000."""
    amounts = 25 + np.resize([-3, -2, -1, 1, 2, 3], 120)
    days = MONTHS.to_timestamp() + pd.Timedelta(days=4)
    return pd.DataFrame(
        {"date": days, "amount": amounts, "event id": [f"E{i}" for i in range(120)]}
    )


def with_bookings(*bookings):
    rows = pd.DataFrame(bookings, columns=["event id", "date", "amount"])
    return pd.concat([small_losses(), rows.astype({"date": "M8[s]"})], ignore_index=True)


def fit_of(model):
    posterior = model.prior_predictive(1, seed=0)["prior"].to_dataset()
    for name, variable in posterior.data_vars.items():
        variable.values[:] = {"log_excess": 1, "sigma": 1}.get(name, 0)
    return made_up_fit(model, posterior)


def counted(fit, currency="EUR k"):
    """The total that the loss component counts, its number of years, and the warnings."""
    table, warned = said(fit.standardised, 4e7, currency=currency)
    return table["loss_component"][0] / 15 * table["years"][0], table["years"][0], warned


def total(ledger, **options):
    return counted(fit_of(tc.LossModel(ledger, **PLAIN | options)))[0]


LAWSUIT = ("Suit", "2008-06-10", 50), ("Suit", "2018-06-12", 2000)


@pytest.mark.parametrize(
    ("bookings", "added"),
    [
        (LAWSUIT, 2000),
        ([("Two", "2012-03-03", 12), ("Two", "2015-03-03", 12), ("Small", "2012-03-03", 12)], 24),
        ([("Back", "2012-03-03", 900), ("Back", "2014-03-03", -800)], 100),
        ([("Back", "2012-03-03", 900), ("Back", "2014-03-03", -890)], 0),
        ([("Old", "2008-03-03", 900), ("Old", "2014-03-03", -800)], 0),
        ([("Late", "2019-03-03", 900), ("Late", "2020-03-03", -900)], 900),
        ([("Late", "2019-03-03", 100), ("Late", "2020-03-03", 700)], 100),
    ],
)
def test_each_booking_counts_in_the_year_of_its_posting(bookings, added):
    assert total(with_bookings(*bookings)) == pytest.approx(3000 + added)


def test_postings_outlast_what_is_done_to_a_reader_s_result():
    ledger = with_bookings(*LAWSUIT, ("Suit", "2019-02-02", -500))
    for options in ({}, {"recoveries": "net"}):
        read = tc.read_losses(ledger, **options)
        shuffled = tc.read_losses(read).query("amount > 22")[::-1].reset_index(drop=True)
        assert total(shuffled, start="2010") == pytest.approx(3000 - 20 * 22 + 1500)
    assert total(read[["date", "amount"]]) == pytest.approx(4500)
    assert total(read[read["event id"] != "Suit"]) == pytest.approx(3000)
    model = tc.LossModel(read.assign(amount=1000 * read["amount"]), **PLAIN)
    assert counted(fit_of(model.replace(start="2010")), "EUR")[0] == pytest.approx(4.5e6)


def test_an_accounting_date_serves_beside_the_date_of_occurrence():
    ledger = with_bookings(*LAWSUIT, ("Fraud", "2017-05-05", 300))
    ledger["Accounting date"] = ledger["date"].dt.strftime("%Y-%m-%d")
    ledger.loc[120:, "date"] = pd.Timestamp("2007-01-15")
    assert total(tc.read_losses(ledger, columns={"date": "date"})) == pytest.approx(5300)


def test_a_day_of_the_end_drops_no_year_and_a_part_year_is_named():
    model = tc.LossModel(with_bookings(("Big", "2019-07-07", 5000)), **PLAIN)
    for end in ("2019-12-15", "2019-12-16"):
        amount, years, warned = counted(fit_of(model.replace(end=end)))
        assert (amount, years) == pytest.approx((8000, 10))
        assert "lacks less than a month: 2019-01 to 2019-12" in warned
    _, years, warned = counted(fit_of(model.replace(start="2010-07")))
    assert years == 9
    assert (
        "leaves out 2010-07 to 2010-12, recorded in part or not at all, with losses of 150"
        in warned
    )
    assert "standardised approach takes" not in counted(fit_of(model))[2]


RATES = pd.Series(
    [2.6, 2.1, 1.5, 1.2, 1.7, 2.3, 2.0, 2.9, 4.8, 8.3], MONTHS.asfreq("Y").unique(), name="cpi"
)
LEVELS = 100 * (1 + RATES / 100).cumprod()
MONTHLY = pd.Series(120 * 1.002 ** np.arange(120), MONTHS)
LEDGER = poisson_ledger(np.random.default_rng(0), 2)


def warnings_of(index, ledger=LEDGER):
    return said(tc.LossModel, ledger, threshold=1e-3, price_index=index, **PLAIN)[1]


@pytest.mark.parametrize(
    "index",
    [
        RATES,
        RATES / 100,
        100 + RATES,
        LEVELS.where(LEVELS.index.year < 2017, 100 * LEVELS / LEVELS["2017"]),
        LEVELS.where(LEVELS.index.year < 2013, 100 * LEVELS / LEVELS["2013"]),
        MONTHLY.where(MONTHS.year < 2016, MONTHLY / 1.1),
        MONTHLY.where(MONTHS.year < 2016, MONTHLY * 1.3),
    ],
)
def test_rates_and_rebased_indices_are_questioned(index):
    assert "must be a level of prices on one base" in warnings_of(index)


def test_rates_that_say_so_are_refused():
    with pytest.raises(tc.InputError, match="not a rate of inflation"):
        warnings_of(RATES.rename("Inflation (annual %)"))


@pytest.mark.parametrize(
    "rates",
    [[10, 24, 38, 27, 40, 26, 34, 54, 133, 220], [4, 4, 5, 4, -4.5, -1, 2.6, 1.7, 0.5, 0.2]],
)
def test_fast_inflation_and_deflation_are_not_questioned(rates):
    index = pd.Series(np.cumprod(1 + np.array(rates) / 100), range(2010, 2020), name="inflation")
    assert "index" not in warnings_of(index)


def test_real_prices_are_not_questioned(shared):
    cpi = tc.read_series(shared / "data" / "us_macro_monthly.csv")["cpi"]
    months = pd.period_range("1959-01", "2024-12", freq="M")
    ledger = poisson_ledger(np.random.default_rng(0), 1, months=months)
    for index in (cpi, cpi.groupby(cpi.index.year).mean()):
        assert "index" not in warnings_of(index, ledger)


def test_an_index_and_regimes_may_be_dicts_in_any_order():
    index = {period.year: level for period, level in LEVELS[::-1].items()}
    model = tc.LossModel(LEDGER, threshold=1e-3, price_index=index, **PLAIN)
    factor = LEVELS.iloc[-1] / LEDGER["date"].dt.year.map(index)
    np.testing.assert_allclose(model.ledger["amount"], LEDGER["amount"] * factor)
    high = {str(month): float(month.year == 2012) for month in MONTHS[-3::-1]}
    warned = said(tc.LossModel, LEDGER, **PLAIN | {"regimes": high, "end": "2019"})[1]
    assert "The regimes lack 2019-11, 2019-12" in warned


def test_postings_outlast_saving(tmp_path):
    fit_of(tc.LossModel(with_bookings(*LAWSUIT), **PLAIN)).save(tmp_path / "fit.nc")
    loaded = tc.load(tmp_path / "fit.nc")
    assert counted(loaded)[0] == pytest.approx(5000)
    assert counted(fit_of(loaded.model.replace(start="2010")))[0] == pytest.approx(5000)


def test_a_path_of_regimes_goes_by_its_dates():
    high = pd.Series(MONTHS.year % 2, MONTHS)
    fit = fit_of(tc.LossModel(LEDGER, **PLAIN | {"regimes": high, "end": "2019"}))
    fit.idata["posterior"]["count_shift"].values[:] = 1
    quarters = pd.Series(["low", "high"] * 3, pd.period_range("2020Q1", periods=6, freq="Q"))
    dated, listed = (
        fit.capital(0.9, path=path)["median"].item()
        for path in (quarters[::-1], list(quarters[:4].repeat(3)))
    )
    assert dated == listed
    with pytest.raises(tc.InputError, match="each period from 2020-01 to 2020-12"):
        fit.capital(0.9, path=quarters[1:])
