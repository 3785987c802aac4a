"""Regimes and capital against known truth. Each test prints what docs/validation.md gives."""

import numpy as np
import pytest

import tailcycle as tc
from tailcycle.risk import markov
from tests.helpers import one_bank

pytestmark = pytest.mark.slow


def true_capital(shift, high_today, years=1_000_000):
    """Next year's 99.9% quantile under `one_bank`, by brute force."""
    rng = np.random.default_rng(0)
    moves = np.array([[29 / 30, 1 / 30], [0.1, 0.9]])
    state, totals = np.full(years, high_today), np.zeros(years)
    for _ in range(12):
        state = markov.choose(moves[state], rng)
        year = np.repeat(np.arange(years), rng.poisson(4.2, years))
        totals += np.bincount(year, rng.lognormal(10 + shift * state[year], 1.5), years)
    return np.quantile(totals, 0.999)


def twenty(shift):
    for seed in range(20):
        losses, high = one_bank(seed, shift)
        fit = tc.LossModel(losses).fit(seed=seed, progress=False)
        yield fit, fit.regime_support().supported, int(high[-1])


def test_regimes_are_seldom_invented():
    supported, converged = np.sum([(s, fit.diagnostics.converged) for fit, s, _ in twenty(0)], 0)
    print(f"supported in {supported}, converged in {converged}")
    assert supported <= 3
    assert converged == 20


def test_clear_regimes_are_found_and_their_capital_is_covered():
    truth, rows = [true_capital(1.5, high) for high in (0, 1)], []
    for fit, supported, high in twenty(1.5):
        row = fit.capital(0.999, draws=200).iloc[-1]
        rows.append(
            [supported, row["lower"] < truth[high] < row["upper"], fit.diagnostics.converged]
        )
    supported, covered, converged = np.sum(rows, axis=0)
    print(f"supported in {supported}, covered in {covered}, converged in {converged}")
    assert supported >= 15
    assert covered >= 15
    assert converged == 20


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pcold_events", {"start": "2000", "end": "2019", "threshold": 1e6}),
        ("danish_fire", {}),
        ("ft_bank_fines", {}),
        ("vt_bank_penalties", {"firms": "vt_bank_years.csv"}),
    ],
)
def test_defaults_converge_on_real_ledgers(name, options, shared, monkeypatch):
    monkeypatch.chdir(shared / "data")
    assert tc.LossModel(f"{name}.csv", **options).fit(seed=0, progress=False).diagnostics.converged
