"""Firm terms, and results in real time, on panels simulated without the package."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.data.firm_history import FirmHistory
from tailcycle.models.returns.one_step import OneStep
from tailcycle.models.returns.tilts import pooled, tilt
from tests.helpers import assert_posterior_gradient, panel_of
from tests.kinds.ledgers import QUICK

NOW = {"approximate": True, "progress": False}


def unlike_firms(months=60, firms=200, seed=0):
    """Student-t returns. Leverage adds 0.3 to the next month's log scale, and `noise` nothing."""
    rng = np.random.default_rng(seed)
    own, (leverage, noise) = rng.normal(0, 0.5, firms), rng.normal(size=(2, months + 1, firms))
    scale = 0.03 * np.exp(own + 0.3 * leverage[:-1])
    table = panel_of(np.maximum(scale * rng.standard_t(5, scale.shape), -0.99))
    table = table.assign(leverage=np.exp(leverage[1:]).ravel(), noise=noise[1:].ravel())
    return table, pd.Series(0.03 * np.exp(own + 0.3 * leverage[-1]), table["firm"].unique())


@pytest.fixture(scope="module")
def unlike():
    table, scale = unlike_firms()
    return tc.GPDTail(table, firm_terms="volatility,leverage,noise").fit(
        seed=0, progress=False
    ), scale


@pytest.mark.slow
def test_planted_effects_are_recovered(unlike):
    effects = unlike[0].firm_effects(0.99).set_index("term")
    for term, truth in {"leverage": 0.3, "noise": 0}.items():
        assert effects.loc[term, "lower"] < truth < effects.loc[term, "upper"] < truth + 0.1
    # Volatility is a noisy reading of a firm's own scale, so its effect is their regression's
    # slope.
    history = FirmHistory.of(unlike[0].model.arguments["returns"])
    own = np.log(unlike[1][history.firms]) - 0.3 * np.log(history.wide("leverage")[-1])
    read = history.terms(["volatility"])[1:-1, :, 0]
    read -= read.mean(axis=1, keepdims=True)
    slope = (read @ own).sum() / (read**2).sum()
    assert effects.loc["volatility", "lower"] < slope < effects.loc["volatility", "upper"]
    assert_posterior_gradient(unlike[0].model)


@pytest.mark.slow
def test_each_firm_s_forecast_is_near_its_true_var(unlike, tmp_path):
    fit, scale = unlike
    table = fit.firm_forecast(0.99, losses=0.15).set_index("firm").loc[scale.index]
    errors = np.log(table["predictive"] / (scale * stats.t.ppf(0.99, 5)))
    assert abs(errors.mean()) < 0.1
    assert errors.std() < 0.25  # the firms differ by 0.58
    assert table["p_loss_15"].mean() == pytest.approx(stats.t.sf(0.15 / scale, 5).mean(), rel=0.25)
    assert ((table["p_loss_15"] > 0.01) == (table["predictive"] > 0.15)).mean() > 0.99
    small = fit.firm_forecast(losses=0.02)["p_loss_2"]  # for most firms, under the threshold
    assert small.mean() == pytest.approx(stats.t.sf(0.02 / scale, 5).mean(), rel=0.07)
    assert (table["shortfall"] > table["predictive"]).all()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "fit.nc").firm_forecast(), fit.firm_forecast())


def test_a_short_history_leans_on_the_rest():
    values = np.tile([[0.05], [-0.05]], (20, 9))
    values[:, :2] *= 4
    table = panel_of(values).query("firm != 'F0' or month == month.max()")
    new, old, usual = np.exp(FirmHistory.of(table).terms(["volatility"])[-1, :3, 0])
    assert usual == pytest.approx(0.05, rel=0.02)
    assert 2 * usual < new < 0.75 * old < 0.75 * 0.21


def test_a_month_in_which_scale_did_not_count_has_a_tilt():
    rng = np.random.default_rng(0)
    scales, losses = rng.lognormal(0, 0.5, 600), rng.normal(0, 1, (41, 600))
    usual = [tilt(month, scales) for month in losses[1:]]
    assert np.abs(pooled(usual)).max() < 0.15
    crash = tilt((5 + losses[0]) * scales**-0.5, scales)
    assert pooled([*usual, crash])[-1] == pytest.approx(-0.5, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [tc.GPDTail, tc.SGEDReturns])
