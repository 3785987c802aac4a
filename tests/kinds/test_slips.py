"""A slip in an argument is an InputError that names it, before any sampling."""

import numpy as np
import pytest

import tailcycle as tc

QUICK = {"seed": 1, "approximate": True, "progress": False}


@pytest.fixture(scope="module")
def fit(ledger):
    return tc.LossModel(ledger.losses, threshold=1, regimes=False, drift=False).fit(**QUICK)


@pytest.mark.parametrize(
    "slip",
    [
        {"maximum_loss": "1e4"},
        {"censored_at": {"A": 1e4}},
        {"tail_threshold": [50]},
        {"drift": "no"},
        {"covariates": 3},
        {"start": ["2016"]},
        {"severity": {"sigma": 1}},
    ],
    ids=lambda slip: next(iter(slip)),
)
def test_a_slip_in_a_model_is_named(slip, ledger):
    with pytest.raises(tc.InputError, match=next(iter(slip))):
        tc.LossModel(ledger.losses, **slip)


@pytest.mark.parametrize(
    ("slip", "name"),
    [
        (lambda fit: fit.capital(0.9, deductible="10"), "deductible"),
        (lambda fit: fit.capital(0.9, limit=[20, 50]), "limit"),
        (lambda fit: fit.capital(0.9, draws=0), "draws"),
        (lambda fit: fit.capital(0.9, by=["event_type"]), "by"),
        (lambda fit: fit.allocation(0.9, correlation=np.nan), "correlation"),
        (lambda fit: fit.standardised([3e4, 4e4]), "business_indicator"),
        (lambda fit: fit.backtest(periods=2.5), "periods"),
        (lambda fit: fit.model.fit(target_accept="0.9"), "target_accept"),
        (lambda fit: fit.model.fit(approximate="no"), "approximate"),
        (lambda fit: fit.save(None), "path"),
        (lambda fit: tc.backtest(["a", "b"], 0.1, 0.99), "losses"),
        (lambda fit: tc.rolling_origin(fit, 99), "level"),
        (lambda fit: tc.simulate_losses(years=-1), "years"),
    ],
)
def test_a_slip_in_a_call_is_named(slip, name, fit):
    with pytest.raises(tc.InputError, match=name):
        slip(fit)


def test_what_is_plainly_meant_is_taken(fit, ledger):
    """A year as a number, a whole float, NumPy's scalars and an array of levels."""
    assert tc.LossModel(ledger.losses, start=2017).periods[0].year == 2017
    loose = fit.capital(np.array([0.9]), draws=5.0, deductible=np.float32(8))
    assert loose.equals(fit.capital(0.9, draws=5, deductible=8))
