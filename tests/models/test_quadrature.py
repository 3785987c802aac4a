"""Summing out a period's effect, against SciPy's adaptive quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from tailcycle.models.losses.regimes.quadrature import summed_out

SD = 0.5
PEAKS = np.array([[-4.3, -1.0, 0.2, 3.0], [2.0, 0.0, -2.5, 4.4]])  # (part, period)
SHIFTS = np.array([0.0, 0.3])  # by regime


def _counts(z, count, peak, shift):
    return stats.poisson.logpmf(count, count * np.exp(SD * (z - peak) + shift))


@pytest.mark.parametrize("most", [8, 200, 900])
def test_peaks_of_any_width_and_place_are_summed_as_scipy_does(most):
    counts = np.ceil(most * np.array([[1, 0.1, 0.5, 1], [0.2, 0.05, 0.01, 0.1]]))
    peaks = PEAKS * 0.6

    def log_likelihood(z):
        return _counts(z[..., None], counts[..., None], peaks[..., None], SHIFTS)

    found = summed_out(log_likelihood, SD**2 * counts.max(axis=1))
    for part, period, regime in np.ndindex(found.shape):
        given = counts[part, period], peaks[part, period], SHIFTS[regime]
        area = integrate.quad(
            lambda z, *given: np.exp(_counts(z, *given)) * stats.norm.pdf(z),
            -8,
            8,
            args=given,
            points=[given[1]],
            epsabs=0,
        )[0]
        assert found[part, period, regime] == pytest.approx(np.log(area), abs=2e-3)


def test_narrow_peaks_take_far_fewer_nodes_than_an_even_grid():
    asked, width = [], 1 / 15

    def log_likelihood(z):
        asked.append(len(z))
        return stats.norm.logpdf(0.9 * PEAKS, z, width)[..., None]

    found = summed_out(log_likelihood, np.full(2, width**-2))[..., 0]
    expected = stats.norm.logpdf(0.9 * PEAKS, 0, np.hypot(1, width))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert sum(asked) < 9 / (1.3 * width) / 2
