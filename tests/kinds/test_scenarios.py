"""A scenario keeps its dates, units and frequency, and an unpublished level is not zero growth.

Results use the same random numbers whatever the scenario. So each must equal the one whose scenario
spells out, in the model's own names and units, the values worked out here.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tests.helpers import made_up_fit, panel_of
from tests.kinds.ledgers import MONTHS, poisson_ledger, said

PLAIN = {"threshold": 0.1, "regimes": False, "drift": False, "counts": "poisson", "end": "2019"}
PAST = pd.period_range("2008-01", MONTHS[-1], freq="M")
COMING = pd.period_range("2020-01", periods=6, freq="M")
QUARTERS = pd.period_range("2020Q1", periods=2, freq="Q")
RNG = np.random.default_rng(0)
HOMES = pd.Series(100 * np.exp(RNG.normal(0.002, 0.01, len(PAST)).cumsum()), PAST, name="homes")
JOBLESS = pd.Series(6 + 2 * np.sin(np.arange(len(PAST)) / 9), PAST, name="jobless")
GDP = pd.Series(
    100 * np.exp(RNG.normal(0.005, 0.01, 48).cumsum()), PAST.asfreq("Q").unique(), name="real_gdp"
)


def with_draw(model, **values):
    posterior = model.prior_predictive(1, seed=0)["prior"].to_dataset()
    for name, value in values.items():
        posterior[name].values[:] = value
    return made_up_fit(model, posterior)


def loss_fit(macro, series):
    ledger = poisson_ledger(np.random.default_rng(0), 2)
    model = tc.LossModel(ledger, macro=macro, series=series, severity="lognormal", **PLAIN)
    return with_draw(model, count_slopes=0.3, severity_slopes=0, count_level=1, sigma=0.5)


def tail_model(macro, series, **options):
    returns = panel_of(0.04 * np.random.default_rng(0).standard_t(5, (36, 40)))
    returns["month"] += (MONTHS[-36] - returns["month"].min()).n
    return tc.GPDTail(returns, macro=macro, series=series, pooling="complete", **options)


def stressed(fit, scenario):
    return fit.stress(scenario, 6, level=0.9)["expected_loss"].to_numpy()


def forecast(fit, scenario):
    return fit.forecast(0.99, 6, scenario)["median"].to_numpy()


@pytest.fixture(scope="module", params=["stress", "forecast"])
def under(request):
    """For a macro table and its series, what gives a result under a scenario."""

    def build(macro, series):
        if request.param == "stress":
            return partial(stressed, loss_fit(macro, series))
        return partial(forecast, with_draw(tail_model(macro, series)))

    return build


@pytest.fixture(scope="module")
def by_jobless(under):
    return under(JOBLESS, "jobless")


@pytest.fixture(scope="module")
def by_homes(under):
    return under(HOMES, "homes:growth")


def questions(result, scenario):
    """What a scenario draws as warnings, or is refused for."""
    try:
        return said(result, scenario)[1]
    except tc.InputError as error:
        return str(error)


def same(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-6)


def test_quarterly_levels_grow_evenly_by_month(by_homes):
    ends = pd.Series(HOMES.iloc[-1] * np.cumprod([0.98**3, 1.01**3]), QUARTERS)
    result, warned = said(by_homes, {"homes": ends[::-1]})
    same(result, by_homes({"homes:growth": [-0.02] * 3 + [0.01] * 3}))
    assert "units" not in warned


def test_a_yearly_level_is_spread_over_a_quarterly_difference(under):
    result = under(GDP, "real_gdp:diff")
    year = pd.Series([GDP.iloc[-1] - 4], [2020])
    same(result({"real_gdp": year}), result({"real_gdp:diff": -1}))


@pytest.mark.parametrize("series", ["jobless:lag3", "jobless:diff", "jobless:growth12,jobless"])
def test_the_baseline_holds_the_raw_series(series):
    table = loss_fit(JOBLESS, series).stress({"jobless": JOBLESS.iloc[-1]}, 6, level=0.9)
    same(table["ratio"], 1)


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("Real GDP growth", 100 * (np.array([0.98, 1.01]) ** 4 - 1)),
        ("real_gdp_growth", 100 * (np.array([0.98, 1.01]) ** 4 - 1)),
        ("Real GDP growth", ["-7.763184%", "4.060401%"]),
        ("Real GDP growth (% q/q)", [-2, 1]),
        (
            "Real GDP growth (%, y/y)",
            100 * (GDP.iloc[-1] * np.cumprod([0.98, 1.01]) / GDP.to_numpy()[-4:-2] - 1),
        ),
    ],
)
def test_growth_in_a_known_unit_is_converted(under, header, values):
    result = under(GDP, "real_gdp:growth")
    got, warned = said(result, pd.DataFrame({"Date": ["2020 Q1", "2020 Q2"], header: values}))
    same(got, result({"real_gdp:growth": [-0.02] * 3 + [0.01] * 3}))
    assert "converted" in warned


def test_the_federal_reserve_s_path(shared):
    path = shared / "data" / "fed_severely_adverse_2025.csv"
    cpi = HOMES.rename("cpi").to_frame().assign(unemployment=JOBLESS)
    fit = loss_fit(cpi, "cpi:growth,unemployment")
    result, warned = said(stressed, fit, path)
    spelled = {"cpi:growth": np.repeat([1.02, 1.015], 3) ** (1 / 12) - 1}
    same(result, stressed(fit, spelled | {"unemployment": np.repeat([5.6, 6.8], 3)}))
    assert "skips 2020-01 to 2024-12" in warned
    assert "'tbill_3m'" in warned


def supervisor(names, first="2019Q3", **columns):
    dates = pd.period_range(first, periods=len(names), freq="Q").strftime("%Y Q%q")
    return pd.DataFrame({"Scenario Name": names, "Date": dates, **columns})


def test_actual_rows_are_not_the_scenario(tmp_path):
    fit, file = loss_fit(JOBLESS, "jobless"), tmp_path / "path.csv"
    table = supervisor(["Actual"] * 2 + ["Harsh"] * 2, "2020Q1", jobless=[4, 4, 7, 8])
    table.to_csv(file, index=False)
    for given in (table, file):
        result, warned = said(stressed, fit, given)
        same(result, stressed(fit, {"jobless": [7] * 3 + [8] * 3}))
        assert "2 rows marked as actual" in warned


def test_a_path_on_another_base_is_joined_at_its_last_actual_row(by_homes):
    table = supervisor(["Actual"] * 2 + ["Harsh"] * 2, homes=300 * 0.99 ** np.array([5, 0, 3, 6]))
    result, warned = said(by_homes, table)
    same(result, by_homes({"homes:growth": -0.01}))
    assert "rebased" in warned


def test_several_scenarios_are_asked_about(by_jobless):
    both = pd.concat([supervisor([name] * 2, "2020Q1", jobless=7) for name in ("Mild", "Harsh")])
    with pytest.raises(tc.InputError, match="2 scenarios: 'Mild', 'Harsh'"):
        by_jobless(both)


def test_quarters_that_the_data_have_overtaken_are_named(by_jobless):
    path = pd.Series([9.0, 9, 7, 8], pd.period_range("2019Q3", periods=4, freq="Q"))
    assert "(2019Q3 to 2019Q4) are skipped" in said(by_jobless, {"jobless": path})[1]
    carried_on = pd.concat([JOBLESS, pd.Series(7.0, COMING)])
    assert "skipped" not in said(by_jobless, {"jobless": carried_on})[1]


def test_dated_series_of_two_frequencies_go_by_their_labels(under):
    result = under(pd.concat([JOBLESS, HOMES], axis=1), "jobless,homes")
    days = pd.date_range("2020-01-01", "2020-06-30")[::-1]
    paths = {"jobless": pd.Series([8.0, 7], QUARTERS[::-1]), "homes": pd.Series(days.month, days)}
    paths["homes"] += 120
    got, warned = said(result, paths | {"oil": paths["homes"]})
    same(got, result({"jobless": [7] * 3 + [8] * 3, "homes": np.arange(121, 127)}))
    assert "'oil' is not used" in warned


@pytest.mark.parametrize(("level", "odd"), [(0.07, True), (700, True), (10, False), (2, False)])
def test_a_path_of_another_size_is_questioned(by_jobless, level, odd):
    assert ("Check its units" in questions(by_jobless, {"jobless": level})) == odd


def test_an_index_on_another_base_and_growth_in_percent_are_questioned(by_homes):
    assert "rebased" in questions(by_homes, {"homes": 2 * HOMES.iloc[-1] - np.arange(6)})
    assert "Check its units" in questions(by_homes, {"homes:growth": 0.8})
    with pytest.raises(tc.InputError, match="is a fraction"):
        by_homes({"homes:growth": -2})


FALLING = pd.Series(100 * np.exp(RNG.normal(-0.02, 0.002, len(PAST)).cumsum()), PAST, name="x")


def fitted_values(model):
    return (model.design.values * model.design.sd + model.design.mean)[:, 0]


@pytest.mark.parametrize("series", ["x:growth", "x:diff", "x:log:diff", "x:growth:lag1"])
@pytest.mark.parametrize("missing", [[-1], [-3, -2, -1], [-10], [-11, -10]])
def test_a_missing_level_is_not_a_growth_of_zero(series, missing):
    truth = fitted_values(tail_model(FALLING, series))
    model = tail_model(FALLING.drop(PAST[missing]), series)
    np.testing.assert_allclose(fitted_values(model), truth, rtol=0.35)
    assert ("estimated" in " ".join(model.notes)) == (missing != [-1] or "lag" not in series)


def test_a_year_s_level_is_not_that_of_its_first_months():
    truth, got = (
        fitted_values(tail_model(x, "x:growth", period="year")) for x in (FALLING, FALLING[:-8])
    )
    np.testing.assert_allclose(got, truth, rtol=0.05)


def test_a_quarter_under_way_is_not_a_growth_of_zero():
    model = tail_model(FALLING.groupby(PAST.asfreq("Q")).last(), "x:growth").before(35)
    assert fitted_values(model)[-1] == pytest.approx(np.expm1(-0.06), rel=0.2)


def test_a_path_follows_on_from_an_unpublished_level(under):
    """From the last published level, the first month's fall would be three times as large."""
    steady = pd.Series(100 * np.exp(-0.02 * np.arange(len(PAST))), PAST, name="x")
    steady[:-24] *= FALLING[:-24] / steady[:-24]
    result = under(steady[:-2], "x:growth")
    levels = steady.iloc[-1] * np.exp(-0.02 * np.arange(1, 7))
    np.testing.assert_allclose(
        result({"x": levels}), result({"x:growth": np.expm1(-0.02)}), rtol=0.1
    )


def test_a_saved_fit_keeps_the_values_that_it_was_fitted_to(tmp_path):
    """Release 0.1.0 saved this model of a level that lacks its last month and its tenth last."""
    old = tc.load(Path(__file__).parents[1] / "saved" / "carried_level.nc")
    new = with_draw(tail_model(FALLING.drop(PAST[[-10, -1]]), "x:growth"))
    growth = FALLING.mask(PAST.isin(PAST[[-10, -1]])).ffill().pct_change()[-36:]
    np.testing.assert_allclose(fitted_values(old.model), growth, atol=1e-12)
    for fit in (old, new):
        fit.save(tmp_path / "fit.nc")
        again = tc.load(tmp_path / "fit.nc")
        np.testing.assert_array_equal(fitted_values(again.model), fitted_values(fit.model))
