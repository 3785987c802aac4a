"""Options in combination, with every column held to years that are simulated loss by loss."""

from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tests.kinds.ledgers import QUICK
from tests.plain_simulator import Years, shortfall, simulate

MONTHS = pd.period_range("2020-01", periods=24, freq="M")
JOBLESS = pd.DataFrame({"jobless": 5 + np.sin(np.arange(24) / 3)}, MONTHS)
FIRMS = pd.DataFrame(
    [
        (firm, year, size)
        for firm, size in (("Big", 900.0), ("Small", 100.0))
        for year in (2020, 2021)
    ],
    columns=["firm", "year", "assets"],
)
LEVELS, PATH = [0.9, 0.99], [1, 1, 1, 0, 0, 0, 0, 0, 0, 1, 0, 0]
TRUTH = {
    "log_excess": 1.8,
    "sigma": 1.0,
    "tail_weight": 1.1,
    "tail_taper": 1.0,
    "tail_scale": 15.0,
    "tail_shape": 0.25,
    "severity_slopes": [0.2, 0.1],
    "severity_shift": 0.6,
    "business_line_effect": [0.4, -0.3],
    "business_line_shift": [0.2, -0.2],
    # Larger losses would leave today's regime in doubt, which the simulator takes as settled.
    "firm_size": [-0.1, -0.4, 0.0],
    "firm_spread": [-0.1, 0.1, 0.0],
    "firm_tail": [0.1, -0.15, 0.0],
    "external_size": 0.5,  # which is no part of the ledger's own losses
    "severity_period_effect_sd": 0.2,
    "count_level": -0.3,
    "count_slopes": [0.3, 0.2],
    "count_shift": 0.5,
    "firm_effect": [0.1, -0.2],
    "count_period_effect_sd": 0.2,
    "threshold_power": 1.0,
    "dispersion": 0.3,
    "zero_level": -1.5,
    "zero_slopes": [-0.3, 0.1],
    "zero_shift": 0.4,
    "switch": [-1.5, -1.0],  # without slopes: the ledger has far more losses than these draws bring
}
# The posterior has three points, and the truth is the middle one.
SHIFTS, COPIES = (-0.2, 0.0, 0.2), 5

SETTINGS = {
    "free tail, regimes": {"regimes": True},
    "cap, censoring, recoveries": {"maximum_loss": 120, "censored_at": 60, "recoveries": "net"},
    "GPD, thresholds, experts": {
        "tail_threshold": 25,
        "threshold": {"Big": 1, "Small": 2},
        "experts": pd.DataFrame({"firm": ["Small"], "amount": 40, "every": 10, "experience": 5}),
    },
    "cap, prices, regimes": {
        "external": pd.DataFrame({"date": MONTHS, "amount": np.geomspace(5, 900, 24)}),
        "severity": "lognormal",
        "regimes": True,
        "maximum_loss": {"Big": 90},
        "censored_at": 60,
        "price_index": pd.Series(100 * 1.005 ** np.arange(24), MONTHS, name="prices"),
    },
}
COVERS = {
    "none": {},
    "deductible": {"deductible": 8},
    "limit": {"limit": 6},
    "layer": {"deductible": 5, "limit": 30},
    "annual": {"annual_limit": 60},
    "deductible, annual": {"deductible": 8, "annual_limit": 40},
    "limit, annual": {"limit": 6, "annual_limit": 50},
    "layer, annual": {"deductible": 5, "limit": 15, "annual_limit": 45},
}


def ledger():
    """Two firms with other mixes of lines. It is long, so that it fixes those mixes."""
    rng, parts = np.random.default_rng(0), []
    for firm, rate, corporate in (("Big", 130, 0.6), ("Small", 110, 0.35)):
        time = np.repeat(np.arange(firm == "Small", 24), rng.poisson(rate, 24 - (firm == "Small")))
        lines = np.where(rng.random(time.size) < corporate, "Corporate finance", "Retail banking")
        amounts = 1 + rng.lognormal(1, 1.2, time.size)
        parts.append(
            {"date": MONTHS[time], "amount": amounts, "firm": firm, "business_line": lines}
        )
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def with_draws(model, truth=TRUTH, shifts=SHIFTS, copies=COPIES):
    """A fit whose draws are the `truth`, with each of the `shifts` added to `log_excess`."""
    fit = model.fit(**QUICK, draws=10, chains=1)
    draws = fit.posterior.isel(draw=[0] * len(shifts) * copies).copy(deep=True)
    for name, variable in draws.data_vars.items():
        value = truth.get(name, 0)
        if "firm_with_losses" in variable.dims and np.ndim(value):  # the unnamed firms sort first
            value = np.pad(value, (variable.shape[-1] - len(value), 0))
        variable.values[:] = value
    draws["log_excess"].values += np.repeat(shifts, copies)
    fit.idata["posterior"] = draws.assign_coords(draw=range(draws.sizes["draw"]))
    return fit


