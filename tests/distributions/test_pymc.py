import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

from tailcycle.distributions import EGB2, GPD, SGED, SGT, ST4, TwoPieceNormal
from tailcycle.distributions.formulas import egb2, gpd, sged, sgt, st4, two_piece_normal

pytestmark = pytest.mark.filterwarnings("error:.*object mode")

LAWS = {
    "gpd": (GPD, gpd, (0.0, 2.0, -0.3)),
    "sged": (SGED, sged, (0.1, 2.0, 0.7, -0.3)),
    "sgt": (SGT, sgt, (0.1, 2.0, 1.4, 4.5, 0.4)),
    "st4": (ST4, st4, (1.0, 2.0, 3.0, 0.8)),
    "two_piece_normal": (TwoPieceNormal, two_piece_normal, (1.0, 2.0, 1.7)),
    "egb2": (EGB2, egb2, (1.0, -2.0, 3.0, 0.4)),
}
every_law = pytest.mark.parametrize("law", LAWS)
# The quick tests interpret each graph; the slow ones repeat them on the default backend.
INTERPRETED = pytensor.compile.mode.Mode("py", "minimum_compile")
every_mode = pytest.mark.parametrize(
    "mode",
    [
        pytest.param(INTERPRETED, id="python"),
        pytest.param(None, marks=pytest.mark.slow, id="numba"),
    ],
)


@pytest.fixture(autouse=True)
def no_c_compiler():
    """Otherwise the graph inside a random variable is compiled to C, one operation at a time."""
    with pytensor.config.change_flags(cxx=""):
        yield


@functools.cache
def compiled(law, function, mode, gradient=False):
    """Return a PyMC function, or its gradient, of (x, *parameters), which broadcast."""
    distribution, _, example = LAWS[law]
    inputs = pt.dvectors(1 + len(example))
    output = function(distribution.dist(*inputs[1:]), inputs[0])
    outputs = pt.grad(output.sum(), inputs) if gradient else output
    evaluate = pytensor.function(inputs, outputs, mode=mode)

    def call(*values):
        with np.errstate(all="ignore"):
            return np.array(evaluate(*np.array(np.broadcast_arrays(*values), dtype=float)))

    return call


def assert_gradient(law, function, mode, x, parameters, step=1e-6):
    evaluate = compiled(law, function, mode)
    point = np.array(np.broadcast_arrays(x, *parameters), dtype=float)
    expected = [
        (evaluate(*(point + shift)) - evaluate(*(point - shift))) / (2 * step)
        for shift in step * np.eye(len(point))[..., None]
    ]
    assert np.isfinite(expected).all()
    found = compiled(law, function, mode, gradient=True)(*point)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@every_law
@every_mode
def test_reference(law, mode, check_reference):
    check_reference(law, "logpdf", compiled(law, pm.logp, mode))
    check_reference(law, "cdf", lambda *row: np.exp(compiled(law, pm.logcdf, mode)(*row)))
    check_reference(law, "cdf", lambda *row: -np.expm1(compiled(law, pm.logccdf, mode)(*row)))
    check_reference(law, "quantile", compiled(law, pm.icdf, mode))


@every_law
@every_mode
def test_ends(law, mode):
    _, formulas, parameters = LAWS[law]
    ends, unit = np.array([-np.inf, np.inf]), np.array([0.0, 1.0])
    assert list(compiled(law, pm.logp, mode)(ends, *parameters)) == [-np.inf, -np.inf]
    assert list(compiled(law, pm.logcdf, mode)(ends, *parameters)) == [-np.inf, 0]
    assert list(compiled(law, pm.logccdf, mode)(ends, *parameters)) == [0, -np.inf]
    found = compiled(law, pm.icdf, mode)(unit, *parameters)
    np.testing.assert_allclose(found, formulas.quantile(unit, *parameters))


@pytest.mark.parametrize(
    ("law", "parameters", "x", "expected"),
    [
        ("gpd", (0, 1, 0), 2000, -2000),
        ("sged", (0, 1, 2, 0), 60, special.log_ndtr(-60)),
        ("two_piece_normal", (0, 1, 1), 32, special.log_ndtr(-32)),
        ("sgt", (0, 2**0.5, 2, 4, 0), 1e5, stats.t.logsf(1e5, 4)),
        ("st4", (0, 1, 1, 1), 1e80, -np.log(np.pi * 1e80)),
        ("egb2", (0, 1, 1, 1), 2000, -2000),
    ],
)
def test_far_upper_tail(law, parameters, x, expected):
    found = compiled(law, pm.logccdf, INTERPRETED)([x], *parameters)
    assert found == pytest.approx([expected], rel=1e-12)


@every_law
@every_mode
def test_gradients(law, mode):
    _, formulas, parameters = LAWS[law]
    x = formulas.quantile(np.array([0.001, 0.4, 0.99]), *parameters)
    assert_gradient(law, pm.logp, mode, x, parameters)
    # This one is slow to compile; the test with nutpie runs it compiled.
    assert_gradient(law, pm.logccdf, INTERPRETED, x, parameters)


@every_mode
@pytest.mark.parametrize("function", [pm.logp, pm.logcdf, pm.icdf], ids=["logp", "logcdf", "icdf"])
def test_gpd_gradient_through_shape_zero(mode, function):
    xi = np.array([0, 1e-12, -1e-9, 1e-5, -1e-3, 1.2e-3, 0.01])
    assert_gradient("gpd", function, mode, 0.9, (0.0, 1.0, xi))


