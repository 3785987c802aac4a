import numpy as np
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.models.fast.pooled import link_values
from tailcycle.models.terms.pooling import POOLINGS, _continue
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
    spreads = [np.array([[value]]) for value in (0.5, 0.7, 0.9)]
    paths = _continue(np.tile(history, (200_000, 1, 1)), spreads, 2, np.random.default_rng(0))[:, 0]
    gain = whole[4:, :4] @ np.linalg.inv(whole[:4, :4])
    np.testing.assert_allclose(paths.mean(axis=0), gain @ history, atol=0.004)
    np.testing.assert_allclose(np.cov(paths.T), whole[4:, 4:] - gain @ whole[:4, 4:], atol=0.003)


def test_the_pymc_filter_is_the_same_normal():
    import pytensor.tensor as pt

    from tailcycle.models.terms.pooling_pymc import _filter

    values = np.random.default_rng(0).normal(size=6)
    spreads = [pt.as_tensor(np.float64(value)) for value in (0.5, 0.7, 0.9)]
    _, mean, sd = (
        x.eval(mode="FAST_COMPILE") for x in _filter(pt.as_tensor(values), spreads, standard=False)
    )
    whole = covariance(6, 0.5, 0.7, 0.9)
    assert stats.norm.logpdf(values, mean, sd).sum() == pytest.approx(
        stats.multivariate_normal(cov=whole).logpdf(values)
    )
    built = _filter(pt.as_tensor(values), spreads, standard=True)[0].eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(built, np.linalg.cholesky(whole) @ values)


@pytest.mark.parametrize("by", [None, "sector"])
@pytest.mark.parametrize("pooling", POOLINGS)
def test_build_gives_named_monthly_parameters(pooling, by, panel):
    built = tc.GPDTail(panel.returns, macro=panel.macro, pooling=pooling, by=by).build()
    assert built.named_vars_to_dims["scale"] == (("group", "month") if by else ("month",))
    assert built.coords["month"][0] == "2017-01"
    assert built.coords["series"] == tuple(panel.macro)


@pytest.mark.slow
def test_plain_pymc_gives_the_same_posterior():
    import pymc as pm

    data = tc.simulate_returns(months=12, firms=300)
    model = tc.GPDTail(data.returns, macro=data.macro, series="credit_spread")
    ours = model.fit(seed=0, progress=False).posterior
    with model.build():
        plain = pm.sample(
            chains=4, nuts_sampler="nutpie", random_seed=0, progressbar=False, target_accept=0.95
        ).posterior
        prior = pm.sample_prior_predictive(500, var_names=["threshold"], random_seed=0).prior
    over = ["chain", "draw"]
    for name in [*model.priors, "shape", "scale", "threshold"]:
        assert (
            abs((ours[name].mean(over) - plain[name].mean(over)) / ours[name].std(over)).max()
            < 0.25
        )
        assert abs(ours[name].std(over) / plain[name].std(over) - 1).max() < 0.2
    own = model.prior_predictive(500, seed=0)["prior"]["threshold"]
    assert float(prior["threshold"].std()) == pytest.approx(float(own.std()), rel=0.15)
