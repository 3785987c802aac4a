"""Slips that a newcomer makes get an error or a warning that says what to do."""

import numpy as np
import pytest

import tailcycle as tc


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda fit: fit.value_at_risk([0.99, 0.999]), "one number"),
        (lambda fit: fit.summary("0.99"), "one number"),
        (lambda fit: fit.parameters("scale"), "interval"),
        (lambda fit: fit.model.fit(draws=1e3), "whole numbers"),
        (lambda fit: tc.compare({"a": fit.model, "b": fit.model}), "call its fit"),
        (lambda fit: tc.compare_tails([fit, fit]), "by name"),
        (lambda fit: tc.cyclicality(fit.model), "call its fit"),
        (lambda fit: tc.money_at_risk(fit.summary()), "got DataFrame"),
        (lambda fit: tc.calibrate(fit.summary()), "a model"),
        (lambda fit: tc.GPDTail(tc.simulate_returns(6, 20)), r"`\.returns`"),
    ],
)
def test_a_slip_is_explained(slip, advice, gpd_fit):
    with pytest.raises(tc.InputError, match=advice):
        slip(gpd_fit)


def test_returns_are_not_taken_for_losses_in_silence(daily, panel):
    for series in (daily, panel.returns["return"]):
        with pytest.raises(tc.InputError, match="seems to hold returns"):
            tc.GPDTail(series)
    with pytest.warns(tc.TailcycleWarning, match="change its sign"):
        model = tc.GPDTail(-daily.to_numpy())
    assert model.classical()["value_at_risk"][0] == pytest.approx(-daily.quantile(0.01), rel=0.15)
    with pytest.warns(tc.TailcycleWarning, match="is a gain"):
        tc.GPDTail(panel.returns, threshold=-0.1)


def test_a_ratio_is_not_inverted_in_silence(gpd_fit, panel):
    residual = tc.GPDTail(tc.factor_residuals(panel.returns)).fit(seed=0, approximate=True)
    with pytest.raises(tc.InputError, match="comes first"):
        tc.residual_ratio(gpd_fit, residual)
    with pytest.warns(tc.TailcycleWarning, match="not known to be residuals"):
        tc.residual_ratio(gpd_fit, gpd_fit)


def test_one_regime_is_not_the_high_one():
    fit = tc.RegimeSwitching(np.arange(20.0) % 7, family="N").fit(seed=0, approximate=True)
    assert (fit.regimes()[["filtered", "smoothed"]] == 0).all(axis=None)
