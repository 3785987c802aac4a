"""What both kinds of residual share: firms' labels going in, and the tidy table coming out."""

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.reading.table import count
from tailcycle.errors import InputError
from tailcycle.notices import warn


def labels(panel: pd.DataFrame, column: str) -> pd.Series:
    """Return a label for each row. Rows without one, or all without the column, form one group."""
    if column not in panel:
        return pd.Series("all", panel.index)
    return panel[column].astype(str).fillna("unknown")


def check_history(panel: pd.DataFrame, name: str, months: int) -> None:
    """Refuse a panel in which no firm has `months` returns."""
    longest = panel["firm"].value_counts().max()
    if longest < months:
        raise InputError(
            f"residuals with {name}={months} need a firm with that many returns, but the longest "
            f"history is {count(longest, 'month')}"
        )


def residual_table(
    panel: pd.DataFrame, residuals: Floats, reason: str, notes: list[str]
) -> pd.DataFrame:
    """Replace the returns by `residuals`, and drop the rows where they are NaN, for `reason`."""
    kept = ~np.isnan(residuals)
    table = panel.assign(**{"return": residuals})[kept]
    if not kept.all():
        firms = panel["firm"].nunique() - table["firm"].nunique()
        notes = [
            *notes,
            f"left out {(~kept).sum():,} of {len(panel):,} returns, and {count(firms, 'firm')} "
            f"altogether, that have no residual: {reason}",
        ]
    for note in notes:
        warn(note)
    table = table.sort_values(["month", "firm"], ignore_index=True)
    table.attrs = panel.attrs | {"risk": "residual", "notes": panel.attrs.get("notes", []) + notes}
    return table
