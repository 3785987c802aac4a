"""A table on its way through a reader: its cells, where they came from, and what was found."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailcycle.data.reading.options import Options
from tailcycle.errors import InputError
from tailcycle.notices import warn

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
    saved: bool = False  # from a saved fit, whose posterior is of the table exactly as it is
    delimiter: str = ""
    decimal_marks: set[str] = field(default_factory=set)  # of the columns read so far
    publisher: str = ""  # "French", "FRED-MD" or "CRSP", whose conventions are known
    origin: str = ""  # of its day numbers, where the file's format tells
    headers: list[str] = field(default_factory=list)  # as found; `cells` loses those it has used
    levels: list[list[str]] = field(default_factory=list)  # the rows of a header that has several
    # Under such a header, each column's firm or series, and what it tells of that one.
    fields: dict[str, tuple[str, str]] = field(default_factory=dict)
    chosen_field: str = ""  # what the columns hold, once there is one for each firm
    subject: str = ""  # the one firm that such a header names
    header_row: int = 0
    dates_as_given: pd.Series | None = None  # with any time of day, which the periods lose
    repeated: list[str] = field(default_factory=list)  # headers that occur twice
    notes: list[str] = field(default_factory=list)
    understood: list[str] = field(default_factory=list)
    earlier_notes: list[str] = field(default_factory=list)
    carried: dict[str, Any] = field(default_factory=dict)  # further `attrs` of the result
    used_options: set[str] = field(default_factory=set)  # of those that only some formats take
    questions: list[str] | None = None  # not None while they are being gathered

    @property
    def raw(self) -> bool:
        """Whether the rows are still the source's own, so that they may be joined or corrected."""
        return not (self.checked or self.saved)

    def with_units(self, header: str) -> str:
        """Return a header with what stands under it in the header's further rows, as units do."""
        if self.fields or not self.levels or header not in self.headers:
            return header
        column = [row[self.headers.index(header)] for row in self.levels]
        below = column[column.index(header) + 1 :] if header in column else []
        return " ".join([header, *(f"({cell})" for cell in below if cell)])

    def format_option(self, name: str) -> Any:
        """Return `sheet` or `encoding`, and record that this file's format has a use for it."""
        self.used_options.add(name)
        return self.options.get(name)

    def error(self, cause: str, rows: ArrayLike | None = None) -> InputError:
        """Return the error to raise, naming the source and the rows."""
        place = self.name if rows is None else f"{self.name}, {locate(rows)}"
        return InputError(f"{place}: {cause}")

    def ask(self, question: str, rows: ArrayLike | None = None) -> None:
        """Record a choice that only the user can make. The caller goes on with any answer, so that
        the other choices are found too, and `gathering` then raises them together."""
        error = self.error(question, rows)
        if self.questions is None:
            raise error
        if str(error) not in self.questions:
            self.questions.append(str(error))

    def stop_to_ask(self) -> None:
        """Raise the questions so far, as one error."""
        asked, self.questions = self.questions or [], None if self.questions is None else []
        if len(asked) > 1:
            numbered = (f"{i}. {self.cause(text)}" for i, text in enumerate(asked, 1))
            raise self.error("\n  ".join([f"{len(asked)} things must be settled.", *numbered]))
        if asked:
            raise InputError(asked[0])

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Raise at the end, in one error, all that was asked and whatever then went wrong."""
        outer, self.questions = self.questions, []
        try:
            try:
                yield
            except InputError as error:
                if not self.questions:
                    raise
                self.questions.append(f"With the first answer to the above: {self.cause(error)}")
            self.stop_to_ask()
        finally:
            self.questions = outer

    def cause(self, error: object) -> str:
        """Return a message without the source's name."""
        return str(error).removeprefix(self.name).lstrip(",: ")

    def warn(self, finding: str) -> None:
        """Record something that was dropped or assumed."""
        if (note := f"{self.name}: {finding}") not in self.notes:
            self.notes.append(note)

    def warn_of_empty(self, names: Iterable[object], place: str = "") -> None:
        """Record firms or series that were left out for having no values."""
        where = f" ({place})" if place else ""
        self.warn(f"left out {listing(map(quote, names))}, with no values to read{where}")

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
        result.attrs = {**self.carried, "kind": kind, "notes": notes, "understood": self.understood}
        if self.saved:
            result.attrs["saved"] = True
        for note in self.notes:
            warn(note)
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
