"""Data that break a model are named, and dated data are read by their dates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tailcycle as tc

MONTHS = pd.period_range("2001-01", periods=24, freq="M")
DAYS = pd.bdate_range("2020-01-01", periods=500)
PANEL_MODELS = tc.GPDTail, tc.SGEDReturns, tc.SGTReturns


def returns_of(degrees=5, firms=60):
    """A reader's own result, so that only a model can object to what is then put into it."""
    index = pd.MultiIndex.from_product([MONTHS, [f"F{i}" for i in range(firms)]])
    values = 0.04 * np.random.default_rng(0).standard_t(degrees, len(index))
    table = pd.Series(values, index.rename(["month", "firm"]), name="return").reset_index()
    return tc.read_returns(table)


def with_return(value):
    table = returns_of()
    table.loc[(table["firm"] == "F7") & (table["month"] == "2002-03"), "return"] = value
    return table


def days_of(degrees=8):
    return pd.Series(0.01 * np.random.default_rng(0).standard_t(degrees, len(DAYS)), DAYS)


def said(model):
    """The model's own notes, without those that it keeps from the reader."""
    return " ".join(note for note in model.notes if ": kept " not in note)


@pytest.mark.parametrize("model", PANEL_MODELS)
@pytest.mark.parametrize("value", [8200.0, -8200.0])
def test_a_wild_return_is_named_where_the_model_uses_it(model, value):
    notes = said(model(with_return(value)))
    if model is tc.GPDTail and value > 0:
        assert not notes
    else:
        assert "F7 in 2002-03" in notes
        assert "820,000%" in notes


def test_a_wild_return_is_named_in_a_month_of_two_firms():
    table = with_return(8200.0)
    table = table[(table["month"] != "2002-03") | table["firm"].isin(["F7", "F8"])]
    notes = said(tc.SGEDReturns(table))
    assert "F7 in 2002-03" in notes
    assert "F8" not in notes


@pytest.mark.parametrize("unit", [1, 100, -1])
def test_a_wild_return_in_one_series_is_dated(unit):
    returns = days_of()
    returns["2020-06-15"] = 9.0
    with pytest.warns(tc.TailcycleWarning, match="2020-06-15"):
        tc.GJRGarch(unit * returns)


@pytest.mark.parametrize("degrees", [2, 3, 4])
def test_heavy_tails_and_crashes_raise_no_doubt(degrees):
    table, returns = returns_of(degrees), days_of(degrees)
    table.loc[5, "return"], returns.iloc[100] = -0.99, -0.6
    assert not said(tc.SGEDReturns(table)) + said(tc.GPDTail(table)) + said(tc.GJRGarch(returns))


def test_amounts_may_be_of_any_size():
    assert not said(tc.GPDTail(np.append(np.random.default_rng(0).pareto(1, 300), 1e9)))


def test_the_real_panels_raise_no_doubt(shared, us_returns):
    europe = tc.read_returns(shared / "data" / "europe_financials_monthly.csv")
    us = us_returns.drop(columns=["source", "flag"])  # which are rightly named as unused
    assert not said(tc.SGEDReturns(us)) + said(tc.SGEDReturns(europe))


def test_stale_prices_in_one_series_are_named():
    returns, position = days_of(), np.arange(len(DAYS))
    assert "60% of the returns" in said(tc.GJRGarch(returns.mask(position % 5 < 3, 0)))
    halted = said(tc.GJRGarch(returns.mask(position >= 460, 0)))
    assert f"zero from {DAYS[460].date()} to {DAYS[-1].date()}" in halted
    assert not said(tc.GJRGarch(returns.mask(position % 25 < 2, 0)))


@pytest.mark.parametrize("model", PANEL_MODELS)
def test_a_month_of_stale_prices_is_named(model):
    table = returns_of()
    table.loc[table.index[table["month"] == "2001-07"][:40], "return"] = 0.0
    assert "zero in 2001-07 (40 of 60)" in said(model(table))


def test_stale_prices_in_one_group_are_named():
    table = returns_of().assign(sector=lambda t: np.where(t.index % 60 < 15, "Brokers", "Banks"))
    table.loc[(table["month"] == "2001-07") & (table["sector"] == "Brokers"), "return"] = 0.0
    assert "2001-07, Brokers (15 of 15)" in said(tc.SGEDReturns(table, by="sector"))


@pytest.mark.parametrize("other", [0.1 + 0.2, float(np.float32(0.3))])
def test_returns_that_differ_only_by_rounding_are_refused(other):
    table = returns_of()
    table["return"] = np.resize([0.3, other], len(table))
    for model in PANEL_MODELS:
        with pytest.raises(tc.InputError, match="same value"):
            model(table)
    with pytest.raises(tc.InputError, match="that vary"):
        tc.GJRGarch(table["return"].to_numpy())


def as_array(series, labels=None):
    """In reverse, so that position and date disagree."""
    labels = series.index if labels is None else labels
    return xr.DataArray(series.to_numpy(), {"time": labels}, "time")[::-1]


@pytest.mark.parametrize("labels", [DAYS, DAYS.to_period("D"), DAYS.strftime("%Y-%m-%d")])
def test_an_array_of_returns_goes_by_its_dates(labels):
    array = as_array(days_of(), labels)
    for read in (tc.read_return_series(array), tc.read_series(array).iloc[:, 0]):
        assert read.index.equals(DAYS.to_period("D"))
        np.testing.assert_array_equal(read, days_of())


