"""Data that break a model are named, and dated data are read by their dates."""

import numpy as np
import pandas as pd
import pytest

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
    return " ".join(model.notes)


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
    assert not said(tc.SGEDReturns(us_returns)) + said(tc.SGEDReturns(europe))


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
