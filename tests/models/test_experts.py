"""Experts' opinions: their likelihood, what they do to capital, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import tailcycle as tc
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.fast.kernels.ledger import ledger_likelihood
from tailcycle.models.losses.fast.opinions import and_opinions
from tailcycle.models.losses.fast.packing import ledger_data
from tests.helpers import assert_gradient
from tests.kinds.ledgers import MONTHS, said
from tests.models.test_stress import TRUTH, X, fit_of

HEADER = "amount,every,experience,business_line,event_type,firm\n"


def opinions(*rows):
    return pd.DataFrame(rows, columns=HEADER.strip().split(",")[: len(rows[0])])


@pytest.fixture(scope="module")
def pareto():
    """Four losses a month. One above x comes 48 * x**-1.5 times a year."""
    rng = np.random.default_rng(0)
    dates = MONTHS.repeat(rng.poisson(4, 120))
    kinds = rng.choice(["Internal fraud", "External fraud"], len(dates), p=[0.05, 0.95])
    return pd.DataFrame(
        {"date": dates, "amount": 1 + rng.pareto(1.5, len(dates)), "event_type": kinds}
    )


def test_an_opinion_s_rate_is_that_of_simulated_years():
    fit, rng, size = fit_of(3), np.random.default_rng(0), 2_000_000
    model = fit.model.replace(experts=opinions((30, 5, 10, None, None, "F2")))
    sign, firm = rng.choice([-0.5, 0.5], size), 1 / np.arange(3).std()
    x = (X[-1] - X.mean()) / X.std()
    level = TRUTH["count_level"] + 0.3 * x + 0.5 * firm + 0.5 * sign + rng.normal(0, 0.3, size)
    mu = 1.5 + 0.2 * x + 0.4 * firm + 0.1 * 3 + 0.6 * sign + rng.normal(0, 0.2, size)
    logs = mu - special.ndtri(special.ndtr(mu) * (1 - rng.random(size)))
    rate = model._structure.opinion_rates(arrays(fit.draws()))
    np.testing.assert_allclose(rate, 12 * np.mean(np.exp(level) * (logs > np.log(30))), rtol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": {"2015": 1, "2017-07": 2}},
        {"threshold": 1, "tail_threshold": 30, "regimes": False, "counts": "poisson"},
    ],
)
def test_the_kernel_is_the_plain_likelihood(ledger, options):
    stated = opinions(
        (300, 4, 30, None, None, None),
        (20, 5, 20, "RB", None, None),
        (900, 80, 40, None, "DPA", "simulated bank 002"),
    )
    losses = ledger.losses.query("event_type != 'Damage to physical assets'")
    model = tc.LossModel(losses, firms=ledger.firms, experts=stated, **options)
    structure, layout = model._structure, model._layout
    alone = ledger_likelihood.bind(ledger_data(structure, layout))
    both = and_opinions(alone, structure, layout)
    prior = arrays(model.prior_predictive(3, seed=1)["prior"].to_dataset().isel(chain=0))
    points = np.hstack([prior[name].reshape(3, -1) for name in layout.slices])
    for point, plain in zip(points, structure.opinion_likelihood(prior), strict=True):
        np.testing.assert_allclose(both(point)[0] - alone(point)[0], plain, rtol=1e-6)
        assert_gradient(lambda x: [a - b for a, b in zip(both(x), alone(x), strict=True)], point)


def test_build_has_the_same_opinions(pareto):
    stated = opinions((100, 20, 50, None, None), (50, 200, 40, None, "IF"))
    model = tc.LossModel(pareto, threshold=1, experts=stated)
    built, draw = model.build(), model.prior_predictive(1, seed=2)["prior"].to_dataset()
    p = {name: value[0] for name, value in arrays(draw.isel(chain=0)).items()}
    given = {built[rv.name]: p[rv.name] for rv in built.free_RVs}
    value = built["opinions"].eval(given, mode="FAST_COMPILE", on_unused_input="ignore")
    np.testing.assert_allclose(value, model._structure.opinion_likelihood(p))


@pytest.mark.slow
def test_a_true_opinion_moves_capital_and_a_false_one_is_outvoted(pareto, tmp_path):
    (tmp_path / "said.csv").write_text(HEADER + "285,100,1000,,,\n30,0.2,10,,IF,\n")
    model = tc.LossModel(pareto, threshold=1, regimes=False, experts=tmp_path / "said.csv")
    model.without_experts(3).fit(seed=1, progress=False).save(tmp_path / "true.nc")
    true, alone = tc.load(tmp_path / "true.nc"), model.without_experts().fit(seed=1, progress=False)
    narrow, wide = (fit.capital(0.999, draws=200).iloc[0] for fit in (true, alone))
    assert np.log(narrow.upper / narrow.lower) < 0.7 * np.log(wide.upper / wide.lower)
    assert not true.opinions(without=alone)["contradicted"].item()
    assert true.stability(draws=50)["upper"].max() < wide.upper  # its variants keep the opinion

    both = model.fit(seed=1, progress=False)
    table, words = said(both.opinions, without=alone, progress=False)
    assert table.set_index("row")["contradicted"].to_dict() == {2: False, 3: True}
    assert "contradict the opinion in row 3" in words
    assert "contradict the opinion in row 3" in " ".join(both.warnings)
    np.testing.assert_allclose(table["without_it"][1], narrow["median"], rtol=0.15)


@pytest.mark.slow
def test_an_opinion_speaks_for_a_cell_without_a_loss(pareto):
    stated = opinions((5000, 50, 500, None, "Damage to physical assets"))
    model = tc.LossModel(pareto, threshold=1, regimes=False, drift=False, experts=stated)
    fit = model.fit(seed=1, progress=False)
    table = fit.capital([0.95, 0.99], by="event_type", draws=100).set_index(["segment", "level"])
    low, high = table.loc["Damage to physical assets", "median"]
    assert low < 5000 < high  # once in 50 years is the level 0.98
    assert table.loc[("External fraud", 0.99), "median"] < 1500  # it is about 430
    assert model.before(60).arguments["experts"] is None


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("50,10,10,,,\n0.5,1,10,,,\n", "said.csv, row 3: the amount 0.5 is below the collection"),
        ("50,100,10,,,\n90,10,10,,IF,\n", "rows 2, 3: these opinions contradict each other"),
        ("50,10,10,,Piracy,\n", "row 2: unknown event type 'Piracy'"),
        ("50,10,10,RB,,\n", "row 2: it names the business line"),
        ("50,10,10,,,Acme\n", "row 2: no firm 'Acme'"),
        ("50,10,10,,,\n60,0,10,,,\n", "row 3: every must be a number above 0"),
        ("50,10,,,,\n", "row 2: experience must be"),
        ("2e6,10,10,,,\n", "row 2: no loss can be above"),
    ],
)
def test_a_bad_opinion_names_its_row(pareto, tmp_path, rows, words):
    (tmp_path / "said.csv").write_text(HEADER + rows)
    with pytest.raises(tc.InputError, match=words):
        tc.LossModel(pareto, threshold=1, maximum_loss=1e6, experts=tmp_path / "said.csv")


def test_two_experts_may_differ_on_one_loss():
    table, words = said(tc.read_experts, opinions((50, 10, 5), (50, 40, 5)))
    assert len(table) == 2
    assert "rows 0, 1 contradict each other" in words


def test_a_sparse_cell_s_borrowed_tail_contradicts_no_one(pareto):
    ledger = pareto.assign(event_type=pareto["event_type"].mask(pareto.index == 0, "DPA"))
    stated = opinions((1e4, 50, 5, None, "DPA"))
    model = tc.LossModel(ledger, threshold=1, regimes=False, drift=False, experts=stated)
    words = said(model.fit, seed=1, approximate=True)[1]
    assert "row 0 is followed only in part" in words
    assert "contradict" not in words
