from typing import NamedTuple

import numpy as np
import pytest

import tailcycle as tc
from tailcycle.compiled.kernel import Kernel
from tailcycle.inference.density import Density, Layout
from tailcycle.inference.priors import FAMILIES, Parameter, Prior
from tests.helpers import assert_gradient

VALUES = {
    "mu": 0.3,
    "sigma": 0.7,
    "nu": 4,
    "lam": 2,
    "alpha": 2.5,
    "beta": 3,
    "lower": -1,
    "upper": 2,
}


class Nothing(NamedTuple):
    unused: float


@Kernel
def flat(size, point, gradient, address):
    return 0.0


@pytest.mark.parametrize("family", FAMILIES)
def test_compiled_priors_match_scipy_with_their_jacobian(family):
    prior = Prior(family, **{name: VALUES[name] for name in FAMILIES[family]})
    layout = Layout([Parameter("x", prior)], {})
    density = Density(layout, flat.bind(Nothing(0.0)), np.zeros(1), np.eye(1))
    gaps = []
    for u in (-1.5, 0.2, 1.1):
        below, x, above = layout.constrain(np.array([[u - 1e-5], [u], [u + 1e-5]]))[:, 0]
        expected = prior.frozen().logpdf(x) + np.log((above - below) / 2e-5)
        gaps.append(density.bind()(np.array([u]))[0] - expected)
        assert_gradient(density.bind(), np.array([u]))
    assert np.ptp(gaps) < 1e-8


def test_a_prior_changes_by_name_in_part_or_whole(panel):
    chosen = {"shape_intercept": {"sigma": 0.01}, "scale_sd": {"dist": "HalfNormal", "sigma": 1}}
    priors = tc.GPDTail(panel.returns, priors=chosen).priors
    assert priors["shape_intercept"] == {"dist": "Normal", "mu": 0.1, "sigma": 0.01}
    assert priors["scale_sd"] == chosen["scale_sd"]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"xi": {"sigma": 1}}, "unknown prior 'xi'.*shape_intercept"),
        ({"shape_sd": {"dist": "Normal", "mu": 0, "sigma": 1}}, "must stay within 0"),
        ({"shape_sd": {"dist": "Cauchy"}}, "dist must be one of"),
        ({"shape_intercept": {"sd": 1}}, "takes mu, sigma"),
        ({"shape_intercept": {"sigma": -1}}, "positive"),
        ({"shape_intercept": 0.2}, "must be a dict"),
    ],
)
def test_a_bad_prior_is_explained(panel, priors, message):
    with pytest.raises(tc.InputError, match=message):
        tc.GPDTail(panel.returns, priors=priors)
