"""Users' own PyMC models: given to `fit`, or built by a subclass."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.inference.extension import Extension, compare_with_stock, with_naming

AMOUNTS = stats.genpareto(0.2, 1, 2).rvs(150, np.random.default_rng(0))
QUIET = {"seed": 0, "progress": False}


def add_opinion(built):
    with built:
        bias = pm.Normal("bias", 0, 0.03)
        pm.Normal("opinion", built["shape_intercept"] + bias, 0.04, observed=0.5)
    return built


class Advised(tc.GPDTail):
    def build(self):
        return add_opinion(super().build())


class Mean(tc.Model):
    def __init__(self, values, sd=1):
        self.values, self.sd = values, sd

    def build(self):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", initval=1), self.sd, observed=self.values)
        return model


@pytest.mark.slow
@pytest.mark.parametrize("route", ["argument", "subclass"])
def test_an_added_term_moves_the_var_as_reweighting_does(route, tmp_path):
    model = tc.GPDTail(AMOUNTS, threshold=1)
    stock = model.fit(draws=20_000, **QUIET)
    weights = stats.norm.pdf(stock.posterior["shape_intercept"].to_numpy().ravel(), 0.5, 0.05)
    var = stock.value_at_risk(0.99).to_numpy().ravel()
    expected = np.quantile(var, [0.5, 0.05, 0.95], weights=weights, method="inverted_cdf")
    assert expected[0] > 1.2 * np.median(var)

    if route == "argument":
        with add_opinion(model.build()) as extended:  # where PyMC users are used to sampling
            fit = model.fit(pymc_model=extended, **QUIET)
    else:
        fit = Advised(AMOUNTS, threshold=1).fit(**QUIET)
    assert fit.diagnostics.converged
    np.testing.assert_allclose(
        fit.summary()[["median", "lower", "upper"]].iloc[0], expected, rtol=0.04
    )
    assert "bias" in fit.parameters().index
    assert len(fit.prior_sensitivity()) == 2
    with pytest.raises(tc.InputError, match="only from a stock model"):
        tc.calibrate(fit, 1, workers=1, progress=False)

    fit.save(tmp_path / "fit.nc")
    loaded = tc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    for each in (fit, loaded):
        assert "terms of your PyMC model. That model adds bias, opinion." in " ".join(each.warnings)
    with pytest.raises(tc.InputError, match="needs the code of your own model"):
        loaded.model.fit(**QUIET)
    assert not any("PyMC" in note for note in model.fit(approximate=True).warnings)


@pytest.mark.slow
def test_a_model_from_scratch_has_the_general_results(tmp_path):
    values = np.random.default_rng(0).normal(2, 1, 30)
    fit = Mean(values).fit(**QUIET)
    assert fit.diagnostics.converged
    truth = stats.norm(values.sum() / 31, 31**-0.5).ppf([0.5, 0.05, 0.95])
    np.testing.assert_allclose(fit.parameters().loc["mu"], truth, atol=0.03)
    pointwise = fit.log_likelihood(50)
    expected = stats.norm.logpdf(values, pointwise["posterior"]["mu"].to_numpy()[..., None])
    np.testing.assert_allclose(pointwise["log_likelihood"]["y"], expected)

    fit.save(tmp_path / "fit.nc")
    loaded = tc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predictive_check(), fit.predictive_check())
    narrow = Mean(values, 0.3).fit(**QUIET)
    assert list(tc.compare({"narrow": narrow, "right": loaded})["verdict"]) == ["best", "worse"]
    assert "fails a check" in " ".join(narrow.warnings)
    assert "fails a check" not in " ".join(loaded.warnings)


def test_a_model_that_lacks_what_the_results_need_is_refused():
    model = tc.GPDTail(AMOUNTS, threshold=1)
    with pytest.raises(tc.InputError, match="lacks shape_intercept, scale_intercept"):
        model.fit(pymc_model=Mean(AMOUNTS).build())
    with pytest.raises(tc.InputError, match=r"a pm\.Model as pymc_model; got a GPDTail"):
        model.fit(pymc_model=model)
    with pytest.raises(tc.InputError, match="no approximate fit with bias"):
        Advised(AMOUNTS, threshold=1).fit(approximate=True)


@pytest.mark.slow
def test_other_data_are_refused_and_other_priors_are_named():
    model = tc.GPDTail(AMOUNTS, threshold=1)
    points = model.fit(seed=0, approximate=True).draws(2)
    for amounts in (1 + 1.1 * (AMOUNTS - 1), AMOUNTS[1:]):
        with pytest.raises(tc.InputError, match="other data"):
            compare_with_stock(model.replace(returns=amounts).build(), model.build(), points)
    other = model.replace(priors={"shape_intercept": {"mu": 0.4}}).build()
    assert compare_with_stock(other, model.build(), points).changed == ["shape_intercept"]


@pytest.mark.slow
def test_added_terms_go_with_the_model_into_a_refit(ledger):
    def extended(model):
        with model.build() as built:
            pm.Normal("opinion", built["sigma"] * pm.LogNormal("bias", 0, 0.1), 0.1, observed=1.6)
            pm.Potential("penalty", -pm.Deterministic("square", built["count_level"] ** 2))
        return built

    model = tc.LossModel(ledger.losses, threshold=1, end="2015")
    extension = Extension(extended(model), model.build())
    for other in (model.before(9), model.without_regimes()):
        moved, direct = extension(other.build()), extended(other)
        point = {k: v + 0.1 for k, v in direct.initial_point().items()}
        ours, theirs = (
            sum(x.sum() for x in built.compile_logp(sum=False, mode="FAST_COMPILE")(point))
            for built in (moved, direct)
        )
        assert ours == pytest.approx(theirs)

    with model.build() as built:
        pm.Potential("last", -built["severity_period_effect"][-1])
    with pytest.raises(tc.InputError, match="where severity_period_effect would not be as in"):
        Extension(built, model.build())(model.before(9).build())


def test_a_changed_prior_is_not_dropped_from_a_refit_or_a_checkpoint(panel, tmp_path):
    model = tc.GPDTail(panel.returns, pooling="complete")
    extended = model._extended(model.replace(priors={"shape_intercept": {"mu": 0.4}}).build())
    extended._extension.changed = ["shape_intercept"]  # as fitting finds
    with pytest.raises(tc.InputError, match="where shape_intercept would not be as in"):
        extended.before(18).fit()
    with pytest.raises(tc.InputError, match="a checkpoint cannot tell"):
        tc.rolling_origin(extended, checkpoint=tmp_path)


@pytest.mark.slow
def test_another_series_or_a_fixed_deterministic_is_refused(panel):
    model = tc.GPDTail(panel.returns, macro=panel.macro, series="credit_spread", pooling="partial")
    points, stock = model.fit(seed=0, approximate=True).draws(2), model.build()
    changes = {
        "macro": model.replace(series="oil_price").build(),
        "rate": pm.do(stock, {"rate": np.full(36, 0.1)}),
    }
    for name, other in changes.items():
        with pytest.raises(tc.InputError, match=f"another formula for {name},"):
            compare_with_stock(other, stock, points)
    observed = pm.observe(stock, {"scale_sd": 0.2})
    assert (
        "scale_sd"
        in compare_with_stock(
            observed, stock, points.assign(scale_sd=0 * points["scale_sd"] + 0.2)
        ).changed
    )


def test_a_term_on_one_regime_has_the_regimes_named_before_sampling(ledger):
    model = tc.LossModel(ledger.losses, threshold=1, end="2015")
    with model.build() as built:
        pm.Normal("opinion", built["sigma"], 0.1, observed=1.6)
    assert with_naming(built, model.build(), model._naming) is None
    with built:
        pm.Normal("expert", built["switch"][0], 0.2, observed=-1)
    named = with_naming(built, model.build(), model._naming)
    assert not built.potentials
    inputs = [named["severity_shift"], named["count_shift"]]
    weight = pytensor.function(inputs, pm.math.exp(named["order_of_regimes"]), mode="FAST_COMPILE")
    assert weight(1.0, 0.2) > 0.999
    assert weight(0.1, -0.05) + weight(-0.1, 0.05) == pytest.approx(1)
