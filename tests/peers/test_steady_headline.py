"""The amount to hold does not turn on the seed, the number of draws, or the test of regimes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.inference.draws import arrays
from tailcycle.inference.stretch import Stretch, log_factor
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.table import year_of
from tests.helpers import assert_gradient

PLAIN = {"threshold": 1, "counts": "poisson", "drift": False, "regimes": False}


@cache
def model():
    rng = np.random.default_rng(0)
    losses = {"year": rng.integers(2010, 2016, 20), "amount": np.exp(rng.exponential(1.5, 20))}
    lines = rng.choice(["Retail banking", "Corporate finance"], 20)
    return tc.LossModel(pd.DataFrame(losses).assign(business_line=lines), **PLAIN)


def mixture_of_all(fit):
    year = year_of(fit, fit.draws(), CapitalRequest(()))
    return year.predictive([0.999], year.resolution([0.999]), np.full((1, 1), 1e3))[0].item()


@pytest.mark.slow
def test_short_fits_give_the_figure_of_a_very_long_one():
    truth = mixture_of_all(model().fit(seed=9, draws=12_000, progress=False))
    for seed, draws in ((0, 1000), (1, 200), (2, 500)):
        fit = model().fit(seed=seed, draws=300, progress=False)
        row = fit.capital(0.999, draws=draws).iloc[-1]
        assert row["predictive"] == pytest.approx(truth, rel=0.1)
    allocated = fit.allocation(0.999, draws=500)["allocated"].sum()
    assert allocated == pytest.approx(row["predictive"], rel=4e-4)  # each has a grid of its own


@pytest.mark.slow
def test_draws_that_were_edited_are_not_mixed_with_new_ones():
    fit = model().fit(seed=0, draws=250, progress=False)
    fit.idata["posterior"] = fit.posterior.assign(count_level=fit.posterior["count_level"] + 2)
    found = fit.capital(0.999, draws=200)["predictive"].item()
    assert found == pytest.approx(mixture_of_all(fit), rel=0.15)


def test_a_stretched_run_has_more_heavy_tails_and_its_weights_undo_that():
    fit = model().fit(seed=0, draws=500, progress=False)
    p, layout = arrays(fit.draws()), fit.model._layout
    stretch = Stretch.toward((p["sigma"] * p["tail_weight"]) ** 3, p, layout, ())
    kernel, point = log_factor.bind(stretch), layout.joined(p)[0]
    assert kernel(point)[0] == pytest.approx(np.log(stretch.factors(p, layout)[0]))
    assert_gradient(kernel, point)
    more = arrays(fit.model._stretched_runs(fit, stretch)(4000))
    plain, stretched = (np.log(x["sigma"] * x["tail_weight"]) for x in (p, more))
    assert stretched.mean() > plain.mean() + 0.4 * plain.std()
    weighted = np.average(stretched, weights=1 / stretch.factors(more, layout))
    assert weighted == pytest.approx(plain.mean(), abs=0.15 * plain.std())
