"""Regimes and capital against known truth, and on real ledgers."""

import pandas as pd
import pytest

import tailcycle as tc
from validation.regimes import capital_trial

pytestmark = pytest.mark.slow


# The first few of the twenty ledgers in docs/reference/validation.md. All would take too long.


def trials(shift, ledgers):
    return pd.DataFrame([capital_trial(shift, seed) for seed in range(ledgers)])


def test_regimes_are_seldom_invented():
    counts = trials(0, 2).sum()
    assert counts["supported"] == 0
    assert counts["converged"] == 2
    assert counts["covered"] == 2


def test_clear_regimes_are_found_and_their_capital_is_covered():
    counts = trials(1.5, 5).sum()
    assert counts["converged"] == 5
    assert counts["supported"] >= 4
    assert counts["covered"] >= 4


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("danish_fire", {}),
        ("ft_bank_fines", {}),
    ],
)
def test_defaults_converge_on_real_ledgers(name, options, shared, monkeypatch):
    # validation/real_ledgers.py has those that take minutes.
    monkeypatch.chdir(shared / "data")
    assert tc.LossModel(f"{name}.csv", **options).fit(seed=0, progress=False).diagnostics.converged
