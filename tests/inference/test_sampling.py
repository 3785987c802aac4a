from dataclasses import replace

import arviz as az
import numpy as np
import pytest
import xarray as xr

import tailcycle as tc
from tailcycle.inference import nuts
from tailcycle.inference.diagnostics import Diagnostics, diagnose
from tailcycle.inference.nuts import Effort
from tailcycle.inference.sampling import MAX_TRIES, sample_to_convergence


def draws_of(values):
    return xr.Dataset({"x": (("chain", "draw"), values)}, {"draw": range(values.shape[1])})


def scripted(diverges_below=0.0, offset=0.0):
    """A sampler of independent draws that records what it was asked for."""
    calls = []

    def run(effort, seed):
        calls.append(effort)
        values = np.random.default_rng(seed).normal(size=(effort.chains, effort.draws))
        values[0] += offset
        diverging = np.full(values.shape, effort.target_accept < diverges_below)
        return draws_of(values), draws_of(diverging).rename(x="diverging")

    return run, calls


def test_diagnostics_are_arviz_s(gpd_fit):
    assert gpd_fit.diagnostics.converged
    assert gpd_fit.diagnostics.max_rhat == az.rhat(gpd_fit.posterior).max().to_dataarray().max()
    assert gpd_fit.diagnostics.min_ess_bulk == az.ess(gpd_fit.posterior).min().to_dataarray().min()


@pytest.mark.parametrize(
    ("shape", "offset", "divergences", "problem"),
    [
        ((4, 1000), 1, 0, "R-hat"),
        ((4, 50), 0, 0, "bulk ESS"),
        ((4, 1000), 0, 1, "1 divergences"),
        ((2, 2000), 0, 0, "chains"),
    ],
)
def test_each_failure_is_named(shape, offset, divergences, problem):
    values = np.random.default_rng(0).normal(size=shape)
    values[0] += offset
    diagnostics = diagnose(draws_of(values), divergences)
    assert not diagnostics.converged
    assert problem in repr(diagnostics)


@pytest.mark.parametrize("draws", [301, 1000])
def test_screening_many_entries_finds_the_same_worst_as_arviz(draws):
    rng = np.random.default_rng(0)
    values, memory = rng.standard_t(4, (4, draws, 300)), rng.uniform(-0.3, 0.6, 300)
    for t in range(1, draws):
        values[:, t] += memory * values[:, t - 1]
    values[0, :, 7] *= 1.6  # only the folded R-hat sees this
    posterior = xr.Dataset({"x": (("chain", "draw", "entry"), values)})
    ours = diagnose(posterior, 0)
    assert ours.max_rhat == az.rhat(posterior)["x"].max()
    assert ours.min_ess_bulk == az.ess(posterior)["x"].min()
    assert ours.min_ess_tail == az.ess(posterior, method="tail", prob=(0.05, 0.95))["x"].min()


def test_chains_that_never_moved_have_not_converged():
    assert not diagnose(draws_of(np.ones((4, 1000))), 0).converged


def test_divergences_bring_a_smaller_step():
    run, calls = scripted(diverges_below=0.99)
    assert sample_to_convergence(run, Effort(4, 400, 1000, 0.8), 0, insist=True)[2].converged
    assert [effort.target_accept for effort in calls] == [0.8, 0.95, 0.99]


def test_few_draws_are_added_to():
    run, calls = scripted()
    posterior, _, diagnostics = sample_to_convergence(run, Effort(4, 400, 60, 0.8), 0, insist=True)
    assert diagnostics.converged
    assert posterior.sizes["draw"] == sum(effort.draws for effort in calls) > 60


def test_trying_harder_has_a_cap():
    run, calls = scripted(offset=2)
    assert not sample_to_convergence(run, Effort(4, 400, 200, 0.8), 0, insist=True)[2].converged
    assert 1 < len(calls) <= MAX_TRIES


def test_a_failed_fit_is_returned_with_a_warning(panel):
    with pytest.warns(tc.ConvergenceWarning, match="NOT CONVERGED"):
        fit = tc.GPDTail(panel.returns).fit(draws=20, seed=0, progress=False)
    assert not fit.diagnostics.converged
    assert "NOT CONVERGED" in repr(fit)


@pytest.mark.slow
def test_a_seed_fixes_the_draws_and_the_model_is_untouched(gpd_fit):
    model, before = gpd_fit.model, repr(gpd_fit.model)
    assert model.fit(seed=1, progress=False).posterior.equals(gpd_fit.posterior)
    assert not model.fit(seed=2, progress=False).posterior.equals(gpd_fit.posterior)
    assert repr(model) == before


def test_an_approximate_fit_is_close_and_marked_everywhere(gpd_fit):
    with pytest.warns(tc.TailcycleWarning, match="APPROXIMATE"):
        quick = gpd_fit.model.fit(seed=1, approximate=True)
    assert not quick.diagnostics.converged
    for table in (quick.summary(), quick.forecast(), quick.loadings(), quick.parameters()):
        assert table["approximate"].all()
    ours, full = quick.value_at_risk(), gpd_fit.value_at_risk()
    assert ours.attrs["approximation"] == "Laplace"
    over = ["chain", "draw"]
    assert abs((ours.mean(over) - full.mean(over)) / full.std(over)).max() < 1


