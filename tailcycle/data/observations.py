"""What a model of the cross-section takes as data: a panel of returns, or amounts."""

from typing import Any

import numpy as np
import pandas as pd

from tailcycle.data.readers import read_losses, read_returns
from tailcycle.errors import InputError


def checked_returns(source: Any) -> pd.DataFrame:
    """A tidy table of returns that remembers only whether they are residuals."""
    table = read_returns(source).reset_index(drop=True)
    residual = getattr(source, "attrs", {}).get("risk") == "residual"
    table.attrs = {"risk": "residual"} if residual else {}
    return table


def losses_table(source: Any) -> pd.DataFrame:
    """A table of returns, or of amounts."""
    if isinstance(source, pd.DataFrame) and "amount" in source:
        if "date" in source:
            return read_losses(source).reset_index(drop=True)
        source = source["amount"]
    if isinstance(source, pd.Series | np.ndarray) or (
        isinstance(source, list | tuple) and source and isinstance(source[0], int | float)
    ):
        if np.ndim(source) != 1:
            raise InputError("a series of amounts must have one dimension")
        amounts = pd.to_numeric(np.asarray(source), errors="coerce").astype(float)
        if not np.isfinite(amounts).all():
            position = int(np.argmin(np.isfinite(amounts)))
            raise InputError(f"the amount at position {position} is not a finite number")
        table = pd.DataFrame({"amount": amounts})
        if isinstance(source, pd.Series) and isinstance(
            source.index, pd.DatetimeIndex | pd.PeriodIndex
        ):
            return losses_table(table.assign(date=source.index))
        return table
    return checked_returns(source)