@every_mode
def test_gpd_gradient_is_finite_outside_the_support(mode):
    for function in (pm.logp, pm.logcdf):
        gradient = compiled("gpd", function, mode, gradient=True)([-1, 0, 2, 3], 0, 1, -0.5)
        assert np.isfinite(gradient).all()


@every_mode
@pytest.mark.parametrize(("law", "rest"), [("sged", (0.0,)), ("sgt", (5.0, 0.0))])
def test_gradient_at_the_cusp(mode, law, rest):
    # Without skew the mode is exactly mu, and a central difference straddles it evenly.
    k = np.array([0.7, 1.0, 1.5, 2.0])
    assert_gradient(law, pm.logp, mode, 0.0, (0.0, 2.0, k, *rest))
    assert_gradient(law, pm.logccdf, INTERPRETED, 0.0, (0.0, 2.0, k[1:], *rest))


@every_law
@every_mode
def test_draws_follow_the_cdf(law, mode):
    distribution, formulas, parameters = LAWS[law]
    draws = pm.draw(distribution.dist(*parameters, size=20_000), random_seed=0, mode=mode)
    assert stats.kstest(draws, lambda x: formulas.cdf(x, *parameters)).pvalue > 0.001


@every_law
def test_shapes_and_support_point(law):
    distribution, formulas, (*first, last) = LAWS[law]
    for shape, expected in (None, (3,)), ((2, 3), (2, 3)):
        rv = distribution.dist(*first, np.full(3, last), shape=shape)
        point = support_point(rv).eval(mode=INTERPRETED)
        draws = pm.draw(rv, mode=INTERPRETED)
        assert point.shape == draws.shape == expected
        assert np.unique(draws).size == draws.size
        assert (np.abs(formulas.cdf(point, *first, last) - 0.5) < 0.3).all()


@every_law
def test_zero_scale_is_refused(law):
    _, _, (location, _, *shapes) = LAWS[law]
    with pytest.raises(ParameterValueError):
        compiled(law, pm.logp, INTERPRETED)([1.0], location, 0.0, *shapes)


def test_plain_constants_keep_full_precision():
    found = pm.logp(SGT.dist(0, 1, 1.5, 5, 0.25), 0.5).eval(mode=INTERPRETED)
    assert found == pytest.approx(sgt.logpdf(0.5, 0, 1, 1.5, 5, 0.25), rel=1e-13)


@pytest.mark.parametrize("xi", [-0.5, 0.0, 0.5])
def test_a_free_gpd_variable_is_standard_logistic_once_transformed(xi):
    with pm.Model() as model:
        x = GPD("x", 1.0, 2.0, xi, shape=3)
    value, y = model.rvs_to_values[x], np.array([-5.0, 0.3, 8.0])
    found = model.logp(sum=False)[0].eval({value: y}, mode=INTERPRETED)
    np.testing.assert_allclose(found, stats.logistic.logpdf(y))
    forward = model.rvs_to_transforms[x].forward(
        pt.as_tensor(gpd.quantile(special.expit(y), 1.0, 2.0, xi)), *x.owner.inputs
    )
    np.testing.assert_allclose(forward.eval(mode=INTERPRETED), y)


@every_law
@every_mode
def test_truncated(law, mode):
    distribution, formulas, parameters = LAWS[law]
    lower, x, upper = formulas.quantile(np.array([0.2, 0.5, 0.9]), *parameters)
    for bound, mass in (upper, 0.7), (None, 0.8):
        rv = pm.Truncated.dist(distribution.dist(*parameters), lower, bound, size=500)
        expected = formulas.logpdf(x, *parameters) - np.log(mass)
        np.testing.assert_allclose(pm.logp(rv, np.full(500, x)).eval(mode=mode), expected)
    uniform = (formulas.cdf(pm.draw(rv, random_seed=0, mode=mode), *parameters) - 0.2) / 0.8
    assert stats.kstest(uniform, "uniform").pvalue > 0.001


@pytest.mark.slow
@every_law
def test_nutpie_fits_plain_truncated_and_free_variables(law):
    distribution, formulas, truth = LAWS[law]
    probability = np.random.default_rng(0).random(200)
    with pm.Model():
        factors = pm.LogNormal("factors", 0, 0.15, shape=len(truth) - 1)
        parameters = [truth[0], *(value * factors[i] for i, value in enumerate(truth[1:]))]
        distribution("x", *parameters, observed=formulas.quantile(probability, *truth))
        pm.Truncated(
            "truncated",
            distribution.dist(*parameters),
            lower=formulas.quantile(0.1, *truth),
            observed=formulas.quantile(np.array([0.3, 0.8]), *truth),
        )
        distribution("free", *truth)
        posterior = pm.sample(
            1000, chains=1, cores=1, nuts_sampler="nutpie", random_seed=0, progressbar=False
        ).posterior.isel(chain=0)
    logs = np.log(posterior["factors"].to_numpy())
    assert (np.abs(logs.mean(axis=0)) < 3.5 * logs.std(axis=0)).all()
    assert logs[:, 0].std() < 0.14
    assert formulas.cdf(posterior["free"].to_numpy(), *truth).mean() == pytest.approx(0.5, abs=0.1)
