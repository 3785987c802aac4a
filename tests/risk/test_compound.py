from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from tailcycle.errors import TailcycleWarning
from tailcycle.models.losses.severity.laws import Lognormal
from tailcycle.risk.compound import Compound, Frequency, Regimes, Resolution
from tailcycle.risk.severity import Severity

LEVELS = [0.95, 0.99, 0.995, 0.999]
ONE = np.ones(1)


def compound(mean, sigma, delta=0.0, zero=0.0, **severity):
    sizes = Severity(
        Lognormal(),
        {"sigma": sigma * ONE},
        np.zeros((1, 1, 1)),
        np.ones((1, 1)),
        0 * ONE,
        **severity,
    )
    return Compound(
        sizes, Frequency(mean * ONE[None], delta * ONE, zero * ONE[None], 0 * ONE), Regimes.none(1)
    )


def test_quantiles_match_the_reference(reference):
    for case in reference("compound")["cases"]:
        count = case["frequency"]
        model = compound(
            count["mean"],
            case["severity"]["sigma"],
            count.get("delta", 0),
            count.get("zero_prob", 0),
        )
        result, many = model.quantiles(LEVELS), model[np.zeros(10, dtype=int)].quantiles(LEVELS)
        np.testing.assert_allclose(
            many.value_at_risk[0, 0], case["estimate"], rtol=1e-3, atol=case["step"]
        )
        quantiles = result.value_at_risk[0, 0]
        np.testing.assert_allclose(quantiles, case["estimate"], rtol=1e-3, atol=case["step"])
        assert (quantiles >= case["lower_bound"]).all(), case
        assert (quantiles <= case["upper_bound"]).all(), case
        assert result.mean[0, 0] == pytest.approx(case["mean"])


@pytest.mark.parametrize(
    ("mean", "sigma"), [(0.5, 3), (50, 3), (1000, 3), (1000, 1), (1000, 0.3), (20, 2)]
)
def test_doubling_the_grid_moves_no_quantile_by_a_thousandth(mean, sigma):
    model = compound(mean, sigma)[np.zeros(10, dtype=int)]  # on the grid that a posterior gets
    chosen = model.resolution(LEVELS)
    ours, finer = (model.quantiles(LEVELS, chosen._replace(grid=chosen.grid * k)) for k in (1, 2))
    np.testing.assert_allclose(ours.value_at_risk, finer.value_at_risk, rtol=1e-3)
    np.testing.assert_allclose(ours.shortfall, finer.shortfall, rtol=2e-3)


def test_a_firm_that_seldom_loses_needs_no_capital_at_a_low_level():
    result = compound(0.02, 1.5).quantiles(LEVELS)
    assert result.value_at_risk[0, 0, 0] == 0
    assert result.shortfall[0, 0, 0] == pytest.approx(result.mean[0, 0] / 0.05)
    assert result.value_at_risk[0, 0, 3] == pytest.approx(stats.lognorm(1.5).isf(0.05), rel=0.02)


def test_the_predictive_quantile_is_that_of_the_mixture():
    rng, sigma = np.random.default_rng(0), np.array([0.5, 1.5])
    base = compound(3, 1)[np.zeros(2, dtype=int)]
    model = Compound(
        replace(base.severity, shapes={"sigma": sigma}),
        base.frequency,
        base.regimes,
    )
    year = np.repeat(np.arange(2_000_000), rng.poisson(3, 2_000_000))
    totals = np.bincount(year, rng.lognormal(0, sigma[year % 2]))
    ours = model.predictive([0.99], model.resolution([0.99]), np.ones((1, 1)))[0]
    assert ours[0, 0] == pytest.approx(np.quantile(totals, 0.99), rel=0.01)


def test_the_predictive_error_is_the_spread_over_sets_of_draws():
    rng, base = np.random.default_rng(0), compound(3, 1)[np.zeros(200, dtype=int)]
    results = []
    for sigma in rng.lognormal(0, 0.15, (60, 200)):
        model = replace(base, severity=replace(base.severity, shapes={"sigma": sigma}))
        results.append(np.ravel(model.predictive([0.999], Resolution(), np.ones((1, 1)))))
    quantiles, errors = np.transpose(results)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(quantiles.std(ddof=1), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "insurance",
    [{}, {"deductible": 3, "limit": 4}, {"deductible": 3, "limit": np.inf}, {"limit": 5}],
)
def test_limited_means_match_quadrature(insurance):
    severity = compound(
        1,
        1.2,
        threshold=2.0,
        tail_threshold=6.0,
        tail_scale=3 * ONE,
        tail_shape=0.4 * ONE,
        **insurance,
    ).severity
    body = stats.lognorm(1.2)

    def survival(y):
        x = y if y < severity.deductible else y + severity.limit
        return body.sf(np.clip(x, 2, 6)) / body.sf(2) * stats.genpareto(0.4, 6, 3).sf(x)

    caps = np.linspace(0, 30, 16)
    expected = [integrate.quad(survival, 0, cap, points=[1, 2, 3, 6], limit=200)[0] for cap in caps]
    np.testing.assert_allclose(
        severity.limited_mean(caps[None], np.zeros(1))[0, 0, 0], expected, rtol=1e-5, atol=1e-9
    )


@pytest.mark.parametrize("delta", [1e-40, 1e-14, 1e-10, 2e-7])
def test_a_vanishing_dispersion_gives_the_poisson(delta):
    ours, poisson = (compound(8, 1.5, d).quantiles(LEVELS).value_at_risk for d in (delta, 0.0))
    np.testing.assert_allclose(ours, poisson, rtol=1e-3)


def test_a_rare_month_of_countless_losses_does_not_overflow():
    model = compound(1, 1)
    model = replace(model, frequency=replace(model.frequency, period_sd=5 * ONE))
    rng = np.random.default_rng(0)
    # So many losses add up to their mean.
    expected = np.quantile(np.exp(5 * rng.normal(size=2_000_000) + 0.5), 0.99)
    ours = model.quantiles([0.99], Resolution(4096, 1, 40)).value_at_risk.item()
    assert expected / 5 < ours < expected * 5  # nodes 0.5 apart are a factor of 12 in the count
    with pytest.warns(TailcycleWarning, match="too extreme to resolve"):
        model[np.zeros(100_000, dtype=int)].resolution([0.99])
