"""The mark of a result whose losses are minus the log of one plus the return."""

import pandas as pd
import xarray as xr

LOG_LOSSES = "log_losses"


def mark_log_losses[T: (pd.DataFrame, xr.DataArray)](result: T, logs: bool) -> T:
    """With `logs`, give a table the column `log_losses`, and an array that attribute."""
    if logs and isinstance(result, pd.DataFrame):
        result[LOG_LOSSES] = True
    elif logs:
        result.attrs[LOG_LOSSES] = 1  # netCDF has no booleans
    return result


def has_log_losses(table: pd.DataFrame) -> bool:
    """Whether a table bears that mark."""
    return LOG_LOSSES in table and bool(table[LOG_LOSSES].eq(True).any())
