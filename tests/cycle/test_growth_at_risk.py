"""The tail as an early warning."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import integrate, stats

import tailcycle as tc
from tailcycle.classical.quantile_regression import quantile_regression
from tailcycle.data.simulate import autoregression
from tailcycle.models.growth.law import TwoPieceT
from tests.helpers import assert_holds_in_a_column, assert_posterior_gradient, assert_same_as_build
from tests.kinds.ledgers import said

RNG = np.random.default_rng(0)
MONTHS = pd.period_range("1950-01", periods=840, freq="M")
INDEX = pd.Series(RNG.uniform(0, 2, MONTHS.size), MONTHS)
# Not the model's law: a normal, less an exponential fall whose size follows the index.
GROWTH = RNG.normal(3, 1, MONTHS.size) - 3 * INDEX.shift(fill_value=1) * RNG.exponential(size=840)
TARGET = np.exp(GROWTH.cumsum() / 1200)
QUICK = {"approximate": True, "progress": False}


@cache
def record():
    return tc.growth_at_risk(INDEX, TARGET, 1, [0.1, 0.5, 0.9], "2015-01", progress=False)


def test_the_law_s_three_formulas_agree():
    law = TwoPieceT(1.0, 3.0, 0.5, 5.0)
    for chance in (0.03, 0.6, 0.95):
        point = law.quantile(chance)
        assert law.cdf(point) == pytest.approx(chance)
        area = integrate.quad(lambda x: np.exp(law.logpdf(x)), -np.inf, point)[0]
        assert area == pytest.approx(chance, abs=1e-5)


@pytest.mark.slow
def test_the_kernel_is_the_pymc_model_and_a_fit_can_be_saved(tmp_path):
    table = record().fits[1].model.arguments["table"].head(60)
    table = table.assign(index_lower=table["index"] - 0.3, index_upper=table["index"] + 0.5)
    model = tc.GrowthModel(table, overlap=3)
    assert_posterior_gradient(model)
    assert_same_as_build(model)
    model.fit(**QUICK).save(tmp_path / "fit.nc")
    assert "60 outcomes" in repr(tc.load(tmp_path / "fit.nc"))


def test_the_quantile_regression_is_that_of_statsmodels():
    x, y = RNG.normal(size=(200, 2)), RNG.standard_t(4, 200)
    theirs = sm.QuantReg(y, sm.add_constant(x)).fit(0.1).params
    np.testing.assert_allclose(quantile_regression(y, x, 0.1), theirs, atol=2e-3)


def test_quantiles_and_the_chance_of_a_fall_are_near_the_truth_and_never_cross():
    table = record().table
    assert "converged" not in table
    wide = table.pivot(index="period", columns="quantile", values="predictive")
    assert (np.diff(wide) > 0).all()
    truth = stats.exponnorm(3 * INDEX["2015":].to_numpy() + 1e-3, -3)  # of minus the growth
    for quantile in wide:
        assert np.abs(wide[quantile] + truth.isf(quantile)).mean() < 0.6
    low = table.query("quantile == 0.1")
    assert np.abs(low["p_fall"] - truth.sf(0)).mean() < 0.05
    np.testing.assert_allclose(low["outcome"], GROWTH.shift(-1)["2015":])
    slopes = record().effects().query("term == 'index'").set_index("quantile")
    assert slopes["upper"][0.1] < slopes["lower"][0.5] < slopes["upper"][0.5] < 0
    assert record().scores().query("quantile == 0.1")["ratio"].iloc[0] < 0.95


@pytest.mark.parametrize("month", ["2018-01", "2018-05"])
def test_nothing_after_an_origin_moves_its_forecast(month):
    def forecasts(index, target):
        others = {"controls": {"c": index**2}, "rivals": {"r": -index}}
        found = tc.growth_at_risk(index, target, 6, 0.1, "2018-01", **others, **QUICK)
        return found.table.drop(columns="outcome")

    later = month < MONTHS
    usual = forecasts(INDEX, TARGET)
    changed = forecasts(INDEX.mask(later, 9 - INDEX), TARGET.mask(later, TARGET**2))
    known = usual["period"] <= month
    pd.testing.assert_frame_equal(usual[known], changed[known], check_exact=True)
    assert (usual["predictive"] != changed["predictive"])[~known].all()


def test_an_uncertain_index_widens_the_forecast():
    table = pd.DataFrame({"period": MONTHS.astype(str), "median": INDEX.to_numpy()})
    width = np.where(MONTHS[-1] == MONTHS, 1.0, 0.01)
    table = table.assign(lower=table["median"] - width, upper=table["median"] + width)
    sure, unsure = (
        tc.growth_at_risk(index, TARGET, 1, 0.1, "2019-12", **QUICK).table.iloc[0]
        for index in (INDEX, table)
    )
    assert unsure["upper"] - unsure["lower"] > 3 * (sure["upper"] - sure["lower"])


def test_an_index_that_did_not_converge_marks_every_table():
    ends = {"lower": INDEX - 0.1, "upper": INDEX + 0.1, "converged": False}
    index = pd.DataFrame({"period": MONTHS.astype(str), "median": INDEX} | ends)
    found = tc.growth_at_risk(index, TARGET, 1, 0.1, "2019", **QUICK)
    assert not any(x["converged"].any() for x in (found.table, found.scores(), found.effects()))


@pytest.mark.slow
def test_overlapping_outcomes_do_not_make_idle_series_warnings():
    called = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        index = pd.Series(autoregression(300, 0.98, 1, rng), MONTHS[:300])
        target = pd.Series(np.exp(rng.normal(0, 0.01, 300).cumsum()), MONTHS[:300])
        found = tc.growth_at_risk(index, target, 12, 0.5, "1974-12", **QUICK).effects().iloc[1]
        called += found["lower"] * found["upper"] > 0
    assert called <= 5


def test_a_quarterly_target_takes_the_mean_of_a_monthly_index():
    quarters = TARGET[MONTHS.month % 3 == 0].rename(lambda month: month.asfreq("Q"))
    found = tc.growth_at_risk(INDEX, quarters, 2, 0.1, "2019", **QUICK)
    assert found.fits[2].model.arguments["table"]["index"]["2000Q2"] == pytest.approx(
        INDEX["2000-04":"2000-06"].mean()
    )
    in_first_months = quarters.rename(lambda quarter: quarter.asfreq("M", "start")).reindex(MONTHS)
    assert tc.growth_at_risk(INDEX, in_first_months, 2, 0.1, "2019", **QUICK).table.equals(
        found.table
    )
    assert found.table["outcome"][0] == pytest.approx(GROWTH["2019-04":"2019-09"].mean())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"target": GROWTH}, "must be positive levels"),
        ({"target": TARGET.tail(40)}, "too short"),
        ({"target": TARGET[:"1980"], "index": INDEX["1990":]}, "before the index begins"),
        ({"target": TARGET.where(MONTHS.month == 1)}, "only every 12 months"),
        ({"controls": INDEX.where(MONTHS.month % 6 == 1)}, "only every 6 months"),
        ({"horizon": 13}, "from 1 to 12 months"),
        ({"rivals": {"predictive": INDEX}}, "a rival cannot be called"),
        ({"quantiles": 10}, "between 0 and 1"),
        ({"start": "1951"}, "origins run from 1955-09"),
    ],
)
def test_what_cannot_be_forecast_is_refused(changes, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.growth_at_risk(**{"index": INDEX, "target": TARGET} | changes)


def test_a_target_that_stops_early_is_named():
    assert (
        "ends in 2018-12"
        in said(tc.growth_at_risk, INDEX, TARGET[:"2018"], start="2018", **QUICK)[1]
    )


def test_the_figure_holds_at_a_journal_s_column_width():
    assert_holds_in_a_column(lambda ax: tc.plot.growth_at_risk(record(), ax=ax))


def test_the_classical_points_can_be_left_out(gpd_fit):
    for wanted in (True, False):
        ax = tc.plot.value_at_risk(gpd_fit, classical=wanted, ax=Figure().subplots())
        assert ("Classical estimate" in ax.get_legend_handles_labels()[1]) == wanted
