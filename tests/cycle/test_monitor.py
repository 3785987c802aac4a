"""`tailcycle forecast`, month after month."""

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tests.yearly.test_second_year import files_of, run

pytestmark = pytest.mark.slow
OPTIONS = "--from 2019-06 --refit 6 --horizon 2 --macro macro.csv --series credit_spread"
OPTIONS += " --scenario credit_spread=3"


def write_returns(folder, months):
    returns, macro, _ = tc.simulate_returns(months, 40)
    growth = np.random.default_rng(0).normal(0, 0.01, len(macro))
    macro = macro.assign(output=np.exp(growth.cumsum()))
    macro["by_quarter"] = macro["output"].where(macro.index.month % 3 == 1)
    macro.to_csv(folder / "macro.csv")
    returns.to_csv(folder / "all.csv", index=False)
    returns.query("month < '2019-11'").to_csv(folder / "old.csv", index=False)
    returns.query("month >= '2019-11'").to_csv(folder / "new.csv", index=False)
    return returns


def test_new_months_are_added_as_a_whole_run_would_and_the_history_stays(tmp_path):
    returns = write_returns(tmp_path, 36)
    returns.loc[50, "return"] += 0.01
    returns.to_csv(tmp_path / "revised.csv", index=False)
    assert run(tmp_path, f"forecast old.csv {OPTIONS} --out one")[0] == 0
    before = files_of(tmp_path / "one")
    status, text = run(tmp_path, "forecast new.csv --previous one --out two")
    assert (status, "there are 2 new months" in text) == (0, True)
    assert run(tmp_path, f"forecast all.csv {OPTIONS} --out whole")[0] == 0
    for name in ("firm_var", "index", "compounded"):
        old, new = ((tmp_path / x / f"{name}.csv").read_text() for x in ("one", "two"))
        assert new.startswith(old) and new != old
    assert "under the scenario" in text
    for name in ("firm_var", "watchlist", "scores", "compounded_scores"):
        pd.testing.assert_frame_equal(
            *(pd.read_csv(tmp_path / x / f"{name}.csv") for x in ("two", "whole"))
        )
    watched = pd.read_csv(tmp_path / "two" / "watchlist.csv")
    assert (watched["market_cap"] * watched["predictive"]).is_monotonic_decreasing
    for line, cause in {
        "revised.csv": "the history is revised: of the returns up to 2019-10, 1 differ",
        "old.csv": "no returns for 2019-11",
        "new.csv --level 0.95": "had --level 0.99",
    }.items():
        status, text = run(tmp_path, f"forecast {line} --previous one --out three")
        assert (status, cause in text) == (2, True), text
    assert files_of(tmp_path / "one") == before


@pytest.mark.parametrize(
    ("target", "added"), [("output", ["2019-11", "2019-12"]), ("by_quarter", ["2019Q4"])]
)
def test_published_forecasts_of_growth_stay(tmp_path, target, added):
    write_returns(tmp_path, 96)
    options = "--from 2013-06 --refit 90 --macro macro.csv --target"
    assert "must be a column" in run(tmp_path, f"forecast old.csv {options} gdp")[1]
    assert "falls with a" in run(tmp_path, f"forecast old.csv {options} {target} --out one")[1]
    assert run(tmp_path, "forecast all.csv --previous one --out two")[0] == 0
    old, new = (pd.read_csv(tmp_path / x / "growth_at_risk.csv") for x in ("one", "two"))
    pd.testing.assert_frame_equal(new.head(len(old)), old)
    assert list(new["period"][len(old) :].unique()) == added