@cache
def fitted(name):
    settings, losses = {"threshold": 1, "regimes": False} | SETTINGS[name], ledger()
    losses["amount"] = losses["amount"].clip(upper=settings.get("censored_at"))
    if recoveries := settings.pop("recoveries", None):
        losses = tc.read_losses(
            losses.assign(recovery=losses["amount"] / 50), recoveries=recoveries
        )
    return with_draws(tc.LossModel(losses, firms=FIRMS, macro=JOBLESS, drift=False, **settings))


@cache
def simulated(name, regimes="forecast", years=40_000):
    """The years under each point of the posterior."""
    return [
        simulate(fitted(name), years, draw=point * COPIES, regimes=regimes, seed=point)
        for point in range(len(SHIFTS))
    ]


@pytest.fixture(scope="module", autouse=True)
def _free_the_memory():
    yield
    simulated.cache_clear()


def assert_near(figure, statistic, totals, what):
    """Within 1.5%, beside four standard errors of the simulation."""
    truth = statistic(totals)
    error = np.std([statistic(totals[part::20]) for part in range(20)], ddof=1) / np.sqrt(20)
    assert figure == pytest.approx(truth, abs=0.015 * truth + 4 * error + 1e-6), what


def assert_rows(rows, totals, prefix="", columns=("predictive", "shortfall", "plug_in")):
    """`totals` are the simulated ones under the low, the middle and the high point."""
    low, middle, high = totals
    assert len(rows)
    for row in rows.to_dict("records"):

        def quantile(x, level=row["level"]):
            return np.quantile(x, level)

        checks = {
            "median": (quantile, middle),
            "lower": (quantile, low),
            "upper": (quantile, high),
            "expected_loss": (np.mean, middle),
            "predictive": (quantile, np.concatenate(totals)),
            "shortfall": (lambda x, level=row["level"]: shortfall(x, level), middle),
            "plug_in": (quantile, middle),
        }
        for name in ("median", "lower", "upper", "expected_loss", *columns):
            assert_near(row[prefix + name], *checks[name], (prefix + name, row))


def in_pairs(*choices, seed=0):
    """Few combinations, among which any two choices of any two options meet."""
    rng, every = np.random.default_rng(seed), list(product(*choices))
    pairs = {one: set(combinations(enumerate(one), 2)) for one in every}
    missing, chosen = set().union(*pairs.values()), []
    while missing:
        best = max(
            (every[i] for i in rng.permutation(len(every))), key=lambda x: len(pairs[x] & missing)
        )
        missing -= pairs[best]
        chosen.append(best)
    return sorted(chosen, key=str)


OPTIONS = SETTINGS, COVERS, ["Big", "Small", "all"], [None, "business_line"], [False, True]


