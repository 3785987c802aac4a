"""From one year's capital to the next."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.inference.draws import arrays
from tailcycle.models.fast.effects import inner_likelihood, natural_values
from tailcycle.models.losses.bridge.states import OTHER, OWN, Between
from tests.kinds.ledgers import MONTHS, QUICK, firm_years, poisson_ledger, said

FEW = QUICK | {"draws": 100}
PLAIN = {"regimes": False, "severity": "lognormal", "drift": False, "counts": "poisson"}
FIRMS = firm_years("ABC", range(2016, 2020))
RNG = np.random.default_rng(0)
LEDGER = [
    poisson_ledger(RNG, at, 3, 1, MONTHS[-48:], firm=name) for at, name in enumerate("ABC", 1)
]
LEDGER = pd.concat(LEDGER, ignore_index=True).query("amount > 1").reset_index(drop=True)


def model(losses=LEDGER, **options):
    return tc.LossModel(losses, **{"firms": FIRMS, "threshold": 1} | PLAIN | options)


@cache
def earlier(end="2019"):
    return model(end=end).fit(**FEW)


def bridge(old, new, firm="A"):
    """Whatever else is asked of it, its steps must sum to the whole."""
    table = tc.bridge(old, new, 0.99, firm=firm, progress=False)
    ends = [fit.capital(0.99, firm=firm)["predictive"].iloc[-1] for fit in (old, new)]
    assert table["change"].sum() == pytest.approx(ends[1] - ends[0])
    assert table["capital"].iloc[-1] == ends[1]
    assert table["change"].between(table["least"] - 1e-6, table["most"] + 1e-6).all()
    return table.set_index("step")


def with_giants(firm, date="2019-06"):
    giants = pd.DataFrame({"date": pd.Period(date), "amount": [9e3, 4e4], "firm": firm})
    return pd.concat([LEDGER, giants], ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "changes"),
    [
        ("own losses", {"losses": with_giants("A")}),
        ("other losses", {"losses": with_giants("B")}),
        ("other losses", {"external": poisson_ledger(RNG, 1, 4, 1, MONTHS[-48:], firm="Z")}),
        (
            "size and economy",
            {"firms": FIRMS.assign(assets=FIRMS["assets"].mask(FIRMS.index == 3, 200))},
        ),
        ("settings", {"severity": "free"}),
        ("simulation noise", {"seed": 1}),
    ],
)
def test_one_change_is_one_step(step, changes):
    assert list(bridge(earlier(), earlier().update(**FEW | changes)).index) == [step]


@pytest.mark.slow
def test_in_a_new_year_the_firm_s_own_giant_losses_take_the_move_and_are_named():
    new = earlier("2018").update(losses=with_giants("A"), **FEW)
    table = bridge(earlier("2018"), new)
    assert list(table.index) == ["own losses", "other losses"]
    assert table["change"]["own losses"] > 0.8 * table["change"].sum() > 0
    first = table.attrs["losses"][0]
    assert (first["row"], first["amount"], first["status"]) == (len(LEDGER) + 1, 4e4, "new")
    assert first["moved_by"] > 0


@pytest.mark.slow
def test_a_single_loss_s_effect_is_that_of_a_refit_without_it():
    losses = pd.concat([LEDGER, with_giants("A").tail(1).assign(amount=700)], ignore_index=True)
    plain = {"firm_effects": False, "end": "2019"}
    old, new = (model(x, **plain).fit(seed=0, draws=500, progress=False) for x in (LEDGER, losses))
    for fits, status in (((old, new), "new"), ((new, old), "gone")):
        table = bridge(*fits)
        (named,) = table.attrs["losses"]
        assert named["status"] == status
        assert named["moved_by"] == pytest.approx(table["change"].sum(), rel=0.5)
        assert 0 < named["error"] < abs(named["moved_by"])


@pytest.mark.slow
def test_size_and_prices_are_held_until_their_step():
    firms = FIRMS.assign(assets=FIRMS["assets"].mask(FIRMS.index == 3, 200))
    prices = pd.Series(np.where(MONTHS[-48:] < "2019", 100.0, 110.0), MONTHS[-48:], name="prices")
    old = model(firms=firms, price_index=prices, end="2018").fit(**FEW)
    new = old.update(end="2019", **FEW)
    table = bridge(old, new)
    as_it_was = new.capital(0.99, firm="A", covariates={"assets": 100})["predictive"].item() / 1.1
    assert table["capital"]["other losses"] == pytest.approx(as_it_was, rel=0.01)
    assert table["detail"]["size and economy"] == "assets +100%; prices +10.0%"


@pytest.mark.slow
def test_settings_come_first_if_the_old_ones_cannot_take_the_new_losses():
    old = model(maximum_loss=5000).fit(**FEW)
    table = bridge(old, old.update(losses=with_giants("A"), maximum_loss=None, **FEW))
    assert list(table.index) == ["settings", "own losses"]
    assert table["detail"]["settings"] == "maximum loss"


@pytest.mark.parametrize("firms", [FIRMS, None])
def test_a_firm_that_is_held_back_has_only_its_old_periods_even_within_a_year(firms):
    options = {"firms": firms, "counts": "zinb", "regimes": True}
    old, new = model(end="2018-06", **options), model(**options)
    for done, current in (({OWN}, ["A"]), ({OTHER}, ["B", "C"])):
        middle = Between(old, new, ["A"]).model(done)
        seen = LEDGER[LEDGER["firm"].isin(current) | (LEDGER["date"] <= "2018-06")]
        assert sorted(middle.ledger["amount"]) == sorted(seen["amount"])
        fit, cells = middle.fit(**QUICK, draws=10), middle._structure.cells
        means = middle._structure.counts.mean_and_zero(arrays(fit.draws(1)), cells)[0][0, :, 0]
        held = ~cells.frame["firm"].isin(current) & (cells.frame["period"] > "2018-06")
        assert means[held].max() < 1e-6 < 0.1 < means[~held].min()
        # The kernel and NumPy agree on how the likelihood differs between two points.
        density = middle._density()
        points = density.values(np.random.default_rng(0).normal(size=(2, density.layout.size)))
        points = natural_values(density.likelihood.data, points)
        kernel = [inner_likelihood(density.likelihood)(x)[0] for x in points]
        plain = fit._conditional(density.layout.split(points)).forward().log_terms.sum(axis=1)
        assert np.diff(kernel) == pytest.approx(np.diff(plain), abs=1e-4)
        recent = (one._structure.design.data for one in (middle, new))
        np.testing.assert_allclose(*(data.completed(data.totals) for data in recent))


@pytest.mark.slow
def test_fits_that_no_bridge_can_join_are_refused(garch_fit):
    other = model(LEDGER.assign(firm=LEDGER["firm"] + "2"), firms=None).fit(**FEW)
    for fits, cause in (
        ((earlier(), earlier("2018")), "the earlier fit ends in 2019-12"),
        ((earlier(), other), "of another firm: it has A, B, C, and not C2"),
        ((earlier(), garch_fit), "a fit of LossModel"),
    ):
        with pytest.raises(tc.InputError, match=cause):
            tc.bridge(*fits)
    dearer = earlier().update(losses=LEDGER.assign(amount=LEDGER["amount"] * 7.4), **FEW)
    assert "another currency" in said(tc.bridge, earlier(), dearer, 0.9)[1]


@pytest.mark.slow
def test_external_losses_in_other_units_are_in_the_ledger_s_at_every_step():
    public = poisson_ledger(np.random.default_rng(1), 2, 4, 1, MONTHS[-48:], firm="Z")
    given = public.assign(amount=1000 * public["amount"])
    given = given.rename(columns={"amount": "amount (EUR k)"})
    ledger = LEDGER.rename(columns={"amount": "amount (EUR m)"})
    old, new = (model(ledger, external=given, end=end) for end in ("2018", "2019"))
    for step, like in ((OWN, old), (OTHER, new)):
        between = Between(old, new, ["A"]).model({step})._structure.external.losses
        np.testing.assert_allclose(between["amount"], like._structure.external.losses["amount"])

    fits = (one.fit(**FEW) for one in (new.replace(external=given.iloc[:70]), new))
    named = pd.DataFrame(tc.bridge(*fits, 0.99, firm="A", progress=False).attrs["losses"])
    np.testing.assert_allclose(named["amount"], public["amount"][named["row"]])
