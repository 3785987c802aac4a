"""Several sources, stages, annual limits and allocation, against years simulated loss by loss."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tailcycle.models.losses.capital.year import along, insured
from tailcycle.models.losses.severity.laws import Lognormal
from tailcycle.risk.allocation import distribution, euler_shares, under_t_copula
from tailcycle.risk.annual_limit import AnnualLimit
from tailcycle.risk.compound import Compound, Frequency, Regimes, Resolution
from tailcycle.risk.severity import Severity

YEARS, LEVELS = 500_000, [0.9, 0.99]
MU, SHARES = np.array([[0, 1.0], [0.8, 1.3]]), np.array([0.7, 0.3])  # (regime, cell)
MEAN, ZERO, MOVES = np.array([2.0, 4.0]), 0.2, np.array([[0.8, 0.2], [0.4, 0.6]])
CELLS = [np.array([True, False]), np.array([False, True])]


def year(sigma=1.2):
    one = np.ones(1)
    return Compound(
        Severity(Lognormal(), {"sigma": sigma * one}, MU[None], SHARES[None], 0.3 * one),
        Frequency(MEAN[None], 0.2 * one, np.full((1, 2), ZERO), 0.2 * one),
        Regimes(MOVES[None, :1], np.tile(MOVES, (1, 1, 3, 1, 1))),
    )


def simulated(sigma=1.2, path=None):
    """Each loss's year, cell and amount, over three periods."""
    rng, high, losses = np.random.default_rng(0), np.zeros(YEARS, dtype=int), []
    for t in range(3):
        high = (rng.random(YEARS) < MOVES[high, 1]) * 1 if path is None else np.full(YEARS, path[t])
        mean = MEAN[high] * rng.lognormal(0, 0.2, YEARS) * rng.gamma(5, 0.2, YEARS)
        at = np.repeat(np.arange(YEARS), rng.poisson(mean * (rng.random(YEARS) > ZERO)))
        cell = (rng.random(at.size) < SHARES[1]) * 1
        mu = MU[high[at], cell] + rng.normal(0, 0.3, YEARS)[at]
        losses.append((at, cell, rng.lognormal(mu, sigma)))
    return map(np.concatenate, zip(*losses, strict=True))


def assert_matches(compound, totals):
    result = compound.quantiles(LEVELS)
    np.testing.assert_allclose(result.value_at_risk[0, 0], np.quantile(totals, LEVELS), rtol=0.03)
    assert result.mean[0, 0] == pytest.approx(totals.mean(), rel=0.03)


def test_a_given_path():
    at, _, amounts = simulated(path=[1, 0, 0])
    assert_matches(along(year(), ["high", "low", 0]), np.bincount(at, amounts, YEARS))


@pytest.mark.parametrize("sigma", [0.4, 1.8])
@pytest.mark.parametrize(
    ("deductible", "limit", "annual"), [(2, 30, 20), (0, np.inf, 15), (3, np.inf, 150), (0, 4, 30)]
)
def test_an_annual_limit(sigma, deductible, limit, annual):
    at, _, amounts = simulated(sigma)
    paid = np.minimum(np.bincount(at, np.clip(amounts - deductible, 0, limit), YEARS), annual)
    kept = np.bincount(at, amounts, YEARS) - paid
    assert_matches(insured(year(sigma), deductible, limit, annual), kept)


def test_a_quantile_ends_at_0_if_the_grid_finds_more_free_years_than_were_reckoned(monkeypatch):
    covered, reckoned = insured(year(), None, None, 100), AnnualLimit.chance_of_zero
    monkeypatch.setattr(AnnualLimit, "chance_of_zero", lambda *x: reckoned(*x) - 0.1)
    capital = covered.quantiles([0.95, 0.99], Resolution(256, 3, 3)).value_at_risk[0, 0]
    assert capital[0] == 0 < capital[1]  # 96.6% of the years are free


def test_shares_are_those_of_the_years_at_the_quantile():
    at, cell, amounts = simulated()
    parts = np.array([np.bincount(at, amounts * (cell == c), YEARS) for c in (0, 1)])
    quantile = np.quantile(parts.sum(axis=0), 0.99)
    near = parts[:, np.abs(parts.sum(axis=0) / quantile - 1) < 0.1].sum(axis=1)
    shares = euler_shares(year(), CELLS, quantile, year().resolution([0.99]))
    np.testing.assert_allclose(shares, near / near.sum(), rtol=0.03)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_the_t_copula_is_scipy_s(correlation):
    at, cell, amounts = simulated()
    shape = [[1, correlation], [correlation, 1]]
    ranks = stats.t.cdf(stats.multivariate_t(shape=shape, df=4, seed=0).rvs(YEARS), 4)
    ordered = (np.sort(np.bincount(at, amounts * (cell == c), YEARS)) for c in (0, 1))
    total = sum(x[(u * YEARS).astype(int)] for x, u in zip(ordered, ranks.T, strict=True))
    resolution = year().resolution([0.99])
    margins = [distribution(year().of_cells(own), 1000, resolution) for own in CELLS]
    ours = under_t_copula(margins, 0.99, correlation, 4, 0).sum()
    assert ours == pytest.approx(np.quantile(total, 0.99), rel=0.03)


def test_two_poisson_halves_that_share_their_effects_make_the_whole():
    counts = replace(year().frequency, dispersion=np.zeros(1), zero=np.zeros((1, 2)))
    whole, half = replace(year(), frequency=counts), replace(counts, mean=counts.mean / 2)
    halves = whole.with_sources([(whole.severity, half)] * 2)
    for ours, expected in zip(halves.quantiles(LEVELS), whole.quantiles(LEVELS), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-3)
