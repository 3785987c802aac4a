"""Forecasts for named firms: figures in docs/how-to/forecast-firms.md.

Run: python -m validation.firms record RETURNS START
     python -m validation.firms horizons RETURNS START
     python -m validation.firms filter RETURNS START
     python -m validation.firms effects
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import tailcycle as tc
from tailcycle.evaluation.firm_record import FIFTHS, OURS
from validation.study import each, hold

Limits = dict[str, bool]


def record(path: str, start: str) -> Limits:
    result = tc.real_time(
        tc.GPDTail(path, firm_terms=True), start, [0.95, 0.99, 0.999], progress=False
    )
    scores, kinds = result.scores(), result.breaches()
    print(result, scores.round(4).to_string(), kinds.round(4).to_string(), sep="\n")
    ratio = scores.set_index(["level", "model"]).loc[(0.99, OURS), "ratio"]
    rates = kinds[(kinds["level"] == 0.99) & kinds["kind"].isin(FIFTHS)]["rate"]
    return {
        "the pinball loss is at most 0.95 of RiskMetrics'": ratio <= 0.95,
        "each fifth is breached in 0.6-1.8%": rates.between(0.006, 0.018).all(),
    }


def horizons(path: str, start: str) -> Limits:
    result = tc.real_time(tc.GPDTail(path, firm_terms=True), start, horizon=12, progress=False)
    limits = {}
    for horizon in result.horizons:
        scores, kinds = result.scores(horizon), result.breaches(horizon=horizon)
        print(horizon, scores.round(4).to_string(), kinds["rate"].round(4).tolist(), sep="\n")
        limits[f"{horizon} months beat RiskMetrics"] = scores["ratio"].iloc[0] < 1
    return limits


def filtered(path: str, start: str) -> Limits:
    """Months 8, 16 and 23 after a refit, against a refit just before each."""
    returns, first, rows = tc.read_returns(path), pd.Period(start, "M"), []
    known = tc.GPDTail(returns[returns["month"] < first + 23], firm_terms=True)
    carried = tc.real_time(known, start, progress=False).firm_var.set_index(["period", "firm"])
    for month in (first + 8, first + 16, first + 23):
        model = known.replace(returns=returns[returns["month"] < month])
        fresh = tc.real_time(model, str(month), progress=False).firm_var.set_index(
            ["period", "firm"]
        )
        errors = np.log(carried["predictive"] / fresh["predictive"]).dropna()
        rows.append({"month": month, "mean": errors.mean(), "absolute": errors.abs().mean()})
    print(table := pd.DataFrame(rows))
    return {"the filter is within 15% of a refit": table["absolute"].max() < 0.15}


def _ranks(seed: int) -> np.ndarray:
    """Effects from their prior, on a panel of Student-t returns with a common shock."""
    rng, terms = (
        np.random.default_rng([16, seed]),
        ["volatility", "recent_volatility", "past_return", "size"],
    )
    months = pd.period_range("2000-01", periods=36, freq="M")
    table = pd.DataFrame({"month": months.repeat(100), "firm": [f"F{i}" for i in range(100)] * 36})
    table["size"] = np.tile(rng.lognormal(size=100), 36)
    table["return"] = 0.05 * rng.standard_t(4, 3600).clip(-15) + rng.normal(0, 0.03, 36).repeat(100)
    pilot = tc.GPDTail(table, firm_terms=terms)
    truth = pilot.prior_predictive(1, seed=seed)["prior"].to_dataset().isel(chain=0, draw=0)
    losses = -table["return"].to_numpy()[pilot.panel.rows]
    scale = pilot._with_losses(losses, truth).firm_scale
    return stats.norm.cdf(truth["firm_effects"], scale.mean, np.linalg.norm(scale.root, axis=1))


def effects(replicates: str = "200") -> Limits:
    ranks = np.array(each(_ranks, range(int(replicates))))
    coverage, p_values = (
        (np.abs(ranks - 0.5) < 0.45).mean(axis=0),
        stats.kstest(ranks, "uniform").pvalue,
    )
    print("coverage", coverage, "p", p_values.round(3))
    return {
        "ranks are uniform": p_values.min() > 0.01 / 4,
        "intervals cover": coverage.min() > 0.83,
    }


def main(study: str, *arguments: str) -> None:
    warnings.simplefilter("ignore", tc.TailcycleWarning)
    hold(
        {"record": record, "horizons": horizons, "filter": filtered, "effects": effects}[study](
            *arguments
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
