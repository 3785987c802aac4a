import numpy as np
import pandas as pd
import pytest

from tailcycle.data.portfolio import portfolio_returns
from tailcycle.errors import InputError, TailcycleWarning

RETURNS = pd.DataFrame(
    [
        ("2020-01", "a", 0.1, 100.0),
        ("2020-01", "b", -0.2, 300.0),
        ("2020-01", "c", 0.4, 50.0),
        ("2020-02", "a", 0.2, 120.0),
        ("2020-02", "b", -0.4, np.nan),
        ("2020-03", "a", 0.05, 126.0),
        ("2020-03", "b", 0.1, 198.0),
        ("2020-03", "c", 0.3, 65.0),
    ],
    columns=["month", "firm", "return", "market_cap"],
)


def test_equal_weights():
    found = portfolio_returns(RETURNS)
    np.testing.assert_allclose(found, [0.1, -0.1, 0.15])
    assert found.index.equals(pd.period_range("2020-01", periods=3, freq="M"))


def test_value_weights_are_those_of_the_calendar_month_before():
    with pytest.warns(TailcycleWarning, match="5 of 8 returns, and 1 month"):
        found = portfolio_returns(RETURNS, "value")
    assert found.rename(str).to_dict() == pytest.approx({"2020-02": -0.25, "2020-03": 0.05})


def test_residual_returns_give_a_residual_portfolio():
    residuals = RETURNS.copy()
    residuals.attrs["risk"] = "residual"
    assert portfolio_returns(residuals).attrs["risk"] == "residual"


@pytest.mark.parametrize(
    ("returns", "weights"),
    [(RETURNS, "size"), (RETURNS.iloc[:, :3], "value"), (RETURNS.iloc[:3], "value")],
)
def test_bad_input(returns, weights):
    with pytest.raises(InputError, match="weights"):
        portfolio_returns(returns, weights)
