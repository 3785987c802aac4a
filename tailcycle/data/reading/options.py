"""The options that settle what a file leaves open, and how messages spell them."""

import io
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

    Example:
        ```python
        tc.read_returns("returns.csv", columns={"firm": "firm"}, units="fraction", layout="long")
        tc.read_losses("losses.csv", dayfirst=False, decimal=".", encoding="utf-8")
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


_CHOICES: dict[str, tuple[object, ...]] = {
    "units": ("fraction", "percent"),
    "prices": (True, False),
    "layout": ("long", "wide"),
    "duplicates": ("first", "last"),
    "dayfirst": (True, False),
    "decimal": (".", ","),
}
_FOR_ANY_FILE = ("columns", "dayfirst", "decimal", "encoding", "sheet")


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
            spellings.append(f'{name}="{value}" (--{name} {value})')
    return " or ".join(spellings)


def spell_column(role: str, name: str = "NAME") -> str:
    """Spell the option that gives `role` to the column `name`."""
    pair = f'"{role}={name}"' if " " in name else f"{role}={name}"
    return f'columns={{"{role}": "{name}"}} (--columns {pair})'
