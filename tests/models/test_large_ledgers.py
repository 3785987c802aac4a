"""What keeps the work in step with the losses, and not with firms times months."""

import numpy as np
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.models.fast.effects import natural_values
from tailcycle.models.losses.counts.laws import ZeroInflated, counts_above_zero
from tailcycle.models.losses.fast.packing import ledger_data


@pytest.mark.parametrize(
    ("mean", "odds", "dispersion"), [(0.02, 0.3, 0.5), (3, 0, 0), (6, 1, 2), (40, 0.1, 0.05)]
)
def test_counts_above_zero_have_scipy_s_law(mean, odds, dispersion):
    ones = np.ones(200_000)
    given = mean * ones, odds * ones, {"dispersion": dispersion * ones}
    at, values = counts_above_zero(ZeroInflated(), *given, np.random.default_rng(0))
    counts = np.bincount(at, values, ones.size)
    law = stats.poisson(mean)
    if dispersion:
        law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    k = np.arange(law.ppf(0.9999))
    expected = law.sf(k) / (1 + odds)
    seen = (counts[:, None] > k).mean(axis=0)
    assert np.abs((seen - expected) / np.sqrt(expected * (1 - expected) / ones.size)).max() < 4.5


def test_years_with_the_same_firms_share_their_rows_smallest_first():
    losses = tc.simulate_losses(years=6, firms=40, losses=900).losses
    model = tc.LossModel(losses, threshold=1)
    counts = ledger_data(model._structure, model._layout).counts
    tally = np.bincount(counts.row, counts.counts)
    assert tally.tolist() == sorted(losses["firm"].value_counts())


@pytest.mark.parametrize(("firms", "losses"), [(433, 500), (3, 6000)])
def test_effects_that_give_way_to_an_intercept_keep_the_density(firms, losses):
    ledger = tc.simulate_losses(years=2, firms=firms, losses=losses)
    model = tc.LossModel(ledger.losses, firms=ledger.firms, threshold=1, regimes=False)
    density = model._density()
    kernel, data = density.likelihood, density.likelihood.data
    assert data.follows[int(firms < 100)].any()
    rng = np.random.default_rng(0)
    point = density.values(rng.normal(0, 0.5, density.layout.size))

    natural, sd = natural_values(data, point.copy()), point[data.sd]
    jacobian = -np.log(sd**-2 + data.information).sum() / 2
    prior = (stats.norm.logpdf(natural[data.effect], 0, sd) + np.log(2 * np.pi) / 2).sum()
    value, gradient = kernel(point)
    assert value == pytest.approx(data.likelihood(natural)[0] + prior + jacobian, rel=1e-10)
    for at in data.leaders:
        step = 1e-6 * np.eye(1, point.size, at)[0]
        slope = (kernel(point + step)[0] - kernel(point - step)[0]) / 2e-6
        assert gradient[at] == pytest.approx(slope, rel=1e-4, abs=1e-4)


def test_some_entries_of_the_draws_are_those_of_the_whole():
    layout = tc.LossModel(tc.simulate_losses(years=2, firms=5).losses, threshold=1)._layout
    flat = np.random.default_rng(0).normal(size=(7, layout.size))
    entries = np.arange(1, layout.size, 3)
    np.testing.assert_array_equal(layout.joined(layout.split(flat), entries), flat[:, entries])
