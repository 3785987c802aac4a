"""`tailcycle forecast`. Slow imports wait until it runs."""

from pathlib import Path
from typing import Annotated

import typer

from tailcycle.cli import options as shared
from tailcycle.cli import reading
from tailcycle.cli.options import option
from tailcycle.cli.previous import Previous, is_written_out
from tailcycle.errors import InputError

_UNCONVERGED = "The published history rests in part on fits that did not converge."
_FIXED = "first level loss start series covariates refit horizon target approximate"


def forecast(
    context: typer.Context,
    returns: Annotated[
        list[Path], typer.Argument(help="Monthly returns of firms: one file or several.")
    ],
    first: Annotated[
        str | None,
        option(
            "The first month to forecast. By default, the middle one.", "--from", metavar="MONTH"
        ),
    ] = None,
    level: shared.Level = "0.99",
    loss: Annotated[
        str,
        option("Give each firm's probability of losing more than these shares.", metavar="LIST"),
    ] = "0.2,0.5",
    start: shared.Start = None,
    end: shared.End = None,
    macro: shared.Macro = None,
    series: shared.Series = None,
    covariates: Annotated[
        str | None,
        option(
            "Columns of the returns, such as size or leverage. They are lagged.", metavar="LIST"
        ),
    ] = None,
    refit: Annotated[int, option("Months between refits of the firms' model.", panel="Model")] = 24,
    horizon: Annotated[int, option("Also compound each firm's loss, over up to 12 months.")] = 1,
    scenario: Annotated[
        Path | None,
        option("Fix macro series over the horizon: a file, or a=1,b=2.", metavar="FILE|LIST"),
    ] = None,
    target: Annotated[
        str | None,
        option(
            "A column of --macro, in levels, whose growth the index is to forecast.",
            metavar="SERIES",
        ),
    ] = None,
    previous: Previous = None,
    out: shared.Out = shared.OUT,
    seed: shared.Seed = 0,
    quiet: shared.Quiet = False,
    draws: shared.Draws = None,
    approximate: shared.Approximate = False,
    columns: reading.Columns = None,
    units: reading.Units = None,
    prices: reading.Prices = None,
    layout: reading.Layout = None,
    duplicates: reading.Duplicates = None,
    dayfirst: reading.Dayfirst = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    origin: reading.Origin = None,
) -> None:
    """Next month's VaR for each firm, and the record of such forecasts."""
    from tailcycle.cli.run import running
    from tailcycle.cli.side_tables import joined_series
    from tailcycle.data.panel import between
    from tailcycle.data.readers import read_returns
    from tailcycle.studies.forecast import forecast_study
    from tailcycle.studies.monitor import Published

    levels, shares = (
        shared.levels(level),
        [shared.to_number("--loss", x) for x in shared.items(loss)],
    )
    if scenario and horizon == 1:
        raise InputError("--scenario is for the compounded loss: give a --horizon of 2 or more")
    with running(context) as run:
        published = None
        if run.previous:
            run.previous.refuse_changes(context, _FIXED)
            published = Published(run.previous.history(), run.previous_fit)
        panel = read_returns(returns, **reading.given(context.params))
        study = forecast_study(
            between(panel, "month", start, end),
            run.fit,
            start=first,
            levels=levels,
            losses=shares,
            covariates=shared.items(covariates) if covariates else [],
            refit=refit,
            horizon=horizon,
            scenario=shared.scenario(str(scenario)) if is_written_out(scenario) else scenario,
            target=target,
            published=published,
            macro=joined_series(macro),
            series=series,
        )
        if run.previous:
            failed = [
                k
                for k, x in run.previous.record["fits"].items()
                if not (x["converged"] or x["approximate"])
            ]
            if failed or _UNCONVERGED in run.previous.record["failed_checks"]:
                study.fail(_UNCONVERGED)
        run.studies.append(study)
