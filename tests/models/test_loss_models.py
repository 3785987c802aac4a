import numpy as np
import pandas as pd
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import special, stats

import tailcycle as tc
from tailcycle.classical.counts import log_mass
from tailcycle.inference.draws import arrays
from tailcycle.models.fast.effects import natural_values
from tailcycle.models.losses.regimes.emissions import log_emissions
from tests.helpers import assert_posterior_gradient, made_up_fit
from validation.ledgers import one_bank


@pytest.fixture(
    params=[
        (tc.LossModel, {}),
        (tc.LossModel, {"regimes": False, "counts": "poisson", "tail_threshold": 40}),
        (tc.LossModel, {"regimes": "given", "counts": "negative_binomial"}),
        (tc.LossSeverity, {"regimes": True}),
        (tc.LossFrequency, {"regimes": True}),
        (tc.LossModel, {"censored_at": 60, "end": "2019-12-20", "threshold": "by firm and date"}),
        (tc.LossModel, {"censored_at": 60, "tail_threshold": 30, "drift": False}),
    ],
    ids=lambda case: f"{case[0].family}-{case[1]}",
)
def model(request, ledger):
    kind, options = request.param
    if options.get("regimes") == "given":
        options = options | {"regimes": 0.1 + 0.8 * ledger.truth["high"]}
    macro = tc.simulate_returns(months=60, firms=1).macro
    losses = ledger.losses.assign(
        amount=ledger.losses["amount"].clip(upper=options.get("censored_at"))
    )
    if "threshold" in options:
        higher = (
            (losses["date"].dt.month > 6)
            & (losses["date"].dt.year == 2017)
            & (losses["firm"] == "Simulated bank 001")
        )
        losses["threshold"] = np.where(higher, 8, 1)
        options = options | {"threshold": 1, "price_index": 1.002 ** ledger.truth["high"].cumsum()}
    options = {"macro": macro, "series": "credit_spread", "threshold": 1} | options
    return kind(losses, firms=ledger.firms, **options)


def test_gradients_match_finite_differences(model):
    assert_posterior_gradient(model)


@pytest.mark.slow
def test_the_compiled_likelihood_is_that_of_build(model):
    density, built = model._density(), remove_value_transforms(model.build())
    terms = [
        built.logp(built.observed_RVs),
        built.logp([built[e.name] for e in model._structure.effects]),
    ]
    logp = built.compile_fn(
        terms, inputs=built.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    gaps = []
    for x in np.random.default_rng(0).normal(size=(3, density.layout.size)):
        theta = density.values(x)
        p = density.layout.split(natural_values(density.likelihood.data, theta.copy()))
        ledger, effects = logp(p)
        fit = made_up_fit(model, model._label({k: v[None, None] for k, v in p.items()}))
        assert fit._log_likelihood(1)[0] == pytest.approx(ledger, abs=1e-6)

        data = density.likelihood.data
        jacobian = -np.log(theta[data.sd] ** -2 + data.information).sum() / 2
        gaps.append(density.likelihood(theta)[0] - ledger - effects - jacobian)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("macro", [None, tc.simulate_returns(months=24, firms=1).macro])
def test_rare_counts_by_series_match_the_formula(macro):
    data = tc.simulate_losses(years=2, firms=300, losses=80)
    model = tc.LossFrequency(data.losses, firms=data.firms, macro=macro)
    assert_posterior_gradient(model)
    assert_posterior_gradient(model.replace(regimes=True))
    draws = model.fit(seed=0, approximate=True).draws(5)
    p, structure = arrays(draws), model._structure
    exposure, (mean, zero) = (
        structure.design.data,
        structure.counts.mean_and_zero(p, structure.cells),
    )
    assert np.mean(mean < 0.005) > 0.5
    expected = log_mass(exposure.counts, mean[..., 0], p["dispersion"][:, None], zero[..., 0]).sum(
        axis=1
    )
    np.testing.assert_allclose(
        log_emissions(model._structure, arrays(draws), integrate=False).sum(axis=(1, 2)),
        expected,
        atol=1e-5,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("losses", "counts"), [(300, "zinb"), (30_000, "zinb"), (30_000, "poisson")]
)
def test_interpolation_over_many_periods_matches_the_formula(losses, counts):
    # Without a table of firms, all months have the same rows.
    ledger = tc.simulate_losses(years=20, firms=30, losses=losses).losses
    model = tc.LossFrequency(ledger, counts=counts, regimes=True)
    assert_posterior_gradient(model)
    p, structure = arrays(model.fit(seed=0, approximate=True).draws(6)), model._structure
    p["count_period_effect"] = p["count_period_effect"] * np.arange(6)[:, None]  # to means past 700
    mean, zero = structure.counts.mean_and_zero(p, structure.cells)
    seen = structure.design.data.counts[:, None]
    if counts == "poisson":
        terms = stats.poisson.logpmf(seen, mean)
    else:
        shape = 1 / p["dispersion"][:, None, None]
        terms = np.log1p(-zero) + stats.nbinom.logpmf(seen, shape, shape / (shape + mean))
        terms = np.where(seen == 0, np.logaddexp(np.log(zero), terms), terms)
    expected = terms.reshape(6, len(model.periods), -1, 2).sum(axis=2)
    found = log_emissions(structure, p, integrate=False)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-6)


