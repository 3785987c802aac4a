"""Other firms' public losses: their likelihood, and which of them count."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import special, stats

import tailcycle as tc
from tailcycle.inference.draws import arrays
from tailcycle.models.fast.effects import inner_likelihood, natural_values
from tests.helpers import assert_posterior_gradient
from tests.kinds.ledgers import MONTHS, QUICK, firm_years, poisson_ledger, said

YEARS, LINES = MONTHS[-36:], ["Retail banking", "Corporate finance"]
FIRMS = firm_years(["Ours", "P0", "P1", "P2"], range(2017, 2020))


def ledger(**labels):
    rng = np.random.default_rng(0)
    losses = poisson_ledger(rng, 3, 1.5, 1.2, YEARS, **labels).query("amount > 1")
    return losses.assign(business_line=rng.choice(LINES, len(losses)))


def public():
    rng = np.random.default_rng(1)
    losses = poisson_ledger(rng, 20, 1.5, 1.2, YEARS).query("amount > 1")
    losses = losses[rng.random(len(losses)) < 1 / (1 + 20 / losses["amount"])]
    labels = {"firm": ["P0", "P1", "P2"], "business_line": LINES}
    labels = {name: rng.choice(values, len(losses)) for name, values in labels.items()}
    return losses.assign(**labels).reset_index(drop=True)


def model(losses=None, external=None, **options):
    losses = ledger(firm="Ours") if losses is None else losses
    external = public() if external is None else external
    return tc.LossModel(losses, external=external, **{"threshold": 1, "regimes": False} | options)


@cache
def fitted():
    return model(firms=FIRMS).fit(**QUICK, draws=50)


SETTINGS = {
    "free tail, regimes, assets": {"regimes": True, "firms": FIRMS},
    "GPD, regimes from outside": {
        "tail_threshold": 15,
        "regimes": pd.Series(np.arange(36) % 9 < 3, YEARS, float, "high"),
    },
    "lognormal, experts, cap": {
        "severity": "lognormal",
        "maximum_loss": {"ours": 200},
        "experts": pd.DataFrame({"amount": [100], "every": 10, "experience": 5}),
    },
}


@pytest.mark.parametrize("name", SETTINGS)
def test_the_kernel_is_the_potential_in_build(name):
    whole = model(**SETTINGS[name])
    assert_posterior_gradient(whole)
    density, built = whole._density(), remove_value_transforms(whole.build())
    assert not whole._layout.unread
    (term,) = built.replace_rvs_by_values([built["public_losses"]])
    logp = built.compile_fn(
        term, inputs=built.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    kernel = inner_likelihood(density.likelihood)
    for x in np.random.default_rng(0).normal(size=(2, density.layout.size)):
        theta = natural_values(density.likelihood.data, density.values(x))
        own = kernel(theta)[0] - kernel.data.ledger(theta)[0]
        assert own == pytest.approx(logp(density.layout.split(theta)), abs=1e-6)


def test_the_likelihood_is_that_of_the_manual():
    fit = model(severity="lognormal", firms=FIRMS).fit(**QUICK, draws=10)
    p, losses, total = fit.draws(1).isel(draw=0), public(), 0
    logs, edges = np.log(losses["amount"]), fit._structure.external.edges
    middles = edges + np.diff(edges)[0] / 2 - logs.median()
    odds = np.exp(p["public_level"].item())
    slope = p["public_elasticity"].item() * (1 + odds) / (1 + odds / 2.5)
    chance = special.expit(p["public_level"].item() + slope * middles + p["public_bump"].values)
    for row in losses.itertuples():
        own = p.sel(firm_with_losses=row.firm, business_line=row.business_line)
        mu = own["log_excess"] - own["sigma"] ** 2 / own["log_excess"] + own["external_size"]
        mu += own["firm_size"] + own["business_line_effect"]
        mu += own["external_assets_slope"] * np.log(int(row.firm[1]) + 2)
        law = stats.norm(
            mu.item(), (own["sigma"] * np.exp(own["firm_spread"] + own["external_spread"])).item()
        )
        bands = chance * np.diff(law.cdf([*edges, np.inf]))
        total += np.log(bands[(edges <= np.log(row.amount)).sum() - 1] / bands.sum())
    assert fit._structure.external_likelihood(arrays(fit.draws(1)))[0] == pytest.approx(total)


def test_they_say_nothing_of_counts_though_their_firms_are_in_the_table():
    whole, alone = model(firms=FIRMS), model(firms=FIRMS).without_external()
    assert whole.coords["firm"] == alone.coords["firm"] == ["Ours"]
    assert whole.observed().equals(alone.observed())
    assert (
        whole.priors["count_level"]
        == model(firms=FIRMS[FIRMS["firm"] == "Ours"]).priors["count_level"]
    )


@pytest.mark.parametrize("named", ["both", "the public losses", "neither"])
def test_a_loss_of_the_bank_that_is_also_public_counts_once(named):
    own = ledger(firm="Ours").nlargest(5, "amount")
    twice = pd.concat([public(), own.assign(amount=own["amount"] * 1.002, firm="OURS")])
    twice = twice.drop(columns=["firm"] * (named == "neither")).reset_index(drop=True)
    whole, text = said(model, ledger(**{"firm": "Ours"} if named == "both" else {}), twice)
    assert "none counts twice" in text
    assert whole._structure.external.losses.index.max() < len(public())
    assert len(whole._structure.external.losses) >= len(public()) - 3  # chance matches are few


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x.rename(columns={"amount": "Loss (USD)"}), "in USD, and the ledger is in EUR"),
        (lambda x: x.assign(currency="GBP"), "in GBP, and the ledger is in EUR"),
        (lambda x: x.assign(date=x["date"] + 60), "after the ledger's period, which ends in 2019"),
        (lambda x: x.assign(amount=x["amount"] / 1e6), "Are they in the ledger's units"),
        (lambda x: x.assign(assets="large"), "'assets' must hold numbers"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_by_name_and_cause(change, cause, tmp_path):
    change(public()).to_csv(tmp_path / "public.csv", index=False)
    with pytest.raises(tc.InputError, match=rf"(?s)public\.csv.*{cause}"):
        model(ledger().rename(columns={"amount": "Loss (EUR)"}), tmp_path / "public.csv")


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        (lambda x: x.assign(date=x["date"] - 12), "from before the ledger's period"),
        (lambda x: x.replace({"Corporate finance": "Yachts"}), "has no business line 'Yachts'"),
        (lambda x: x.assign(amount=x["amount"] * 1e6), "they contradict the ledger"),
        (lambda x: x.assign(amount=1 + x["amount"] / 100), "they contradict the ledger"),
        (lambda x: x.assign(amount=x["amount"] * 1e3), "do not both state their unit"),
        (lambda x: x.assign(assets=5e11), "over 100 times larger or smaller"),
        (
            lambda x: x.assign(
                firm=x["firm"].mask(x.index == 3, "Ours"),
                amount=x["amount"].mask(x.index == 3, 1e5),
            ),
            "If the ledger lacks it",
        ),
    ],
)
def test_what_is_doubtful_is_said(change, finding):
    assert finding in said(model, external=change(public()), firms=FIRMS)[1]
    assert finding not in said(model, firms=FIRMS)[1]


def test_amounts_are_brought_to_the_ledgers_units_and_prices():
    prices = pd.Series(100 * 1.01 ** np.arange(36), YEARS, name="prices")
    theirs = public().assign(amount=1000 * public()["amount"])
    whole = model(
        ledger(firm="Ours").rename(columns={"amount": "Loss (EUR m)"}),
        theirs.rename(columns={"amount": "Loss (EUR k)"}),
        price_index=prices,
    )
    restated = public()["amount"] * prices.iloc[-1] / prices[public()["date"]].to_numpy()
    np.testing.assert_allclose(whole._structure.external.losses["amount"], restated)


@pytest.mark.parametrize(("offered", "used"), [(150, 150), (300, 200), (900, 450)])
def test_of_a_long_list_the_larger_half_is_used_and_the_model_says_so(offered, used):
    many = pd.DataFrame({"date": YEARS[0], "amount": 1000 + np.arange(offered)})
    whole = model(external=many)
    assert sorted(whole._structure.external.losses["amount"]) == list(many["amount"][-used:])
    assert (f"the largest {used} of {offered} external" in whole.describe()) == (used < offered)


def test_a_refit_knows_no_later_public_loss():
    assert model().before(24)._structure.external.losses["time"].max() == 23
    late = public().query("date >= '2019'")
    assert model(external=late).before(24).settings.external is None


@pytest.mark.slow
def test_a_saved_fit_keeps_them(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    tables = (fit.capital(0.99, draws=10) for fit in (fitted(), tc.load(tmp_path / "fit.nc")))
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.slow
def test_the_stability_table_keeps_them():
    """With them far heavier than the ledger, a row that forgot them would fall back."""
    heavy = public().assign(amount=public()["amount"] ** 1.6)
    fit = model(external=heavy, firm_effects=False, drift=False).fit(**QUICK, draws=50)
    alone = fit.model.without_external().fit(**QUICK, draws=50).capital(0.999, draws=50)
    rows = fit.stability(0.999, draws=50).query("change in ['none', 'losses']")
    assert (rows["median"] > 2 * alone["median"].item()).all()


def test_peers_in_the_table_of_firms_are_not_exposed_though_the_public_losses_have_no_names():
    assert model(external=public().drop(columns="firm"), firms=FIRMS).coords["firm"] == ["Ours"]


def test_a_ledger_without_a_name_is_told_whose_it_is_taken_for():
    assert "taken to be that of Ours" in said(model, ledger(), firms=FIRMS)[1]


def test_a_busy_ledger_does_not_match_public_losses_by_chance():
    busy = poisson_ledger(np.random.default_rng(2), 100, 1.5, 1.2, YEARS).query("amount > 1")
    yearly = public().drop(columns="firm").assign(date=public()["date"].dt.year)
    assert len(model(busy, yearly)._structure.external.losses) > 0.97 * len(yearly)


def test_the_bank_under_another_name_counts_once():
    own = ledger(firm="Ours")
    twice = pd.concat([public(), own.nlargest(8, "amount").assign(firm="Ours Inc")])
    whole, text = said(model, own, twice.reset_index(drop=True))
    assert "'Ours Inc' is taken for a firm of the ledger" in text
    assert len(whole._structure.external.losses) == len(public())


def test_their_parameters_are_among_the_coefficients():
    table = fitted().coefficients().set_index(["part", "term"])
    for name in ("external_size", "public_level"):
        median = fitted().posterior[name].median().item()
        assert table.loc[("external", name), "median"] == pytest.approx(median)


@pytest.mark.slow
@pytest.mark.parametrize("others", ["external", "consortium"])
def test_dropping_the_largest_losses_is_like_a_refit_though_other_firms_hold_the_law(others):
    rng = np.random.default_rng(0)
    own = poisson_ledger(rng, 0.5, 2.5, 1.2, YEARS, firm="Ours").query("amount > 1")
    giants = own.head(3).assign(amount=[3e4, 6e4, 9e4])
    peers = [poisson_ledger(rng, 3, 2.5, 1.2, YEARS, firm=f"P{i}") for i in range(5)]
    peers = pd.concat(peers, ignore_index=True).query("amount > 1")

    def fit(*parts):
        given = {"external": peers} if others == "external" else {}
        losses = pd.concat([*parts, *([] if given else [peers])], ignore_index=True)
        plain = {"drift": False, "regimes": False, "counts": "poisson", "threshold": 1}
        return tc.LossModel(losses, **given, **plain).fit(seed=0, draws=300, progress=False)

    rows = fit(own, giants).stability(0.99, firm="Ours").set_index("variant")["median"]
    refit = fit(own).capital(0.99, firm="Ours", draws=190)["median"].item()
    moved = np.log(rows["without the three largest"] / rows.iloc[0])
    assert moved == pytest.approx(np.log(refit / rows.iloc[0]), rel=0.25)
