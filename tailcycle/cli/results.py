"""The files that each command may write, which must be known before it runs."""

from collections.abc import Iterator, Mapping
from typing import Any

REPORT, RECORD, WORKBOOK, HISTORY = "report.html", "run.json", "results.xlsx", "history"
_OF_A_RUN = f"{REPORT} {WORKBOOK} {RECORD}"
_CHECKED = f"{_OF_A_RUN} predictive_check.csv prior_sensitivity.csv"
_TAILS = "var.csv forecast.csv loadings.csv classical.csv catfin.csv money.csv"
_CAPITAL = (
    "capital.csv regimes.csv stability.csv allocation.csv ledger.csv coefficients.csv backtest.csv"
    " classical_coefficients.csv classical_statistics.csv regime.nc no_regime.nc backtest/*.nc"
    " years.csv goodness_of_fit.csv yardsticks.csv"
)
_ALWAYS = ""

# For each command, the names or patterns of the files that an option brings.
_RESULTS = {
    "demo": {
        _ALWAYS: f"{_CHECKED} {_TAILS} {_CAPITAL} gpd.nc sged.nc cyclicality.csv joint_loadings.csv"
    },
    "tails": {
        _ALWAYS: f"{_CHECKED} {_TAILS} gpd.nc sged.nc sgt.nc",
        "macro": "cyclicality.csv joint_loadings.csv",
        "placebo": "placebo.csv",
        "scenario": "scenario.csv",
        "residuals": "ratio.csv net_ratio.csv gpd_residual.nc sged_residual.nc sgt_residual.nc",
        "by": "differences.csv exceedance_rates.csv poolable_years.csv",
    },
    "forecast": {
        _ALWAYS: f"{_OF_A_RUN} firm_var.csv firm_effects.csv watchlist.csv index.csv scores.csv"
        f" breaches.csv firms.nc gpd.nc sged.nc {HISTORY}/*.parquet",
        "horizon": "compounded.csv compounded_scores.csv",
        "target": "growth_at_risk.csv growth_scores.csv growth_effects.csv",
        "macro": "loadings.csv",
    },
    "volatility": {
        _ALWAYS: f"{_CHECKED} var.csv forecast.csv parameters.csv backtest.csv garch.nc",
        "macro": "cyclicality.csv",
    },
    "regimes": {
        _ALWAYS: f"{_CHECKED} regimes.csv parameters.csv durations.csv normality.csv"
        " regime_switching.nc one_state.nc"
    },
    "capital": {
        _ALWAYS: f"{_CHECKED} {_CAPITAL}",
        "experts": "opinions.csv no_experts.nc opinions/without_row_*.nc",
        "external": "no_external.nc",
        "scenario": "stress.csv",
        "plan": "plan.csv",
        "previous": "bridge.csv bridge_losses.csv",
        "business_indicator": "standardised.csv",
    },
    "compare": {_ALWAYS: "comparison.csv"},
}


def possible_results(command: str, options: Mapping[str, Any]) -> Iterator[str]:
    """The names, or patterns, of the files that a command may write when given these options."""
    for option, names in _RESULTS[command].items():
        if option == _ALWAYS or options[option]:
            yield from names.split()


def all_results() -> set[str]:
    """The names, or patterns, of the files that any command may write."""
    lists = (names for by_option in _RESULTS.values() for names in by_option.values())
    return {name for names in lists for name in names.split()}
