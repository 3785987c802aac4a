"""A table on its way through a reader: its cells, where they came from, and what was found."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailcycle.data.reading.options import Options, spell
from tailcycle.errors import InputError, TailcycleWarning

_SHOWN = 5


@dataclass
class Table:
    """Cells under their headers, indexed by the source's row numbers."""

    name: str
    options: Options
    cells: pd.DataFrame = field(default_factory=pd.DataFrame)
    in_memory: bool = False
    checked: bool = False  # a reader's own result, whose doubts have been raised already
    tidy: bool = False  # shaped like a reader's result, so that its headers mean what they say
    delimiter: str = ""
    decimal_marks: set[str] = field(default_factory=set)  # of the columns read so far
    publisher: str = ""  # "French", "FRED-MD" or "Yahoo", whose conventions are known
    headers: list[str] = field(
        default_factory=list
    )  # as found; `cells` loses them as they are used
    header_row: int = 0
    dates_as_given: pd.Series | None = None  # with any time of day, which the periods lose
    repeated: list[str] = field(default_factory=list)  # headers that occur twice
    notes: list[str] = field(default_factory=list)
    understood: list[str] = field(default_factory=list)
    earlier_notes: list[str] = field(default_factory=list)

    def error(self, cause: str, rows: ArrayLike | None = None) -> InputError:
        """Return the error to raise, naming the source and the rows."""
        place = self.name if rows is None else f"{self.name}, {locate(rows)}"
        return InputError(f"{place}: {cause}")

    def warn(self, finding: str) -> None:
        """Record something that was dropped or assumed."""
        self.notes.append(f"{self.name}: {finding}")

    def doubt(self, finding: str) -> None:
        """Record something that was kept but looks wrong."""
        if not self.checked:
            self.warn(finding)

    def say(self, fact: str) -> None:
        """Record how the source was understood."""
        if not self.checked and fact not in self.understood:
            self.understood.append(fact)

    def drop(self, frame: pd.DataFrame, unusable: ArrayLike, reason: str) -> pd.DataFrame:
        """Return `frame` without the unusable rows, and record how many and which they were."""
        mask = np.asarray(unusable, dtype=bool)
        if not mask.any():
            return frame
        if mask.all():
            raise self.error(f"no usable rows: all that remain are rows {reason}")
        self.warn(f"left out {count(mask.sum(), 'row')} {reason} ({locate(frame.index[mask])})")
        return frame[~mask]

    def finish[T: (pd.DataFrame, pd.Series)](self, result: T, kind: str) -> T:
        """Attach the findings to `result`, and warn of the new ones."""
        notes = self.earlier_notes + self.notes
        result.attrs = {"kind": kind, "notes": notes, "understood": self.understood}
        for note in self.notes:
            warnings.warn(note, TailcycleWarning, skip_file_prefixes=(str(Path(__file__).parent),))
        return result


def count(number: int | np.integer, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    plural = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{plural}"


def listing(items: Iterable[object], limit: int = _SHOWN) -> str:
    """Return the first few items, and how many more there are."""
    every = list(items)
    more = f" and {len(every) - limit:,} more" if len(every) > limit else ""
    return ", ".join(str(item) for item in every[:limit]) + more


def locate(rows: ArrayLike) -> str:
    """Return "row 7" or "rows 7, 9, 12"."""
    numbers = np.sort(pd.unique(np.atleast_1d(rows)))
    return f"row{'s' if len(numbers) > 1 else ''} {listing(numbers)}"


def quote(cell: object) -> str:
    """Return a cell as a message shows it: short, and with control characters spelled out."""
    text = str(cell)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def settle_duplicates(table: Table, frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return `frame` with one row for each key; without the option, a repeat is an error."""
    repeated = frame.duplicated(keys, keep=False)
    if not repeated.any():
        return frame
    what = " and ".join(keys).lower().strip()
    if keep := table.options.get("duplicates"):
        surplus = frame.duplicated(keys, keep=keep)
        return table.drop(frame, surplus, f"with a duplicate {what}, keeping the {keep}")
    key = frame.loc[repeated.to_numpy(), keys].iloc[0]
    same = frame[(frame[keys] == key).all(axis=1).to_numpy()]
    values = "identical" if len(same.drop_duplicates()) == 1 else "conflicting"
    raise table.error(
        f"duplicate {what}: {', '.join(map(str, key))} is repeated, with {values} values "
        f"({count(repeated.sum(), 'row')} in all share their {what}). "
        f"Keep one of each with {spell('duplicates', 'first', 'last')}",
        same.index,
    )
