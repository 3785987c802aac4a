import numpy as np
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.risk.measures import sample_tail
from tests.helpers import made_up_fit

LEVELS = [0.95, 0.99, 0.999]


def brute_force(fit, draw, years, rng, regime="forecast", line=None, retained=lambda x: x):
    """Next year's totals for the default firm, loss by loss, with counts driving the
    transitions."""
    model, structure = fit.model, fit.model._structure
    p = {name: value.to_numpy()[0] for name, value in draw.data_vars.items()}
    firm, cells = fit._next_year(model._firm_row(None))
    mu, (mean, zero) = structure.log_means(p, cells), (x[0] for x in structure.count_laws(p, firm))
    everyone = model._data.rows.query("year == year.max()")
    all_means, all_zeros = structure.count_laws(p, everyone)
    others = (all_means * (1 - all_zeros)).sum(axis=0) - mean * (1 - zero)
    shares = fit._compound(draw, model._firm_row(None)).severity.weights[0]
    recent = np.tile(model._data.totals[-3:], (years, 1))
    high, totals = rng.random(years) < fit._conditional(draw)[0].filtered[0, -1, 1], np.zeros(years)
    for _ in range(12):
        driver = model._chain.standardise(np.log1p(recent.sum(axis=1)))
        logit = p["switch"][high * 1] + p["switch_slopes"][high * 1, 0] * driver
        high = high ^ (rng.logistic(size=years) < logit)
        state = high * 1 if regime == "forecast" else np.full(years, int(regime == "high"))
        effect = np.exp(rng.normal(0, p["count_period_effect_sd"], years))
        size = 1 / p["dispersion"]
        counts = rng.negative_binomial(size, size / (size + mean[state] * effect)) * (
            rng.random(years) > zero[state]
        )
        recent = np.column_stack([recent[:, 1:], counts + rng.poisson(others[state] * effect)])
        year = np.repeat(np.arange(years), counts)
        cell = rng.choice(len(cells), year.size, p=shares)
        centre = mu[cell, state[year]] + rng.normal(0, p["severity_period_effect_sd"], years)[year]
        beyond = stats.norm.sf(np.log(structure.threshold), centre, p["sigma"])
        amounts = np.exp(stats.norm.isf(beyond * (1 - rng.random(year.size)), centre, p["sigma"]))
        if structure.tail_threshold:
            tail = amounts > structure.tail_threshold
            amounts[tail] = stats.genpareto(
                p["tail_shape"], structure.tail_threshold, p["tail_scale"]
            ).rvs(tail.sum(), rng)
        chosen = 1 if line is None else (cells["business_line"] == line).to_numpy()[cell]
        totals += np.bincount(year, retained(amounts) * chosen, years)
    return totals


def one_draw(fit):
    """The fit with its posterior collapsed to the mean."""
    single = made_up_fit(
        fit.model, fit.posterior.mean(["chain", "draw"]).expand_dims(chain=[0], draw=[0])
    )
    return single, single._draws()


@pytest.mark.parametrize("regime", ["low", "high", "forecast"])
@pytest.mark.slow
def test_capital_is_within_three_percent_of_brute_force(regime, loss_fit):
    fit, draw = one_draw(loss_fit)
    totals = brute_force(fit, draw, 600_000, np.random.default_rng(0), regime)
    table = fit.capital(LEVELS).query("regime == @regime")
    np.testing.assert_allclose(table["median"], np.quantile(totals, LEVELS), rtol=0.03)
    np.testing.assert_allclose(table["expected_loss"], totals.mean(), rtol=0.03)
    assert table["shortfall"].iloc[1] == pytest.approx(sample_tail(totals, 0.99)[1], rel=0.03)
    np.testing.assert_allclose(table["predictive"], table["median"], rtol=2e-3)


@pytest.mark.slow
def test_a_segment_with_insurance_and_a_gpd_tail_matches_brute_force(ledger):
    model = tc.LossModel(ledger.losses, firms=ledger.firms, threshold=1, tail_threshold=30)
    fit, draw = one_draw(model.fit(seed=0, approximate=True))
    shape, scale = draw["tail_shape"].item(), draw["tail_scale"].item()

    def totals(retained):
        rng = np.random.default_rng(0)
        return brute_force(fit, draw, 400_000, rng, "high", "Retail banking", retained)

    def insured(x):
        return x - np.clip(x - 20, 0, 50)

    def tamed(x):
        """The tail has no finite variance, so beyond the cover a loss counts at its mean."""
        return insured(np.where(x > 70, 70 + (scale + 40 * shape) / (1 - shape), x))

    table = fit.capital(LEVELS[:2], by="business_line", deductible=20, limit=50).query(
        "regime == 'high' and segment == 'Retail banking'"
    )
    np.testing.assert_allclose(table["median"], np.quantile(totals(insured), LEVELS[:2]), rtol=0.03)
    np.testing.assert_allclose(table["expected_loss"], totals(tamed).mean(), rtol=0.01)


def test_the_table_is_ordered_as_one_expects(loss_fit):
    table = loss_fit.capital(draws=200).set_index(["regime", "level"])
    assert (table.loc["low", "median"] < table.loc["forecast", "median"]).all()
    assert (table.loc["forecast", "median"] < table.loc["high", "median"]).all()
    assert (table["lower"] < table["median"]).all()
    assert (table["predictive"] > table["plug_in"]).all()
    assert table["classical"].gt(0).all()
    every = loss_fit.value_at_risk(0.999).sel(regime="forecast")
    assert float(every.median()) == pytest.approx(table.loc[("forecast", 0.999), "median"], rel=0.1)


def test_units_and_millions_give_the_same_capital(ledger, loss_fit):
    losses = ledger.losses.assign(amount=ledger.losses["amount"] * 1e6)
    model = tc.LossModel(
        losses, firms=ledger.firms.assign(assets=ledger.firms["assets"] * 1e6), threshold=1e6
    )
    assert model._density().height == pytest.approx(loss_fit.model._density().height, abs=1e-2)
    ours, theirs = (
        made_up_fit(m, loss_fit.posterior).capital(draws=50) for m in (model, loss_fit.model)
    )
    for column in ("median", "predictive", "expected_loss", "classical"):
        np.testing.assert_allclose(ours[column] / 1e6, theirs[column], rtol=1e-3)


def test_backtests_cover_single_losses_and_totals(loss_fit):
    table = loss_fit.backtest([0.95, 0.999], progress=False).set_index(["target", "level"])
    assert table["held_out_from"].eq("2019-01").all()
    assert (
        table.loc[("single loss", 0.95), "observations"]
        == (loss_fit.model._data.losses["time"] >= 48).sum()
    )
    assert table.loc[("firm total", 0.999), "too_short"]
    assert np.isfinite(table.filter(like="p_value")).all().all()


def test_an_unknown_firm_is_refused(loss_fit):
    with pytest.raises(tc.InputError, match=r"no firm 'Acme'.*Simulated bank 001"):
        loss_fit.capital(firm="Acme")


def test_a_predictive_capital_that_one_draw_decides_is_flagged(loss_fit):
    posterior = loss_fit.posterior.isel(chain=[0], draw=range(200)).copy(deep=True)
    posterior["count_level"][0, 0] += 4
    with pytest.warns(tc.TailcycleWarning, match="few extreme draws"):
        made_up_fit(loss_fit.model, posterior).capital(0.99)
