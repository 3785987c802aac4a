"""Simulation-based calibration of every model at a small size: the table in
docs/reference/calibration.md.

Run: python -m validation.calibration [--replicates N] [--checkpoint DIR] [--cluster ADDRESS]
"""

import argparse
import warnings
from typing import Any

import numpy as np

import tailcycle as tc
from tailcycle.evaluation.calibration import Calibration
from validation.study import hold, most

# The fast likelihood biases these when the peak is sharp, and such a fit warns.
KNOWN_FAULTS = {"SGTReturns": ["shape_intercept", "tail_intercept"]}


def pilots() -> dict[str, Any]:
    panel = tc.simulate_returns(months=12, firms=120)
    ledger = tc.simulate_losses(years=3, firms=3, losses=120)
    cycle = {"macro": panel.macro, "series": "credit_spread"}
    losses = {"firms": ledger.firms, "threshold": 1}
    # The defaults simulate up to 800,000 losses here, which is no longer a small size.
    fewer = {
        "count_level": {"dist": "Normal", "mu": 0, "sigma": 0.3},
        "count_slopes": {"dist": "Normal", "mu": 0, "sigma": 0.3},
    }
    models = [
        tc.GPDTail(panel.returns, threshold=0.06, **cycle),
        tc.SGEDReturns(panel.returns, **cycle),
        tc.SGTReturns(panel.returns, **cycle),
        tc.GJRGarch(np.random.default_rng(0).normal(0, 0.01, 250)),
        tc.RegimeSwitching(tc.simulate_losses(years=5, firms=3, losses=250).losses),
        tc.LossSeverity(
            ledger.losses, **losses, severity="lognormal", drift=False, firm_effects=False
        ),
        tc.LossFrequency(ledger.losses, **losses, drift=False),
        tc.LossModel(ledger.losses, **losses, priors=fewer),
    ]
    firms = tc.GPDTail(panel.returns, threshold=0.06, firm_terms=True)
    return (
        {type(model).__name__: model for model in models}
        | {"firm_terms": firms}
        | with_terms()
        | among_others(fewer)
    )


def among_others(priors: dict[str, Any]) -> dict[str, Any]:
    """Three firms that differ, with the public losses of five more, and late reports."""
    losses = tc.simulate_losses(years=2, firms=8, losses=400).losses
    ours = losses["firm"].isin(losses["firm"].value_counts().index[1:4])
    lags = np.random.default_rng(0).geometric(1 / 60, len(losses))
    ledger = losses[["date", "amount", "firm"]].assign(reported=losses["date"] + lags)[ours]
    public = losses[["date", "amount", "firm"]][~ours & (losses["amount"] > 5)]
    known = ledger[ledger["reported"] <= ledger["date"].max()]
    level = {"count_level": priors["count_level"] | {"mu": 0.3}}
    return {"external": tc.LossModel(known, external=public, threshold=1, priors=level)}


def with_terms() -> dict[str, Any]:
    """A model of each family with a slope and every other kind of term."""
    panel = tc.simulate_returns(months=24, firms=120)
    ledger = tc.simulate_losses(years=3, firms=3, losses=150)
    cycle = tc.simulate_returns(months=36, firms=1).macro
    terms = [tc.Varying("credit_spread"), tc.Smooth("unemployment"), "oil_price"]
    terms.append(tc.Product("credit_spread", "oil_price"))
    of_returns = {"scale": [*terms, tc.Pooled("quarter")], "shape": [], "rate": []}
    options = {"macro": cycle, "threshold": 1, "severity": "lognormal", "drift": False}
    chosen = {"severity": [*terms, tc.Pooled("firm")]}
    return {
        "terms": tc.GPDTail(panel.returns, threshold=0.06, macro=panel.macro, equations=of_returns),
        "loss_terms": tc.LossSeverity(
            ledger.losses, equations=chosen, firm_effects=False, **options
        ),
    }


def row(name: str, result: Calibration) -> str:
    table = result.summary()
    headline, worst = table.iloc[0], table.loc[table["uniform_p_value"].idxmin()]
    cells = [
        f"`{name}`",
        f"{result.converged.sum()} of {len(result.ranks) + len(result.failures)}",
        headline["quantity"],
        f"{headline['coverage']:.0%}",
        f"{headline['uniform_p_value']:.2f}",
        f"{table['coverage'].mean():.0%}",
        f"{worst['uniform_p_value']:.3f} (`{worst['quantity']}`, of {len(table)})",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="by class name; all by default")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--checkpoint")
    parser.add_argument("--cluster")
    options = vars(parser.parse_args())
    with warnings.catch_warnings(action="ignore", category=tc.TailcycleWarning):
        models = pilots()
    limits = {}
    for name in options.pop("models") or models:
        result = tc.calibrate(models[name], **options)
        print(row(name, result), flush=True)
        table, count = result.summary().set_index("quantity"), options["replicates"]
        missed = round((1 - table["coverage"].iloc[0]) * len(result.ranks))
        p_values = table["uniform_p_value"].drop(KNOWN_FAULTS.get(name, []))
        limits[f"{name}: the headline is covered"] = missed <= most(count, 0.1)
        limits[f"{name}: ranks are uniform"] = p_values.min() > 0.01 / len(p_values)
        limits[f"{name}: nine fits in ten converge"] = result.converged.sum() >= 0.9 * count
    hold(limits)


if __name__ == "__main__":
    main()
