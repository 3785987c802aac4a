import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tailcycle.classical import skewed_profile
from tailcycle.classical.skewed import fit_sged, fit_sgt, normal_likelihood_ratio
from tailcycle.distributions.formulas import sged, sgt
from tailcycle.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

both_fits = pytest.mark.parametrize(("fit", "law"), [(fit_sged, sged), (fit_sgt, sgt)])


def slow_maximum(x, law, starts):
    """Search the published density without gradients, with the mode started at many quantiles."""
    shapes = [(0.3, 20), (2.05, 1e4), (-0.99, 0.99)] if law is sgt else [(0.3, 20), (-0.99, 0.99)]

    def cost(point):
        mode, sigma, *rest = point
        return -law.logpdf(x, mode - law.pieces(0, sigma, *rest).mode, sigma, *rest).sum()

    searches = [
        optimize.minimize(
            cost,
            [mode, x.std(), 1.0, *[6.0] * (law is sgt), 0.05],
            method="Nelder-Mead",
            bounds=[(None, None), (1e-6, None), *shapes],
        )
        for mode in np.quantile(x, np.linspace(0.25, 0.75, starts))
    ]
    return -min(search.fun for search in searches)


@pytest.mark.parametrize(
    ("fit", "law", "truth"),
    [
        (fit_sged, sged, (0.01, 0.1, 0.7, -0.2)),
        (fit_sged, sged, (0.01, 0.1, 2.5, 0.4)),
        (fit_sgt, sgt, (0.01, 0.1, 1.8, 5.0, -0.3)),
    ],
)
def test_recovers_the_truth(fit, law, truth):
    x = law.random(np.random.default_rng(0), *truth, size=20_000)
    found = fit(x)
    assert found.converged
    assert found.parameters == pytest.approx(truth, rel=0.15)
    assert found.loglik >= law.logpdf(x, *truth).sum()


@both_fits
@pytest.mark.parametrize("zeros", [0, 15, 120])
def test_cusp_and_tied_zeros(fit, law, zeros):
    x = sged.random(np.random.default_rng(1), 0.01, 0.1, 0.7, 0.1, size=200)
    x[:zeros] = 0
    found = fit(x)
    assert found.converged
    assert found.parameters[2] >= 0.3 - 1e-12
    assert found.loglik > slow_maximum(x, law, 3) - 0.01
    assert fit(100 * x).parameters[1] == pytest.approx(100 * found.parameters[1], rel=1e-3)


@pytest.mark.parametrize(
    ("cost", "point"),
    [
        (skewed_profile.sged_cost, [0.1, 0.3]),
        (skewed_profile.sgt_cost, [0.1, 0.2, -0.3, 0.4, 0.2]),
    ],
)
def test_gradients(cost, point):
    x = np.random.default_rng(0).standard_t(4, size=50)
    expected = optimize.approx_fprime(np.array(point), lambda p: cost(p, x)[0])
    np.testing.assert_allclose(cost(np.array(point), x)[1], expected, atol=1e-6)


def test_likelihood_ratio():
    x = np.random.default_rng(0).standard_t(8, size=300)
    normal = stats.norm.logpdf(x, *stats.norm.fit(x)).sum()
    for fit, degrees in (fit_sged(x), 2), (fit_sgt(x), 3):
        statistic = 2 * (fit.loglik - normal)
        expected = (statistic, stats.chi2.sf(statistic, degrees))
        assert normal_likelihood_ratio(x, fit) == pytest.approx(expected)


@pytest.mark.parametrize("fit", [fit_sged, fit_sgt])
def test_unusable_samples(fit):
    for x in ([], [1, 2, 3, 4], [0.0] * 30):
        found = fit(x)
        assert not found.converged
        assert np.isnan([*found.parameters, *normal_likelihood_ratio(x, found)]).all()
    with pytest.raises(InputError, match="missing"):
        fit([1, 2, 3, 4, 5, 6, np.nan])


@pytest.mark.slow
@both_fits
def test_every_real_month(shared, fit, law):
    panel = pd.read_csv(shared / "data" / "us_financials_monthly.csv.gz")
    samples = [x.to_numpy() for _, x in panel.groupby("month")["return"] if x.nunique() > 5]
    for index, x in enumerate(samples):
        found = fit(x)
        assert found.converged
        if index % 25 == 0:
            assert found.loglik > slow_maximum(x, law, 9) - 0.01
