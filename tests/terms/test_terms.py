"""Terms in the equations of both families: their kernels, their results, and their mistakes."""

import numpy as np
import pandas as pd
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import tailcycle as tc
from tailcycle.inference.priors import normal
from tailcycle.models.fast.effects import coefficients, inner_likelihood
from tailcycle.models.fast.pooled import link_values
from tests.helpers import assert_posterior_gradient
from tests.kinds.ledgers import poisson_ledger, said
from validation.terms import beside_the_truth, losses_with_terms, returns_with_terms

QUICK = {"seed": 1, "approximate": True, "progress": False, "draws": 50}
RETURNS, MACRO, _ = tc.simulate_returns(months=24, firms=80)
LOSSES, FIRMS, _ = tc.simulate_losses(years=3, firms=3, losses=150)
MONTHS = pd.period_range("2017-01", "2019-12", freq="M")
CYCLE = pd.DataFrame({"x": 5 + 2 * np.sin(np.arange(36) / 4)}, MONTHS)
BREAK = f"since:{RETURNS['month'].median()}"
LEDGER = {"firms": FIRMS, "macro": CYCLE, "threshold": 1}


class Seasons(tc.Term):
    inputs = ("month",)

    def columns(self, rows):
        return pd.DataFrame({"winter": rows["month"] <= 3})


def of_returns(kind=tc.GPDTail, **options):
    terms = [tc.Varying("credit_spread"), tc.Smooth("unemployment"), tc.Pooled("year"), Seasons()]
    terms += [tc.Pooled(["sector", "year"])] if "by" in options else []
    chosen = {"scale": terms, "shape": [tc.Product("credit_spread", BREAK)]}
    return kind(RETURNS, macro=MACRO, equations=chosen, **options)


def of_losses(**options):
    cell = tc.Pooled(["business_line", "event_type"])
    chosen = {
        "severity": ["assets", cell, tc.Smooth("x"), tc.Varying("assets"), tc.Pooled("firm")],
        "count": [tc.Varying("x"), tc.Product("assets", "x"), Seasons()],
        "zero": ["x", tc.Pooled(["firm", "year"])],
        "switch": ["recent_losses", tc.Smooth("x"), Seasons()],
    }
    return tc.LossModel(LOSSES, **LEDGER | options, equations=chosen)


MODELS = {
    "gpd": of_returns,
    "groups": lambda: of_returns(by="sector"),
    "complete": lambda: of_returns(tc.SGEDReturns, pooling="complete", likelihood="exact"),
    "losses": of_losses,
}


