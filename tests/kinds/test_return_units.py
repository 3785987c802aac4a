"""Returns keep their meaning: they compound, logs are labelled, and only what was there counts."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import tailcycle as tc
from tests.helpers import panel_of

QUICK = {"seed": 1, "approximate": True, "progress": False}
PLAIN = {"errors": "normal", "moving_average": False, "in_mean": False, "asymmetric": False}
DAYS = pd.bdate_range("2020-01-01", periods=500)


def heard(call):
    """The result of a call, and all that it warned of."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return call(), " ".join(str(one.message) for one in seen)


def returns_of(months=24, firms=60, scale=0.06):
    return panel_of((scale * np.random.default_rng(0).standard_t(5, (months, firms))).clip(-0.9))


@pytest.fixture(scope="module")
def monthly():
    months = pd.period_range("1950-01", periods=600, freq="M")
    return pd.Series(np.random.default_rng(0).normal(0, 0.15, 600), months)


def yearly_loss(series, **options):
    fit = tc.GJRGarch(series, **PLAIN).fit(**QUICK)
    return fit.forecast(0.95, 12, cumulative=True, **options).iloc[-1]


def test_simple_returns_compound_in_fractions_and_in_percent(monthly):
    paths = np.random.default_rng(1).normal(monthly.mean(), monthly.std(), (100_000, 12))
    truth = np.quantile(1 - (1 + paths).prod(axis=1), 0.95)
    row, said = heard(lambda: yearly_loss(monthly))
    assert row["predictive"] == pytest.approx(truth, rel=0.04)
    assert "units" not in said
    row, said = heard(lambda: yearly_loss(100 * monthly))
    assert row["predictive"] == pytest.approx(100 * truth, rel=0.04)
    assert "taken as percent" in said


def test_log_returns_add_and_say_so_after_saving(monthly, tmp_path):
    truth = 1.645 * monthly.std() * np.sqrt(12) - 12 * monthly.mean()
    tc.GJRGarch(monthly.rename("Log return"), **PLAIN).fit(**QUICK).save(tmp_path / "fit.nc")
    named = tc.load(tmp_path / "fit.nc").forecast(0.95, 12, cumulative=True).iloc[-1]
    for row in (named, yearly_loss(monthly, units="log")):
        assert row["predictive"] == pytest.approx(truth, rel=0.06)
        assert row["log_losses"]


def test_new_returns_in_other_units_or_at_another_frequency_are_questioned():
    daily = pd.Series(0.01 * np.random.default_rng(0).standard_t(6, 500), DAYS)
    fit, new = tc.GJRGarch(daily[:400], **PLAIN).fit(**QUICK), daily[400:]
    for factor in (100, 0.01, 6, 1, 0.25):
        said = heard(lambda factor=factor: fit.value_at_risk(returns=factor * new))[1]
        assert ("other units" in said) == (factor in (100, 0.01))
    with pytest.raises(tc.InputError, match="another frequency"):
        fit.summary(returns=new[::5])


def test_log_losses_are_labelled_or_converted_back():
    returns = returns_of(12, 200, 0.2).assign(market_cap=10.0)
    logs, simple = (tc.GPDTail(returns, log_returns=log).fit(**QUICK) for log in (True, False))
    for table in (logs.summary(), logs.forecast(), logs.model.classical(resamples=0)):
        assert table["log_losses"].all()
        assert "log_losses" not in simple.summary()
    for source in (logs, logs.forecast()):
        assert "log" in tc.plot.value_at_risk(source).get_ylabel()
    pyplot.close("all")
    money, ratio = tc.money_at_risk(logs, 0.95), tc.residual_ratio(logs, simple, 0.95)
    assert "log_losses" not in {*money, *ratio}
    assert ratio["median"].mean() == pytest.approx(1, abs=0.05)


def test_groups_are_compared_only_in_the_periods_that_they_share():
    returns = returns_of(12, 120)
    group, late = np.array(list("abc"))[returns.index % 3], returns["month"] >= "2000-07"
    returns = returns.assign(sector=group)[(group == "c") | (late == (group == "b"))]
    fit = tc.GPDTail(returns, by="sector").fit(**QUICK)
    table, said = heard(fit.differences)
    table = table.query("parameter == 'var'").set_index(["group", "versus"])
    assert np.isnan(table.loc[("a", "b"), "median"])
    assert "a and b share no period" in said
    assert list(table["periods"]) == [0, 6, 6]
    var = fit.value_at_risk().isel(month=slice(6))
    gap = (var.sel(group="a") - var.sel(group="c")).mean("month").to_numpy()
    assert table.loc[("a", "c"), "median"] == pytest.approx(np.median(gap), abs=0.1 * gap.std())
    assert len(tc.residual_ratio(fit, fit)) == 24


@pytest.mark.parametrize(
    ("column", "last", "other"),
    [
        ("dlret", -0.3, np.nan),
        ("dlstcd", 574, 100),
        ("MthDelFlg", "A", "N"),
        ("delisted", True, False),
        ("delisting_date", "2001-12-14", None),
    ],
)
def test_a_delisted_firm_has_no_next_month(column, last, other):
    returns = returns_of()
    gone = (returns["firm"] == "F7") & (returns["month"] == "2001-12")
    model = tc.GPDTail(
        returns.assign(**{column: [last if x else other for x in gone]}), firm_terms=True
    )
    table, said = heard(model.fit(**QUICK).firm_forecast)
    assert set(returns["firm"]) - set(table["firm"]) == {"F7"}
    assert "delisted in 2001-12: F7." in said


def test_real_time_leaves_out_the_delisted_and_a_standing_flag_is_questioned():
    returns = returns_of()
    flags = (returns["firm"] == "F1") | (returns["firm"] == "F7") & (returns["month"] == "2001-12")
    model = tc.GPDTail(returns.assign(delisted=flags), firm_terms=True)
    past, said = heard(lambda: tc.real_time(model, "2001-11", approximate=True, progress=False))
    assert list(past.firm_var.groupby("period").size()) == [60, 60, 59]
    assert "delisted in 2001-12: F7." in said
    assert "does not say when: F1." in said
