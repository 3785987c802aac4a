"""Coordinates that netCDF has no type for, such as periods, intervals and times with a zone.

Each is saved as text, which any reader can show, with an attribute of JSON that restores it.
"""

import datetime
import json
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.notices import warn

_ATTRIBUTE = "tailcycle_labels"
_FROM_TEXT: dict[str, Any] = {
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "Decimal": Decimal,
}


def labels_as_text(data: xr.Dataset) -> xr.Dataset:
    """The dataset with text in place of each coordinate that netCDF cannot hold."""
    for name, coordinate in data.coords.items():
        if _suits_netcdf(coordinate.variable):
            continue
        labels = list(coordinate.to_index() if coordinate.ndim == 1 else coordinate.values.flat)
        text = np.reshape([str(label) for label in labels], coordinate.shape).astype(str)
        attributes = dict(coordinate.attrs)
        try:
            attributes[_ATTRIBUTE] = json.dumps(_description(labels, coordinate.dtype))
        except TypeError as error:
            warn(f"The coordinate {name} is saved as text: a file cannot hold {error}.")
        data = data.assign_coords({name: (coordinate.dims, text, attributes)})
    return data


def labels_from_text(data: xr.Dataset) -> xr.Dataset:
    """Undo `labels_as_text`."""
    for name, coordinate in data.coords.items():
        attributes = dict(coordinate.attrs)
        if _ATTRIBUTE not in attributes:
            continue
        about = json.loads(attributes.pop(_ATTRIBUTE))
        labels: Any = np.fromiter(map(_decode, about["labels"]), dtype=object)
        if "categories" in about:
            categories = list(map(_decode, about["categories"]))
            labels = pd.CategoricalIndex(labels, categories, about["ordered"])
        elif about["dtype"] != "object" and coordinate.ndim == 1:
            labels = pd.Index(list(labels), dtype=about["dtype"] or None)
        else:
            labels = labels.reshape(coordinate.shape)
        data = data.assign_coords({name: (coordinate.dims, labels, attributes)})
    return data


def _suits_netcdf(variable: xr.Variable) -> bool:
    if not isinstance(variable.dtype, np.dtype | pd.StringDtype):
        return False
    return variable.dtype.kind != "O" or all(isinstance(x, str) for x in variable.values.flat)


def _description(labels: list[Any], dtype: Any) -> dict[str, Any]:
    # The name of a type of times may not identify its zone, which the labels themselves do.
    name = "" if isinstance(dtype, pd.DatetimeTZDtype | pd.IntervalDtype) else str(dtype)
    about = {"labels": list(map(_encode, labels)), "dtype": name}
    if isinstance(dtype, pd.CategoricalDtype):
        about |= {"categories": list(map(_encode, dtype.categories)), "ordered": dtype.ordered}
    return about


def _encode(label: Any) -> Any:
    """A label as JSON: itself, or a list of the name of its type and its parts."""
    if label is None or label is pd.NaT or label is pd.NA:
        return None
    if isinstance(label, pd.Period):
        return ["Period", label.ordinal, label.freqstr]
    if isinstance(label, pd.Interval):
        return ["Interval", _encode(label.left), _encode(label.right), label.closed]
    if isinstance(label, datetime.datetime | np.datetime64):
        time = pd.Timestamp(label)
        return ["Timestamp", time.isoformat(), getattr(time.tzinfo, "key", None)]
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return ["Timedelta", pd.Timedelta(label).isoformat()]
    if isinstance(label, tuple):
        return ["tuple", *map(_encode, label)]
    if type(label).__name__ in _FROM_TEXT:
        return [type(label).__name__, str(label)]
    if isinstance(label, np.generic):
        return label.item()
    if isinstance(label, str | int | float):
        return label
    raise TypeError(f"a {type(label).__name__}")


def _decode(code: Any) -> Any:
    match code:
        case ["Period", ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ["Interval", left, right, closed]:
            return pd.Interval(_decode(left), _decode(right), closed)
        case ["Timestamp", text, zone]:
            return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
        case ["Timedelta", text]:
            return pd.Timedelta(text)
        case ["tuple", *parts]:
            return tuple(map(_decode, parts))
        case [kind, text]:
            return _FROM_TEXT[kind](text)
    return code
