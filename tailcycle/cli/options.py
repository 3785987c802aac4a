"""The options that several commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from tailcycle.errors import InputError, level_list

OUT = Path("tailcycle-out")


def option(help: str, *names: str, metavar: str | None = None, panel: str = "Options") -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


Out = Annotated[Path, option("The folder for the results.", metavar="DIR", panel="Running")]
Seed = Annotated[int, option("The same seed gives the same result.", panel="Running")]
Quiet = Annotated[bool, option("Show no progress.", "--quiet", panel="Running")]
Draws = Annotated[
    int | None, option("Sample this many a chain, once, and try no harder.", panel="Running")
]
Approximate = Annotated[
    bool, option("A quick Laplace approximation, for exploring.", "--approximate", panel="Running")
]
Level = Annotated[str, option("One level or several, such as 0.99,0.999.", metavar="LEVELS")]
Start = Annotated[str | None, option("The first period, such as 1996 or 1996-01.", metavar="DATE")]
End = Annotated[str | None, option("The last period.", metavar="DATE")]
Macro = Annotated[
    list[Path] | None, option("A table of macro series. It may be repeated.", metavar="FILE")
]
Series = Annotated[
    str | None,
    option("Columns of --macro, as in a,b:diff,c:growth:lag1. By default, all.", metavar="LIST"),
]
Horizon = Annotated[int, option("How many periods to forecast.")]


def items(text: str) -> list[str]:
    """A comma-separated list, without repeats."""
    found = list(dict.fromkeys(item.strip() for item in text.split(",") if item.strip()))
    if not found:
        raise InputError(f"expected a comma-separated list; got {text!r}")
    return found


def mapping[T](flag: str, pairs: Iterable[tuple[str, T]]) -> dict[str, T]:
    """The pairs NAME=VALUE of an option, refusing a name that has two values."""
    found: dict[str, T] = {}
    for name, value in pairs:
        if (name := name.strip()) in found and found[name] != value:
            raise InputError(f"{flag} gives {name!r} two values; give it one")
        found[name] = value
    return found


def levels(text: str) -> list[float]:
    return level_list([to_number("--level", item) for item in items(text)])


def to_number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name} takes numbers; got {text!r}") from None


def scenario(text: str | None) -> dict[str, float] | None:
    if text is None:
        return None
    pairs = [item.rpartition("=") for item in items(text)]
    values = [(name, to_number("--scenario NAME=VALUE", text)) for name, _, text in pairs]
    return mapping("--scenario", values)
