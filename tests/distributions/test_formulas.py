import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, stats

from tailcycle.distributions.formulas import egb2, gpd, sged, sgt, st4, two_piece_normal

pytestmark = pytest.mark.filterwarnings("error")

EXAMPLES = {
    gpd: (0.0, 2.0, 0.3),
    sged: (0.1, 2.0, 0.7, -0.3),
    sgt: (0.1, 2.0, 1.4, 4.5, 0.4),
    st4: (1.0, 2.0, 3.0, 0.8),
    two_piece_normal: (1.0, 2.0, 1.7),
    egb2: (1.0, -2.0, 3.0, 0.05),
}


def name_of(law):
    return law.__name__.rpartition(".")[2]


every_law = pytest.mark.parametrize("law", EXAMPLES, ids=name_of)
skewed_laws = pytest.mark.parametrize("law", [sged, sgt], ids=name_of)


@every_law
@pytest.mark.parametrize("function", ["logpdf", "cdf", "quantile"])
def test_reference(law, function, check_reference):
    check_reference(name_of(law), function, getattr(law, function))


@every_law
def test_cdf_undoes_quantile_far_into_the_lower_tail(law):
    probability = 10.0 ** -np.array([0.1, 1, 5, 15, 50, 200])
    x = law.quantile(probability, *EXAMPLES[law])
    np.testing.assert_allclose(law.cdf(x, *EXAMPLES[law]), probability, rtol=1e-9)


@pytest.mark.parametrize("law", [sged, sgt, st4, two_piece_normal, egb2], ids=name_of)
def test_far_lower_tail_is_the_integral_of_the_density(law):
    parameters = EXAMPLES[law]
    low, high = law.quantile(np.array([1e-41, 1e-40]), *parameters)
    mass, _ = integrate.quad(lambda x: np.exp(law.logpdf(x, *parameters)), low, high, epsabs=0)
    assert mass == pytest.approx(9e-41, rel=1e-8, abs=0)


@every_law
def test_ends_and_missing_values(law):
    parameters = EXAMPLES[law]
    x = np.array([-np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(law.cdf(x, *parameters), [0, 1, np.nan])
    np.testing.assert_array_equal(law.logpdf(x, *parameters), [-np.inf, -np.inf, np.nan])
    ends = law.quantile(np.array([0.0, 1.0, np.nan]), *parameters)
    np.testing.assert_array_equal(ends, [0 if law is gpd else -np.inf, np.inf, np.nan])


@every_law
def test_parameters_broadcast(law):
    *first, last = EXAMPLES[law]
    column, row = np.array([[0.2], [0.9]]), last * np.array([1.0, 0.9, 0.8])
    for function in (law.logpdf, law.cdf, law.quantile):
        expected = [[function(x, *first, value) for value in row] for x in column[:, 0]]
        np.testing.assert_allclose(function(column, *first, row), expected, rtol=1e-13)


@pytest.mark.parametrize("xi", [-1.0, -0.3, 0.0, 1e-12, 0.5])
def test_gpd_upper_tail_against_scipy(xi):
    oracle = stats.genpareto(xi, 1.0, 2.0)
    probability = np.array([0, 1e-200, 1e-12, 0.3, 1])
    x = np.array([0, 1, 1.5, 3, 50, 1e3])
    np.testing.assert_allclose(gpd.isf(probability, 1.0, 2.0, xi), oracle.isf(probability))
    np.testing.assert_allclose(gpd.sf(x, 1.0, 2.0, xi), oracle.sf(x))
    np.testing.assert_allclose(gpd.logpdf(x, 1.0, 2.0, xi), oracle.logpdf(x))


@skewed_laws
@pytest.mark.parametrize("probability", [1e-6, 0.01, 0.5, 0.9])
def test_lower_mean_is_the_mean_of_lower_quantiles(law, probability):
    parameters = EXAMPLES[law]
    expected, _ = integrate.quad(lambda u: law.quantile(u * probability, *parameters), 0, 1)
    x = law.quantile(probability, *parameters)
    assert law.lower_mean(x, *parameters) == pytest.approx(expected, rel=1e-7)


@skewed_laws
def test_lower_mean_at_the_ends(law):
    found = law.lower_mean(np.array([-np.inf, np.inf]), *EXAMPLES[law])
    np.testing.assert_allclose(found, [-np.inf, EXAMPLES[law][0]])


@skewed_laws
def test_draws_follow_the_cdf(law):
    parameters = EXAMPLES[law]
    rng = np.random.default_rng(0)
    draws = law.random(rng, *parameters, size=100_000)
    assert stats.kstest(draws, lambda x: law.cdf(x, *parameters)).pvalue > 0.001
    assert len(set(law.random(rng, np.zeros(5), *parameters[1:]))) == 5


def test_formulas_do_not_import_pymc():
    modules = ", ".join(law.__name__ for law in EXAMPLES)
    code = f"import sys, {modules}; assert not {{'pymc', 'pytensor'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