def test_a_posterior_past_the_size_cap_may_still_double_once(monkeypatch):
    monkeypatch.setattr("tailcycle.inference.sampling.MAX_NUMBERS", 100)
    run, calls = scripted(offset=1)
    sample_to_convergence(run, Effort(4, 100, 500, 0.8), 0, insist=True)
    assert [effort.draws for effort in calls] == [500, 500]


def missing_by(*r_hats):
    """A check that gives these R-hats in turn."""
    values = iter(r_hats)
    return lambda posterior, divergences: Diagnostics(next(values), 1e3, 1e3, divergences, 4)


@pytest.mark.parametrize(
    ("r_hat", "depth", "second", "total"),
    [
        (1.011, 4, (500, 4), 1500),
        (1.025, 4, (1000, 4), 2000),
        (1.1, 4, (1000, 10), 1000),
        (1.1, 10, (1000, 10), 2000),
    ],
)
def test_the_next_run_follows_how_far_the_last_missed(monkeypatch, r_hat, depth, second, total):
    monkeypatch.setattr("tailcycle.inference.sampling.diagnose", missing_by(r_hat, 1.0))
    (run, calls), said = scripted(), []
    effort = Effort(4, 400, 1000, 0.8, maxdepth=depth)
    posterior = sample_to_convergence(run, effort, 0, insist=True, say=said.append)[0]
    assert (calls[1].draws, calls[1].maxdepth) == second
    assert posterior.sizes["draw"] == total
    assert f"R-hat {r_hat:.3f}" in said[0]


@pytest.mark.parametrize(("diverges_below", "draws"), [(0, 16_000), (0.99, 8_000)])
def test_near_misses_are_given_as_many_draws_as_wide_ones(monkeypatch, diverges_below, draws):
    reached = {}
    for r_hat in (1.011, 1.1):
        monkeypatch.setattr("tailcycle.inference.sampling.diagnose", missing_by(*[r_hat] * 20))
        run, effort = scripted(diverges_below)[0], Effort(4, 400, 1000, 0.8)
        reached[r_hat] = sample_to_convergence(run, effort, 0, insist=True)[0].sizes["draw"]
    assert draws == reached[1.1] <= reached[1.011] <= min(16_000, 1.5 * draws)


def test_thinning_keeps_the_chain_s_own_draws_and_every_divergence(gpd_fit):
    density = gpd_fit.model._density()
    rough = Effort(2, 30, 120, 0.05)  # steps that are much too long
    values, statistics = nuts.sample(density, rough, 0, False)
    kept, thinned = nuts.sample(density, rough._replace(draws=40, thin=3), 0, False)
    np.testing.assert_allclose(kept, values[:, ::3], rtol=1e-4, atol=1e-5)
    assert np.array_equal(thinned["lp"], statistics["lp"][:, ::3])
    every = statistics["diverging"].to_numpy().reshape(2, 40, 3)
    assert every.any(axis=2).sum() > every[..., 0].sum()
    assert np.array_equal(thinned["diverging"], every.any(axis=2))


@pytest.mark.slow
def test_a_long_panel_is_thinned_unless_draws_are_given():
    model = tc.GPDTail(tc.simulate_returns(300, 200).returns)
    fit = model.fit(seed=0, progress=False)
    assert fit.diagnostics.converged
    assert fit.posterior["scale"].dtype == float
    assert fit.idata["sample_stats"].attrs["thin"] == 2
    assert model.fit(seed=0, draws=20, progress=False).idata["sample_stats"].attrs["thin"] == 1


@pytest.fixture
def poor_density(gpd_fit):
    """In coordinates that are up to six times too wide or too narrow, along oblique axes."""
    good = gpd_fit.model._density()
    size = good.layout.dense.size
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    return replace(good, factor=good.factor * np.geomspace(1 / 6, 6, size) @ axes)


def test_coordinates_that_are_fitted_to_draws_are_about_standard(poor_density):
    def draws_and_condition(density):
        x = nuts.sample(density, Effort(2, 200, 500, 0.9), 0, False)[0].reshape(1000, -1)
        return x, np.linalg.cond(np.cov(x[:, density.layout.dense].T))

    x, before = draws_and_condition(poor_density)
    assert before > 1000
    assert draws_and_condition(poor_density.fitted_to(x))[1] < 30


def test_a_pilot_or_an_earlier_run_gives_more_effective_draws_for_each_step(poor_density):
    def efficiency(values, statistics):
        own = np.moveaxis(values[..., poor_density.layout.dense], -1, 0)
        return min(map(az.ess, own)) / statistics["n_steps"].sum()

    sampler, effort = nuts.Sampler(poor_density), Effort(2, 200, 500, 0.9)
    first, second = (efficiency(*sampler.run(effort, seed)) for seed in (0, 1))
    piloted = efficiency(*nuts.Sampler(poor_density).run(effort._replace(pilot=True), 0))
    assert min(second, piloted) > 3 * first
