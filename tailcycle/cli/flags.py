"""What a command line gave: its input files, and the flags that will have no effect."""

from collections.abc import Iterable
from pathlib import Path
from typing import get_args, get_type_hints

import typer

from tailcycle.notices import warn

_SOURCE = "the command line"


def names_of_paths(context: typer.Context) -> list[str]:
    """The command's parameters that take files, and not the folders of runs."""
    hints = get_type_hints(context.command.callback)
    return [name for name in hints if _takes_paths(hints[name]) and name not in ("out", "previous")]


def input_files(context: typer.Context) -> list[Path]:
    """Every file that the command was given."""
    given = [context.params[name] or () for name in names_of_paths(context)]
    lists = [value if isinstance(value, list | tuple) else [value] for value in given]
    return [Path(path) for paths in lists for path in paths]


def warn_of_unused(context: typer.Context, names: str, reason: str) -> None:
    """Name those of the parameters `names`, parted by spaces, that the user gave."""
    from tailcycle.data.unused import unused_note

    flags = [
        parameter.opts[0]
        for parameter in context.command.params
        if parameter.name in names.split() and _flags_given(context, parameter.opts)
    ]
    for note in unused_note(_SOURCE, "option", flags, advice=reason):
        warn(note)


def warn_of_repeats(context: typer.Context) -> None:
    """Name the earlier values of an option that takes only one, and so keeps the last."""
    from tailcycle.data.unused import unused_note

    for parameter in context.command.params:
        if parameter.multiple or parameter.param_type_name != "option":
            continue
        spellings = [*parameter.opts, *parameter.secondary_opts]
        given = _flags_given(context, spellings, with_value=not getattr(parameter, "is_flag", 0))
        advice = "It is given more than once, and only the last counts."
        for note in unused_note(_SOURCE, "option", given, given[-1:], advice):
            warn(note)


def _takes_paths(hint: object) -> bool:
    return hint is Path or any(map(_takes_paths, get_args(hint)))


def _flags_given(
    context: typer.Context, spellings: Iterable[str], with_value: bool = False
) -> list[str]:
    """Each use of an option on the command line, in order."""
    arguments, found = context.ensure_object(dict).get("arguments", []), []
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        flag, equals, value = argument.partition("=")
        if flag in spellings:
            found.append(f"{flag} {value if equals else following}" if with_value else flag)
    return found
