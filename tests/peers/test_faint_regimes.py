"""The coordinates in which a consortium without clear regimes is sampled."""

from dataclasses import replace

import numpy as np
import pytest

import tailcycle as tc
from tailcycle.inference.density import Flare
from tests.helpers import assert_gradient
from validation.ledgers import banks


def density_of(shift):
    return tc.LossModel(banks(0, shift, np.array([6.0, 4.0])), threshold=100)._density()


def test_they_are_bent_but_the_posterior_is_the_same():
    bent = density_of(shift=0)
    assert (len(bent.flare.entries), len(bent.shears)) == (2, 2)
    size, dense = bent.layout.size, bent.layout.dense
    straight = replace(
        bent, centre=np.zeros(size), factor=np.eye(dense.size), flare=Flare(), shears=()
    )

    def free(x):
        point = bent.unconstrained(x.copy())
        for change in (bent.flare, *bent.shears):
            change.apply(point)
        return point

    gaps, steps = [], 1e-5 * np.eye(size)[dense]
    for x in np.random.default_rng(0).normal(0, 1.5, (5, size)):
        np.testing.assert_allclose(bent.values(x.copy()), straight.values(free(x)))
        jacobian = (free(x + steps) - free(x - steps))[:, dense]
        plain = straight.bind()(free(x))[0] + np.linalg.slogdet(jacobian)[1]
        gaps.append(bent.bind()(x)[0] - plain)
        assert_gradient(bent.bind(), x)
    assert gaps == pytest.approx([gaps[0]] * 5, abs=1e-5)


def test_clear_regimes_keep_straight_ones():
    density = density_of(shift=1.5)
    assert not density.flare.entries
    assert not density.shears
