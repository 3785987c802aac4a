"""Limits and thresholds keep their meaning beside recoveries, prices and experts' opinions."""

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tests.kinds.ledgers import MONTHS, QUICK, poisson_ledger

PLAIN = {"regimes": False, "drift": False, "severity": "lognormal", "counts": "poisson"}
WHOLE = poisson_ledger(np.random.default_rng(0), 5, mu=2, sigma=1.3).query("amount >= 1")
CUT = WHOLE.assign(amount=WHOLE["amount"].clip(upper=30))
PRICES = pd.Series(100 * 1.002 ** np.arange(len(MONTHS)), MONTHS, name="prices")


def capital(losses, **settings):
    fit = tc.LossModel(losses, **PLAIN | settings).fit(**QUICK)
    return fit.capital(0.99, draws=100)["median"].item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "how", "settings"),
    [
        ({"recovery": 0.1, "limit": None}, "net", {}),
        ({"recovery": 0.1}, "net", {"censored_at": 30}),
        ({"recovery": 0.1, "insurance_recovery": 0.3}, "net", {"censored_at": 30}),
        ({"total recovery": 0.4, "insurance_recovery": 0.3}, "net", {"censored_at": 30}),
        ({"recovery": 0.04, "insurance_recovery": 0.06}, "all", {"censored_at": 30}),
        ({"recovery": 0.1, "limit": None}, "net", {"price_index": PRICES}),
    ],
)
def test_a_tenth_recovered_is_a_tenth_off_the_capital_of_a_censored_ledger(columns, how, settings):
    added = {name: share * CUT["amount"] if share else 30.0 for name, share in columns.items()}
    net = tc.read_losses(CUT.assign(**added), recoveries=how)
    gross = capital(CUT.assign(limit=30.0), threshold=1, price_index=settings.get("price_index"))
    assert capital(net, threshold=0.9, **settings) == pytest.approx(0.9 * gross, rel=0.02)


def test_a_loss_that_nets_to_below_its_limit_and_never_reached_it_is_exact():
    losses = WHOLE.assign(limit=1e4, recovery=WHOLE["amount"] / 10)
    model = tc.LossModel(tc.read_losses(losses, recoveries="net"), threshold=0.9, **PLAIN)
    assert not [note for note in model.notes if "at their limit" in note]


def opinion(amount, times_too_often=1):
    every = 10 / (WHOLE["amount"] > amount).sum() / times_too_often
    return pd.DataFrame({"amount": [amount], "every": [every], "experience": [1]})


def verdict(losses, experts, **settings):
    fit = tc.LossModel(losses, experts=experts, **PLAIN | settings).fit(**QUICK)
    row = fit.opinions(0.9, progress=False).iloc[0]
    assert any("contradict" in warning for warning in fit.warnings) == row["contradicted"]
    return row


@pytest.mark.parametrize("amount", [30, 40])
def test_a_censored_ledger_bears_out_a_true_opinion_of_what_lies_beyond(amount):
    assert not verdict(CUT, opinion(amount), threshold=1, censored_at=30)["contradicted"]


def test_a_censored_ledger_still_contradicts_more_large_losses_than_reached_the_limit():
    assert verdict(CUT, opinion(40, 8), threshold=1, censored_at=30)["contradicted"]


def test_years_whose_threshold_hid_such_losses_do_not_count_against_an_expert():
    late = WHOLE["date"].dt.year >= 2017
    kept, thresholds = WHOLE[late | (WHOLE["amount"] >= 40)], {"2010": 40, "2017": 1}
    row = verdict(kept, opinion(5), threshold=thresholds)
    assert not row["contradicted"]
    assert row["years"] == pytest.approx(3)
    assert row["seen"] == (WHOLE["amount"][late] > 5).sum()
