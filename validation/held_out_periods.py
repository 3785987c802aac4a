"""Whether holding out whole periods finds a planted macro series, and no idle one: the figures in
docs/how-to/compare.md.

Run: python -m validation.held_out_periods
"""

import numpy as np
import pandas as pd

import tailcycle as tc
from tailcycle.data.simulate import autoregression
from validation.study import each, hold

_PANELS = 10


def panel(seed: int, months: int = 120, firms: int = 150) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Student t returns. Their log scale has a loading of 0.2 on one of two slow series, and a
    slow and a passing shock of its own."""
    rng, periods = (
        np.random.default_rng([28, seed]),
        pd.period_range("2005-01", periods=months, freq="M"),
    )
    macro = pd.DataFrame(
        {k: autoregression(months, 0.8, 1, rng) for k in ("planted", "idle")}, periods
    )
    logs = 0.2 * macro["planted"].to_numpy() + autoregression(months, 0.8, 0.1, rng)
    values = 0.04 * np.exp(rng.normal(logs, 0.1))[:, None] * rng.standard_t(5, (months, firms))
    names = [f"Simulated firm {i:03}" for i in range(firms)] * months
    table = {"month": periods.repeat(firms), "firm": names, "return": values.ravel().clip(-0.99)}
    return pd.DataFrame(table), macro


def _verdicts(seed: int) -> dict[str, bool]:
    returns, macro = panel(seed)
    plain, found = tc.GPDTail(returns).fit(seed=seed, progress=False), {}
    for name in macro:
        fit = tc.GPDTail(returns, macro=macro, series=name).fit(seed=seed, progress=False)
        table = tc.compare({name: fit, "plain": plain}, by="period").set_index("model")
        found[f"{name} is first"] = table["verdict"][name] == "best"
        found[f"{name} is clearly better"] = table["verdict"]["plain"] == "worse"
    return found


def main() -> None:
    print(counts := pd.DataFrame(each(_verdicts, range(_PANELS))).sum())
    hold(
        {
            "a planted series is picked in 9 of 10": counts["planted is clearly better"] >= 9,
            "an idle one in at most 1": counts["idle is clearly better"] <= 1,
        }
    )


if __name__ == "__main__":
    main()
