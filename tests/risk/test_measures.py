import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tailcycle.risk import measures
from tailcycle.risk.thresholds import tail_threshold


@pytest.mark.parametrize("shape", [-0.4, 0.0, 1e-12, 0.3])
def test_tail_measures_match_scipy(shape):
    tail, law = (0.1, 0.2, 0.05, np.float64(shape)), stats.genpareto(shape, 0.1, 0.05)
    risk = measures.tail_value_at_risk(0.99, *tail)
    assert risk == pytest.approx(law.isf(0.05))
    assert measures.tail_survival(risk, *tail) == pytest.approx(0.01)
    assert measures.tail_shortfall(0.99, *tail) == pytest.approx(
        law.expect(lb=risk, conditional=True)
    )


def test_a_mixtures_quantile_solves_its_equation():
    parts = stats.norm([[0, 5], [3, 5]], [[1, 1], [4, 1]])
    each = parts.ppf(0.999)
    found = measures.mixture_quantile(
        lambda x: parts.sf(x).mean(axis=0), 0.999, each.min(0), each.max(0)
    )
    np.testing.assert_allclose(parts.sf(found).mean(axis=0), 0.001, rtol=1e-8)


@given(st.lists(st.integers(-20, 20), min_size=2, max_size=200).filter(lambda x: len(set(x)) > 1))
def test_a_threshold_never_lies_on_a_tie(values):
    losses = np.sort(np.array(values, dtype=float))
    threshold, on_a_loss = tail_threshold(losses, 0.1)
    assert (losses == threshold).sum() == on_a_loss
    assert losses[0] <= threshold <= losses[-1]
    assert not on_a_loss or (losses > threshold).sum() == len(values) // 10


def test_the_tail_of_a_sample_is_numpy_s():
    losses = np.random.default_rng(0).pareto(3, (999, 4))
    quantile = np.quantile(losses, 0.99, axis=0)
    shortfall = quantile + 100 * np.maximum(losses - quantile, 0).mean(axis=0)
    np.testing.assert_allclose(measures.sample_tail(losses, 0.99), [quantile, shortfall])