def test_period_effects_are_integrated_as_on_a_fine_grid(loss_fit):
    # Not by simulation, which seldom reaches the effects that a month needs in the wrong regime.
    model, draw = loss_fit.model, loss_fit.draws(1)
    grid = np.reshape(np.meshgrid(*[np.linspace(-6, 6, 61)] * 2), (2, -1))
    many = draw.isel(draw=np.zeros(grid.shape[1], dtype=int))
    for name, z in zip(("severity_period_effect", "count_period_effect"), grid, strict=True):
        effects = np.outer(draw[f"{name}_sd"].item() * z, np.ones(many.sizes["period"]))
        many[name] = many[name].copy(data=effects)
    weights = special.log_softmax(-(grid**2).sum(axis=0) / 2)[:, None, None]
    expected = special.logsumexp(
        log_emissions(model._structure, arrays(many), integrate=False) + weights, 0
    )
    np.testing.assert_allclose(
        log_emissions(model._structure, arrays(draw), integrate=True)[0], expected, atol=0.1
    )


@pytest.mark.slow
def test_truncated_lognormal_losses_give_back_their_parameters():
    rng = np.random.default_rng(0)
    amounts = rng.lognormal(9, 2, 40_000)
    amounts = amounts[amounts >= 10_000]
    dates = pd.period_range("2001-01", periods=120, freq="M")[rng.integers(120, size=amounts.size)]
    fit = tc.LossSeverity(pd.DataFrame({"date": dates, "amount": amounts}), threshold=10_000).fit(
        seed=0, progress=False
    )
    assert fit.diagnostics.converged
    for name, truth, sd in (("mu", 9, 0.12), ("sigma", 2, 0.05)):
        assert fit.posterior[name].std() < sd
        assert abs(fit.posterior[name].mean() - truth) < 3 * fit.posterior[name].std()


@pytest.mark.slow
def test_a_sparse_cell_borrows_from_the_rest():
    losses = one_bank(0, shift=0)[0]
    losses["business_line"] = np.resize(
        ["Retail banking", "Commercial banking", "Agency services"], len(losses)
    )
    losses.loc[7, ["business_line", "amount"]] = "Corporate finance", np.exp(14)
    table = tc.LossSeverity(losses).fit(seed=0, progress=False).coefficients().set_index("term")
    assert 0 < table.loc["business_line: Corporate finance", "median"] < 1  # alone it would be 4


@pytest.mark.slow
def test_planted_slopes_are_recovered_and_scale_losses():
    data = tc.simulate_losses(years=10, firms=40, losses=2500, shift=0)
    plain = {"regimes": False, "firm_effects": False}  # so that assets alone scale a loss
    model = tc.LossModel(data.losses, firms=data.firms, threshold=1, **plain)
    fit = model.fit(seed=0, progress=False)
    table = fit.coefficients(interval=0.99).set_index(["part", "term"])
    for key, truth in {
        ("severity", "log_assets"): 0.14,
        ("severity", "sigma"): 1.4,
        ("count", "log_assets"): 0.9,
    }.items():
        assert table.loc[key, "lower"] < truth < table.loc[key, "upper"]
    assets = data.firms.set_index(["firm", "year"])["assets"]
    scaled = fit.scaled_losses("Simulated bank 001").iloc[0]
    ratio = assets["Simulated bank 001", 2019] / assets[scaled["firm"], scaled["date"].year]
    assert scaled["median"] == pytest.approx(
        scaled["amount"] * ratio ** table.loc[("severity", "log_assets"), "median"], rel=0.01
    )


