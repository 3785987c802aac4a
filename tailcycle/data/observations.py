"""What a model of the cross-section takes as data: a panel of returns, or amounts."""

from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.readers import read_losses, read_returns
from tailcycle.data.reading.sources import as_pandas
from tailcycle.errors import InputError


def checked_returns(source: Any) -> pd.DataFrame:
    """A tidy table of returns that remembers only its notes, and whether they are residuals."""
    table = read_returns(source).reset_index(drop=True)
    residual = getattr(source, "attrs", {}).get("risk") == "residual"
    kept = {name: table.attrs[name] for name in ("notes", "saved") if name in table.attrs}
    table.attrs = kept | ({"risk": "residual"} if residual else {})
    return table


def looks_like_returns(amounts: Floats) -> bool:
    return bool(np.mean(amounts < 0) > 0.25)


def losses_table(source: Any) -> pd.DataFrame:
    """A table of returns, or of amounts."""
    source = as_pandas(source)
    if hasattr(source, "coords") and hasattr(source, "to_numpy"):  # a DataArray without dates
        source = source.to_numpy()
    if isinstance(source, pd.DataFrame) and "amount" in source:
        if "date" in source:
            return read_losses(source).reset_index(drop=True)
        if isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex):
            losses_table(source["amount"])  # which refuses returns
            return losses_table(source.assign(date=source.index).reset_index(drop=True))
        amounts = losses_table(source["amount"])["amount"].to_numpy()
        others = source.rename(columns=str).rename(columns={"return": "return_other"})
        return others.reset_index(drop=True).assign(amount=amounts)
    if isinstance(source, pd.Series | np.ndarray) or (
        isinstance(source, list | tuple) and source and isinstance(source[0], int | float)
    ):
        if np.ndim(source) != 1:
            raise InputError("a series of amounts must have one dimension")
        amounts = pd.to_numeric(np.asarray(source), errors="coerce").astype(float)
        if not np.isfinite(amounts).all():
            position = int(np.argmin(np.isfinite(amounts)))
            raise InputError(f"the amount at position {position} is not a finite number")
        table, index = pd.DataFrame({"amount": amounts}), getattr(source, "index", None)
        dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        named = getattr(source, "name", None) == "return"
        # A ledger would drop the negative half of dated returns, as recoveries.
        if (named or dated) and looks_like_returns(amounts):
            raise InputError(
                "one series is read as amounts of loss, and this one seems to hold returns. For the"
                " tail of its losses give `-series.to_numpy()`; for VaR through time use GJRGarch."
            )
        return losses_table(table.assign(date=index)) if dated else table
    return checked_returns(source)
