from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tailcycle as tc
from tailcycle.classical.hmm import FAMILIES
from tailcycle.models.fast.kernels.regimes import regime_likelihood
from tests.helpers import assert_posterior_gradient, assert_same_as_build, made_up_fit
from validation.ledgers import one_bank


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "persistent"), [*((family, True) for family in FAMILIES), ("2N+ST4", False)]
)
def test_the_compiled_posterior_is_that_of_build(family, persistent, ledger):
    model = tc.RegimeSwitching(ledger.losses.iloc[::4], family=family, persistent=persistent)
    assert np.isnan(model._values).any()
    assert_posterior_gradient(model)
    assert_same_as_build(model)


@pytest.mark.parametrize(
    ("case", "family"),
    [
        ("normal_st4", "N+ST4"),
        ("normal_normal", "N+N"),
        ("normal_skew_normal", "N+SN"),
        ("normal_egb2", "N+EGB2"),
    ],
)
def test_the_filter_matches_the_reference(case, family, reference):
    data = reference("hmm")["simulated"]
    expected, index = data["cases"][case], pd.period_range("2001-01", periods=120, freq="M")
    covariate = pd.DataFrame({"x": data["covariate"]}, index)
    model = tc.RegimeSwitching(pd.Series(data["y"], index), family=family, macro=covariate)
    low, high = expected["state_1"], dict(expected["state_2"])
    if "a" in high:
        high["mu"] = high["a"] + high["b"] * np.log(high["p"] / high["q"])
        high["sigma"] = high["b"] * np.sqrt(1 / high["p"] + 1 / high["q"])
    moves = np.array([expected["eta_12"], np.negative(expected["eta_22"])])
    values = {
        "lowest_level": low["mu"],
        "gap": [high["mu"] - low["mu"]],
        "scale": [low["sigma"], high["sigma"]],
        "switch": moves[:, 0] + moves[:, 1] * model.chain.mean,
        "switch_slopes": moves[:, 1:] * model.chain.sd,
    } | {name: high[name] for name in model._shapes}
    fit = made_up_fit(model, model._label({k: np.array([[v]]) for k, v in values.items()}))

    theta = np.concatenate([np.ravel(values[name]) for name in model._layout.slices])
    compiled = regime_likelihood.bind(model._density().likelihood.data)(theta)[0]
    assert compiled == pytest.approx(fit.one_step(model, fit.draws()).sum(), abs=1e-9)

    model.chain = replace(model.chain, initial=np.array(expected["initial"]))
    table = fit.regimes()
    assert fit.one_step(model, fit.draws()).sum() == pytest.approx(expected["loglik"], abs=1e-9)
    np.testing.assert_allclose(table["filtered"], expected["filtered_state_2"], atol=1e-9)
    np.testing.assert_allclose(table["smoothed"], expected["smoothed_state_2"], atol=1e-9)
    np.testing.assert_allclose(fit.pseudo_residuals(), expected["pseudo_residuals"], atol=1e-9)
    assert list(table["most_likely"]) == [
        ["low", "high"][state - 1] for state in expected["viterbi"]
    ]


def test_the_classical_fit_matches_the_reference(reference):
    from tailcycle.classical import hmm

    data = reference("hmm")["speed"]
    expected = data["cases"]["fitted"]
    estimate = hmm.maximum_likelihood(
        np.array(data["y"]), np.array(data["covariate"])[:, None], "N+N"
    )
    assert (estimate.loglik, estimate.n_parameters) == pytest.approx(
        (expected["loglik"], 9), abs=1e-3
    )
    np.testing.assert_allclose(
        estimate.level, [expected[f"state_{s}"]["mu"] for s in (1, 2)], atol=1e-3
    )
    np.testing.assert_allclose(estimate.switch[0], expected["eta_12"], rtol=0.01)


def test_without_memory_the_classical_fit_is_that_of_a_mixture():
    values = np.random.default_rng(0).normal(np.resize([0, 0, 0, 6], 400), 1)
    estimate = tc.RegimeSwitching(values, family="N+N", persistent=False).classical()
    np.testing.assert_allclose(estimate.level, [0, 6], atol=0.2)
    np.testing.assert_allclose(estimate.switch[:, 0], [-np.log(3), np.log(3)], atol=0.05)


@pytest.mark.slow
def test_a_clear_regime_is_found_and_thin_months_shrink():
    losses, high = one_bank(0, shift=2.5, sigma=1.2)
    fit = tc.RegimeSwitching(losses).fit(seed=0, progress=False)
    table = fit.regimes()
    assert fit.diagnostics.converged
    assert fit.regime_support().supported
    assert np.mean((table["smoothed"] > 0.5) == high) > 0.95
    np.testing.assert_allclose(fit.regime_paths().mean("draw"), table["smoothed"], atol=0.06)
    truth = 10 + 2.5 * high
    assert np.nanstd(table["level"] - truth) < 0.7 * np.nanstd(table["observed"] - truth)
    assert (fit.durations()["median"] > 3).all()
    assert (fit.normality_tests()["p_value"] > 0.01).all()
    assert isinstance(fit.regime_probabilities(), xr.Dataset)


def test_the_papers_series_is_the_log_of_the_mean(ledger):
    months = ledger.losses["date"].dt.asfreq("M")
    model = tc.RegimeSwitching(ledger.losses, pooling="none")
    expected = np.log(ledger.losses.groupby(months)["amount"].mean()).reindex(model.periods)
    np.testing.assert_allclose(model._values, expected)
    counts = months.value_counts().reindex(model.periods, fill_value=0).to_numpy()
    assert model._drivers[10, 0] == pytest.approx(np.log1p(counts[7:10].sum()))


def test_too_short_a_series_is_refused():
    with pytest.raises(tc.InputError, match="at least 6 periods"):
        tc.RegimeSwitching([1.0, 2.0, np.nan, 3.0])
