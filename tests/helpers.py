"""What the tests of several models need."""

import os
import re
import shlex
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import tailcycle as tc
from tailcycle.cli.main import main
from tailcycle.data.simulate import example_inputs
from tailcycle.data.spreadsheet import to_csv
from tailcycle.inference.diagnostics import Diagnostics

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.M | re.S)


def require(present, what):
    """Skip a test that lacks something. In CI that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("TAILCYCLE_NO_SKIPS") else pytest.skip)(f"needs {what}")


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


def assert_same_as_build(model, built=None):
    """Where `build()` has the same parameters, its log posterior differs only by a constant."""
    density, built = model._density(), built or model.build()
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


def write_inputs(folder, months=24, firms=80, prefix=""):
    """The simulated files that the docs' examples and the tests of the commands read."""
    panel = tc.simulate_returns(months, firms)
    ledger = tc.simulate_losses(years=4, firms=3, losses=200)
    days = pd.bdate_range("2018-01-01", periods=400, name="date")
    daily = pd.Series(np.random.default_rng(0).standard_t(5, 400) / 100, days, name="return")
    tables = {
        "returns": panel.returns,
        "macro": panel.macro.reset_index(),
        "losses": ledger.losses,
        "firms": ledger.firms,
        "daily": daily.reset_index(),
    } | example_inputs(ledger.losses, panel.macro)
    if prefix:  # the tutorial's
        others = tc.simulate_losses(years=4, firms=1, losses=100, seed=1).losses
        tables["external"] = others.nlargest(30, "amount")[["date", "amount"]]
    for name, table in tables.items():
        (folder / f"{prefix}{name}.csv").write_text(to_csv(table), encoding="utf-8")


def run_block(language, code, names):
    if language == "python":
        exec(compile(code, "example", "exec"), names)
    for line in re.findall(r"^tailcycle (.*)", code.replace("\\\n", ""), re.M):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(shlex.split(line, comments=True))


def run_examples(page):
    """The Python and the commands of a page of the manual, in the current folder."""
    names = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text()):
        run_block(language, code, names)
    if page.stem == "papers":  # its table of calls
        calls = re.findall(r"\| `(.*)` \|$", page.read_text(), re.M)
        assert len(calls) > 40
        for call in calls:
            assert np.size(getattr(result := eval(call, names), "index", 1)), (call, result)
            pyplot.close("all")
    pyplot.close("all")


def assert_holds_in_a_column(draw):
    """At 3.3 inches nothing is cut off, no dates or levels collide, and the data have room."""
    figure = Figure(figsize=(3.3, 2.8), layout="constrained")
    ax = draw(figure.subplots())
    figure.draw_without_rendering()
    box = ax.get_tightbbox()
    assert min(box.x0, box.y0) >= 0 and box.x1 <= figure.bbox.x1 and box.y1 <= figure.bbox.y1
    assert ax.bbox.width > 0.55 * figure.bbox.width
    labels = [x.get_window_extent() for x in ax.get_xticklabels() if x.get_text()]
    assert not any(left.overlaps(right) for left, right in pairwise(labels))
