"""Figures. Each draws on the axes `ax`, or on new ones, and returns them."""

from tailcycle.report.plot.evidence import backtest, comparison, loadings, tail_check
from tailcycle.report.plot.losses import aggregate_loss, capital_stability, regimes
from tailcycle.report.plot.paths import parameter_path, residual_ratio, value_at_risk
from tailcycle.report.plot.thresholds import mean_excess, stability

__all__ = [
    "aggregate_loss",
    "backtest",
    "capital_stability",
    "comparison",
    "loadings",
    "mean_excess",
    "parameter_path",
    "regimes",
    "residual_ratio",
    "stability",
    "tail_check",
    "value_at_risk",
]
