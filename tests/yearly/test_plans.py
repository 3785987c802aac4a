"""Plans, planned size and mergers, with the other options, against years simulated loss by loss."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tests.kinds.ledgers import QUICK, firm_years, poisson_ledger, said
from tests.kinds.test_combined_options import (
    COPIES,
    COVERS,
    LEVELS,
    SETTINGS,
    SHIFTS,
    assert_near,
    assert_rows,
    fitted,
    in_pairs,
)
from tests.plain_simulator import simulate

CORPORATE, RETAIL = ({"business_line": x} for x in ("Corporate finance", "Retail banking"))
PLANS = {
    "closed": [CORPORATE | {"count_factor": 0}],
    "growth and controls": [
        RETAIL | {"count_factor": 2.5, "size_factor": 1.6},
        CORPORATE | {"size_factor": 0.5},
        {"count_factor": 0.8},
    ],
    "insured": [
        CORPORATE | {"size_factor": 1.3, "deductible": 6, "limit": 25},
        RETAIL | {"limit": 2},
    ],
}
# Whose capital, its planned assets, and each firm's part of them.
BANKS = {
    "one": ("Big", None, None),
    "grown": ("Small", {"assets": 500}, {"Small": 500}),
    "merged and shrunk": (["small", "Big"], {"assets": 600}, {"Big": 540, "Small": 60}),
}


def asked(plan, bank):
    return {"plan": pd.DataFrame(PLANS[plan]), "firm": BANKS[bank][0], "covariates": BANKS[bank][1]}


def years_under(settings, plan, bank, years=30_000, **options):
    firms = [name.capitalize() for name in np.atleast_1d(BANKS[bank][0])]
    options |= {"firms": firms, "plan": PLANS[plan], "assets": BANKS[bank][2]}
    return [
        simulate(fitted(settings), years, draw=point * COPIES, seed=point, **options)
        for point in range(len(SHIFTS))
    ]


PAIRS = in_pairs(SETTINGS, PLANS, BANKS, ["none", "layer", "deductible, annual"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "plan", "bank", "cover"),
    [pytest.param(*x, marks=[pytest.mark.slow] * bool(at % 4)) for at, x in enumerate(PAIRS)],
)
def test_capital_under_every_pair_of_options(settings, plan, bank, cover):
    table = fitted(settings).capital(LEVELS, interval=0.7, **asked(plan, bank), **COVERS[cover])
    totals = [each.totals(**COVERS[cover]) for each in years_under(settings, plan, bank)]
    assert_rows(table[table["regime"] == "forecast"], totals)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "plan", "bank", "cover"),
    [
        ("cap, censoring, recoveries", "growth and controls", "merged and shrunk", "layer"),
        pytest.param(
            "free tail, regimes", "insured", "grown", "deductible", marks=pytest.mark.slow
        ),
    ],
)
def test_stress(settings, plan, bank, cover):
    path, given = {"jobless": [5.5, 6, 7]}, asked(plan, bank) | COVERS[cover]
    table = fitted(settings).stress(
        path, 3, level=LEVELS, by="business_line", interval=0.7, **given
    )
    for prefix, scenario, columns in (("", path, ("predictive",)), ("baseline_", None, ())):
        years = years_under(settings, plan, bank, 60_000, scenario=scenario, months=3)
        for segment, rows in table[table["period"] == "total"].groupby("segment"):
            own = years if segment == "total" else [x.where(business_line=segment) for x in years]
            assert_rows(rows, [each.totals(**COVERS[cover]) for each in own], prefix, columns)


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["closed", "insured"])
def test_allocation(plan):
    settings, bank, cover = "GPD, thresholds, experts", "merged and shrunk", COVERS["layer"]
    table = fitted(settings).allocation(0.95, **asked(plan, bank), **cover)
    years = years_under(settings, plan, bank)
    parts = [
        np.concatenate([each.where(business_line=line).totals(**cover) for each in years])
        for line in table["segment"]
    ]
    total = np.sum(parts, axis=0)
    at_capital = np.abs(total / np.quantile(total, 0.95) - 1) < 0.05
    assert_near(table["allocated"].sum(), lambda x: np.quantile(x, 0.95), total, "capital")
    for row, part in zip(table.itertuples(), parts, strict=True):
        assert_near(row.stand_alone, lambda x: np.quantile(x, 0.95), part, row)
        assert_near(row.share, np.mean, (part / np.maximum(total, 1e-9))[at_capital], row)
    assert set(table["firm"]) == {"Big + Small"}


@cache
def three_banks():
    rng, cells = (
        np.random.default_rng(0),
        [RETAIL | {"event_type": "Internal fraud"}, CORPORATE | {"event_type": "External fraud"}],
    )
    losses = [poisson_ledger(rng, 0.4, firm=name, **cell) for name in "ABC" for cell in cells]
    losses = pd.concat(losses, ignore_index=True).rename(columns={"amount": "Loss (EUR m)"})
    firms = firm_years("ABC", range(2010, 2020))
    return tc.LossModel(losses, firms=firms, regimes=False).fit(**QUICK, draws=10)


def capital(**options):
    return three_banks().capital(0.9, draws=8, **options).iloc[0]


@pytest.mark.slow
def test_a_merger_has_the_losses_of_its_own_firms_and_no_others():
    def mean(firm):
        return (
            three_banks()
            .capital(0.9, firm=firm, draws=1, plan={"deductible": 20})["expected_loss"]
            .item()
        )

    assert mean(["A", "C"]) == pytest.approx(mean("A") + mean("C"), rel=0.1)
    assert mean(["A", "B", "C"]) == pytest.approx(mean("all"))


@pytest.mark.slow
def test_closing_everything_leaves_nothing_and_a_factor_on_all_sizes_is_one_on_capital():
    assert capital(plan={"count_factor": 0})[["predictive", "expected_loss"]].eq(0).all()
    for column in ("predictive", "median", "expected_loss", "classical"):
        halved = capital(plan={"size_factor": 0.5})[column]
        assert halved == pytest.approx(capital()[column] / 2, rel=2e-3)


def test_a_plan_as_it_is_saved_means_the_same(tmp_path):
    text = "Business Line;Event type;Count factor (%);Deductible (EUR k);Note\n"
    text += "RETAIL BANKING;;50;2000,5;=x\n"
    (tmp_path / "plan.csv").write_text(text, encoding="utf-8-sig")
    plain = capital(plan=[RETAIL | {"count_factor": 0.5, "deductible": 2.0005}])
    assert capital(plan=tmp_path / "plan.csv")["predictive"] == pytest.approx(plain["predictive"])
    assert plain["predictive"] < capital()["predictive"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            {"plan": {"business_line": "Yachts", "count_factor": 0}},
            "no business line 'Yachts'. It has",
        ),
        (
            {"plan": RETAIL | {"event_type": "External fraud", "limit": 1}},
            "row 0: the ledger has no loss of this",
        ),
        ({"plan": [{"size_factor": 1}, {"size_factor": -0.3}]}, "row 1: size_factor is negative"),
        ({"plan": {"limit": -1}}, "limit is negative"),
        ({"plan": {"count_factor": "half"}}, "count_factor"),
        (
            {"plan": {"busines_line": "Retail banking", "count_factor": 0}},
            "no column 'busines_line'",
        ),
        ({"plan": RETAIL}, "it changes nothing"),
        ({"plan": [{"limit": 5}, RETAIL | {"deductible": 1}]}, "rows 0, 1: these insure the same"),
        ({"plan": {"Limit (USD m)": 5}}, "is in USD millions"),
        ({"covariates": {"staff": 5}}, "no covariate 'staff' of firms to plan: it has assets"),
        ({"covariates": {"assets": -5}}, "must be a positive number"),
        ({"firm": ["A", "a"]}, "named once each"),
        ({"firm": ["A", "Z"]}, "no firm 'Z'"),
    ],
)
def test_what_cannot_be_planned_is_refused_by_its_cause(options, cause):
    with pytest.raises(tc.InputError, match=cause):
        capital(**options)


def test_a_size_beyond_the_data_is_questioned():
    assert "outside the data's" in said(capital, covariates={"assets": 2e5})[1]
    assert "outside the data's" not in said(capital, covariates={"assets": 250})[1]
