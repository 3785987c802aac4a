"""The files that a command reads beside its main one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tailcycle.data.readers import read_experts, read_firms, read_plan, read_series
from tailcycle.errors import InputError
from tailcycle.models.losses.external.selection import read_external

_READERS = {
    "series": read_series,
    "firms": read_firms,
    "experts": read_experts,
    "plan": read_plan,
    "losses": read_external,
}


def side_table(path: Path, kind: str) -> pd.DataFrame:
    """A file beside the command's main one, which alone takes the reading options."""
    try:
        return _READERS[kind](path)
    except InputError as error:
        if "(--" not in str(error):
            raise
        raise InputError(
            f"{error}.\nThis command's reading options are for its main file. Give them to"
            f" `tailcycle check FILE --kind {kind} --tidy`, and use what that prints as FILE"
        ) from None


def joined_series(paths: Sequence[Path] | None) -> pd.DataFrame | None:
    """The series of one file or several, side by side."""
    tables = [side_table(path, "series") for path in paths or []]
    if len(tables) < 2:
        return tables[0] if tables else None
    if len({getattr(table.index, "freqstr", None) for table in tables}) > 1:
        raise InputError(f"{' and '.join(map(str, paths or []))} have different frequencies")
    joined = pd.concat(tables, axis=1).sort_index()
    if joined.columns.has_duplicates:
        raise InputError(
            f"two files have a series {joined.columns[joined.columns.duplicated()][0]!r}"
        )
    joined.attrs = _joined_attributes(tables)
    return joined


def _joined_attributes(tables: Sequence[pd.DataFrame]) -> dict[Any, Any]:
    """What the readers noted of each table, such as its columns' units, which pandas would drop."""
    joined: dict[Any, Any] = {}
    for name in dict.fromkeys(name for table in tables for name in table.attrs):
        values = [table.attrs[name] for table in tables if name in table.attrs]
        if isinstance(values[0], dict):
            joined[name] = {key: value for part in values for key, value in part.items()}
        elif isinstance(values[0], list):
            joined[name] = [value for part in values for value in part]
        elif values.count(values[0]) == len(tables):
            joined[name] = values[0]
    return joined
