import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_hess3

from tailcycle.classical import gpd
from tailcycle.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", ["above_10", "above_20", "top_10_percent"])
def test_danish_fire(shared, name):
    case = json.loads((shared / "reference" / "gpd_danish.json").read_text())[name]
    losses = pd.read_csv(shared / "reference" / "data" / "danish.csv").iloc[:, -1].to_numpy()
    excesses = np.sort(losses)[-case["n_exceed"] :] - case["threshold"]
    fits = {
        "mle": (gpd.maximum_likelihood(excesses), 1e-5),
        "pwm_plotting_position": (gpd.weighted_moments(excesses), 1e-10),
        "pwm_unbiased": (gpd.weighted_moments(excesses, unbiased=True), 1e-10),
    }
    for method, (fit, tolerance) in fits.items():
        expected = [case[method][key] for key in ("sigma", "xi", "loglik")]
        assert [fit.scale, fit.shape, fit.loglik] == pytest.approx(expected, rel=tolerance)
    fit, expected = fits["mle"][0], [case["mle"]["sigma_se"], case["mle"]["xi_se"]]
    assert [fit.scale_se, fit.shape_se] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("shape", [-1.5, -0.4, 0.0, 0.3, 2.0])
@pytest.mark.parametrize("size", [4, 15, 200])
def test_no_point_of_a_grid_beats_maximum_likelihood(shape, size):
    excesses = stats.genpareto.rvs(shape, scale=0.05, size=size, random_state=size)
    fit = gpd.maximum_likelihood(excesses)
    shapes, scales = np.linspace(-1, 4, 51)[:, None, None], np.geomspace(1e-3, 1, 70)[:, None]
    assert fit.converged
    assert fit.shape >= -1
    assert fit.loglik == pytest.approx(
        stats.genpareto.logpdf(excesses, fit.shape, scale=fit.scale).sum()
    )
    assert fit.loglik >= stats.genpareto.logpdf(excesses, shapes, scale=scales).sum(axis=-1).max()


def test_standard_errors_at_shape_zero():
    # The likelihood peaks at shape 0 when the mean square is twice the squared mean.
    body = stats.expon.ppf(np.arange(1, 50) / 51)
    last = np.roots([48, -4 * body.sum(), 50 * body @ body - 2 * body.sum() ** 2]).max()
    excesses = np.append(body, last)
    fit = gpd.maximum_likelihood(excesses)
    hessian = approx_hess3(
        np.array([fit.scale, fit.shape]),
        lambda point: -stats.genpareto.logpdf(excesses, point[1], scale=point[0]).sum(),
    )
    assert abs(fit.shape) < 1e-6
    expected = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert [fit.scale_se, fit.shape_se] == pytest.approx(expected, rel=1e-4)


def test_bootstrap_spread_is_the_sampling_spread():
    rng = np.random.default_rng(0)
    samples = rng.exponential(size=(400, 2000))
    scale, shape = gpd.bootstrap_moments(samples[0], rng, 700)
    fits = [gpd.weighted_moments(sample) for sample in samples]
    assert scale.std() == pytest.approx(np.std([fit.scale for fit in fits]), rel=0.15)
    assert shape.std() == pytest.approx(np.std([fit.shape for fit in fits]), rel=0.15)
    assert shape.mean() == pytest.approx(fits[0].shape, abs=0.005)


@pytest.mark.parametrize("excesses", [[], [1.0], [1.0, 2.0], [2.0] * 5])
def test_too_few_excesses_give_nan(excesses):
    for fit in (gpd.maximum_likelihood(excesses), gpd.weighted_moments(excesses)):
        assert np.isnan([fit.scale, fit.shape, fit.loglik]).all()
        assert not fit.converged
    assert np.isnan(gpd.bootstrap_moments(excesses, np.random.default_rng(0), 3)).all()


def test_negative_excess_is_refused():
    with pytest.raises(InputError, match="not negative"):
        gpd.maximum_likelihood([1, 2, -3])
