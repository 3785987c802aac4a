"""Each firm's own size, spread and tail of losses, its own maximum, and its sense of scale."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.models.losses.capital.firm_among_others import unlike_the_rest
from tests.kinds.ledgers import QUICK, firm_years, poisson_ledger, said
from tests.kinds.test_combined_options import MONTHS, assert_near, with_draws
from tests.plain_simulator import simulate

YEARS = pd.period_range("2010", periods=6, freq="Y")
# Each firm's losses a year, and the mean and sd of their logs.
BANKS = {f"B{i}": (40, 5 + 0.1 * i, 1.0) for i in range(8)}
BANKS |= {"Wild": (60, 5.3, 1.6), "Few": (0.6, 5.3, 1.0), "Small": (60, 4.0, 1.0)}
PLAIN = {"threshold": 0.01, "drift": False, "severity": "lognormal", "counts": "poisson"}


def ledger():
    rng = np.random.default_rng(0)
    parts = (poisson_ledger(rng, *bank, YEARS, firm=name) for name, bank in BANKS.items())
    return pd.concat(parts, ignore_index=True)


@cache
def fitted():
    firms = firm_years([*BANKS, "New"], YEARS.year).assign(assets=100.0)
    return tc.LossModel(ledger(), firms=firms, **PLAIN).fit(seed=0, draws=200, progress=False)


@cache
def capital(firm):
    table, text = said(fitted().capital, 0.999, firm=firm, draws=150)
    return table.iloc[-1], text


@pytest.mark.parametrize("firm", ["B0", "Wild", "Small"])
def test_a_firm_with_many_losses_gets_its_own_capital(firm):
    (rate, mu, sigma), rng = BANKS[firm], np.random.default_rng(1)
    years = np.repeat(np.arange(100_000), rng.poisson(rate, 100_000))
    truth = np.quantile(np.bincount(years, rng.lognormal(mu, sigma, years.size)), 0.999)
    assert capital(firm)[0]["median"] == pytest.approx(truth, rel=0.35)


def test_the_weight_of_its_own_losses_grows_with_their_number():
    new, few, many = (capital(firm)[0]["own_weight"] for firm in ("New", "Few", "B0"))
    assert new == 0 < few < 0.5 < 0.8 < many < 1


def test_a_new_firm_has_the_whole_spread_of_the_others():
    p = fitted().draws()
    unknown = p["firm_size"].sel(firm_with_losses="any other") / p["firm_size_sd"]
    assert float(unknown.std()) == pytest.approx(1, abs=0.15)
    rows = fitted()._structure.design.rows(pd.DataFrame({"firm": ["New"]}))
    block = fitted()._structure.sizes.firm_effects[0]
    np.testing.assert_array_equal(
        block.at({"firm_size": p["firm_size"].values}, rows)[:, 0], p["firm_size"][:, -1]
    )


def test_a_firm_that_is_unlike_the_rest_is_told_so():
    assert "Wild is unlike the other firms: its losses are more varied" in capital("Wild")[1]
    assert "unlike" not in capital("B3")[1]


def test_the_sense_of_scale_has_the_headline_over_losses_scaled_to_the_firm():
    row, losses = capital("Small")[0], ledger()
    largest = fitted().scaled_losses("Small")["median"].max()
    assert largest < losses["amount"].max() / 5
    assert row["times_largest_loss"] == pytest.approx(row["predictive"] / largest, rel=0.05)
    worst = losses.query("firm == 'Small'").groupby("date")["amount"].sum().max()
    assert row["times_worst_year"] == pytest.approx(row["predictive"] / worst)


def test_scaled_losses_take_the_spread_of_the_firm():
    scaled = fitted().scaled_losses("B3").query("firm == 'Wild'")
    assert np.log(scaled["median"]).std() == pytest.approx(1, abs=0.15)


def test_a_maximum_holds_for_its_firm_alone():
    losses = ledger()
    most = 1.1 * losses.query("firm == 'Small'")["amount"].max()
    with pytest.raises(tc.InputError, match=r"For one firm alone, give \{firm: amount\}"):
        tc.LossModel(losses, maximum_loss=most, **PLAIN)
    with pytest.raises(tc.InputError, match="maximum_loss for Wild is"):
        tc.LossModel(losses, maximum_loss={"Wild": most}, **PLAIN)
    with pytest.raises(tc.InputError, match="names 'Tiny', but the ledger's firms are"):
        tc.LossModel(losses, maximum_loss={"Tiny": most}, **PLAIN)
    fit = tc.LossModel(losses, maximum_loss={"small": most}, **PLAIN).fit(**QUICK, draws=50)
    drawn = np.exp(fit.posterior_predictive(100)["posterior_predictive"]["log_losses"].values[0])
    own = (fit.model.ledger["firm"] == "Small").to_numpy()
    assert drawn[:, own].max() == pytest.approx(most)
    assert drawn[:, ~own].max() > 10 * most


@pytest.mark.slow
def test_the_total_of_many_firms_keeps_their_differences():
    """Twenty firms are pooled in a few tiers, whose total is held to years simulated one by one."""
    rng = np.random.default_rng(0)
    parts = (poisson_ledger(rng, 1, 2, 1, MONTHS, firm=f"F{i:02d}") for i in range(20))
    losses = pd.concat(parts, ignore_index=True).query("amount > 1")
    model = tc.LossModel(losses, threshold=1, drift=False, regimes=False, counts="poisson")
    truth = {"log_excess": 1.8, "sigma": 1.0, "tail_weight": 1.0, "tail_taper": 1.0}
    truth |= {
        f"firm_{k}": rng.normal(0, sd, 21)
        for k, sd in (("size", 0.5), ("spread", 0.1), ("tail", 0.1))
    }
    fit = with_draws(model, truth | {"count_level": -2.0}, shifts=[0.0], copies=1)
    totals = simulate(fit, 60_000).totals()
    for row in fit.capital([0.9, 0.999], firm="all").itertuples():
        assert_near(row.median, lambda x, level=row.level: np.quantile(x, level), totals, row)
        assert_near(row.expected_loss, np.mean, totals, row)


def test_a_backtest_gives_each_firm_its_own_tail():
    model = tc.LossModel(ledger(), **PLAIN)
    past = model.before(5).fit(**QUICK, draws=50)
    forecasts = past.ahead(model, 6, 0.99).table.set_index("firm")["value_at_risk"]
    for firm in ("Wild", "B3"):
        coming = past.capital(0.99, firm=firm)["predictive"].item()
        assert forecasts[firm] == pytest.approx(coming, rel=0.15)


def test_a_refit_does_without_the_maximum_of_a_firm_that_came_later():
    losses = ledger().loc[lambda x: (x["firm"] != "Small") | (x["date"] == YEARS[-1])]
    model = tc.LossModel(losses, maximum_loss={"Small": 1e5, "B0": 1e6}, **PLAIN)
    assert model.before(5).settings.maximum_loss == {"B0": 1e6}


def test_the_classical_regimes_of_a_yearly_ledger_are_not_lost_among_its_years():
    rng, years = np.random.default_rng(0), np.arange(2000, 2016)
    high = pd.Series(np.isin(years, [2003, 2004, 2009, 2014, 2015]), years, float, "high")
    year = years.repeat(30)
    logs = rng.normal(3 + 2 * high[year].to_numpy() + rng.normal(0, 0.1, 16).repeat(30), 0.5)
    firms = pd.DataFrame({"firm": "A", "year": years, "assets": rng.lognormal(5, 0.3, 16)})
    # The last years' effects are the ones omitted, so their assets alone decide the slope.
    firms.loc[13:, "assets"] = [100, 200, 201]
    losses = pd.DataFrame({"year": year, "amount": np.exp(logs), "firm": "A"})
    fit = tc.LossModel(losses, firms=firms, regimes=high, threshold=1).fit(**QUICK, draws=20)
    table = fit.capital(0.9, draws=20).set_index("regime")
    assert table["classical"]["high"] / table["classical"]["low"] == pytest.approx(np.e**2, rel=0.3)


def test_a_firm_that_differs_only_in_its_tail_is_told_so():
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(10, 250))
    logs[0] += 1.2 * np.maximum(logs[0] - 1.28, 0)  # in its top tenth
    losses = pd.DataFrame(
        {"amount": np.exp(5 + logs.ravel()), "firm": np.repeat([*"ABCDEFGHIJ"], 250)}
    )
    losses["year"] = rng.integers(2010, 2020, len(losses))
    model = tc.LossModel(losses, threshold=1, regimes=False, drift=False, counts="poisson")
    fit = model.fit(seed=0, draws=150, tune=150, progress=False)
    assert "heavier in the tail" in unlike_the_rest(fit, "A")
    assert sum(unlike_the_rest(fit, firm) is not None for firm in "BCDEFGHIJ") <= 1
