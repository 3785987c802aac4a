"""Tables as the page shows them."""

import pandas as pd

from tailcycle.wording import percent

ESTIMATES = ["median", "lower", "upper", "predictive", "shortfall"]
READING = (
    "Median, lower and upper say what the figure is and how well it is known. Predictive is the"
    " amount to hold, with that uncertainty included. Shortfall is the mean loss beyond the figure,"
    " and compares with the median."
)
BACKTEST = [
    "target",
    "level",
    "observations",
    "left_out",
    "breaches",
    "expected",
    "zone",
    "verdict",
]


def shown(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The columns that a table has, less the labels that never change."""
    table = table.filter(columns)
    same = [
        name for name in ("group", "risk", "model") if name in table and table[name].nunique() == 1
    ]
    table = table.drop(columns=same)
    return table.assign(level=table["level"].map(percent)) if "level" in table else table


def unmarked(table: pd.DataFrame) -> pd.DataFrame:
    """Less the marks that the page gives once, at its top."""
    return table.drop(columns=["approximate", "converged"], errors="ignore")


# The columns that hold the ledger's money, in the tables that have any.
AMOUNTS = {
    *ESTIMATES,
    *("expected_loss", "expected_lower", "expected_upper", "baseline_expected_loss"),
    *("baseline_median", "baseline_lower", "baseline_upper", "plug_in", "classical"),
    *("predictive_se", "amount", "total", "min", "mean", "sd", "max", "deductible", "limit"),
    *("allocated", "stand_alone", "diversification", "t_copula", "without_it", "without_any"),
    *("business_indicator", "bic", "loss_component", "capital", "capital_lower", "capital_upper"),
    *("change", "error", "least", "most", "moved_by"),
}
