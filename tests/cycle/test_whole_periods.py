"""Comparing fits on periods that are held out whole, and the operational share of risk."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import tailcycle as tc
from tests.helpers import panel_of
from validation.held_out_periods import panel

QUICK = {"seed": 0, "approximate": True, "progress": False}


@pytest.mark.parametrize("pooling", ["dynamic", "partial"])
def test_a_period_s_score_is_its_likelihood_averaged_over_its_effects(pooling):
    returns, _ = panel(0, 24, 200)
    fit = tc.GPDTail(returns, threshold=0.05, pooling=pooling).fit(seed=0, draws=50, progress=False)
    ours, rng, t = next(fit.pointwise(200, by_period=True)[0]), np.random.default_rng(0), 9
    losses = -returns["return"][returns["month"] == fit.model.periods[t]].to_numpy()
    others, gaps = np.arange(24) != t, []
    for at in range(0, 200, 20):
        p, new = fit.draws().isel(draw=at), {}
        for name, link in (("shape", np.array), ("scale", np.log), ("rate", special.logit)):
            share, rho = (
                float(p.get(f"{name}_{x}", 0)) for x in ("persistent_share", "persistence")
            )
            lags = np.abs(np.subtract.outer(range(24), range(24)))
            cov = float(p[f"{name}_sd"]) ** 2 * (share * rho**lags + (1 - share) * np.eye(24))
            slopes, centre = (
                np.linalg.solve(cov[others][:, others], cov[others, t]),
                float(p[f"{name}_intercept"]),
            )
            mean = centre + slopes @ (link(p[name].to_numpy())[others] - centre)
            new[name] = rng.normal(mean, np.sqrt(cov[t, t] - slopes @ cov[others, t]), 20_000)
        tail = losses[losses > 0.05][:, None]
        logs = stats.genpareto.logpdf(tail, new["shape"], 0.05, np.exp(new["scale"])).sum(axis=0)
        logs += stats.binom.logpmf(len(tail), losses.size, special.expit(new["rate"]))
        gaps.append(ours[at, t] - special.logsumexp(logs, b=1 / logs.size))
    assert np.abs(gaps).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (tc.GPDTail, {}),
        (tc.SGEDReturns, {}),
        (tc.GPDTail, {"by": "half"}),
        (tc.GPDTail, {"pooling": "complete"}),
        (tc.GPDTail, {"pooling": "partial", "firm_terms": True}),
    ],
)
def test_a_planted_series_wins_by_period(kind, options):
    returns, macro = panel(100)
    returns["half"] = np.where(returns["firm"] < "Simulated firm 075", "a", "b")
    fits = {name: kind(returns, macro=macro, series=name, **options).fit(**QUICK) for name in macro}
    table = tc.compare(fits, by="period")
    assert list(table["model"]) == ["planted", "idle"]
    assert list(table["verdict"]) == ["best", "worse"]
    assert set(table["method"]) == {"leave-period-out"}


def test_the_net_share_is_that_of_the_spreads_whatever_the_market_does():
    rng = np.random.default_rng(0)
    own, market = 0.03 * rng.standard_t(5, (36, 400)), rng.normal(0, 0.04, (36, 1))
    fits = [tc.GPDTail(panel_of(x)).fit(**QUICK) for x in (0.6 * own, own + market)]
    gross, net = (tc.residual_ratio(*fits, net_of_market=x) for x in (False, True))
    assert gross["median"].corr(pd.Series(market[:, 0]), method="spearman") > 0.9
    np.testing.assert_allclose(net["median"], 0.6, atol=0.08)
    assert ((net["lower"] < 0.6) & (net["upper"] > 0.6)).mean() > 0.85


@pytest.mark.slow
def test_terms_are_compared_by_period_and_separate_months_predict_worst():
    returns, macro = panel(100)
    fits = {
        name: tc.GPDTail(returns, macro=macro, equations={"scale": [tc.Smooth(name)]}).fit(**QUICK)
        for name in macro
    }
    assert list(tc.compare(fits, by="period")["model"]) == ["planted", "idle"]
    fits["separate"] = tc.GPDTail(returns, pooling="none").fit(**QUICK)
    last = tc.compare(fits, by="period").iloc[-1]
    assert (last["model"], last["verdict"]) == ("separate", "worse")
