"""Figures. Each draws on the axes `ax`, or on new ones, and returns them."""

from tailcycle.report.plot.equations import terms
from tailcycle.report.plot.evidence import backtest, comparison, loadings, tail_check
from tailcycle.report.plot.losses import aggregate_loss, capital_stability, regimes
from tailcycle.report.plot.paper import allocation, opinions, stress
from tailcycle.report.plot.paths import (
    growth_at_risk,
    parameter_path,
    residual_ratio,
    value_at_risk,
)
from tailcycle.report.plot.records import effects, ledger
from tailcycle.report.plot.thresholds import mean_excess, stability
from tailcycle.report.plot.yearly_round import bridge, goodness_of_fit, yearly_check

__all__ = [
    "aggregate_loss",
    "allocation",
    "backtest",
    "bridge",
    "capital_stability",
    "comparison",
    "effects",
    "goodness_of_fit",
    "growth_at_risk",
    "ledger",
    "loadings",
    "mean_excess",
    "opinions",
    "parameter_path",
    "regimes",
    "residual_ratio",
    "stability",
    "stress",
    "tail_check",
    "terms",
    "value_at_risk",
    "yearly_check",
]