def test_an_array_of_amounts_goes_by_its_dates():
    amounts = days_of().abs()
    table = tc.GPDTail(as_array(amounts), period="year").classical(resamples=0)
    assert list(table["period"]) == ["2020", "2021"]
    assert list(table["observations"]) == list(amounts.groupby(DAYS.year).size())


def test_an_array_without_dates_goes_by_position():
    values = days_of().to_numpy()
    np.testing.assert_array_equal(tc.read_return_series(xr.DataArray(values)), values)
    assert tc.GPDTail(xr.DataArray(abs(values))).classical(resamples=0)["observations"][0] == 500


HOURS = pd.date_range("2024-01-02", periods=96, freq="h")


@pytest.mark.parametrize("hours", [HOURS, HOURS.to_period("h"), HOURS.astype(str)])
def test_hourly_returns_are_called_intraday(hours):
    returns = days_of()[:96].set_axis(hours)
    panel = pd.DataFrame({"date": hours, "firm": "A", "return": returns.to_numpy()})
    for read, source in ((tc.GJRGarch, returns), (tc.read_returns, panel)):
        with pytest.raises(tc.InputError, match="intraday") as error:
            read(source)
        assert "duplicates" not in str(error.value)


def test_days_given_twice_are_not_called_intraday():
    closes = days_of().set_axis(DAYS + pd.Timedelta(hours=16))
    with pytest.raises(tc.InputError, match="duplicate date"):
        tc.read_return_series(pd.concat([closes, closes]))


def test_a_missing_week_makes_no_return_of_two_weeks():
    weeks = pd.date_range("2020-01-03", periods=40, freq="W-FRI")
    prices = pd.Series(100 * 1.01 ** np.arange(40), weeks).drop(weeks[20])
    prices = prices.rename({pd.Timestamp("2020-04-10"): pd.Timestamp("2020-04-09")})  # a holiday
    with pytest.warns(tc.TailcycleWarning, match=f"1 return across a gap.*{weeks[21].date()}"):
        returns = tc.read_return_series(prices, prices=True)
    np.testing.assert_allclose(returns, np.full(37, 0.01))


ROUNDED = np.random.default_rng(1).choice([0.3, 0.1 + 0.2, float(np.float32(0.3))], len(MONTHS))


@pytest.mark.parametrize(
    ("kind", "values", "exact"),
    [
        ("macro", ROUNDED, 0.3),
        ("macro", (100 + 0.1 * np.arange(24)).astype(np.float32), 100),
        ("factors", ROUNDED / 32, 0.01),
    ],
)
def test_residuals_ignore_a_series_that_varies_only_by_rounding(kind, values, exact):
    def residuals(column):
        table = pd.DataFrame({"c": column}, MONTHS)
        return tc.regression_residuals(returns_of(), window=20, as_printed=True, **{kind: table})

    with pytest.warns(tc.TailcycleWarning, match="c does not vary"):
        found = residuals(values)
    np.testing.assert_allclose(found["return"], residuals(exact)["return"], atol=1e-12)


def test_residuals_ignore_a_firm_column_that_varies_only_by_rounding():
    table = returns_of()
    found, exact = (
        tc.regression_residuals(table.assign(c=c), columns="c", window=20, as_printed=True)
        for c in (np.repeat(ROUNDED, 60), 0.3)
    )
    np.testing.assert_allclose(found["return"], exact["return"], atol=1e-12)


def test_a_firm_that_varies_only_by_rounding_moves_no_factor():
    def residuals(values):
        table = returns_of()
        table["return"] += np.repeat(days_of().to_numpy()[:24], 60) * 5
        table.loc[table["firm"] == "F7", "return"] = values
        return tc.factor_residuals(table, min_history=24)["return"]

    np.testing.assert_allclose(residuals(ROUNDED / 32), residuals(0.3 / 32), atol=1e-8)


def test_thresholds_whose_fit_is_on_the_bound_are_marked_and_not_joined():
    # Excesses that crowd toward their end point are best fitted by a shape below -1.
    ax = tc.plot.stability(np.linspace(0.01, 1, 100) ** 0.25)
    marks = [line for line in ax.lines if "bound" in line.get_label()]
    assert len(marks) == 1
    assert marks[0].get_linestyle() == "None"
    assert marks[0].get_label() in [text.get_text() for text in ax.get_legend().get_texts()]
    assert not any(-1 in line.get_ydata() for line in ax.lines if line not in marks)

    heavy = tc.plot.stability((1 - np.arange(400) / 400) ** -0.5)
    assert not any("bound" in line.get_label() for line in heavy.lines)


def test_periods_whose_fit_is_on_the_bound_are_flagged():
    grid = np.arange(1, 200) / 200
    days = pd.DatetimeIndex(np.repeat(["2020-03-05", "2021-03-05"], len(grid)))
    amounts = pd.Series(np.append(grid**0.25, grid**-0.5), days)
    table = tc.GPDTail(amounts, period="year", tail_fraction=0.3).classical(resamples=0)
    assert list(table["on_bound"]) == [True, False]


def test_excesses_that_differ_only_by_rounding_give_no_estimate():
    amounts = np.append(np.linspace(0.01, 0.1, 50), ROUNDED)
    assert tc.GPDTail(amounts, threshold=0.2).classical(resamples=0)["shape"].isna().all()
