import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import tailcycle as tc
from tailcycle.distributions.formulas import sged, sgt
from tailcycle.evaluation import comparison
from tailcycle.evaluation.pareto_smoothing import leave_one_out
from tailcycle.evaluation.scores import stacking_weights
from tests.helpers import panel_of
from validation.ledgers import one_bank


def fitted(**models):
    return {name: model.fit(seed=1, progress=False) for name, model in models.items()}


def test_chunked_loo_is_arviz_s(gpd_fit):
    chunks = list(gpd_fit.pointwise(500)[0])
    assert len(chunks) > 1
    terms = xr.Dataset({"y": (("chain", "draw", "row"), np.hstack(chunks)[None])})
    whole = az.loo(xr.DataTree.from_dict({"log_likelihood": terms}), reff=1.0)
    scores, pareto_k = leave_one_out(chunks)
    np.testing.assert_allclose(scores, whole.elpd_i)
    np.testing.assert_allclose(pareto_k, whole.pareto_k)


@pytest.mark.slow
def test_loo_agrees_with_exact_refits():
    excesses = np.sort(stats.genpareto(0.3).rvs(30, random_state=0))
    model = tc.GPDTail(excesses, threshold=0)
    fit = model.fit(seed=0, draws=10_000, progress=False)
    approximate = leave_one_out(fit.pointwise(10**6)[0])[0]
    exact = []
    for i, value in enumerate(excesses):
        rest = tc.GPDTail(np.delete(excesses, i), threshold=0, priors=model.priors)
        # The largest excess's density rests on few of the draws, so it needs many.
        draws = rest.fit(seed=0, draws=10_000 if i > 26 else 1000, progress=False).posterior
        exact.append(
            np.log(stats.genpareto.pdf(value, draws["shape"], scale=draws["scale"]).mean())
        )
    np.testing.assert_allclose(approximate, exact, atol=0.1)
    assert approximate.sum() == pytest.approx(sum(exact), abs=0.2)


def test_stacking_finds_the_true_mixture():
    rng = np.random.default_rng(0)
    x = rng.normal(np.where(rng.random(20_000) < 0.3, -2, 2))
    scores = stats.norm.logpdf(x, [[-2], [2], [9]])
    np.testing.assert_allclose(stacking_weights(scores), [0.3, 0.7, 0], atol=0.015)


@pytest.mark.slow
def test_heavy_tails_pick_the_sgt_and_light_ones_cannot_tell():
    rng = np.random.default_rng(0)
    heavy = panel_of(sgt.random(rng, 0, 0.08, 2, 3.5, 0.1, size=(12, 500)))
    table = tc.compare(fitted(sged=tc.SGEDReturns(heavy), sgt=tc.SGTReturns(heavy)))
    assert list(table["model"]) == ["sgt", "sged"]
    assert list(table["verdict"]) == ["best", "worse"]
    assert table["lr_versus"][0] == "sged"
    assert table["lr_p_value"][0] < 1e-3
    assert table["weight"].sum() == pytest.approx(1)

    light = panel_of(sged.random(rng, 0, 0.08, 1.2, 0.1, size=(6, 60)))
    table = tc.compare(fitted(sged=tc.SGEDReturns(light), sgt=tc.SGTReturns(light)))
    assert "cannot tell" in table.attrs["verdict"]


@pytest.mark.slow
def test_months_that_differ_reject_complete_pooling(panel, sged_fit):
    fits = fitted(complete=tc.SGEDReturns(panel.returns, pooling="complete")) | {
        "dynamic": sged_fit
    }
    assert tc.compare(fits).attrs["verdict"].startswith("dynamic predicts best")


@pytest.mark.slow
def test_fits_with_and_without_groups_are_paired_return_by_return(panel, sged_fit):
    grouped = tc.SGEDReturns(panel.returns, by="sector").fit(seed=0, approximate=True)
    scores = [comparison._one_out(fit, by_period=False).pointwise for fit in (sged_fit, grouped)]
    assert np.corrcoef(scores)[0, 1] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpd", "sged", "garch", "regime", "loss"])
def test_arviz_can_score_a_fit(name, request):
    fit = request.getfixturevalue(f"{name}_fit")
    ours = leave_one_out(fit.pointwise(200)[0])[0]
    assert az.loo(fit.log_likelihood(200), reff=1.0).elpd == pytest.approx(ours.sum())


def test_the_pointwise_log_likelihood_is_in_the_order_of_the_table(panel, sged_fit):
    tree = sged_fit.log_likelihood(2).isel(chain=0, draw=1)
    law = tree["posterior"].to_dataset().sel(month=panel.returns["month"].astype(str).to_numpy())
    parameters = (law[name].to_numpy() for name in ("mean", "scale", "shape", "skew"))
    expected = sged.logpdf(panel.returns["return"].to_numpy(), *parameters)
    np.testing.assert_allclose(tree["log_likelihood"]["data"], expected)


def test_extra_zeros_pick_the_zinb():
    rng = np.random.default_rng(0)
    counts = pd.DataFrame({"count": rng.poisson(4, 400) * (rng.random(400) > 0.3)})
    table = tc.compare(
        fitted(**{kind: tc.LossFrequency(counts, counts=kind) for kind in ("poisson", "zinb")})
    )
    assert list(zip(table["model"], table["verdict"], strict=True)) == [
        ("zinb", "best"),
        ("poisson", "worse"),
    ]
    assert table["aic"].is_monotonic_increasing


@pytest.mark.slow
def test_regimes_are_compared_by_their_future():
    losses = one_bank(0, shift=2.5, sigma=1)[0]
    table = tc.compare(
        fitted(
            one=tc.RegimeSwitching(losses, family="N"), two=tc.RegimeSwitching(losses, family="N+N")
        )
    )
    assert set(table["method"]) == {"leave-future-out"}
    assert table.attrs["verdict"].startswith("two predicts best")


@pytest.mark.slow
def test_leave_future_out_agrees_with_a_refit_at_every_step():
    model = tc.RegimeSwitching(np.random.default_rng(0).normal(size=30), family="N")
    exact = []
    for t in range(10, 30):
        past = model.before(t).fit(seed=t, progress=False)
        terms = past.one_step(model, past.draws())[:, t]
        exact.append(special.logsumexp(terms) - np.log(terms.size))
    ours = comparison._future(model.fit(seed=0, progress=False), progress=False).pointwise
    np.testing.assert_allclose(ours, exact, atol=0.25)


def test_other_observations_are_refused_with_the_reason(gpd_fit, sged_fit, panel):
    with pytest.raises(tc.InputError, match=r"different observations.*excess.*compare_tails"):
        tc.compare({"gpd": gpd_fit, "sged": sged_fit})
    doubled = panel.returns.assign(**{"return": panel.returns["return"] / 2})
    with pytest.raises(tc.InputError, match="not the same values"):
        tc.compare({"a": gpd_fit} | fitted(b=tc.GPDTail(doubled)))


@pytest.mark.slow
def test_pareto_warnings_are_surfaced(panel, gpd_fit):
    with pytest.warns(tc.TailcycleWarning, match="separate: .* Pareto k"):
        table = tc.compare(
            {"pooled": gpd_fit} | fitted(separate=tc.GPDTail(panel.returns, pooling="none"))
        )
    assert table.set_index("model")["unreliable"]["separate"] > 0
