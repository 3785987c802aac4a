import json

import numpy as np
import pandas as pd
import pytest

from tailcycle.errors import InputError, TailcycleWarning
from tailcycle.risk.backtest import (
    backtest,
    christoffersen,
    dynamic_quantile,
    independence,
    kupiec,
    traffic_light,
)

pytestmark = pytest.mark.filterwarnings("error")


def hits_at(positions, n):
    return np.isin(np.arange(n), positions)


def test_reference(shared):
    cases = json.loads((shared / "reference" / "backtests.json").read_text())["cases"]
    for name, case in cases.items():
        hits, level = hits_at(case["hit_positions"], case["n"]), 1 - case["hit_probability"]
        found = {
            "kupiec": kupiec(hits, level),
            "independence": independence(hits),
            "conditional_coverage": christoffersen(hits, level),
            "dq_const_3_lags_padded": dynamic_quantile(hits, level),
            "dq_const_3_lags": dynamic_quantile(hits, level, padded=False),
            "dq_const_4_lags": dynamic_quantile(hits, level, lags=4, padded=False),
        }
        if "data" in case:
            var = pd.read_csv(shared / "reference" / case["data"])[case["var_column"]]
            found["dq_const_4_lags_var"] = dynamic_quantile(
                hits, level, lags=4, padded=False, regressors=1e12 * var
            )
        for test, outcome in found.items():
            assert outcome.statistic == pytest.approx(case[test]["statistic"], abs=1e-8), name
            assert outcome.p_value == pytest.approx(case[test]["p_value"], rel=1e-6, abs=0), name


def test_zones_are_those_of_the_basel_table():
    zones = [traffic_light(hits_at(range(count), 250), 0.99) for count in (0, 4, 5, 9, 10)]
    assert zones == ["green", "green", "yellow", "yellow", "red"]
    assert traffic_light([0, 0], 0.999) == "green"


@pytest.mark.parametrize("n", [1, 2, 250, 20_000])
@pytest.mark.parametrize("loss", [0.0, 2.0])
def test_finite_with_no_breach_and_with_all(n, loss):
    frame = backtest(np.full(n, loss), 1.0, 0.99, shortfall=1.5).to_frame()
    assert len(frame) == 1
    assert "shortfall_p_value" in frame
    assert np.isfinite(frame.select_dtypes("number")).all(axis=None)


@pytest.mark.parametrize(
    ("positions", "n", "words", "too_short"),
    [
        (range(0, 1000, 100), 1000, "about as often as it should be.", False),
        (range(0, 1000, 30), 1000, "too often.", False),
        ([], 1000, "too seldom.", False),
        (range(10), 1000, "clusters.", False),
        ([7], 100, "needs 500 observations.", True),
        (range(0, 100, 10), 100, "too often.", True),
    ],
)
def test_verdict(positions, n, words, too_short):
    result = backtest(hits_at(positions, n), 0.5, 0.99)
    assert result.verdict.endswith(words)
    assert result.too_short is too_short
    assert result.verdict in repr(result)
    assert "shortfall" not in result.to_frame()


@pytest.mark.parametrize(("understated", "least", "most"), [(1.0, 0.02, 0.08), (0.5, 0.8, 1.0)])
def test_size_and_power_of_the_shortfall_test(understated, least, most):
    # Exponential losses pass any VaR by their scale, on average.
    rng = np.random.default_rng(0)
    scale = rng.lognormal(size=500)
    var = -np.log(0.05) * scale
    results = [
        backtest(rng.exponential(scale), var, 0.95, var + understated * scale) for _ in range(600)
    ]
    assert least <= np.mean([result.shortfall.p_value < 0.05 for result in results]) <= most


def test_a_loss_equal_to_the_var_is_no_breach():
    with pytest.warns(TailcycleWarning, match="2 losses equal their VaR"):
        assert backtest([0.0, 0.0, 1.0], 0.0, 0.95).breaches == 1


def test_what_is_left_out_is_said():
    with pytest.warns(TailcycleWarning, match="leaves out 2 observations"):
        assert backtest([1, np.nan, 3], [2, 2, np.nan], 0.99).observations == 1
    with pytest.warns(TailcycleWarning, match="leaves out 1 breaches"):
        backtest([1, 3], 2, 0.99, shortfall=-3)


def test_bad_input():
    with pytest.raises(InputError, match="for 3 losses"):
        backtest([1, 2, 3], [1, 2], 0.99)
    with pytest.raises(InputError, match="no loss"):
        backtest([], 1, 0.99)
    with pytest.raises(InputError, match="level"):
        kupiec([0, 1], 0.01)
    with pytest.raises(InputError, match="0 and 1"):
        kupiec([0.3, 1], 0.99)
