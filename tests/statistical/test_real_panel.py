"""The tail models on real returns. docs/reference/validation.md gives the SGED gaps printed
here."""

import numpy as np
import pytest

import tailcycle as tc

pytestmark = pytest.mark.slow
OVER = ["chain", "draw"]


def years(returns, first, last=2025):
    return returns[returns["month"].dt.year.between(first, last)]


@pytest.mark.parametrize("first", [1994, 2007])
def test_the_fast_sged_agrees_with_the_exact_one(us_returns, first):
    fast, exact = (
        tc.SGEDReturns(years(us_returns, first, first + 2), likelihood=kind)
        .fit(seed=0, draws=1000, progress=False)
        .value_at_risk()
        for kind in ("fast", "exact")
    )
    gap = float(np.sqrt((((fast.mean(OVER) - exact.mean(OVER)) / exact.std(OVER)) ** 2).mean()))
    print(gap)
    assert gap < 0.15


def test_the_pooled_gpd_beats_both_classical_estimates_on_other_firms(us_returns):
    table = tc.compare_tails({"pooled": tc.GPDTail(years(us_returns, 1996))}, progress=False)
    pinball = table.pivot(index="model", columns="level", values="pinball")
    print(pinball)
    assert (pinball.loc["pooled"] < pinball.filter(like="gpd", axis=0).min()).all()


def test_the_whole_panel_converges_with_macro_series(us_returns, shared):
    series = "unemployment,baa:diff,industrial_production:growth,recession"
    with pytest.warns(tc.TailcycleWarning, match="lacks 2025-10"):
        model = tc.GPDTail(us_returns, macro=shared / "data/us_macro_monthly.csv", series=series)
    fit = model.fit(seed=0, progress=False)
    assert fit.diagnostics.converged
    assert fit.value_at_risk().notnull().all(OVER).sum() == 636


@pytest.mark.parametrize("model", [tc.GPDTail, tc.SGEDReturns])
def test_the_european_panel_converges(model, shared):
    fit = model(shared / "data/europe_financials_monthly.csv").fit(seed=0, progress=False)
    assert fit.diagnostics.converged
