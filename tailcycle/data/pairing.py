"""Pairing forecasts with the losses that they were made for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.reading.dates import is_date
from tailcycle.data.reading.sources import as_pandas
from tailcycle.errors import InputError


def paired(losses: Any, forecasts: Mapping[str, Any]) -> Floats:
    """The losses and each forecast as rows, in time order. A loss without a forecast gets NaN.

    Two series are matched by their dates, or by their labels if they have the same ones. Anything
    else goes by position, and one number applies to every loss.
    """
    losses = as_pandas(losses)
    rows, dates = [_numbers("losses", losses)], _dates(losses)
    if rows[0].ndim != 1:
        raise InputError(f"losses must be one series; got shape {rows[0].shape}")
    for name, forecast in forecasts.items():
        values = _numbers(name, _matched(name, as_pandas(forecast), losses))
        if values.shape not in ((), rows[0].shape):
            raise InputError(f"{name} has shape {values.shape}, for {rows[0].size} losses")
        rows.append(np.broadcast_to(values, rows[0].shape))
    return np.array(rows)[:, slice(None) if dates is None else dates.argsort(kind="stable")]


def _numbers(name: str, values: Any) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None


def _dates(values: Any) -> pd.Index | None:
    """The times or periods that label a series, if any do."""
    if not isinstance(values, pd.Series):
        return None
    index = values.index
    if isinstance(index, pd.PeriodIndex):
        return index
    try:
        if index.inferred_type in ("datetime64", "datetime", "date"):
            return pd.DatetimeIndex(index).tz_localize(None)
        if index.inferred_type == "string" and is_date(pd.Series(index, dtype="str")).all():
            pd.to_datetime(index.str.replace("Q", "-"), format="ISO8601")  # no other order is sure
            return pd.PeriodIndex(index, freq=pd.Period(index[0]).freq)
    except ValueError:
        return None
    return None


def _matched(name: str, forecast: Any, losses: Any) -> Any:
    if not (isinstance(forecast, pd.Series) and isinstance(losses, pd.Series)):
        return forecast
    if forecast.index.equals(losses.index):
        return forecast
    own, wanted = _dates(forecast), _dates(losses)
    if own is None and wanted is None:
        return _by_label(name, forecast, losses.index)
    own = _spelt_dates(name, forecast.index) if own is None else own
    wanted = _spelt_dates("losses", losses.index) if wanted is None else wanted
    if own is None or wanted is None:
        return forecast
    if isinstance(own, pd.PeriodIndex):
        wanted = _as_periods(wanted, own)
    elif isinstance(wanted, pd.PeriodIndex):
        own = _as_periods(own, wanted)
    if own.equals(wanted):
        return forecast
    if own.has_duplicates:
        raise InputError(
            f"{name} has {own[own.duplicated()][0]} more than once, and other dates than the"
            " losses, so the two cannot be matched"
        )
    if not wanted.isin(own).any():
        raise InputError(
            f"{name} runs from {own.min()} to {own.max()}, and has none of the dates of the losses,"
            f" which run from {wanted.min()} to {wanted.max()}"
        )
    return forecast.set_axis(own).reindex(wanted)


def _spelt_dates(name: str, labels: pd.Index) -> pd.Index | None:
    """The dates of a series that is paired with a dated one, or None if its labels are no dates."""
    text = labels.to_flat_index().astype(str)
    if not _are_dates(labels):
        return None
    if text.str.fullmatch(r"\d{4}").all():
        return pd.PeriodIndex(text, freq="Y")
    raise InputError(
        f"{name} is dated as in {text[0]!r}, and the other series in another way, so the two cannot"
        " be matched. Convert that index with pandas.to_datetime"
    )


def _are_dates(labels: pd.Index) -> bool:
    text = pd.Series(labels.to_flat_index().astype(str), dtype="str")
    return bool(len(labels) and is_date(text).all())


def _by_label(name: str, forecast: pd.Series, labels: pd.Index) -> pd.Series:
    """Years, dates in any spelling, and pairs such as a month and a firm are matched as labels.
    Other labels are if they are the same ones, since two cuts of a table are often meant by
    position."""
    own = forecast.index
    if own.nlevels != labels.nlevels:
        return forecast
    if own.nlevels > 1 or (_are_dates(own) and _are_dates(labels)):
        if not own.is_unique or not labels.isin(own).any():
            raise InputError(
                f"{name} cannot be matched with the losses: it repeats a label, or has none of"
                f" theirs. Its first is {own[0]}, and their first is {labels[0]}"
            )
        return forecast.reindex(labels)
    same = len(labels) == len(own) and own.is_unique and labels.is_unique and labels.isin(own).all()
    return forecast.reindex(labels) if same else forecast


def _as_periods(dates: pd.Index, like: pd.PeriodIndex) -> pd.PeriodIndex:
    if isinstance(dates, pd.PeriodIndex) and dates.freq != like.freq:
        raise InputError("the losses and their forecasts are dated by periods of different lengths")
    return dates if isinstance(dates, pd.PeriodIndex) else dates.to_period(like.freq)