@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_s_gradient_is_its_slope(name):
    assert_posterior_gradient(MODELS[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_and_pymc_have_one_density(name):
    """Moving only the terms' coefficients changes both log densities alike. A pooled model's kernel
    holds its paths' steps, so its side is the likelihood and the paths' Jacobian."""
    model = MODELS[name]()
    density, built = model._density(), remove_value_transforms(model.build())
    paths = [rv for rv in built.free_RVs if rv.name not in model._layout.slices]
    logp = built.compile_fn(
        built.logp([*built.observed_RVs, *paths]),
        inputs=built.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    centre, gaps = np.random.default_rng(0).normal(0, 0.3, density.layout.size), []
    own = [
        np.arange(centre.size)[at]
        for key, at in density.layout.slices.items()
        if any(kind in key for kind in ("varying", "smooth", "pooled", "product", "seasons"))
    ]
    for steps in np.random.default_rng(1).normal(0, 0.3, (3, centre.size)):
        values = density.values(centre.copy())
        values[np.concatenate(own)] = density.values(steps)[np.concatenate(own)]
        ours = inner_likelihood(density.likelihood)(coefficients(density, values))[0]
        draw = model._posterior(density, values[None, None].copy())[0].isel(chain=0, draw=0)
        theirs = logp({rv.name: draw[rv.name].to_numpy() for rv in built.free_RVs})
        gaps.append(ours - theirs - (log_jacobian(model, density, values) if paths else 0))
    assert np.ptp(gaps) < 1e-4


def log_jacobian(model, density, values):
    """Of the map from the paths' steps to their natural values, by finite differences."""
    steps = np.concatenate(
        [np.arange(values.size)[at] for k, at in density.layout.slices.items() if "steps" in k]
    )
    moved = values + 1e-6 * np.eye(values.size)[steps]
    links = link_values(density, np.vstack([values, moved]))[0]
    paths = []
    for e, equation in enumerate(model.pooling.equations):
        if model.pooling.groups:
            paths.append(links[:, e, 0])
        if equation.group_path or not model.pooling.groups:
            paths.append(equation.link.natural(links[:, e, 1:]).reshape(len(links), -1))
    paths = np.hstack(paths)
    return np.linalg.slogdet((paths[1:] - paths[0]) / 1e-6)[1]


EVERY_MODEL = MODELS | {
    "firm terms": lambda: tc.GPDTail(RETURNS, firm_terms=True),
    "sgt": lambda: tc.SGTReturns(RETURNS, macro=MACRO, series="credit_spread", by="sector"),
    "garch": lambda: tc.GJRGarch(np.random.default_rng(0).standard_t(5, 200) / 100),
    "regimes": lambda: tc.RegimeSwitching(LOSSES, macro=CYCLE),
    "severity": lambda: tc.LossSeverity(LOSSES, **LEDGER, tail_threshold=30, regimes=True),
    "frequency": lambda: tc.LossFrequency(LOSSES, **LEDGER, regimes=True),
    "experts": lambda: of_losses(
        experts=pd.DataFrame({"amount": [500], "every": [20], "experience": [9]}).assign(
            event_type=LOSSES["event_type"].iloc[0]
        )
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_MODEL)
def test_a_kernel_reads_every_parameter(name):
    model = EVERY_MODEL[name]()
    density = model._density()
    values = density.values(np.random.default_rng(0).normal(0, 0.5, density.layout.size))
    slopes = density.layout.split(density.likelihood(values)[1])
    unread = [p.name for p in model._parameters if p.in_likelihood and not slopes[p.name].any()]
    assert unread == model._layout.unread == []


@pytest.mark.slow
def test_a_parameter_that_the_kernel_lacks_sends_the_fit_through_pymc():
    class Wider(tc.GPDTail):
        def _declare(self, parameters, coords):
            super()._declare([*parameters, normal("new_effect", sigma=1)], coords)

    amounts = stats.genpareto(0.2, 1, 2).rvs(150, np.random.default_rng(0))
    fit = Wider(amounts, threshold=1).fit(**QUICK)
    assert "without tailcycle's kernels" in " ".join(fit.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("make", [returns_with_terms, losses_with_terms])
@pytest.mark.parametrize("size", [1, 0])
def test_planted_effects_are_found_and_no_others(make, size):
    model, truths = make(0, size)
    fit = model.fit(seed=0, progress=False)
    assert fit.diagnostics.converged
    table, ends = fit.terms(0.99), ["lower", "upper"]
    if make is losses_with_terms and not size:
        # One interval of its idle curve ends about 0.002 from zero, where a default fit errs by
        # 0.005. The mean of these runs errs by about 0.0005.
        runs = (model.fit(seed=seed, draws=6000, progress=False) for seed in range(8))
        table[ends] = sum(run.terms(0.99)[ends] for run in runs) / 8
    for _, rows in beside_the_truth(table, truths).groupby("term"):
        assert rows["truth"].between(rows["lower"], rows["upper"]).mean() >= 0.8
        assert (rows["lower"] * rows["upper"] > 0).any() == bool(size)


def test_terms_come_in_the_order_given_and_per_natural_unit():
    def table(factor):
        chosen = {"severity": [tc.Smooth("x"), "assets", tc.Varying("x")], "count": ["x"]}
        options = LEDGER | {"macro": factor * CYCLE, "regimes": False}
        return tc.LossModel(LOSSES, **options, equations=chosen).fit(**QUICK).terms()

    plain, scaled = table(1), table(4)  # a power of four rounds alike, so the fits are the same
    assert list(plain) == ["equation", "term", "at", "median", "lower", "upper", "approximate"]
    assert list(plain["term"].unique()) == ["Smooth(x)", "log_assets", "Varying(x)", "x"]
    assert list(plain.query("term == 'Varying(x)'")["at"]) == list(MONTHS.astype(str))
    assert plain.query("term == 'Smooth(x)'")["at"].between(3, 7).all()
    width = (plain["upper"] - plain["lower"]) / (scaled["upper"] - scaled["lower"])
    expected = np.where(plain["term"].isin(["Varying(x)", "x"]), 4, 1)
    np.testing.assert_allclose(width, expected, rtol=1e-6)


def test_loadings_per_unit_have_their_sum_over_lags():
    series = ["credit_spread", "credit_spread:lag1", "unemployment"]
    fit = tc.GPDTail(RETURNS, macro=MACRO, series=series).fit(**QUICK)
    per_sd, per_unit = (
        fit.loadings(per=per).query("parameter == 'scale'").set_index("series")["median"]
        for per in ("sd", "unit")
    )
    np.testing.assert_allclose(per_unit[series] * fit.model.design.sd, per_sd)
    draws = fit.draws()["scale_loadings"].to_numpy() / fit.model.design.sd
    assert per_unit["credit_spread, sum over lags"] == pytest.approx(np.median(draws[:, :2].sum(1)))


def pinned(fit, **values):
    """Every draw at the first, with some parameters set."""
    posterior = fit.idata["posterior"]
    for name in posterior.data_vars:
        posterior[name].values[:] = values.get(name, posterior[name].values[0, 0])
    return fit


def test_a_scenario_moves_the_var_along_the_curve_and_is_flagged_beyond_it():
    chosen = {"scale": [tc.Smooth("unemployment")], "mean": [], "shape": [], "skew": []}
    model = tc.SGEDReturns(RETURNS, macro=MACRO, equations=chosen, pooling="complete")
    fit = pinned(model.fit(**QUICK), mean_intercept=0, scale_smooth_unemployment=0.2)
    curve = fit.terms().iloc[[3, 17]]
    (low, quiet), (high, _) = (
        said(fit.forecast, 0.99, 2, {"unemployment": at}) for at in curve["at"]
    )
    np.testing.assert_allclose(
        high["median"] / low["median"], np.exp(curve["median"].diff().iloc[1])
    )
    assert "beyond its data" not in quiet
    _, warned = said(fit.forecast, 0.99, 2, {"unemployment": curve["at"].max() + 3})
    assert "takes Smooth(unemployment), in the scale equation, beyond its data" in warned


def test_a_varying_slope_spreads_out_after_the_data():
    chosen = {"scale": [tc.Varying("credit_spread")], "mean": [], "shape": [], "skew": []}
    model = tc.SGEDReturns(RETURNS, macro=MACRO, equations=chosen, pooling="complete")
    table = model.fit(**QUICK).forecast(0.99, 120, {"credit_spread": MACRO["credit_spread"].max()})
    spread = np.log(table["upper"] / table["lower"])
    assert spread.iloc[-1] > 1.5 * spread.iloc[0]


PLAIN = {"regimes": False, "drift": False, "severity": "lognormal", "counts": "poisson"}


@pytest.mark.slow
def test_capital_and_stress_follow_a_season_and_a_firm_s_own_effect():
    """The expected loss in closed form, for a dozen firms: so some of them are pooled."""
    losses = tc.simulate_losses(years=3, firms=12, losses=400).losses[["date", "amount", "firm"]]
    chosen = {"count": [Seasons(), "x"], "severity": [tc.Pooled("firm")]}
    model = tc.LossModel(
        losses, macro=CYCLE, equations=chosen, threshold=1, firm_effects=False, **PLAIN
    )
    sizes = np.append(np.linspace(-0.5, 0.5, 12), 0)
    still = dict.fromkeys(["severity_period_effect_sd", "count_period_effect_sd"], 1e-6)
    fit = model.fit(**QUICK)
    fit = pinned(fit, count_seasons_month=0.5, count_slopes=0, severity_pooled_firm=sizes, **still)
    p, winter = fit.draws(1).isel(draw=0), fit.terms().iloc[0]["median"]
    months = np.exp(winter * ((np.arange(12) < 3) - 0.25))
    mu, sigma = float(p["mu"]) + sizes[:12], float(p["sigma"])
    mean = (
        np.exp(mu + sigma**2 / 2) * stats.norm.cdf(mu / sigma + sigma) / stats.norm.cdf(mu / sigma)
    )
    by_firm = mean * np.exp(float(p["count_level"]) + p["firm_effect"].to_numpy())
    first = p["firm"].to_numpy()[0]
    for firm, monthly in ((first, by_firm[0]), ("all", by_firm.sum())):
        table = fit.capital(0.9, firm=firm, draws=1)
        assert table["expected_loss"].item() == pytest.approx(monthly * months.sum(), rel=0.01)
    quarters = fit.stress({"x": 5}, 6, level=0.9, firm=first, draws=1)["expected_loss"][:2]
    np.testing.assert_allclose(quarters, by_firm[0] * months[:6].reshape(2, 3).sum(1), rtol=0.01)


def test_held_out_totals_follow_a_term_of_firm_and_season():
    """One bank has ten times the losses in winter, and the other in the rest of the year."""
    rng, months = np.random.default_rng(0), pd.period_range("2012-01", periods=48, freq="M")
    rows = [
        (month, firm, rng.lognormal(2, 0.5))
        for month in months
        for firm in "AB"
        for _ in range(rng.poisson(30 if (month.quarter == 1) == (firm == "A") else 3))
    ]
    ledger = pd.DataFrame(rows, columns=["date", "firm", "amount"])
    chosen = {"count": [tc.Pooled(["firm", "quarter"])]}
    model = tc.LossModel(ledger, equations=chosen, threshold=1, **PLAIN)
    table = model.before(36).fit(**QUICK).ahead(model, 48, 0.9).table
    busy = (pd.PeriodIndex(table["period"], freq="M").quarter == 1) == (table["firm"] == "A")
    assert table["value_at_risk"][busy].min() > 3 * table["value_at_risk"][~busy].max()


@pytest.mark.slow
def test_every_result_takes_every_term(tmp_path):
    fit = of_losses().fit(**QUICK)
    _, warned = said(fit.stress, {"x": 9}, 3, level=0.9, draws=2)
    assert "takes Smooth(x), in the severity equation, beyond its data" in warned
    path, cover = ["high"] * 12, {"deductible": 5, "annual_limit": 50}
    assert fit.capital(0.9, path=path, draws=2, **cover)["median"].item() > 0
    assert len(fit.scaled_losses(FIRMS["firm"].iloc[0])) == len(LOSSES)
    assert len(fit.backtest(0.9, periods=2, progress=False)) == 2
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "fit.nc").terms(), fit.terms())


def test_a_saved_term_loads_only_as_the_class_that_it_was(tmp_path):
    class Above(tc.Term):
        def __init__(self, series, knot):
            super().__init__(series)
            self.knot = knot

        def columns(self, rows):
            return np.maximum(rows[self.inputs[0]] - self.knot, 0)

    chosen = {"scale": [Above("credit_spread", MACRO["credit_spread"].median())]}
    fit = tc.GPDTail(RETURNS, macro=MACRO, equations=chosen).fit(**QUICK)
    fit.save(tmp_path / "fit.nc")
    assert tc.load(tmp_path / "fit.nc").forecast(horizon=2).equals(fit.forecast(horizon=2))
    Above.columns = lambda self, rows: np.minimum(rows[self.inputs[0]] - self.knot, 0)
    with pytest.raises(tc.InputError, match=r"Above\(credit_spread, knot=.*\) had other columns"):
        tc.load(tmp_path / "fit.nc")
    Above.__name__ = "Renamed"
    with pytest.raises(tc.InputError, match=r"your own term Above.*Define or import"):
        tc.load(tmp_path / "fit.nc")


class Nosy(tc.Term):
    def columns(self, rows):
        return rows["year"]


class Careless(tc.Term):
    def columns(self, rows):
        return (rows - rows.mean()).abs()


class Steps(tc.Term):
    pooled = True

    def __init__(self, series, cut):
        super().__init__(series)
        self.cut = cut

    def columns(self, rows):
        return pd.cut(rows.iloc[:, 0], [-np.inf, self.cut, np.inf])


def test_one_class_may_come_twice_with_other_settings_and_give_categories():
    chosen = {"count": [Steps("x", 4), Steps("x", 6)]}
    table = tc.LossFrequency(LOSSES, macro=CYCLE, equations=chosen).fit(**QUICK).terms()
    assert list(table["term"][:4]) == ["Steps(x, cut=4)"] * 2 + ["Steps(x, cut=6)"] * 2


@pytest.mark.parametrize(
    ("chosen", "named"),
    [
        ({"sigma": ["credit_spread"]}, "'sigma'"),
        ({"scale": [tc.Smooth("vix")]}, "scale equation cannot have 'vix'"),
        ({"scale": [tc.Pooled("sector")]}, "'sector'.*by="),
        ({"scale": ["year"]}, "Pooled"),
        ({"scale": ["oil_price", "oil_price"]}, "'oil_price' twice"),
        ({"scale": [tc.Product("oil_price", BREAK), tc.Product(BREAK, "oil_price")]}, "twice"),
        ({"scale": [tc.Smooth(BREAK)]}, "three values"),
        ({"scale": [tc.Varying("month")]}, "'month'"),
        ({"scale": [tc.Product("oil_price", "period")]}, "numbers"),
        ({"scale": [Nosy("month")]}, "'year', which is not among its inputs"),
        ({"scale": [Nosy()]}, "no inputs"),
        ({"scale": [Careless("oil_price")]}, "depend on the other rows"),
        ({"scale": [3]}, "names of series"),
    ],
)
def test_a_mistaken_term_is_named(chosen, named):
    with pytest.raises(tc.InputError, match=named):
        tc.GPDTail(RETURNS, macro=MACRO, equations=chosen)


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        (["x", "twin"], "cannot tell twin from x"),
        ([tc.Smooth("x"), tc.Varying("twin")], "cannot tell twin from x"),
        (["x", tc.Product("x", "since:2000")], "cannot tell Product(x, since:2000) from x"),
        ([tc.Product("x", "since:2030")], "cannot tell Product(x, since:2030) from the intercept"),
        ([tc.Pooled(["year", "month"])], "cannot tell Pooled(year, month) from Pooled(period)"),
    ],
)
def test_a_term_that_the_data_cannot_tell_from_another_is_named(terms, named):
    options = LEDGER | {"macro": CYCLE.assign(twin=3 - 2 * CYCLE["x"])}
    assert named in said(tc.LossModel, LOSSES, **options, equations={"severity": terms})[1]


def test_a_model_s_own_effect_may_be_named_and_is_not_added_twice():
    named = tc.LossModel(LOSSES, threshold=1, equations={"severity": [tc.Pooled("event_type")]})
    assert named.priors == tc.LossModel(LOSSES, threshold=1).priors
    grouped = tc.GPDTail(RETURNS, by="sector", equations={"scale": [tc.Pooled("sector")]})
    assert grouped.priors == tc.GPDTail(RETURNS, by="sector").priors
    assert list(grouped.fit(**QUICK).terms().query("equation == 'scale'")["at"]) == sorted(
        RETURNS["sector"].unique()
    )


def test_the_figure_draws_the_table():
    fit = of_returns().fit(**QUICK)
    for term in ("Varying(credit_spread)", "Smooth(unemployment)"):
        drawn = tc.plot.terms(fit, term).lines[-1].get_ydata()
        np.testing.assert_allclose(drawn, fit.terms().query("term == @term")["median"])


class Step(tc.Term):
    inputs = ("year",)

    def columns(self, rows):
        return rows["year"] >= 2019


@pytest.mark.slow
def test_an_opinion_is_of_next_year_s_level_of_a_term_that_reads_the_date():
    rng = np.random.default_rng(0)
    ledger = poisson_ledger(rng, np.where(MONTHS.year >= 2019, 20, 2), 3, 1, MONTHS)
    true = pd.DataFrame({"amount": [np.exp(3)], "every": [1 / 120], "experience": [0.01]})
    model = tc.LossModel(ledger, equations={"count": [Step()]}, experts=true, threshold=1, **PLAIN)
    table = model.fit(**QUICK).opinions(0.9, progress=False)
    assert table["data_every"].item() == pytest.approx(1 / 120, rel=0.25)


def test_later_periods_are_scored_with_the_switch_terms_that_the_fit_learnt():
    chosen = {"switch": [tc.Varying("x"), tc.Smooth("x")]}
    model = tc.LossFrequency(LOSSES, macro=CYCLE, equations=chosen, regimes=True)
    past = model.before(20).fit(**QUICK)
    whole, own = (past.one_step(x, past.draws(3)) for x in (model, past.model))
    np.testing.assert_allclose(whole[:, :20], own, atol=1e-3)


def test_a_pooled_term_by_period_says_that_its_months_share_a_draw():
    chosen = {"count": [tc.Pooled(["firm", "period"])]}
    assert "share one draw" in said(tc.LossModel, LOSSES, equations=chosen)[1]
