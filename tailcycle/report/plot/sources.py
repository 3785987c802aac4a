"""What a figure is drawn from: a fit of the right kind, or a table that such a fit gave."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from tailcycle.data.readers import read_series
from tailcycle.errors import InputError, check_level, wrong_kind
from tailcycle.inference.fit import Fit
from tailcycle.studies.study import recessions_in


def table_from(
    source: Any, method: str, columns: Sequence[str], wanted: str, *arguments: Any, **options: Any
) -> pd.DataFrame:
    """`source` if it is a table, and else what its `method` gives. It must have the `columns`."""
    make: Callable[..., Any] | None = getattr(source, method, None)
    table = make(*arguments, **options) if isinstance(source, Fit) and make else source
    if not isinstance(table, pd.DataFrame):
        raise wrong_kind(source, wanted)
    if missing := [name for name in columns if name not in table]:
        if table is not source:
            raise wrong_kind(source, wanted)
        raise InputError(f"this needs {wanted}; the table lacks {', '.join(missing)}")
    if table.empty:
        raise InputError(f"this needs {wanted}; there are no rows to draw")
    return table


def at_level(table: pd.DataFrame, level: float) -> tuple[pd.DataFrame, float]:
    """A table's rows at `level`, or at its first level if it lacks that one."""
    if "level" not in table:
        return table, check_level(level)
    level = level if (table["level"] == check_level(level)).any() else table["level"].iloc[0]
    return table[table["level"] == level], level


def labelled(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """The rows of each model, risk and group, named by those of the three that vary."""
    keys = [key for key in ("model", "risk", "group") if key in table and table[key].nunique() > 1]
    if not keys:
        return [("", table)]
    return [(", ".join(map(str, key)), rows) for key, rows in table.groupby(keys, sort=False)]


def recession_series(source: Any) -> pd.Series | None:
    """Zeros and ones by period: a series, or the column of a macro table that marks recessions."""
    if source is None:
        return None
    undated = isinstance(source, pd.Series) and source.index.dtype.kind in "iuf"
    if undated or not isinstance(source, pd.Series | pd.DataFrame):
        raise InputError('recessions must be indexed by date, as in read_series(path)["recession"]')
    table = read_series(source)
    series = table.iloc[:, 0] if table.shape[1] == 1 else recessions_in(table)
    if series is None:
        raise InputError(f"no column recession: the table has {', '.join(table.columns)}")
    return series
