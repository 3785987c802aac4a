from itertools import product

import numpy as np
import pytest

from tailcycle.risk import markov


def test_every_result_matches_enumerating_the_paths():
    rng = np.random.default_rng(0)
    emission, initial = rng.normal(size=(5, 3)), np.array([0.2, 0.5, 0.3])
    transitions = markov.transition_matrices(rng.normal(size=(5, 6)), 3)
    paths, steps = np.array(list(product(range(3), repeat=5))), np.arange(5)
    joint = initial[paths[:, 0]] * np.exp(emission[steps, paths].sum(axis=1))
    joint *= transitions[steps[1:], paths[:, :-1], paths[:, 1:]].prod(axis=1)

    run = markov.forward(emission, transitions, initial)
    assert run.log_terms.sum() == pytest.approx(np.log(joint.sum()))
    smoothed = [np.bincount(paths[:, t], joint) / joint.sum() for t in steps]
    np.testing.assert_allclose(markov.smooth(run, transitions), smoothed)
    assert list(markov.viterbi(emission, transitions, initial)) == list(paths[joint.argmax()])
    many = (np.broadcast_to(x, (100_000, *x.shape)) for x in (run.filtered, transitions))
    drawn = markov.sample_paths(*many, rng) @ 3 ** steps[::-1]
    np.testing.assert_allclose(
        np.bincount(drawn, minlength=243) / drawn.size, joint / joint.sum(), atol=0.004
    )


def test_a_period_given_the_rest_is_the_whole_likelihood_less_that_without_it():
    rng = np.random.default_rng(0)
    emission, matrices = 5 * rng.normal(size=(1, 6, 2)), rng.dirichlet([1, 1], (1, 6, 2))
    chain = markov.Hidden.of(emission, matrices, np.array([0.3, 0.7]))
    without = [
        chain._replace(log_emission=emission * (np.arange(6) != t)[:, None])
        .forward()
        .log_terms.sum()
        for t in range(6)
    ]
    np.testing.assert_allclose(chain.given_the_rest()[0], chain.forward().log_terms.sum() - without)