def slow_if_long(options):
    """An annual limit takes long with regimes or segments."""
    settings, cover, _, by, _ = options
    long = "annual" in cover and (by or SETTINGS[settings].get("regimes"))
    return pytest.param(*options, marks=[pytest.mark.slow] if long else [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "cover", "firm", "by", "path"), list(map(slow_if_long, in_pairs(*OPTIONS)))
)
def test_capital_under_every_pair_of_options(settings, cover, firm, by, path):
    fit, path = fitted(settings), PATH if path and SETTINGS[settings].get("regimes") else None
    table = fit.capital(LEVELS, firm=firm, by=by, path=path, interval=0.7, **COVERS[cover])
    years = simulated(settings, tuple(path) if path else "forecast")
    years = years if firm == "all" else [each.where(firm=firm) for each in years]
    for segment, rows in table[table["regime"].isin(["forecast", "path"])].groupby("segment"):
        own = [each.where(**{by: segment}) for each in years] if by else years
        assert_rows(rows, [each.totals(**COVERS[cover]) for each in own])
    assert (table["shortfall"] >= table["median"]).all()
    assert (table["classical"] >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_capital_under_any_cover(seed):
    """Amounts run from far below the typical loss to far above the capital."""
    rng, settings = np.random.default_rng(seed), list(SETTINGS)[seed % len(SETTINGS)]
    amounts = np.exp(rng.uniform(np.log([0.5, 2, 2]), np.log([60, 200, 600])))
    cover = dict(zip(("deductible", "limit", "annual_limit"), amounts, strict=True))
    cover.pop(["deductible", "limit", None][rng.integers(3)], None)
    table = fitted(settings).capital([0.95, 0.999], firm="all", interval=0.7, **cover)
    years = simulated(settings, years=80_000)
    assert_rows(table.query("regime == 'forecast'"), [each.totals(**cover) for each in years])


@pytest.mark.slow
def test_a_low_year_is_not_blurred_by_a_high_one_in_the_same_table():
    settings, cover = "free tail, regimes", COVERS["layer, annual"]
    table = fitted(settings).capital(LEVELS, firm="Big", interval=0.7, **cover)
    years = simulated(settings, (0,) * 12)
    totals = [each.where(firm="Big").totals(**cover) for each in years]
    assert_rows(table[table["regime"] == "low"], totals)


AMOUNTS = ["median", "lower", "upper", "expected_loss", "predictive", "shortfall", "plug_in"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cover", "same_as"),
    [
        ({"annual_limit": 0}, {}),
        ({"deductible": 5, "limit": 0, "annual_limit": 50}, {}),
        ({"deductible": 5, "annual_limit": 1e-6}, {}),
        ({"deductible": 1e12, "limit": 10, "annual_limit": 50}, {}),
        ({"deductible": 5, "limit": 1e12}, {"deductible": 5}),
        ({"deductible": 5, "limit": 30, "annual_limit": 1e12}, {"deductible": 5, "limit": 30}),
        ({"limit": 6, "annual_limit": 1e12}, {"limit": 6}),
        ({"annual_limit": 1e12}, {"deductible": 0}),
    ],
)
def test_cover_that_is_nothing_or_endless(cover, same_as):
    fit = fitted("GPD, thresholds, experts")
    ours, theirs = (fit.capital([0.9, 0.999], **each) for each in (cover, same_as))
    columns = [*AMOUNTS, "classical"]
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=5e-3, atol=1e-3)


def test_the_shortfall_of_a_free_tail_is_the_mean_of_the_vars_beyond_it():
    """With many losses the mean is most of the VaR, and a shortfall magnifies its errors."""
    model = fitted("free tail, regimes").model.without_regimes()
    fit = with_draws(model, TRUTH | {"count_level": 2.0}, copies=3)
    nodes, weights = np.polynomial.laguerre.laggauss(3)
    table = fit.capital([0.999, *(1 - 0.001 * np.exp(-nodes))], firm="all")
    assert table["shortfall"].iloc[0] == pytest.approx(table["median"][1:] @ weights, rel=0.005)


