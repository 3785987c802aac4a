"""The options that settle what a file leaves open, and how messages spell them."""

import io
import json
import re
import shlex
from collections.abc import Collection, Mapping
from typing import Any, Literal, TypedDict

from tailcycle.errors import InputError, check_choice


class Options(TypedDict, total=False):
    """Keyword options of the readers. One that is left out, or None, is worked out from the file.

    Attributes:
        columns: The column that holds a role, such as `{"firm": "PERMNO"}`.
        units: Whether returns are fractions or percent.
        prices: Whether the values are prices, to be turned into returns.
        layout: A row for each firm and date (long), or a column for each firm or date (wide).
        duplicates: Which of several rows for one firm and date to keep. Without it they are an
            error.
        dayfirst: Whether 01/02/2008 is in February.
        decimal: The decimal mark.
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook, by name or counted from 1, or the file in a zip archive.
        origin: Whose day numbers the dates are: from 1900 (excel), 1960 (sas, stata) or 1970
            (unix).
        bookings: Whether a ledger's rows with one event id are summed to one loss, or separate.
        recoveries: Whether they stay apart from the amounts, or are subtracted: without those from
            insurance (net), or with them (all).

    Example:
        ```python
        tc.read_returns("returns.csv", columns={"firm": "firm"}, units="fraction", layout="long")
        tc.read_losses("losses.csv", dayfirst=False, decimal=".", encoding="utf-8")
        tc.read_losses("losses.csv", origin="sas", bookings="separate", recoveries="apart")
        ```
    """

    columns: Mapping[str, str] | None
    units: Literal["fraction", "percent"] | None
    prices: bool | None
    layout: Literal["long", "wide"] | None
    duplicates: Literal["first", "last"] | None
    dayfirst: bool | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    sheet: str | int | None
    origin: Literal["excel", "sas", "stata", "unix"] | None
    bookings: Literal["sum", "separate"] | None
    recoveries: Literal["apart", "net", "all"] | None


_CHOICES: dict[str, tuple[object, ...]] = {
    "units": ("fraction", "percent"),
    "prices": (True, False),
    "layout": ("long", "wide"),
    "duplicates": ("first", "last"),
    "dayfirst": (True, False),
    "decimal": (".", ","),
    "origin": ("excel", "sas", "stata", "unix"),
    "bookings": ("sum", "separate"),
    "recoveries": ("apart", "net", "all"),
}
_FOR_ANY_FILE = ("columns", "dayfirst", "decimal", "encoding", "sheet", "origin")


def check_options(options: Mapping[str, Any], kind: str, extra: Collection[str]) -> None:
    """Refuse an unknown value, or an option that means nothing for this kind of table."""
    known = [*_FOR_ANY_FILE, *extra]
    for name, value in options.items():
        if value is None and name in Options.__annotations__:
            continue
        if name not in known:
            raise InputError(f"{name} is not an option for {kind}; they are {', '.join(known)}")
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
    if not isinstance(options.get("columns") or {}, Mapping):
        raise InputError('columns must map roles to names, such as {"firm": "PERMNO"}')
    if encoding := options.get("encoding"):
        try:
            io.TextIOWrapper(io.BytesIO(), encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None


def spell(name: str, *values: str | bool) -> str:
    """Spell an option for Python and the command line: units="percent" (--units percent)."""
    spellings = []
    for value in values:
        if isinstance(value, bool):
            off = "--monthfirst" if name == "dayfirst" else f"--no-{name}"
            spellings.append(f"{name}={value} ({f'--{name}' if value else off})")
        else:
            spellings.append(f"{name}={_for_python(value)} (--{name} {_for_shell(value)})")
    return " or ".join(spellings)


def spell_column(role: str, name: str = "NAME") -> str:
    """Spell the option that gives `role` to the column `name`."""
    return f'columns={{"{role}": {_for_python(name)}}} (--columns {_for_shell(f"{role}={name}")})'


def _for_python(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _for_shell(text: str) -> str:
    """Double quotes where they are enough, since every shell takes them."""
    if re.fullmatch(r"[\w.,=:/+-]+", text):
        return text
    return shlex.quote(text) if re.search(r'[$`"\\!]', text) else f'"{text}"'
