"""The GPD on total and residual returns: our column of the tables in docs/papers.md.

Run: python -m validation.papers RETURNS MACRO FACTORS
"""

import sys
import warnings

import pandas as pd

import tailcycle as tc

SERGUIEVA, CRISIS = slice("1987-01", "2008-12"), slice("2008-01", "2008-12")
ALLEN_BALI = slice("2003-06")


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
    print(pd.DataFrame(figures).astype(float).round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