def test_a_filtered_month_is_near_a_whole_refit(kind, panel, gpd_fit, sged_fit):
    whole = gpd_fit if kind is tc.GPDTail else sged_fit
    fit, last = whole.model.before(35).fit(seed=0, progress=False), whole.model
    macro = fit.model.design.standardise(last.design.table.to_numpy()[35])
    losses = list(last.panel.cells())[-1]
    chain = OneStep.of(fit.model, fit.draws(1000))
    ours = chain.update(losses, np.ones(losses.size), macro, np.random.default_rng(0))
    ours, theirs = ours.value_at_risk(0.99), whole.law().value_at_risk(0.99)[:, 0, -1]
    assert abs(np.median(ours) - np.median(theirs)) < 0.3 * theirs.std()
    assert ours.std() == pytest.approx(theirs.std(), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("month", ["2001-09", "2001-11"])  # a refit's first, and one between
def test_nothing_from_a_month_on_moves_a_forecast_up_to_it(month):
    table = unlike_firms(27, 60)[0]
    macro = pd.DataFrame({"x": np.sin(np.arange(27.0))}, table["month"].unique())

    def run(table, macro):
        model = tc.GPDTail(table, macro=macro, firm_terms=["volatility", "past_return", "leverage"])
        result = tc.real_time(model, "2001-05", refit=4, **NOW)
        return result.firm_var.set_index("period"), result.var.set_index("period")

    later = table["month"] >= month
    changed = table.assign(
        **{k: table[k].mask(later, 0.5 * table[k] ** 2) for k in ("return", "leverage")}
    )
    changed = changed[~later | (table["firm"] != "F3")]
    moved = macro.assign(x=macro["x"].mask(macro.index >= month, 9))
    (firms, var), (other, other_var) = run(table, macro), run(changed, moved)
    pd.testing.assert_frame_equal(firms[:month], other[:month], check_exact=True)
    pd.testing.assert_frame_equal(var[:month][:-1], other_var[:month][:-1], check_exact=True)
    assert var.loc[month, "median"] != other_var.loc[month, "median"]
    # Nor is the coming month's another than it will be in the record.
    cut = run(table[~later], macro[macro.index < month])[0]
    pd.testing.assert_frame_equal(firms[:month], cut, rtol=1e-9)


def test_scores_are_those_worked_out_by_hand():
    table = unlike_firms(30, 60)[0].drop(index=[1300, 1365])
    result = tc.real_time(tc.GPDTail(table, firm_terms=True), "2001-07", 0.95, **NOW)
    wide = table.pivot(index="month", columns="firm", values="return")
    rule = 1.6448536 * np.sqrt((wide**2).ewm(halflife=12).mean()).shift()
    rule = rule.where(wide.shift().notna()).loc["2001-07":]
    ours = result.firm_var.pivot(index="period", columns="firm", values="predictive")[:-1]
    gaps = [-wide.loc["2001-07":] - values.to_numpy() for values in (ours, rule)]
    a, b = (np.maximum(0.95 * gap, -0.05 * gap).sum(axis=1) for gap in gaps)
    row = result.scores().iloc[0]
    assert row["ratio"] == pytest.approx(a.sum() / b.sum())
    assert row["ratio_se"] == pytest.approx(stats.sem(a - row["ratio"] * b) / b.mean())
    assert result.breaches()["breaches"].sum() == (gaps[0] > 0).sum(axis=None)


def test_no_forecast_of_a_simple_return_passes_a_total_loss():
    values = np.maximum(0.3 * np.random.default_rng(0).standard_t(3, (20, 100)), -1)
    values[:, :5] = np.clip(3 * values[:, :5], -0.999, None)
    fit = tc.SGEDReturns(panel_of(values), firm_terms=True).fit(**QUICK)
    for table in (fit.forecast(0.9999, 2), fit.firm_forecast(0.9999)):
        assert table[
            ["median", "upper", "predictive", "shortfall"]
        ].max().tolist() == pytest.approx([1] * 4)
        assert table[["upper", "shortfall"]].max(axis=None) <= 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: tc.GPDTail(r, firm_terms="size"), "no firm term 'size'"),
        (lambda r: tc.GPDTail(r, firm_terms="sector"), "no firm term 'sector'"),
        (lambda r: tc.real_time(tc.GPDTail(r), "2017-03"), "needs 12 months"),
        (lambda r: tc.real_time(tc.GPDTail(r, by="sector")), "no groups"),
        (lambda r: tc.real_time(tc.GPDTail(r), losses=20), "such as 0.2"),
        (lambda r: tc.money_at_risk(tc.GPDTail(r, firm_terms=True).fit(**QUICK)), "firm terms"),
    ],
)
def test_bad_input_is_refused(panel, call, words):
    with pytest.raises(tc.InputError, match=words):
        call(panel.returns)
