"""`tailcycle compare`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from tailcycle.cli import options as shared
from tailcycle.cli.options import option
from tailcycle.errors import InputError


def compare(
    context: typer.Context,
    fits: Annotated[list[Path], typer.Argument(metavar="FIT", help="Two or more saved fits.")],
    tails: Annotated[
        bool, option("Refit on a quarter of the firms, and score the tail on the rest.", "--tails")
    ] = False,
    level: Annotated[str, option("The levels for --tails.", metavar="LEVELS")] = "0.99,0.999",
    by: Annotated[
        str, option("Hold out each observation, or each period: that can choose macro series.")
    ] = "observation",
    out: shared.Out = shared.OUT,
    seed: Annotated[int, option("The split of the firms for --tails.", panel="Running")] = 0,
    quiet: shared.Quiet = False,
) -> None:
    """Which of several saved fits predicts best."""
    from tailcycle.cli.flags import warn_of_unused
    from tailcycle.cli.run import NOT_CONVERGED, results_folder
    from tailcycle.data.simulate import SIMULATED
    from tailcycle.data.spreadsheet import to_csv
    from tailcycle.evaluation import comparison
    from tailcycle.inference.model import resolve_seed
    from tailcycle.models.catalog import load
    from tailcycle.models.returns.cross_section import CrossSection
    from tailcycle.studies.tail_comparison import compare_tails

    if len(set(fits)) < 2:
        raise InputError("compare needs two or more different files")
    levels, seed = shared.levels(level), resolve_seed(seed)
    if not tails:
        warn_of_unused(context, "level seed", "That needs --tails.")
    else:
        warn_of_unused(context, "by", "--tails holds out firms.")
    with results_folder(context, adds=True) as folder:
        loaded = {path: load(path) for path in fits}
        short = len({path.stem for path in loaded}) == len(loaded)
        named: dict[str, Any] = {}
        for path, fit in loaded.items():
            label, family = path.stem if short else str(path), fit.model.family
            named[family if label == family else f"{family} ({label})"] = fit
            if tails and isinstance(fit.model, CrossSection):
                for one in levels:
                    fit.model.check_level(one)
        if not quiet:
            print(f"Scoring {', '.join(named)}", file=sys.stderr)
        if tails:
            table = compare_tails(named, levels, seed=seed, progress=not quiet)
        else:
            table = comparison.compare(named, by=by, progress=not quiet)
        simulated = table.attrs["simulated"]
        folder.write("comparison.csv", to_csv(table.assign(simulated=True) if simulated else table))
    shown = table.filter(
        ["model", "level", "pinball", "elpd", "elpd_diff", "se_diff", "weight", "verdict"]
    )
    print(*[SIMULATED] * simulated, table.attrs["verdict"], end="\n\n")
    print(shown.to_string(index=False, na_rep="", float_format="{:.5g}".format))
    if any(fit.diagnostics.failed for fit in named.values()):
        raise typer.Exit(NOT_CONVERGED)
