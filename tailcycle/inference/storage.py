"""The saved format: one netCDF file of numbers, text and JSON. Nothing in it is ever run."""

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle import __version__
from tailcycle.data.reading.money_units import MONEY_UNIT
from tailcycle.errors import InputError
from tailcycle.files import expanded, replacing
from tailcycle.inference.diagnostics import Diagnostics
from tailcycle.inference.labels import labels_as_text, labels_from_text
from tailcycle.inference.rounding import is_rounded

FORMAT_VERSION = 5
_TABLES = "inputs"
_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}
# Those of a table's `attrs` that say what its numbers mean.
_TABLE_LABELS = "risk", MONEY_UNIT, "postings"


@dataclass(frozen=True)
class Saved:
    """What a file holds."""

    model: str
    arguments: Mapping[str, Any]
    priors: Mapping[str, Any]
    notes: list[str]
    idata: xr.DataTree
    diagnostics: Diagnostics
    seed: int
    seconds: float
    custom: bool = False  # whether the model had code of the user's own
    version: int = FORMAT_VERSION


def write(path: str | Path, saved: Saved) -> None:
    tables, settings = _separate(saved.arguments)
    record = {
        "model": saved.model,
        "settings": settings,
        "priors": saved.priors,
        "notes": saved.notes,
        "diagnostics": asdict(saved.diagnostics),
        "seed": saved.seed,
        "seconds": saved.seconds,
        "custom": saved.custom,
    }
    groups = {path: labels_as_text(data) for path, data in saved.idata.to_dict().items()}
    groups |= {f"/{_TABLES}": xr.Dataset()}
    groups |= {f"/{_TABLES}/{k}": _encode(v) for k, v in tables.items()}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "tailcycle_format": FORMAT_VERSION,
        "tailcycle_version": __version__,
        "tailcycle_record": _to_json(record),
    }
    # A checksum makes a damaged number an error, where it would be a wrong result.
    encoding = {
        node.path: {
            name: {"fletcher32": True} | (_COMPRESSED if _packs_well(variable.to_numpy()) else {})
            for name, variable in node.data_vars.items()
            if variable.ndim and variable.size and variable.dtype.kind in "fi"
        }
        for node in tree.subtree
    }
    # HDF5 does not survive a full disk cleanly, so it writes to memory and Python to the disk.
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    # Not getbuffer(): a view left in the traceback of a failed write crashes early Python 3.12.
    with replacing(expanded(path)) as scratch:
        scratch.write_bytes(buffer.getvalue())


def _packs_well(values: np.ndarray) -> bool:
    return values.size > 1000 and (values.dtype.kind == "i" or is_rounded(values))


def read(path: str | Path) -> Saved:
    file = expanded(path)
    if not file.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="access") as tree:
            _check_version(path, tree.attrs)
            tree.load()
        record = json.loads(tree.attrs["tailcycle_record"])
        tables = {name: _decode(node.to_dataset()) for name, node in tree[_TABLES].children.items()}
        groups = tree.drop_nodes(_TABLES).to_dict()
        idata = xr.DataTree.from_dict({k: labels_from_text(data) for k, data in groups.items()})
        idata.attrs = {}
        if "posterior" not in idata.children:
            raise KeyError("posterior")
        return Saved(
            model=record["model"],
            arguments=record["settings"] | tables,
            priors=record["priors"],
            notes=record["notes"],
            idata=idata,
            diagnostics=Diagnostics(**record["diagnostics"]),
            seed=record["seed"],
            seconds=record["seconds"],
            custom=record.get("custom", False),
            version=int(tree.attrs["tailcycle_format"]),
        )
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage under many types
        raise InputError(
            f"{path}: not a saved fit, or a truncated or damaged one ({error})"
        ) from None


def fingerprint(arguments: Mapping[str, Any]) -> str:
    """A hash of tables and settings, which changes whenever one of them does."""
    tables, settings = _separate(arguments)
    digest = hashlib.sha256(_to_json(settings).encode())
    for name, table in sorted(tables.items()):
        encoded = _encode(table)
        digest.update(f"{name}{encoded.attrs}".encode())
        for column in encoded.data_vars.values():
            digest.update(column.to_numpy().tobytes() + str(column.attrs).encode())
    return digest.hexdigest()


def _check_version(path: str | Path, attributes: Mapping[Any, Any]) -> None:
    if "tailcycle_format" not in attributes:
        raise InputError(f"{path}: this netCDF file is not a fit saved by tailcycle")
    if (version := int(attributes["tailcycle_format"])) > FORMAT_VERSION:
        raise InputError(
            f"{path}: saved in format {version} by a newer tailcycle, and this one reads up to "
            f"format {FORMAT_VERSION}. Upgrade tailcycle to open it."
        )


def _separate(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    tables = {k: v for k, v in arguments.items() if isinstance(v, pd.DataFrame | pd.Series)}
    return tables, {k: v for k, v in arguments.items() if k not in tables}


def _to_json(value: Any) -> str:
    def plain(item: Any) -> Any:
        if hasattr(item, "spec"):  # a term that can describe itself
            return item.spec()
        return dict(item) if isinstance(item, Mapping) else item.tolist()

    return json.dumps(value, default=plain)


def _encode(table: pd.DataFrame | pd.Series) -> xr.Dataset:
    """A table as numbered columns, the index first: netCDF restricts names, and users do not."""
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    columns = [frame.index, *(pd.Index(frame.iloc[:, i]) for i in range(frame.shape[1]))]
    variables = {}
    for i, column in enumerate(columns):
        about: dict[str, Any] = {"name": None if column.name is None else str(column.name)}
        if isinstance(column, pd.PeriodIndex):
            values, about["frequency"] = column.asi8, column.freqstr
        elif column.dtype.kind in "fiub":
            values = column.to_numpy()
        else:
            values, labels = column.factorize()
            about["labels"] = [str(label) for label in labels]
        variables[f"column_{i}"] = ("row", values, {"about": _to_json(about)})
    kind = "series" if isinstance(table, pd.Series) else "frame"
    labels = {name: str(table.attrs.get(name, "")) for name in _TABLE_LABELS}
    return xr.Dataset(variables, attrs={"kind": kind} | labels)


def _decode(data: xr.Dataset) -> pd.DataFrame | pd.Series:
    columns = []
    for i in range(len(data.data_vars)):
        variable = data[f"column_{i}"]
        about, values = json.loads(variable.attrs["about"]), variable.to_numpy()
        if "frequency" in about:
            values = pd.PeriodIndex.from_ordinals(values, freq=about["frequency"])
        elif "labels" in about:
            values = pd.array(np.array([*about["labels"], None], dtype=object)[values], dtype="str")
        columns.append(pd.Index(values, name=about["name"]))
    frame = pd.DataFrame({column.name: column.array for column in columns[1:]}, index=columns[0])
    table = frame.iloc[:, 0] if data.attrs["kind"] == "series" else frame
    table.attrs = {name: str(data.attrs[name]) for name in _TABLE_LABELS if data.attrs.get(name)}
    table.attrs["saved"] = True  # so that no later reader finds another meaning in it
    return table
