"""`tailcycle regimes` and `tailcycle capital`. Slow imports wait until a command runs."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tailcycle.cli import options as shared
from tailcycle.cli import reading
from tailcycle.cli.options import option
from tailcycle.cli.previous import Previous
from tailcycle.errors import InputError

PAPER = "Capital paper"

Ledger = Annotated[Path, typer.Argument(help="A ledger with a date and an amount for each loss.")]
Threshold = Annotated[
    float | None, option("The collection threshold: smaller losses are not used.")
]


def _amount_or_list(text: Any) -> Any:
    """One amount, or a list by date or by firm, such as 2005=2e4,2012-07=1e4."""
    if not isinstance(text, str):  # from a previous run
        return text
    try:
        pairs = [part.rsplit("=", 1) for part in text.split(",")]
        if "=" not in text:
            return float(text)
        return shared.mapping("it", [(key, float(value)) for key, value in pairs])
    except InputError as error:
        raise typer.BadParameter(str(error)) from None
    except ValueError:
        raise typer.BadParameter(
            "give an amount, or a list such as 2005=2e4,2012-07=1e4 or Alder=5e9"
        ) from None


Thresholds = Annotated[
    object | None,
    typer.Option(
        parser=_amount_or_list,
        metavar="AMOUNT|LIST",
        help="The collection threshold, or one for each starting date or firm: 2005=2e4,2012=1e4."
        " The ledger may have columns threshold and limit instead.",
    ),
]


def regimes(
    context: typer.Context,
    losses: Ledger,
    threshold: Threshold = None,
    start: shared.Start = None,
    end: shared.End = None,
    column: Annotated[
        str | None, option("The file is a table of series: model this one.", metavar="NAME")
    ] = None,
    macro: shared.Macro = None,
    series: shared.Series = None,
    family: Annotated[
        str, option("N+ST4, N+N, N+SN, N+EGB2, 2N+ST4 or N.", panel="Model")
    ] = "N+ST4",
    pooling: Annotated[
        str, option("partial, or none for the paper's model.", panel="Model")
    ] = "partial",
    out: shared.Out = shared.OUT,
    seed: shared.Seed = 0,
    quiet: shared.Quiet = False,
    draws: shared.Draws = None,
    approximate: shared.Approximate = False,
    columns: reading.Columns = None,
    dayfirst: reading.Dayfirst = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    origin: reading.Origin = None,
    bookings: reading.Bookings = None,
    recoveries: reading.Recoveries = None,
) -> None:
    """Whether losses have high and low regimes, and when."""
    from tailcycle.cli.flags import warn_of_unused
    from tailcycle.cli.run import running
    from tailcycle.cli.side_tables import joined_series
    from tailcycle.data.readers import read_losses, read_series
    from tailcycle.models.regimes.switching import RegimeSwitching
    from tailcycle.studies.losses import regimes_study

    if column is not None:
        warn_of_unused(context, "pooling", "That is for a ledger, not for one series.")
    if family.upper() == "N":
        warn_of_unused(context, "macro series", "The family N has no regimes for series to drive.")
    with running(context) as run:
        read: Any = read_losses if column is None else read_series
        table = read(losses, **reading.given(context.params))
        if column is not None and column not in table:
            raise InputError(f"{losses}: no column {column!r}; it has {', '.join(table.columns)}")
        settings = {
            name: context.params[name]
            for name in ("pooling", "threshold", "start", "end", "series")
        }
        data = table if column is None else table[column]
        model = RegimeSwitching(data, family=family.upper(), macro=joined_series(macro), **settings)
        run.studies.append(regimes_study(model, run.fit))


def capital(
    context: typer.Context,
    losses: Ledger,
    threshold: Thresholds = None,
    start: shared.Start = None,
    end: shared.End = None,
    level: shared.Level = "0.95,0.99,0.995,0.999",
    firms: Annotated[
        Path | None, option("A table of firms, years and assets.", metavar="FILE")
    ] = None,
    firm: Annotated[
        str | None,
        option(
            "Whose capital, or A+B for a merger. By default, the firm with most losses.",
            metavar="NAME",
        ),
    ] = None,
    external: Annotated[
        Path | None, option("Other firms' public losses, for the sizes.", metavar="FILE")
    ] = None,
    covariates: Annotated[
        str | None, option("Columns of --firms, beside assets.", metavar="LIST")
    ] = None,
    macro: shared.Macro = None,
    series: shared.Series = None,
    deductible: Annotated[float | None, option("Insurance pays each loss above this.")] = None,
    limit: Annotated[float | None, option("The most that insurance pays for one loss.")] = None,
    annual_limit: Annotated[
        float | None,
        option("The most that it pays in the year. Alone, it covers every loss from 0."),
    ] = None,
    plan: Annotated[
        Path | None,
        option("Next year's closed lines, controls and insurance, by cell.", metavar="FILE"),
    ] = None,
    planned: Annotated[
        str | None, option("Next year's columns of --firms, as in assets=500.", metavar="LIST")
    ] = None,
    equity: Annotated[
        str | None,
        option(
            "To set capital beside: in the ledger's units, or as in 35bn.",
            metavar="AMOUNT",
            panel=PAPER,
        ),
    ] = None,
    currency: Annotated[
        str | None,
        option(
            "The ledger's units, such as EUR or 'USD m'. By default, its header's.",
            metavar="NAME",
            panel=PAPER,
        ),
    ] = None,
    experts: Annotated[
        Path | None,
        option(
            "Opinions: amount, every, experience, and any firm or cell.",
            metavar="FILE",
            panel=PAPER,
        ),
    ] = None,
    scenario: Annotated[
        Path | None,
        option("A dated stress path of the --macro series.", metavar="FILE", panel=PAPER),
    ] = None,
    horizon: Annotated[
        int | None, option("Periods of that path. By default, nine quarters.", panel=PAPER)
    ] = None,
    by: Annotated[
        str | None,
        option("Segments for stress and allocation: business_line or event_type.", panel=PAPER),
    ] = None,
    business_indicator: Annotated[
        str | None,
        option(
            "For Basel's capital: in the ledger's units, or as in 35bn.",
            metavar="AMOUNT",
            panel=PAPER,
        ),
    ] = None,
    buckets: Annotated[
        str,
        option("Where Basel's coefficient steps up, in the currency.", metavar="LIST", panel=PAPER),
    ] = "1bn,30bn",
    loss_threshold: Annotated[
        float, option("The least loss that Basel counts, in the currency.", panel=PAPER)
    ] = 20_000,
    bic_only: Annotated[
        bool, option("Set Basel's loss multiplier to 1, as the EU does.", "--bic-only", panel=PAPER)
    ] = False,
    equation: Annotated[
        list[str] | None,
        option(
            "One equation's covariates, as in switch=unemployment. It may be repeated.",
            metavar="NAME=LIST",
            panel="Model",
        ),
    ] = None,
    regimes: Annotated[
        Path | None,
        option(
            "Regimes from outside: a regimes.csv, its fit, or a series of 0 and 1.",
            metavar="FILE",
            panel="Model",
        ),
    ] = None,
    no_regimes: Annotated[
        bool, option("Fit no regimes, which is quicker.", "--no-regimes", panel="Model")
    ] = False,
    priors: Annotated[
        Path | None,
        option("Other priors by name, as JSON or TOML.", metavar="FILE", panel="Model"),
    ] = None,
    counts: Annotated[str, option("zinb, negative_binomial or poisson.", panel="Model")] = "zinb",
    severity: Annotated[
        str,
        option(
            "free (a tail learnt from the large losses), lognormal, weibull or burr.", panel="Model"
        ),
    ] = "free",
    drift: Annotated[bool, option("Let counts and sizes trend and wander.", panel="Model")] = True,
    firm_effects: Annotated[
        bool, option("Give each firm's losses a size, spread and tail of their own.", panel="Model")
    ] = True,
    mix_drift: Annotated[
        bool | None,
        option("Let the mix of Basel cells move. By default, as --drift.", panel="Model"),
    ] = None,
    maximum_loss: Annotated[
        object | None,
        typer.Option(
            parser=_amount_or_list,
            metavar="AMOUNT|LIST",
            help="The most that one event can cost: at any firm, or at some, as in Alder=5e9.",
        ),
    ] = None,
    censored_at: Annotated[
        float | None, option("A loss recorded at this amount was at least that large.")
    ] = None,
    price_index: Annotated[
        Path | None,
        option("One dated series, to restate amounts in the last prices.", metavar="FILE"),
    ] = None,
    tail_threshold: Annotated[
        float | None, option("Use a GPD for losses above this.", panel="Model")
    ] = None,
    previous: Previous = None,
    out: shared.Out = shared.OUT,
    seed: shared.Seed = 0,
    quiet: shared.Quiet = False,
    draws: shared.Draws = None,
    approximate: shared.Approximate = False,
    columns: reading.Columns = None,
    dayfirst: reading.Dayfirst = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    origin: reading.Origin = None,
    bookings: reading.Bookings = None,
    recoveries: reading.Recoveries = None,
) -> None:
    """A paper on next year's capital for operational risk: with experts, stress and allocation."""
    from tailcycle.cli.capital_inputs import model_and_request
    from tailcycle.cli.flags import warn_of_unused
    from tailcycle.cli.run import running
    from tailcycle.studies.capital import capital_study

    if scenario is None:
        warn_of_unused(context, "horizon", "That needs --scenario.")
    if business_indicator is None:
        warn_of_unused(
            context, "buckets loss_threshold bic_only", "That needs --business-indicator."
        )
    with running(context) as run:
        model, request = model_and_request(run)
        run.studies.append(capital_study(model, run, request))
