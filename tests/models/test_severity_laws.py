import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import tailcycle as tc
from tailcycle.functions import NUMPY
from tailcycle.inference.draws import arrays
from tailcycle.models.losses.regimes.emissions import log_emissions
from tailcycle.models.losses.severity.laws import Burr, Lognormal, Weibull
from tailcycle.risk.severity import Severity
from tests.helpers import made_up_fit
from tests.kinds.ledgers import poisson_ledger
from validation.truths import fine_sample, true_capital


class LogLogistic(tc.SeverityLaw):
    """The least that a user writes."""

    def priors(self, amounts, threshold):
        width = {"dist": "LogNormal", "mu": 0, "sigma": 0.5}
        return super().priors(amounts, threshold) | {"width": width}

    def log_survival(self, y, mu, p, xp):
        return -xp.softplus((y - mu) / p["width"])

    def log_density(self, y, mu, p, xp):
        z = (y - mu) / p["width"]
        return z - 2 * xp.softplus(z) - xp.log(p["width"])


class PlainLognormal(Lognormal):
    """Without its kernel, or its formula for capital."""

    def partial_moments(self, y, mu, p):
        return None


# Each with its parameters, and the same law in SciPy for a scale of exp(mu).
LAWS = {
    "lognormal": (PlainLognormal(), {"sigma": 1.8}, lambda s: stats.lognorm(1.8, scale=s)),
    "weibull": (Weibull(), {"shape": 0.4}, lambda s: stats.weibull_min(0.4, scale=s)),
    "burr": (Burr(), {"shape": 1.5, "tail_index": 2.4}, lambda s: stats.burr12(1.5, 1.6, scale=s)),
    "own": (LogLogistic(), {"width": 0.4}, lambda s: stats.fisk(2.5, scale=s)),
}


@pytest.mark.parametrize("name", LAWS)
def test_formulas_are_scipy_s(name):
    law, p, frozen = LAWS[name]
    y, expected = np.linspace(-3, 7, 21), frozen(np.exp(0.7))
    survival = law.log_survival(y, 0.7, p, NUMPY)
    np.testing.assert_allclose(survival, expected.logsf(np.exp(y)), rtol=1e-7)
    np.testing.assert_allclose(law.log_density(y, 0.7, p, NUMPY), expected.logpdf(np.exp(y)) + y)
    np.testing.assert_allclose(law.inverse(survival, 0.7, p, NUMPY), y, atol=1e-7)


@pytest.mark.parametrize("threshold", [0.01, 2.0, 50.0])
@pytest.mark.parametrize("name", LAWS)
def test_limited_means_of_two_cells_match_quadrature(name, threshold):
    law, p, frozen = LAWS[name]
    shapes, shares, mu = {k: np.array([v]) for k, v in p.items()}, [0.7, 0.3], np.array([0.0, 2.0])
    severity = Severity(law, shapes, mu[None, None], np.array([shares]), np.zeros(1), threshold)
    cells = frozen(np.exp(mu))

    def area(y):
        return np.exp(y) * (cells.sf(np.exp(y)) / cells.sf(threshold)) @ shares

    for caps in (threshold * np.geomspace(1.5, 3000, 12), np.array([2 * threshold, np.inf])):
        ends = np.log(np.minimum(caps, 1e15))
        expected = [threshold + integrate.quad(area, np.log(threshold), end)[0] for end in ends]
        ours = severity.limited_mean(caps[None], np.zeros(1))[0, 0, 0]
        np.testing.assert_allclose(ours, expected, rtol=2e-4)


