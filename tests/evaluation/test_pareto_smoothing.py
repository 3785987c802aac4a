import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special

from tailcycle.evaluation.pareto_smoothing import leave_one_out, smoothed_weights


@pytest.mark.parametrize("draws", [40, 200, 1000])
@pytest.mark.parametrize("spread", [1e-4, 1, 8])
def test_weights_and_scores_are_arviz_s(draws, spread):
    likelihoods = -spread * np.random.default_rng(0).standard_t(8, (40, draws)) - 50
    theirs, their_k = array_stats.psislw(likelihoods)
    ours, our_k = smoothed_weights(-likelihoods)
    scores, pareto_k = leave_one_out([likelihoods[:7].T, likelihoods[7:].T])
    np.testing.assert_allclose(ours, theirs, atol=1e-7)
    np.testing.assert_allclose([our_k, pareto_k], [their_k, their_k], atol=1e-7)
    np.testing.assert_allclose(scores, special.logsumexp(theirs + likelihoods, axis=1), rtol=1e-9)


def test_rows_without_a_tail_keep_their_weights():
    equal, stuck, one = np.zeros(100), np.repeat([-1.0, 0.0], 50), -2000 * np.eye(100)[0]
    rows = np.array([equal, stuck, one])
    scores, pareto_k = leave_one_out([rows.T])
    np.testing.assert_allclose(scores, np.log(100) - special.logsumexp(-rows, axis=1), atol=1e-12)
    assert list(pareto_k) == [0, np.inf, np.inf]
    np.testing.assert_allclose(smoothed_weights(-rows)[0], special.log_softmax(-rows, axis=1))