@pytest.mark.slow
def test_a_table_of_counts_matches_the_reference(shared, reference):
    expected, table = (
        reference("zinb")["full"],
        pd.read_csv(shared / "reference/data/biochemists.csv"),
    )
    model = tc.LossFrequency(table, count="art", covariates=list(table.columns[1:]))
    estimate = model.classical().frequency
    assert (estimate.loglik, estimate.dispersion) == pytest.approx(
        (expected["loglik"], expected["delta"]), abs=1e-4
    )
    for ours, name, tolerance in (
        (estimate.mean, "count_coef", 1e-4),
        (estimate.zero, "zero_coef", 1e-4),
        (estimate.mean_se, "count_se", 1e-3),
        (estimate.zero_se, "zero_se", 1e-3),
    ):
        np.testing.assert_allclose(ours, list(expected[name].values()), atol=tolerance)
    plain = model.replace(counts="negative_binomial").classical().frequency
    assert plain.loglik == pytest.approx(
        reference("zinb")["negative_binomial_no_inflation"]["loglik"], abs=1e-4
    )
    slopes = (
        model.fit(seed=0, progress=False).coefficients().query("part == 'count'").set_index("term")
    )
    for name in table.columns[1:]:
        assert slopes.loc[name, "lower"] < expected["count_coef"][name] < slopes.loc[name, "upper"]


def test_the_count_law_matches_the_reference(shared):
    rows = pd.read_csv(shared / "reference/distributions/zinb.csv").query("fn == 'logpdf'")
    ours = log_mass(*(rows[name].to_numpy(float) for name in ("arg", "mean", "delta", "zero_prob")))
    np.testing.assert_allclose(ours, rows["value"], rtol=1e-9, atol=1e-9)


def test_the_classical_regression_is_least_squares_with_robust_errors(ledger):
    import statsmodels.formula.api as smf

    table = ledger.losses.assign(year=ledger.losses["date"].dt.year).merge(ledger.firms)
    expected = smf.ols(
        "np.log(amount) ~ np.log(assets) + business_line + event_type + C(year)", table
    ).fit(cov_type="HC0")
    ours = tc.LossSeverity(ledger.losses, firms=ledger.firms).classical().severity
    assert ours.loglik == pytest.approx(expected.llf)
    assert (ours.coefficients["log_assets"], ours.standard_errors["log_assets"]) == pytest.approx(
        (expected.params["np.log(assets)"], expected.bse["np.log(assets)"])
    )


@pytest.mark.slow
def test_regimes_from_the_same_losses_are_labelled_two_step(ledger, regime_fit):
    with pytest.warns(tc.TailcycleWarning, match="Two-step"):
        fit = tc.LossModel(ledger.losses, regimes=regime_fit, threshold=1).fit(
            seed=0, progress=False
        )
    assert not fit.regime_support().supported
    assert list(fit.capital(0.99, draws=20)["regime"]) == ["low", "high", "forecast"]
    other = tc.simulate_losses(years=5, firms=4, losses=300, seed=9).losses
    assert not any("Two-step" in note for note in tc.LossModel(other, regimes=regime_fit).notes)


@pytest.mark.slow
def test_regimes_in_counts_alone_get_one_labelling():
    rng, high = np.random.default_rng(0), np.repeat([0, 1, 0, 1, 0], 20)
    time = np.repeat(np.arange(100), rng.poisson(np.where(high, 12, 3)))
    dates = pd.period_range("2001-01", periods=100, freq="M")[time]
    fit = tc.LossModel(pd.DataFrame({"date": dates, "amount": rng.lognormal(0, 1, time.size)})).fit(
        seed=0, progress=False
    )
    assert fit.diagnostics.converged
    assert np.mean((fit.regimes()["smoothed"] > 0.5) == high) > 0.95


def test_it_drops_what_the_data_cannot_support_and_says_so():
    losses = one_bank(0, shift=0, months=60)[0]
    model = tc.LossModel(
        losses.assign(date=losses["date"].dt.year).rename(columns={"date": "year"})
    )
    said = " ".join(model.notes)
    for words in (
        "Only years",
        "too few for regimes",
        "no extra zeros",
        "business lines",
        "smallest loss",
    ):
        assert words in said
    assert list(model.fit(seed=0, progress=False).capital(0.99, draws=20)["regime"]) == ["forecast"]


