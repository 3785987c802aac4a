"""`--previous`: an earlier run's settings, and its fits. Nothing of that run is ever written to."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tailcycle.cli.flags import names_of_paths
from tailcycle.cli.results import HISTORY, RECORD
from tailcycle.errors import InputError
from tailcycle.files import expanded

if TYPE_CHECKING:
    import pandas as pd

# These belong to one run, or to one year.
_NOT_TAKEN = {"out", "previous", "quiet", "draws", "approximate", "end", "planned"}


@dataclass(frozen=True)
class PreviousRun:
    folder: Path
    record: dict[str, Any]
    _loaded: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def at(cls, folder: Path, command: str) -> "PreviousRun":
        file = expanded(folder) / RECORD
        try:
            record = json.loads(file.read_bytes())
            words, _ = record["command"].split(), record["options"].items()
        except OSError:
            raise InputError(
                f"--previous takes the folder of a run, but there is no {file}"
            ) from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{file}: not the record of a run, or a damaged one") from None
        if command not in words[1:2]:
            raise InputError(f"{folder} is a run of `{' '.join(words[:2])}`, and not of {command}")
        return cls(file.parent, record)

    def fit(self, name: str) -> Any:
        """The fit of this name, or None if that run saved none."""
        from tailcycle.models.catalog import load

        if name not in self._loaded:
            file = self.folder / f"{name}.nc"
            self._loaded[name] = load(file) if file.exists() else None
        return self._loaded[name]

    def table(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        file = self.folder / f"{name}.csv"
        try:
            return pd.read_csv(file)
        except (OSError, ValueError) as error:
            raise InputError(f"{file}: the previous run's table cannot be read ({error})") from None

    def history(self) -> "dict[str, pd.DataFrame]":
        """The tables from which a later run goes on."""
        import pandas as pd

        names = [name for name in self.record.get("results", []) if name.startswith(f"{HISTORY}/")]
        if not names:
            raise InputError(
                f"{self.folder} is from a version that kept no history. Run once without --previous"
            )
        try:
            return {Path(name).stem: pd.read_parquet(self.folder / name) for name in names}
        except (OSError, ValueError) as error:
            raise InputError(f"{self.folder}: its history cannot be read ({error})") from None

    def refuse_changes(self, context: typer.Context, names: str) -> None:
        """Of options on which its published figures rest."""
        for one in (one for one in context.command.params if one.name in names.split()):
            was, now = self.record["options"].get(one.name), context.params[str(one.name)]
            if was != now:
                raise InputError(
                    f"the previous run had {one.opts[0]} {was}, and this one {now}. Its history"
                    " would not match: give the same, or leave out --previous"
                )

    def settings(self, context: typer.Context) -> dict[str, Any]:
        """Its options that are not at their defaults, with paths that hold from any folder."""
        options, found = self.record["options"], {}
        there, paths = Path(self.record.get("directory", "")), names_of_paths(context)
        there = Path() if there == Path.cwd() else there
        for one in context.command.params:
            value = options.get(name := str(one.name))
            if (
                one.param_type_name != "option"
                or name in _NOT_TAKEN
                or value in (None, one.default, [])
            ):
                continue
            if name in paths and not is_written_out(value):
                moved = [str(there / expanded(x)) for x in (value if one.multiple else [value])]
                value = moved if one.multiple else moved[0]
            found[name] = value
        return found


def is_written_out(value: object) -> bool:
    """Whether an option that may name a file has JSON, or pairs NAME=VALUE, in its place."""
    return bool(re.fullmatch(r"\{.*|[^/\\]*=[-+\d. eE]+", str(value), re.DOTALL))


def _take_its_settings(context: typer.Context, folder: Path | None) -> Path | None:
    if folder is not None:
        context.default_map = PreviousRun.at(folder, str(context.command.name)).settings(context)
    return folder


Previous = Annotated[
    Path | None,
    typer.Option(
        help="An earlier run's folder. Its settings are taken, and the change since is explained.",
        metavar="DIR",
        rich_help_panel="Running",
        callback=_take_its_settings,
        is_eager=True,
    ),
]


def previous_run(context: typer.Context) -> PreviousRun | None:
    """The run that `--previous` names, once it is sure that this one leaves it alone."""
    from tailcycle.notices import warn

    if (given := context.params.get("previous")) is None:
        return None
    run, out = (
        PreviousRun.at(Path(given), str(context.command.name)),
        expanded(context.params["out"]),
    )
    if out.resolve().is_relative_to(run.folder.resolve()):
        raise InputError(f"the results would go into the previous run, {given}. Give another --out")
    taken = []
    for one in context.command.params:
        source = context.get_parameter_source(str(one.name))
        if source is None or source.name != "DEFAULT_MAP":
            continue
        value, flag = context.params[str(one.name)], one.opts[0]
        values = value if one.multiple else [value]
        for path in values if one.name in names_of_paths(context) else ():
            if not (is_written_out(path) or expanded(path).exists()):
                raise InputError(f"the previous run had {flag} {path}, which is gone. Give {flag}")
        if isinstance(value, bool):
            taken.append(flag if value else one.secondary_opts[0])
        else:
            taken += [f"{flag} {each}" for each in values]
    if taken:
        warn(f"Taken from the previous run: {', '.join(taken)}.")
    return run
