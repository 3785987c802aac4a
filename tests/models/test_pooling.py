import numpy as np
import pytest
from scipy import signal, stats

import tailcycle as tc
from tailcycle.models.fast.pooled import link_values
from tailcycle.models.terms.pooling import POOLINGS, continued
from tests.helpers import assert_posterior_gradient, panel_of


def covariance(size, sd, share=0.0, rho=0.0):
    lags = np.abs(np.subtract.outer(range(size), range(size)))
    return sd**2 * np.where(lags, share * rho**lags, 1)


def bounded(months=5):
    table = panel_of(np.random.default_rng(0).uniform(-0.2, 0.2, (months, 200)))
    return table.assign(sector=np.resize(["a", "b"], len(table)))


@pytest.mark.parametrize("by", [None, "sector"])
@pytest.mark.parametrize("pooling", POOLINGS)
@pytest.mark.parametrize("model", [tc.GPDTail, tc.SGEDReturns, tc.SGTReturns])
def test_gradients_match_finite_differences(model, pooling, by, panel):
    returns = panel.returns[panel.returns["month"] != panel.macro.index[7]]
    assert_posterior_gradient(model(returns, macro=panel.macro, pooling=pooling, by=by))


@pytest.mark.parametrize("by", [None, "sector"])
@pytest.mark.parametrize("pooling", POOLINGS)
def test_gradients_hold_against_the_end_of_a_bounded_tail(pooling, by):
    assert_posterior_gradient(tc.GPDTail(bounded(), pooling=pooling, by=by))


@pytest.mark.parametrize("by", [None, "sector"])
@pytest.mark.parametrize("pooling", ["dynamic", "partial"])
def test_the_kernel_is_a_multivariate_normal_prior_times_a_jacobian(pooling, by):
    model = tc.GPDTail(bounded(), pooling=pooling, by=by)
    density = model._density()
    steps = np.setdiff1d(range(density.layout.size), density.layout.dense)
    rows = slice(0 if by else 1, None)

    def paths(theta):
        return link_values(density, theta[None])[0][0, :, rows]

    gaps = []
    for x in np.random.default_rng(0).normal(size=(3, density.layout.size)):
        theta = density.values(x)
        p, links = density.layout.split(theta), paths(theta)
        shifts = 1e-6 * np.eye(theta.size)[steps]
        random = np.ones(links.shape, bool)
        random[0, 1:] = False  # groups share the path of the shape
        jacobian = [(paths(theta + h) - paths(theta - h))[random] / 2e-6 for h in shifts]
        expected = np.linalg.slogdet(jacobian)[1] + link_values(density, theta[None])[1][0]
        for name, (common, *groups) in zip(("shape", "scale", "threshold"), links, strict=True):
            layers = [(name, common - p[f"{name}_intercept"])]
            layers += [
                (f"{name}_group", own - common - p[f"{name}_group_intercept"][g])
                for g, own in enumerate(groups)
            ]
            for prefix, values in layers:
                if prefix == "shape_group":
                    np.testing.assert_allclose(values, 0, atol=1e-12)
                    continue
                terms = [
                    p[k]
                    for t in ("sd", "persistent_share", "persistence")
                    if (k := f"{prefix}_{t}") in p
                ]
                expected += stats.multivariate_normal(cov=covariance(5, *terms)).logpdf(values)
        gaps.append(density.likelihood(theta)[0] - expected)
    assert np.ptp(gaps) < 1e-4


def test_a_forecast_path_is_the_normal_conditional():
    history, whole = np.array([0.3, -0.1, 0.8, 1.1]), covariance(6, 0.5, 0.7, 0.9)
    spreads = {"sd": 0.5, "share": 0.7, "rho": 0.9}
    paths = continued(np.tile(history, (200_000, 1, 1)), spreads, 2, np.random.default_rng(0))[:, 0]
    gain = whole[4:, :4] @ np.linalg.inv(whole[:4, :4])
    np.testing.assert_allclose(paths.mean(axis=0), gain @ history, atol=0.004)
    np.testing.assert_allclose(np.cov(paths.T), whole[4:, 4:] - gain @ whole[:4, 4:], atol=0.003)


@pytest.mark.parametrize("pooling", ["dynamic", "partial"])
def test_build_is_a_multivariate_normal_prior_times_a_jacobian(pooling):
    built = tc.GPDTail(bounded(), pooling=pooling).build()
    rng, start = np.random.default_rng(0), built.initial_point()
    point = {name: value + rng.normal(0, 0.02, value.shape) for name, value in start.items()}
    point["shape_intercept"] = np.array(-0.5)  # so that the scale has a floor
    names = [rv.name for rv in built.free_RVs]
    outputs = [built.logp([built["scale"]]), *built.replace_rvs_by_values(built.free_RVs)]
    function = built.compile_fn(outputs, inputs=built.value_vars, mode="FAST_COMPILE")

    def at(step):
        logp, *values = function(point | {"scale_steps__": point["scale_steps__"] + step})
        return logp, dict(zip(names, values, strict=True))

    logp, p = at(0)
    jacobian = [np.log(at(h)[1]["scale"] / at(-h)[1]["scale"]) / 2e-6 for h in 1e-6 * np.eye(5)]
    terms = [p[k] for t in ("sd", "persistent_share", "persistence") if (k := f"scale_{t}") in p]
    prior = stats.multivariate_normal(np.full(5, p["scale_intercept"]), covariance(5, *terms))
    assert logp == pytest.approx(
        prior.logpdf(np.log(p["scale"])) + np.linalg.slogdet(jacobian)[1], abs=1e-5
    )
    largest = tc.GPDTail(bounded()).observed()["excess"].groupby("cell_period").max().to_numpy()
    assert (p["shape"] < 0).all()
    assert (at(-5)[1]["scale"] > -p["shape"] * largest).all()


@pytest.mark.parametrize("by", [None, "sector"])
@pytest.mark.parametrize("pooling", POOLINGS)
def test_build_gives_named_monthly_parameters(pooling, by, panel):
    built = tc.GPDTail(panel.returns, macro=panel.macro, pooling=pooling, by=by).build()
    assert built.named_vars_to_dims["scale"] == (("group", "month") if by else ("month",))
    assert built.coords["month"][0] == "2017-01"
    assert built.coords["series"] == tuple(panel.macro)


@pytest.mark.slow
def test_a_common_path_that_drifts_against_the_groups_has_about_unit_width():
    rng, months = np.random.default_rng(0), 360
    common = signal.lfilter([0.1], [1, -0.9], rng.standard_normal(months))
    own = 0.02 * rng.standard_normal((months, 5)).cumsum(axis=0)
    scales = 0.1 * np.exp(common[:, None] + np.tile(own, 60))
    table = panel_of(scales * rng.laplace(size=scales.shape))
    model = tc.SGEDReturns(table.assign(sector=np.resize(list("abcde"), len(table))), by="sector")
    density = model._density()
    wave, x = np.cos(np.linspace(0, np.pi, months)), np.zeros(density.layout.size)
    x[density.layout.slices["scale_steps"]] = wave / np.linalg.norm(wave)
    below, at, above = (density.bind()(step * x)[0] for step in (-1, 0, 1))
    assert 2 * at - below - above == pytest.approx(1, rel=0.3)
    assert_posterior_gradient(model)