def at_known_values(severity, draws=20, options=None, **values):
    """Poisson(3) losses a month above 1, with no effects to speak of."""
    losses = poisson_ledger(np.random.default_rng(0), 3, mu=3)
    model = tc.LossModel(
        losses, threshold=1, severity=severity, regimes=False, counts="poisson", **options or {}
    )
    posterior = model.prior_predictive(1, seed=0)["prior"].to_dataset().isel(draw=[0] * draws)
    values |= {"count_level": np.log(3)}
    for name, variable in posterior.data_vars.items():
        variable.values[:] = values.get(name, 0)
    return made_up_fit(model, posterior.assign_coords(draw=range(draws)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("severity", "values", "truth"),
    [
        # Half of the recorded losses lie above exp(log_excess).
        (
            "weibull",
            {"shape": 0.5, "log_excess": 2 * np.log1p(2 * np.log(2))},
            stats.weibull_min(0.5, scale=4),
        ),
        (
            "burr",
            {"shape": 1.5, "tail_index": 2.4, "location": 1.0},
            stats.burr12(1.5, 1.6, scale=np.e),
        ),
        (LogLogistic(), {"width": 0.4, "location": 1.0}, stats.fisk(2.5, scale=np.e)),
    ],
    ids=["weibull", "burr", "own"],
)
def test_capital_and_replicates_follow_the_law(severity, values, truth):
    fit, rng = at_known_values(severity, **values), np.random.default_rng(0)
    year = np.repeat(np.arange(200_000), rng.poisson(36, 200_000))
    totals = np.bincount(year, truth.isf(truth.sf(1) * (1 - rng.random(year.size))))
    table = fit.capital([0.95, 0.99])
    np.testing.assert_allclose(table["median"], np.quantile(totals, [0.95, 0.99]), rtol=0.015)
    np.testing.assert_allclose(table["expected_loss"], totals.mean(), rtol=0.005)
    logs = fit.posterior_predictive(20)["posterior_predictive"]["log_losses"].to_numpy().ravel()
    assert stats.kstest(truth.sf(np.exp(logs)) / truth.sf(1), "uniform").pvalue > 1e-3
    shown = set(fit.coefficients().query("part == 'severity'")["term"])
    assert set(values) - shown == set(values) & {"location", "log_excess"}


def test_an_infinite_mean_is_said():
    fit = at_known_values("burr", shape=1.0, tail_index=0.9, location=1.0)
    with pytest.warns(tc.TailcycleWarning, match="probability 1.00, the tail is so heavy"):
        row = fit.capital(0.99).iloc[0]
    assert row["expected_loss"] == np.inf
    assert row["median"] == pytest.approx(
        stats.burr12(1, 0.9, scale=np.e).isf(0.01 / 36 * 0.754), rel=0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize(("integrate", "spread"), [(False, 1), (True, 1), (True, 40)])
@pytest.mark.parametrize("tail", [None, 30])
def test_a_law_without_a_kernel_scores_as_the_kernel_does(integrate, spread, tail, ledger):
    options = {"firms": ledger.firms, "threshold": 1, "tail_threshold": tail}
    fast, plain = (
        tc.LossModel(ledger.losses, severity=s, **options) for s in ("lognormal", PlainLognormal())
    )
    p = arrays(fast.fit(seed=0, approximate=True).draws(3))
    p["severity_period_effect_sd"] = spread * p["severity_period_effect_sd"]  # to narrow the peaks
    assert plain._density() is None
    np.testing.assert_allclose(
        *(log_emissions(m._structure, p, integrate=integrate) for m in (fast, plain))
    )


@pytest.mark.parametrize("name", ["weibull", "burr"])
def test_build_has_the_truncated_density(name, ledger):
    built = tc.LossSeverity(ledger.losses[["date", "amount"]], threshold=2, severity=name).build()
    _, p, frozen = LAWS[name]
    built = pm.do(built, {"severity_period_effect": np.zeros(60)} | p)
    outputs = [built.logp([built["log_losses"]]), *built.replace_rvs_by_values([built["mu"]])]
    function = built.compile_fn(
        outputs, inputs=built.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    logp, mu = function(built.initial_point())
    x, law = ledger.losses["amount"][ledger.losses["amount"] >= 2], frozen(np.exp(mu))
    assert logp == pytest.approx((law.logpdf(x) + np.log(x) - law.logsf(2)).sum())


def test_a_law_whose_formulas_disagree_is_refused(ledger):
    class OfTheLoss(LogLogistic):
        def log_density(self, y, mu, p, xp):
            return super().log_density(y, mu, p, xp) - y

    class Clashing(LogLogistic):
        def priors(self, amounts, threshold):
            return super().priors(amounts, threshold) | {
                "dispersion": {"dist": "HalfNormal", "sigma": 1}
            }

    class Forgetful(LogLogistic):
        priors = tc.SeverityLaw.priors

    class WithScipy(LogLogistic):
        def log_survival(self, y, mu, p, xp):
            return stats.logistic.logsf(y, mu, p["width"])

    with pytest.raises(tc.InputError, match="functions of xp alone"):
        tc.LossSeverity(ledger.losses, severity=WithScipy).build()
    for law, words in {
        Forgetful: "no prior for 'width'",
        OfTheLoss: "does not agree",
        Clashing: "'dispersion'",
        "gamma": "lognormal, weibull, burr",
        3: "got int",
    }.items():
        with pytest.raises(tc.InputError, match=words):
            tc.LossModel(ledger.losses, severity=law)


@pytest.mark.slow
def test_a_saved_fit_finds_its_law_and_never_takes_another(tmp_path, monkeypatch):
    class Saved(LogLogistic):
        """The manual defines a LogLogistic too, which a load would rightly find."""

    fit = at_known_values(Saved(), width=0.4, location=1.0)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "fit.nc").capital(0.99), fit.capital(0.99))
    monkeypatch.setattr(Saved, "centre", lambda self, p, *_: p["location"] + 1)
    with pytest.raises(tc.InputError, match=r"fit\.nc: its severity is your own law Saved"):
        tc.load(tmp_path / "fit.nc")


def test_an_inherited_formula_for_capital_is_checked(ledger):
    class Wider(Lognormal):
        inverse = tc.SeverityLaw.inverse

        def log_survival(self, y, mu, p, xp):
            return super().log_survival(y, mu, {"sigma": 1.2 * p["sigma"]}, xp)

        def log_density(self, y, mu, p, xp):
            return super().log_density(y, mu, {"sigma": 1.2 * p["sigma"]}, xp)

    with pytest.raises(tc.InputError, match=r"Wider\.partial_moments does not agree"):
        tc.LossModel(ledger.losses, severity=Wider())


def test_a_law_keeps_what_it_learnt_of_the_ledger(tmp_path):
    class Scaled(LogLogistic):
        law = Lognormal()

        def priors(self, amounts, threshold):
            self.typical = np.log(np.median(amounts))
            return super().priors(amounts, threshold)

        def centre(self, p, log_threshold, xp):
            return p["location"] + self.typical

    fit = at_known_values(Scaled(), width=0.4)
    assert isinstance(fit.model.severity, Scaled)
    before = fit.capital(0.99)
    fit.save(tmp_path / "fit.nc")
    fit.model.before(30)
    for each in (fit, tc.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(each.capital(0.99), before)
    assert fit.model.classical_likelihood() is None


def test_capital_of_a_lognormal_whose_mean_is_far_beyond_it():
    fit = at_known_values("lognormal", draws=2, sigma=18.0, log_excess=2.2)
    law = stats.lognorm(18, scale=np.exp(2.2 - 18**2 / 2.2))
    truth = true_capital(*fine_sample(lambda chance: law.isf(chance * law.sf(1))), 36, 0.99)
    assert fit.capital(0.99)["median"].item() == pytest.approx(truth, rel=0.005)
