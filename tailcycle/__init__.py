"""Bayesian tail risk and operational risk of financial firms.

Names load on first use, so importing the package is quick.
"""

from tailcycle import distributions, models
from tailcycle.lazy import lazy_names

__version__ = "0.3.0"

_MODULES = {
    "errors": ["ConvergenceWarning", "InputError", "TailcycleWarning"],
    "data.readers": [
        "read_experts",
        "read_firms",
        "read_losses",
        "read_plan",
        "read_return_series",
        "read_returns",
        "read_series",
    ],
    "data.simulate": ["simulate_losses", "simulate_returns"],
    "data.portfolio": ["portfolio_returns"],
    "data.residuals.factors": ["factor_residuals"],
    "data.residuals.regression": ["regression_residuals"],
    "distributions": distributions.__all__,
    "models": models.__all__,
    "inference.model": ["Model"],
    "models.losses.severity.law": ["SeverityLaw"],
    "models.losses.counts.law": ["CountLaw"],
    "models.returns.own_law": ["ReturnLaw"],
    "models.terms.term": ["Term"],
    "models.terms.kinds": ["Pooled", "Product", "Smooth", "Varying"],
    "models.catalog": ["load"],
    "models.losses.bridge.steps": ["bridge"],
    "risk.backtest": ["backtest"],
    "risk.standardised": ["standardised_capital"],
    "evaluation.calibration": ["calibrate"],
    "evaluation.comparison": ["compare"],
    "evaluation.rolling": ["rolling_origin"],
    "studies.cyclicality": ["cyclicality", "placebo"],
    "studies.growth.record": ["growth_at_risk"],
    "studies.homogeneity": ["exceedance_rates", "poolable_years"],
    "studies.indices": ["catfin", "money_at_risk", "residual_ratio"],
    "studies.real_time": ["real_time"],
    "studies.descriptive": ["describe_returns", "mean_ratio"],
    "studies.ledger": ["describe_losses"],
    "studies.tail_comparison": ["compare_tails", "stacked_value_at_risk"],
    "report": ["plot"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
