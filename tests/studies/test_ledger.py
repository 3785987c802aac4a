"""A ledger described, its units, and Basel's capital from it."""

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.money import Money
from tests.helpers import made_up_fit
from tests.kinds.ledgers import MONTHS, poisson_ledger, said

LOSSES = pd.DataFrame(
    {
        "date": ["2018-01-05", "2018-01-20", "2018-03-02", "2020-06-11"],
        "amount": [1, 3, 70, 26],
        "firm": ["A", "b", "B", "A"],
    }
)
FIRMS = pd.DataFrame({"firm": [*"ABA"], "year": [2018, 2018, 2020], "assets": [10, 500, 20]})


def test_a_ledger_by_year_by_size_and_by_its_largest_losses():
    years = tc.describe_losses(LOSSES, firms=FIRMS).set_index("year")
    assert years["losses"].to_dict() == {"2018": 3, "2019": 0, "2020": 1, "all": 4}
    assert list(years.loc["2018", ["share", "median", "firms", "assets_mean"]]) == [0.74, 3, 2, 255]
    sizes = tc.describe_losses(LOSSES, "assets", firms=FIRMS).set_index("assets")["total"]
    assert list(sizes.items()) == [
        ("500 to 500", 73),
        ("20 to 20", 26),
        ("10 to 10", 1),
        ("all", 100),
    ]
    assert list(tc.describe_losses(LOSSES, "largest")["total"]) == [70, 26, 4, 100]
    assert list(tc.describe_losses(LOSSES, "month", end="2018")["losses"]) == [2, 0, 1, 3]


@pytest.mark.parametrize(
    ("units", "words"),
    [
        ("EUR", "EUR 1,500"),
        ("USD m", "USD 1.5bn"),
        ("EURm", "EUR 1.5bn"),
        ("kEUR", "EUR 1.5m"),
        ("£ thousands", "£1.5m"),
    ],
)
def test_amounts_are_named_in_their_units(units, words):
    money = Money.of(units)
    assert money(1500) == words
    assert money.parse("35bn") * money.unit == money.parse("35e9") == 35e9


def test_next_year_s_multiplier_matches_brute_force():
    """In thousands. Losses are lognormal above 5, and count from 20."""
    rng = np.random.default_rng(0)
    ledger = poisson_ledger(rng, 3, 3, 2).query("amount >= 5")
    ledger["recovery"] = np.where(ledger["amount"] > 1000, 500.0, np.nan)
    options = {"severity": "lognormal", "counts": "poisson", "drift": False, "regimes": False}
    model = tc.LossModel(ledger, threshold=5, **options)
    posterior = model.prior_predictive(1, seed=0)["prior"].to_dataset()
    for name, variable in posterior.data_vars.items():
        variable.values[:] = {"log_excess": 1, "sigma": 1, "count_level": 1}.get(name, 0)
    fit, rules = made_up_fit(model, posterior), {"currency": "EUR k", "buckets": (1e7, 3e8)}
    now, coming = fit.standardised(4e5, **rules).itertuples()

    net = ledger["amount"] - ledger["recovery"].fillna(0)
    years = net[net >= 20].groupby(ledger["date"].dt.year).sum()
    bic = 0.12 * 1e4 + 0.15 * 29e4 + 0.18 * 1e5
    year = np.repeat(np.arange(200_000), rng.poisson(12 * np.e, 200_000))
    amounts = 5 * np.exp(np.abs(rng.normal(size=year.size)))
    totals = np.quantile(np.bincount(year, amounts * (amounts >= 20)), [0.5, 0.05, 0.95])
    np.testing.assert_allclose(
        now.capital, bic * np.log(np.e - 1 + (15 * years.mean() / bic) ** 0.8)
    )
    ilm = np.array([coming.ilm, coming.ilm_lower, coming.ilm_upper])
    implied = (np.exp(ilm) - np.e + 1) ** 1.25 * bic / 1.5 - years.iloc[1:].sum()
    np.testing.assert_allclose(implied, totals, rtol=0.02)
    assert "too low" in said(fit.standardised, 4e5, loss_threshold=1000, **rules)[1]
    assert "in the ledger's units" in said(fit.standardised, 35e9)[1]
    assert len(MONTHS) == 12 * now.years
    short = made_up_fit(model.replace(end="2019-12-05"), posterior)
    assert short.standardised(4e5, **rules)["years"][0] == 10
