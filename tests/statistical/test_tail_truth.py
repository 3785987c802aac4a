"""The tail models against known truth. Each test prints what docs/reference/validation.md gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.data.simulate import autoregression
from tests.helpers import panel_of

pytestmark = pytest.mark.slow
OVER = ["chain", "draw"]


def fitted(model):
    fit = model.fit(seed=0, progress=False)
    assert fit.diagnostics.converged, fit.diagnostics
    return fit


@pytest.mark.parametrize("firms", [60, 400])
@pytest.mark.parametrize(
    "law", [stats.genpareto(0.2, -1), stats.t(3), stats.t(6)], ids=["gpd", "t3", "t6"]
)
def test_gpd_intervals_cover_the_true_var(law, firms):
    covered = {0.95: [], 0.99: []}
    for seed in range(3):
        rng = np.random.default_rng(seed)
        width = 0.04 * np.exp(autoregression(120, 0.9, 0.3, rng) + rng.normal(0, 0.1, 120))
        centre = rng.normal(-0.01, 0.03, 120)
        losses = centre[:, None] + width[:, None] * law.rvs((120, firms), rng)
        fit = fitted(tc.GPDTail(panel_of(-losses)))
        for level, hits in covered.items():
            lower, upper = fit.value_at_risk(level).quantile([0.05, 0.95], OVER).to_numpy()
            truth = centre + width * law.ppf(level)
            hits.extend((lower < truth) & (truth < upper))
    rates = {level: float(np.mean(hits).round(3)) for level, hits in covered.items()}
    print(rates)
    assert all(0.85 <= rate <= 0.98 for rate in rates.values())


@pytest.mark.parametrize("model", [tc.GPDTail, tc.SGEDReturns])
def test_planted_loadings_are_recovered(model):
    panel = tc.simulate_returns(months=180, firms=300, sectors=False)
    fit = fitted(model(panel.returns, macro=panel.macro))
    table = fit.loadings(interval=0.99).query("parameter == 'scale'").set_index("series")
    truth = pd.Series([0.2, 0, 0, 0.25 * panel.macro["recession"].std(ddof=0)], table.index)
    print(table[["median", "lower", "upper"]].assign(truth=truth))
    assert truth.between(table["lower"], table["upper"]).all()
    assert table["lower"]["credit_spread"] > 0


@pytest.mark.parametrize("model", [tc.GPDTail, tc.SGEDReturns])
@pytest.mark.parametrize("kind", ["alike", "bounded", "rounded"])
def test_defaults_converge_on_awkward_panels(kind, model):
    rng = np.random.default_rng(0)
    values = rng.uniform(-3, 3, (36, 300)) if kind == "bounded" else rng.standard_t(4, (36, 300))
    values *= 0.05 if kind == "alike" else 0.05 * rng.lognormal(0, 0.3, (36, 1))
    fitted(model(panel_of(values.round(2) if kind == "rounded" else values)))
