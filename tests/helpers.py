"""What the tests of several models need."""

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.data.simulate import regime_path
from tailcycle.inference.diagnostics import Diagnostics


def assert_gradient(function, point, step=1e-6, rtol=2e-4):
    """`function` gives a value and a gradient; check it along random directions."""
    gradient = function(point)[1]
    for direction in np.random.default_rng(0).normal(size=(6, point.size)):
        slope = (function(point + step * direction)[0] - function(point - step * direction)[0]) / 2
        assert np.isfinite(slope)
        np.testing.assert_allclose(gradient @ direction, slope / step, rtol=rtol, atol=1e-4)


def assert_posterior_gradient(model):
    density = model._density()
    assert_gradient(density.bind(), np.random.default_rng(1).normal(0, 0.5, density.layout.size))


def assert_same_as_build(model):
    """Where `build()` has the same parameters, its log posterior differs only by a constant."""
    density, built = model._density(), model.build()
    kernel, logp = density.bind(), built.compile_logp(mode="FAST_COMPILE")
    gaps = []
    for x in np.random.default_rng(2).normal(size=(4, density.layout.size)):
        free = density.layout.split(density.unconstrained(x.copy()))
        point = {built.rvs_to_values[built[name]].name: value for name, value in free.items()}
        gaps.append(kernel(x)[0] - logp(point))
    assert np.ptp(gaps) < 1e-6


def made_up_fit(model, posterior):
    """A fit whose draws are given, so that a test need not sample."""
    tree = xr.DataTree.from_dict({"posterior": posterior})
    return model._fit_class(model, tree, Diagnostics(1.0, 1e3, 1e3, 0, 4), 0, 0.0)


def panel_of(values):
    """A tidy table from returns (month, firm)."""
    months = pd.period_range("2000-01", periods=len(values), freq="M")
    firms = [f"F{i}" for i in range(values.shape[1])]
    table = {"month": months.repeat(len(firms)), "firm": firms * len(months)}
    return pd.DataFrame(table | {"return": values.ravel()})


def one_bank(seed, shift, sigma=1.5, rate=4.2, months=120):
    """Poisson counts of lognormal losses, whose logs are up by `shift` in a quarter of the months.
    Returns the ledger and the regime path."""
    rng = np.random.default_rng(seed)
    high = regime_path(months, rng)
    time = np.repeat(np.arange(months), rng.poisson(rate, months))
    amounts = np.exp(10 + shift * high[time] + sigma * rng.normal(size=time.size))
    dates = pd.period_range("2001-01", periods=months, freq="M")[time]
    return pd.DataFrame({"date": dates, "amount": amounts}), high
