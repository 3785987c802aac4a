"""A verdict claims no more than its evidence shows."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.cli.main import main
from tests.helpers import panel_of

QUICK = {"seed": 1, "approximate": True, "progress": False}


@pytest.mark.parametrize(
    ("days", "breaches", "zone"),
    [
        (60, 0, "too short"),
        (249, 0, "too short"),
        (250, 4, "green"),
        (250, 5, "yellow"),
        (60, 9, "red"),
        (500, 5, "green"),
    ],
)
def test_a_short_backtest_can_fail_but_cannot_pass(days, breaches, zone):
    result = tc.backtest(np.arange(days) < breaches, 0.5, 0.99)
    assert result.zone == zone
    assert ("green" in repr(result)) == (zone == "green")


def test_losses_and_forecasts_go_by_their_labels():
    years = pd.Series(np.arange(10.0), range(2000, 2010))
    dated = pd.Series(years.to_numpy() + 0.5, pd.period_range("2000", periods=10, freq="Y"))
    assert tc.backtest(years, dated[::-1], 0.9).breaches == 0
    with pytest.raises(tc.InputError, match="none of"):
        tc.backtest(years, years.set_axis(range(2010, 2020)), 0.9)
    cells = pd.Series(np.arange(12.0), pd.MultiIndex.from_product([list("ab"), range(6)]))
    result = tc.backtest(cells[1:], cells[:-1] + 0.5, 0.9)
    assert (result.observations, result.breaches) == (10, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "fails"), [(0.3, False), (6, True)])
def test_a_calm_year_does_not_fail_a_forecast_and_a_wrong_one_does(factor, fails, tmp_path, capsys):
    values = 0.02 * np.random.default_rng(0).standard_t(5, (36, 150))
    values[24:] *= factor ** (np.arange(1, 13)[:, None] / 3)
    panel_of(values.clip(-0.9, 0.9)).to_csv(tmp_path / "returns.csv", index=False)
    options = [
        "--from",
        "2002-01",
        "--level",
        "0.95",
        "--approximate",
        "--out",
        str(tmp_path / "out"),
    ]
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["forecast", str(tmp_path / "returns.csv"), *options])
    page = " ".join((tmp_path / "out" / "report.html").read_text(encoding="utf-8").split())
    assert ("fails a check" in page) == fails
    assert "too short to bear the VaR out" in page
    assert "likely out in the same way" not in page


def test_a_law_that_finds_a_loss_impossible_is_rejected_whatever_its_standard_error():
    table = pd.DataFrame(
        {"change": ["none", "law", "law"], "variant": ["fitted", "light", "near"], "level": 0.999}
        | {"median": 2.0, "lower": 1.0, "upper": 3.0}
        | {"score": [0, -29.0, -3.0], "score_se": [0, 20.0, 2.0]}
    )
    (side,) = tc.plot.capital_stability(table).child_axes
    assert ["rejected" in text.get_text() for text in side.get_yticklabels()[1:]] == [0, 1, 0]


def test_the_sensitivity_of_each_loading_is_arviz_s(gpd_fit):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        table = gpd_fit.prior_sensitivity().set_index("target")
    assert not seen
    draws = gpd_fit.draws(1000)
    laws = {
        "Normal": lambda mu, sigma: stats.norm(mu, sigma),
        "StudentT": lambda mu, sigma, nu: stats.t(nu, mu, sigma),
        "HalfNormal": lambda sigma: stats.halfnorm(scale=sigma),
        "Gamma": lambda alpha, beta: stats.gamma(alpha, scale=1 / beta),
        "LogNormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
        "Beta": lambda alpha, beta: stats.beta(alpha, beta),
    }
    priors = {name: dict(prior) for name, prior in gpd_fit.model.priors.items()}
    logs = [laws[prior.pop("dist")](**prior).logpdf(draws[name]) for name, prior in priors.items()]
    total = sum(each.reshape(len(each), -1).sum(axis=1) for each in logs)
    groups = {
        "posterior": {"b": draws["scale_loadings"].to_numpy()[None]},
        "log_prior": {"all": total[None]},
    }
    with warnings.catch_warnings(action="ignore"):
        expected = az.psense(az.from_dict(groups), group="prior")["b"]
    rows = [f"scale loading on {name}" for name in draws["series"].to_numpy()]
    np.testing.assert_allclose(table.loc[rows, "prior"], expected)
    assert list(table["headline"]) == [True] * 2 + [False] * 8


@pytest.mark.slow
def test_the_slopes_of_a_loss_model_are_checked_too(loss_fit):
    targets = set(loss_fit.prior_sensitivity()["target"])
    assert {"severity slope on log_assets", "count slope on log_assets"} <= targets


def test_the_limit_on_pareto_k_is_arviz_s_for_the_draws():
    returns = panel_of(0.05 * np.random.default_rng(0).standard_t(3, (8, 60)))
    fits = {
        pooling: tc.GPDTail(returns, pooling=pooling).fit(seed=0, draws=25, progress=False)
        for pooling in ("none", "complete")
    }
    with warnings.catch_warnings(action="ignore"):
        loo = az.loo(fits["none"].log_likelihood(), pointwise=True, reff=1)
    expected = int((loo.pareto_k > loo.good_k).sum())
    assert expected > (loo.pareto_k > 0.7).sum()
    assert tc.compare(fits).set_index("model").loc["none", "unreliable"] == expected
