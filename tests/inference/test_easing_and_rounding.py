import numpy as np
import pytest

import tailcycle as tc
from tailcycle.inference.rounding import rounded
from tests.helpers import assert_gradient, made_up_fit


def test_an_eased_density_is_the_same_distribution(gpd_fit):
    plain = gpd_fit.model._density()
    eased, dense = plain.eased(), plain.layout.dense
    assert len(eased.easing.entries) == 3  # each equation's sd
    x = np.random.default_rng(0).normal(0, 1.5, plain.layout.size)
    assert_gradient(eased.bind(), x / 3)
    x[eased.easing.entries] = 3  # well above the knees

    def in_plain_coordinates(point):
        free = eased.unconstrained(point.copy())
        eased.easing.apply(free)
        free -= plain.centre
        free[dense] = np.linalg.solve(plain.factor, free[dense])
        return free

    same, steps = in_plain_coordinates(x), 1e-6 * np.eye(x.size)[dense]
    jacobian = [(in_plain_coordinates(x + step) - same)[dense] / 1e-6 for step in steps]
    change = np.linalg.slogdet(jacobian)[1]
    assert abs(change) > 0.05
    assert eased.bind()(x)[0] == pytest.approx(plain.bind()(same)[0] + change, abs=1e-4)
    np.testing.assert_allclose(eased.values(x.copy()), plain.values(same))


def test_rounded_draws_hardly_move_and_are_saved_in_less_room(gpd_fit, tmp_path):
    exact, coarse = gpd_fit.posterior, rounded(gpd_fit.posterior)
    for name, draws in exact.items():
        allowed = np.minimum(abs(draws), draws.std(["chain", "draw"])) / 128
        assert (abs(coarse[name] - draws) <= allowed).all()
    assert coarse["scale_sd"].equals(exact["scale_sd"])
    sizes = []
    for posterior in (exact, coarse):
        made_up_fit(gpd_fit.model, posterior).save(file := tmp_path / "fit.nc")
        assert tc.load(file).posterior.equals(posterior)
        sizes.append(file.stat().st_size)
    assert sizes[1] < 0.4 * sizes[0]
