import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tailcycle as tc
from tailcycle.distributions.formulas import sged, sgt
from tailcycle.models.returns.compression import BINS, compress
from tests.helpers import assert_same_as_build, panel_of
from tests.models.rounded import rounded_log_likelihood

MODELS = [tc.SGEDReturns, tc.SGTReturns]


@pytest.mark.parametrize("model", MODELS)
def test_the_exact_kernel_matches_the_formulas(model, panel):
    model = model(panel.returns, likelihood="exact")
    monthly = model._monthly()
    links = monthly.estimates + np.random.default_rng(0).normal(0, 0.2, monthly.estimates.shape)
    pairs = zip(model.pooling.equations, links, strict=True)
    law = {e.name: e.link.natural(x, np)[model.panel.cell_of] for e, x in pairs}
    assert monthly.kernel(links)[0] == pytest.approx(
        model._unseen_law(law).log_density(model.panel.losses).sum(), rel=1e-10
    )


@pytest.mark.parametrize("model", MODELS)
def test_the_exact_compiled_posterior_is_that_of_build(model, panel):
    assert_same_as_build(
        model(panel.returns, macro=panel.macro, pooling="complete", likelihood="exact")
    )


@pytest.mark.parametrize("model", MODELS)
def test_the_fast_compiled_posterior_is_that_of_the_rounded_formula(model, panel):
    model = model(panel.returns, macro=panel.macro, pooling="complete")
    with pm.Model() as built:
        points = model._monthly().kernel.data
        pm.Potential("returns", rounded_log_likelihood(points, **model._pymc_monthly()))
    assert_same_as_build(model, built)


@given(st.integers(0, 1000), st.integers(97, 3000), st.sampled_from([2, 3, 12]))
def test_compression_keeps_three_moments(seed, size, decimals):
    values = np.sort(np.random.default_rng(seed).standard_t(3, size).round(decimals) / 10)
    points, weights = compress(values, 0.15)
    assert points.size <= 2 * BINS
    assert (weights > 0).all()
    for power in range(4):
        assert weights @ points**power == pytest.approx((values**power).sum(), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "law", "truth"),
    [
        (tc.SGEDReturns, sged, (0.01, 0.08, 0.9, 0.2)),
        (tc.SGTReturns, sgt, (0.01, 0.08, 1.6, 5, -0.2)),
    ],
)
def test_known_parameters_are_recovered(model, law, truth):
    returns = panel_of(law.random(np.random.default_rng(0), *truth, size=(10, 2000)))
    model = model(returns, pooling="complete")
    fit = model.fit(seed=0, progress=False)
    assert fit.diagnostics.converged
    for name, value in zip(model._names, truth, strict=True):
        assert abs(fit.posterior[name].mean() - value) < 3.5 * fit.posterior[name].std()
    risk = -law.quantile(0.01, *truth)
    row = fit.summary().iloc[0]
    assert (row["predictive"], row["shortfall"]) == pytest.approx(
        (risk, -law.lower_mean(-risk, *truth)), rel=0.05
    )
    assert (model.classical()["normal_p_value"] < 1e-6).all()


@pytest.mark.parametrize("model", MODELS)
def test_the_interpolated_var_is_good_to_a_thousandth(model, panel):
    model, rng = model(panel.returns), np.random.default_rng(0)
    law = {
        e.name: e.link.natural(rng.normal(e.centre, e.variation, 150_000), np)
        for e in model.pooling.equations
    }
    law["mean"] *= 0
    np.testing.assert_allclose(
        model._unseen_law(law).quick_value_at_risk(0.99),
        model._unseen_law(law).value_at_risk(0.99),
        rtol=1e-3,
    )


def test_a_sharp_peak_draws_a_warning_from_the_fast_sgt():
    def model(shape, **options):
        values = stats.gennorm(shape, scale=0.02).rvs((6, 400), np.random.default_rng(0))
        return tc.SGTReturns(panel_of(values), pooling="complete", **options)

    with pytest.warns(tc.TailcycleWarning, match="so sharp a peak"):
        sharp = model(0.8).fit(seed=0, approximate=True)
    assert "so sharp a peak" in " ".join(sharp.warnings)
    assert "so sharp a peak" in repr(sharp)
    assert model(0.8, likelihood="exact").caveats(sharp.posterior) == []
    assert "peak" not in " ".join(model(2).fit(seed=0, approximate=True).warnings)