@pytest.mark.parametrize("deductible", [None, 10])
def test_a_small_annual_limit_comes_off_a_heavy_tail_whole(deductible):
    """A year that bad has a loss that uses all the cover. No simulation shows its shortfall."""
    model = fitted("free tail, regimes").model.without_regimes()
    fit = with_draws(model, TRUTH | {"tail_weight": 1.6, "tail_taper": -1.0}, copies=1)
    gross = fit.capital(0.999).iloc[0]
    net = fit.capital(0.999, deductible=deductible, limit=80, annual_limit=50).iloc[0]
    for name in set(AMOUNTS) - {"expected_loss"}:
        assert net[name] == pytest.approx(gross[name] - 50, rel=3e-3), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "firm", "by"),
    [
        pytest.param("free tail, regimes", "all", None, marks=pytest.mark.slow),
        ("cap, censoring, recoveries", "Big", "business_line"),
        pytest.param("GPD, thresholds, experts", "all", "business_line", marks=pytest.mark.slow),
        ("cap, prices, regimes", "Small", None),
    ],
)
def test_stress(settings, firm, by):
    fit, path = fitted(settings), {"jobless": [5.5, 6, 6.5, 7, 7, 7]}
    table = fit.stress(path, 6, level=LEVELS, firm=firm, by=by, interval=0.7)
    quarters = {"2022Q1": [0, 1, 2], "2022Q2": [3, 4, 5], "total": list(range(6))}
    for prefix, scenario, columns in (
        ("", path, ("predictive", "shortfall")),
        ("baseline_", None, ()),
    ):
        years = [
            simulate(fit, 30_000, draw=point * COPIES, scenario=scenario, months=6, seed=point)
            for point in range(len(SHIFTS))
        ]
        for (period, segment), rows in table.groupby(["period", "segment"]):
            labels = {"month": quarters[period]} | ({} if firm == "all" else {"firm": firm})
            labels |= {} if segment == "total" else {by: segment}
            assert_rows(rows, [each.where(**labels).totals() for each in years], prefix, columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "cover", "firm"),
    [
        ("free tail, regimes", "layer", "all"),
        ("cap, censoring, recoveries", "limit", "Big"),
        ("GPD, thresholds, experts", "deductible", "all"),
        ("cap, prices, regimes", "none", "Small"),
    ],
)
def test_allocation(settings, cover, firm):
    table = fitted(settings).allocation(0.95, firm=firm, **COVERS[cover])
    years = simulated(settings)
    years = years if firm == "all" else [each.where(firm=firm) for each in years]
    parts = [
        np.concatenate([each.where(business_line=line).totals(**COVERS[cover]) for each in years])
        for line in table["segment"]
    ]
    total = np.sum(parts, axis=0)
    at_capital = np.abs(total / np.quantile(total, 0.95) - 1) < 0.05
    assert_near(table["allocated"].sum(), lambda x: np.quantile(x, 0.95), total, "capital")
    for row, part in zip(table.itertuples(), parts, strict=True):
        assert_near(row.stand_alone, lambda x: np.quantile(x, 0.95), part, row)
        assert_near(row.share, np.mean, (part / np.maximum(total, 1))[at_capital], row)


def test_the_scale_of_capital_under_cover():
    settings, cover = "cap, censoring, recoveries", COVERS["deductible, annual"]
    fit, years = fitted(settings), [each.where(firm="Big") for each in simulated(settings)]
    row, seen = fit.capital(0.99, firm="Big", **cover).iloc[0], fit.model.ledger
    own, largest = seen[seen["firm"] == "Big"], fit.scaled_losses("Big")["median"].max()
    worst_year = own["amount"].groupby(own["date"].dt.year).sum().max()
    assert row["times_worst_year"] == pytest.approx(row["predictive"] / worst_year)
    assert row["times_largest_loss"] == pytest.approx(row["predictive"] / largest, rel=1e-3)
    within = row["predictive"] * (1 - row["beyond_largest"])
    totals = np.concatenate([each.capped(largest).totals(**cover) for each in years])
    assert_near(within, lambda x: np.quantile(x, 0.99), totals, row)


def test_an_opinion_s_return_period_is_that_of_the_simulated_losses():
    settings = "GPD, thresholds, experts"
    fit, years = fitted(settings), simulated(settings)[1].where(firm="Small")
    alone, fit = (with_draws(m, copies=9) for m in (fit.model.without_experts(), fit.model))
    row = fit.opinions(0.99, firm="Small", without=alone, progress=False).iloc[0]
    large = Years(years.count, years.losses.assign(amount=years.losses["amount"] > 40))
    assert_near(1 / row["fitted_every"], np.mean, large.totals(), row)
    assert_near(row["capital"], lambda x: np.quantile(x, 0.99), years.totals(), row)


@pytest.mark.parametrize(
    "cover",
    [
        {"deductible": [10, 50], "limit": [20, 50]},
        {"deductible": -1},
        {"deductible": np.inf},
        {"limit": -1},
        {"annual_limit": np.nan},
        {"annual_limit": [100, 200]},
    ],
)
def test_cover_that_means_nothing_is_refused(cover):
    with pytest.raises(tc.InputError, match=r"deductible|limit"):
        fitted("cap, censoring, recoveries").capital(0.9, **cover)