def test_losses_without_exposure_are_counted_and_located(ledger):
    firms = ledger.firms[ledger.firms["year"] > 2015]
    early = (ledger.losses["date"].dt.year == 2015).sum()
    with pytest.warns(
        tc.TailcycleWarning, match=rf"{early} losses with no row for their firm and year.*rows \d"
    ):
        model = tc.LossModel(ledger.losses, firms=firms.assign(firm=firms["firm"].str.upper()))
    assert model._structure.design.data.counts.sum() == len(ledger.losses) - early


def test_a_loss_at_the_threshold_is_kept(ledger):
    threshold = ledger.losses["amount"].sort_values().iloc[10]
    assert (
        len(tc.LossSeverity(ledger.losses, threshold=threshold)._structure.design.data.losses)
        == len(ledger.losses) - 10
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 1e9}, "above every loss"),
        ({"start": "2030"}, "no data from 2030"),
        ({"start": "soon"}, "must be a date"),
        ({"covariates": "equity"}, "need a table of firms"),
        ({"tail_threshold": 1e9}, "leave at least 5"),
        ({"counts": "binomial"}, "counts must be one of"),
    ],
)
def test_bad_settings_name_the_cause(options, message, ledger):
    with pytest.raises(tc.InputError, match=message):
        tc.LossModel(ledger.losses, **options)


def test_the_likelihood_has_no_false_peak_at_a_vanishing_dispersion(ledger):
    model = tc.LossFrequency(ledger.losses, firms=ledger.firms)
    density, values = model._density(), []
    for dispersion in (1e-6, 1e-10, 1e-17, 1e-40):
        point = density.mode
        point[model._layout.offset("dispersion")] = dispersion
        values.append(density.likelihood(point)[0])
    assert np.ptp(values) < 0.01


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda dates: dates.mask(dates.index == 0, pd.Period("1912-01")), "no loss between 1912"),
        (lambda dates: dates.dt.asfreq("Q").dt.asfreq("M"), "same 4 of the twelve months"),
    ],
)
def test_dates_that_would_move_capital_are_noted(change, words):
    losses = one_bank(0, shift=0, months=60)[0]
    assert words not in " ".join(tc.LossModel(losses).notes)
    assert words in " ".join(tc.LossModel(losses.assign(date=change(losses["date"]))).notes)


def test_a_table_of_counts_as_people_write_it():
    table = pd.DataFrame({"Firm": "A", "Year": 2020, "Month": [1, 2, 4], "Count": [0, 3, 1]})
    model = tc.LossFrequency(table)
    assert list(model._structure.design.data.totals) == [0, 3, 0, 1]
    assert str(model.periods[0]) == "2020-01"
    with pytest.warns(tc.TailcycleWarning, match="3 rows repeat a firm and period"):
        tc.LossFrequency(pd.concat([table, table]))
    for name in ("Firm", "Month"):
        with pytest.raises(tc.InputError, match=f"row 1: {name.lower()} is blank"):
            tc.LossFrequency(table.assign(**{name: table[name].mask(table.index == 1)}))


def test_outside_regimes_must_cover_the_ledger_and_should_vary(ledger):
    high = ledger.truth["high"]
    with pytest.raises(tc.InputError, match="the regimes must cover every period"):
        tc.LossModel(ledger.losses, regimes=high[12:])
    with pytest.warns(tc.TailcycleWarning, match="One regime is the likelier in every period"):
        tc.LossModel(ledger.losses, regimes=high * 0 + 1)


@pytest.mark.slow
def test_a_tiny_ledger_is_not_centred_where_its_effects_explain_every_loss():
    """About 24 losses, and more effects than that, which could each take one."""
    pilot = tc.simulate_losses(years=3, firms=3, losses=24, seed=3)
    model = tc.LossModel(pilot.losses, firms=pilot.firms, threshold=1)
    sigmas = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        amounts = np.exp(4 + 1.2 * rng.normal(size=len(pilot.losses)))
        density = model.replace(losses=pilot.losses.assign(amount=amounts))._density()
        sigmas.append(density.layout.split(density.mode)["sigma"])
    assert min(sigmas) > 0.3
