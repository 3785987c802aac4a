"""How near each kind of residual comes to the true errors of simulated factor panels.

Prints the table in docs/how-to/residuals.md. Run: python -m validation.residuals
"""

import warnings

import numpy as np
import pandas as pd

from tailcycle.data.residuals.factors import factor_residuals
from tailcycle.data.residuals.regression import regression_residuals
from tailcycle.errors import TailcycleWarning
from validation.factor_panel import FactorPanel, simulate_factor_panel
from validation.study import hold

# Firms, factors, degrees of freedom of the errors, and regions.
PANELS = [
    (60, 1, None, 1),
    (60, 3, 4, 1),
    (60, 8, None, 1),
    (60, 8, 4, 1),
    (200, 3, None, 1),
    (200, 3, 3, 1),
    (200, 8, 4, 2),
    (600, 1, 4, 1),
    (600, 8, None, 2),
    (600, 8, 4, 1),
]
SEEDS = range(3)
CRISIS = 2.5
MOST_ERROR = 0.15


def monthly_quantiles(residuals: pd.DataFrame, panel: FactorPanel) -> pd.DataFrame:
    """Return each month's 99% loss quantile of the residuals, and of the same rows' true errors."""
    both = residuals.merge(panel.errors, on=["month", "firm"], suffixes=("", "_true"))
    return -both.groupby("month")[["return", "return_true"]].quantile(0.01)


def share_of_truth(
    residuals: pd.DataFrame, panel: FactorPanel, months: slice = slice(None)
) -> float:
    """Return the median quantile of the residuals over `months`, as a share of the true one."""
    found, true = monthly_quantiles(residuals, panel).loc[months].median()
    return float(found / true)


def row(label: str, panels: list[FactorPanel], months: slice = slice(None)) -> float:
    """Print a line of the table: each method's mean and range over `panels`. Return the larger
    error of the two default methods."""
    shares = []
    for panel in panels:
        series = {"macro": panel.macro, "factors": panel.factors}
        kinds = [
            regression_residuals(panel.returns, **series),
            regression_residuals(panel.returns, **series, as_printed=True),
            factor_residuals(panel.returns),
            factor_residuals(panel.returns, as_printed=True),
        ]
        shares.append([share_of_truth(residuals, panel, months) for residuals in kinds])
    cells = [f"{s.mean():.2f} ({s.min():.2f}-{s.max():.2f})" for s in np.transpose(shares)]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)
    return float(np.abs(np.mean(shares, axis=0)[::2] - 1).max())


def main() -> None:
    warnings.simplefilter("ignore", TailcycleWarning)
    methods = [
        f"{m}, {form}" for m in ("Regression", "Factors") for form in ("default", "as printed")
    ]
    print(f"| Firms | True factors | Errors | Regions | {' | '.join(methods)} |")
    print("| --- " * 8 + "|")
    misses = {}
    for firms, factors, degrees, regions in PANELS:
        panels = [
            simulate_factor_panel(firms, 240, factors, degrees=degrees, regions=regions, seed=seed)
            for seed in SEEDS
        ]
        errors = f"t({degrees})" if degrees else "normal"
        label = f"{firms} | {factors} | {errors} | {regions}"
        misses[label] = row(label, panels)
    panels = [simulate_factor_panel(degrees=4, crisis=CRISIS, seed=seed) for seed in SEEDS]
    label = "200 | 3 | t(4), crisis year only | 1"
    misses[label] = row(label, panels, slice("2008-05", "2009-04"))
    hold(
        {
            f"{k}: the defaults are within {MOST_ERROR:.0%}": v < MOST_ERROR
            for k, v in misses.items()
        }
    )


if __name__ == "__main__":
    main()
