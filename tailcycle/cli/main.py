"""The `tailcycle` command."""

import io
import os
import sys
from typing import Annotated

import typer

from tailcycle import __version__
from tailcycle.cli.check import check
from tailcycle.cli.compare import compare
from tailcycle.cli.demo import demo
from tailcycle.cli.forecast import forecast
from tailcycle.cli.losses import capital, regimes
from tailcycle.cli.returns import tails, volatility
from tailcycle.errors import InputError, TailcycleWarning
from tailcycle.notices import diverted

BAD_INPUT = 2

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo, check, tails, forecast, volatility, regimes, capital, compare):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tailcycle {__version__}")
        raise typer.Exit


@app.callback()
def _tailcycle(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Bayesian tail risk and operational risk of financial firms.

    The exit status is 0, or 2 for bad input, or 3 when a fit did not converge.
    """


def main(arguments: list[str] | None = None) -> None:
    # The matrices are small, and the cores are better spent on chains.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    said: list[str] = []

    def show_once(warning: TailcycleWarning) -> None:
        if str(warning) not in said:
            said.append(str(warning))
            print(f"Warning: {warning}", file=sys.stderr)

    with diverted(show_once):
        try:
            app(
                arguments,
                prog_name="tailcycle",
                obj={
                    "warnings": said,
                    "arguments": sys.argv[1:] if arguments is None else arguments,
                },
            )
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(BAD_INPUT)
