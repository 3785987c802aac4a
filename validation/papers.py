"""The GPD on total and residual returns: our column of the tables in docs/models/papers.md.

Run: python -m validation.papers RETURNS MACRO FACTORS
"""

import sys
import warnings

import pandas as pd

import tailcycle as tc
from validation.study import hold

SERGUIEVA, CRISIS = slice("1987-01", "2008-12"), slice("2008-01", "2008-12")
ALLEN_BALI = slice("2003-06")
PRINTED = {
    ("median VaR", "total"): 0.203,
    ("median VaR", "factors, as printed"): 0.179,
    ("mean ratio to 2003-06", "regression, as printed"): 0.52,
}


def main(returns_path: str, macro_path: str, factors_path: str) -> None:
    warnings.simplefilter("ignore", tc.TailcycleWarning)
    returns = tc.read_returns(returns_path)
    given = {"macro": tc.read_series(macro_path), "factors": tc.read_series(factors_path)}
    panels = {"total": returns}
    for printed, label in ((False, "default"), (True, "as printed")):
        panels[f"factors, {label}"] = tc.factor_residuals(returns, as_printed=printed)
        panels[f"regression, {label}"] = tc.regression_residuals(
            returns, **given, as_printed=printed
        )
    fits = {name: tc.GPDTail(panel).fit(seed=0, progress=False) for name, panel in panels.items()}
    figures = {}
    for name, fit in fits.items():
        var = fit.summary().set_index("period")["median"]
        ratio = tc.residual_ratio(fit, fits["total"]).set_index("period")["median"]
        posterior = fit.posterior.sel(month=SERGUIEVA)
        figures[name] = {
            "converged": fit.diagnostics.converged,
            "median shape": float(posterior["shape"].median()),
            "median scale": float(posterior["scale"].median()),
            "median VaR": var[SERGUIEVA].median(),
            "mean VaR, 2008": var[CRISIS].mean(),
            "median ratio": ratio[SERGUIEVA].median(),
            "median ratio, 2008": ratio[CRISIS].median(),
            "mean ratio to 2003-06": ratio[ALLEN_BALI].mean(),
        }
    table = pd.DataFrame(figures).astype(float)
    print(table.round(3).to_string())
    limits = {"every fit converges": table.loc["converged"].all()}
    for (figure, name), printed in PRINTED.items():
        near = abs(table.loc[figure, name] / printed - 1) < 0.2
        limits[f"{name}: the {figure} is within a fifth of the paper's {printed}"] = near
    hold(limits)


if __name__ == "__main__":
    main(*sys.argv[1:])
