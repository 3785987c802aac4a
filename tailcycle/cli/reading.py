"""The reading options of every command that takes a file.

A command declares the options that apply to its file, each with the default None, and passes them
on: ``read_losses(path, **given(context.params))``.
"""

import re
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from tailcycle.cli.options import mapping
from tailcycle.errors import InputError

_OF_VALUES = "units", "prices", "layout", "duplicates", "bookings", "recoveries"
_PLAIN = *_OF_VALUES, "dayfirst", "decimal", "encoding", "sheet", "origin"


def _option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(
        *names, help=help, metavar=metavar, rich_help_panel="Reading the file", show_default=False
    )


Columns = Annotated[
    list[str] | None,
    _option(
        "--columns", metavar="ROLE=NAME,...", help="Name columns, as in firm=PERMNO,return=RET."
    ),
]
Units = Annotated[
    str | None, _option("--units", metavar="fraction|percent", help="The units of the returns.")
]
Prices = Annotated[
    bool | None, _option("--prices/--no-prices", help="The values are prices, not returns.")
]
Layout = Annotated[
    str | None,
    _option("--layout", metavar="long|wide", help="Wide has a column for each firm or date."),
]
Duplicates = Annotated[
    str | None,
    _option("--duplicates", metavar="first|last", help="Which row to keep of a repeated date."),
]
Dayfirst = Annotated[
    bool | None, _option("--dayfirst/--monthfirst", help="The order in a date like 01/02/2008.")
]
Decimal = Annotated[
    str | None, _option("--decimal", metavar="MARK", help="The decimal mark: '.' or ','.")
]
Encoding = Annotated[
    str | None, _option("--encoding", metavar="NAME", help="The text encoding, such as cp1250.")
]
Sheet = Annotated[
    str | None,
    _option("--sheet", metavar="NAME", help="The sheet of a workbook, or the file in a zip."),
]
Origin = Annotated[
    str | None,
    _option("--origin", metavar="excel|sas|stata|unix", help="Whose day numbers the dates are."),
]
Bookings = Annotated[
    str | None,
    _option("--bookings", metavar="sum|separate", help="Whether rows of one event are one loss."),
]
Recoveries = Annotated[
    str | None,
    _option(
        "--recoveries",
        metavar="apart|net|all",
        help="Subtract none, all but those from insurance, or all.",
    ),
]


def given(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the reading options among a command's parameters, as keywords for a reader."""
    columns = parameters["columns"]
    options = {name: parameters[name] for name in _PLAIN if parameters.get(name) is not None}
    named = []
    # A comma starts a new pair only before "role=", since a header may hold commas.
    for pair in (pair for text in columns or [] for pair in re.split(r",(?=[\w -]+=)", text)):
        role, _, name = pair.partition("=")
        if not role.strip() or not name.strip():
            raise InputError(f"--columns takes ROLE=NAME, such as firm=PERMNO; got {pair!r}")
        named.append((role, name.strip()))
    return options | ({"columns": mapping("--columns", named)} if named else {})
