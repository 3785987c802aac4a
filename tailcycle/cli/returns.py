"""`tailcycle tails` and `tailcycle volatility`. Slow imports wait until a command runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tailcycle.cli import options as shared
from tailcycle.cli import reading
from tailcycle.cli.options import option
from tailcycle.errors import InputError, check_choice

if TYPE_CHECKING:
    from tailcycle.cli.run import Run

_RESIDUALS = "Residual risk"
Residuals = Annotated[
    str | None,
    option("Model each firm's residuals.", metavar="factors|regression", panel=_RESIDUALS),
]
Factors = Annotated[
    list[Path] | None,
    option(
        "Factor returns for the regression. It may be repeated.", metavar="FILE", panel=_RESIDUALS
    ),
]
Covariates = Annotated[
    str | None,
    option("Columns of the returns for the regression.", metavar="LIST", panel=_RESIDUALS),
]
Window = Annotated[int, option("The regression's window, in months.", panel=_RESIDUALS)]
AsPrinted = Annotated[
    bool,
    option("The papers' residuals, which overfitting shrinks.", "--as-printed", panel=_RESIDUALS),
]


def tails(
    context: typer.Context,
    returns: Annotated[
        list[Path], typer.Argument(help="Monthly returns of firms: one file or several.")
    ],
    model: Annotated[str, option("Any of gpd, sged and sgt.", metavar="LIST")] = "gpd,sged",
    level: shared.Level = "0.99",
    start: shared.Start = None,
    end: shared.End = None,
    macro: shared.Macro = None,
    series: shared.Series = None,
    by: Annotated[
        str | None, option("A column of groups, such as sector or region.", metavar="COLUMN")
    ] = None,
    horizon: shared.Horizon = 12,
    scenario: Annotated[
        str | None, option("Fix series in the forecast: recession=1,baa:diff=0.5.", metavar="LIST")
    ] = None,
    placebo: Annotated[
        bool, option("Repeat the cyclicality table on simulated returns.", "--placebo")
    ] = False,
    pooling: Annotated[
        str, option("dynamic, partial, complete or none.", panel="Model")
    ] = "dynamic",
    period: Annotated[
        str, option("Fit the monthly returns by month, quarter or year.", panel="Model")
    ] = "month",
    tail_fraction: Annotated[
        float | None, option("The GPD's share of losses. By default 0.1.", panel="Model")
    ] = None,
    threshold: Annotated[
        float | None, option("A fixed threshold for the GPD, such as 0.12.", panel="Model")
    ] = None,
    likelihood: Annotated[
        str, option("fast or exact, for the SGED and SGT.", panel="Model")
    ] = "fast",
    log_returns: Annotated[
        bool, option("Model log(1 + return).", "--log-returns", panel="Model")
    ] = False,
    residuals: Residuals = None,
    factors: Factors = None,
    covariates: Covariates = None,
    window: Window = 50,
    as_printed: AsPrinted = False,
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
    """Each month's VaR across firms, and the macro series that move it."""
    from tailcycle.cli.flags import warn_of_unused
    from tailcycle.cli.run import running
    from tailcycle.cli.side_tables import joined_series
    from tailcycle.data.panel import between
    from tailcycle.data.readers import read_returns
    from tailcycle.studies.tails import tails_study

    levels, fixed = shared.levels(level), shared.scenario(scenario)
    families = shared.items(model.lower())
    check_choice("--likelihood", likelihood, ("fast", "exact"))
    if "gpd" not in families:
        warn_of_unused(context, "tail_fraction threshold", "That needs --model gpd.")
    if families == ["gpd"]:
        warn_of_unused(context, "likelihood", "That needs --model sged or sgt.")
    _check_residual_flags(context)
    with running(context) as run:
        panel = read_returns(returns, **reading.given(context.params))
        table, chosen = joined_series(macro), between(panel, "month", start, end)
        # Months before --start still serve as history for the residuals.
        errors = _residuals(run, between(panel, "month", None, end), table)
        settings = (
            "series",
            "by",
            "pooling",
            "period",
            "tail_fraction",
            "threshold",
            "likelihood",
            "log_returns",
        )
        study = tails_study(
            chosen,
            run,
            families=families,
            levels=levels,
            residuals=None if errors is None else between(errors, "month", start, end),
            horizon=horizon,
            scenario=fixed,
            with_placebo=placebo,
            macro=table,
            **{name: context.params[name] for name in settings},
        )
        run.studies.append(study)


def volatility(
    context: typer.Context,
    file: Annotated[
        Path, typer.Argument(metavar="SERIES", help="Returns or prices, monthly or daily.")
    ],
    column: Annotated[
        str | None, option("The series, if the file has several.", metavar="NAME")
    ] = None,
    level: shared.Level = "0.99",
    start: shared.Start = None,
    end: shared.End = None,
    horizon: shared.Horizon = 10,
    portfolio: Annotated[
        str | None, option("The file is a panel: model its portfolio.", metavar="equal|value")
    ] = None,
    macro: shared.Macro = None,
    series: shared.Series = None,
    errors: Annotated[str, option("sged, sgt or normal.", panel="Model")] = "sged",
    moving_average: Annotated[bool, option("The MA(1) term.", panel="Model")] = True,
    in_mean: Annotated[bool, option("Volatility in the mean.", panel="Model")] = True,
    asymmetric: Annotated[bool, option("A separate response to bad news.", panel="Model")] = True,
    residuals: Residuals = None,
    factors: Factors = None,
    covariates: Covariates = None,
    window: Window = 50,
    as_printed: AsPrinted = False,
    out: shared.Out = shared.OUT,
    seed: shared.Seed = 0,
    quiet: shared.Quiet = False,
    draws: shared.Draws = None,
    approximate: shared.Approximate = False,
    columns: reading.Columns = None,
    units: reading.Units = None,
    prices: reading.Prices = None,
    duplicates: reading.Duplicates = None,
    dayfirst: reading.Dayfirst = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    origin: reading.Origin = None,
) -> None:
    """Conditional VaR of one series, from a GJR-GARCH."""
    from tailcycle.cli.flags import warn_of_unused
    from tailcycle.cli.run import running
    from tailcycle.cli.side_tables import joined_series
    from tailcycle.data.panel import between
    from tailcycle.data.portfolio import portfolio_returns
    from tailcycle.data.readers import read_return_series, read_returns
    from tailcycle.models.volatility.garch import GJRGarch
    from tailcycle.studies.volatility import volatility_study

    levels, given = shared.levels(level), reading.given(context.params)
    if portfolio is None and residuals:
        raise InputError("--residuals needs a panel of firms, and --portfolio")
    if portfolio is None:
        warn_of_unused(
            context,
            "factors covariates window as_printed",
            "That needs --portfolio and --residuals.",
        )
    else:
        warn_of_unused(context, "column", "With --portfolio, name it by --columns return=NAME.")
        _check_residual_flags(context)
    with running(context) as run:
        table = joined_series(macro)
        if portfolio is None:
            values = read_return_series(file, column, **given)
        else:
            panel = between(read_returns(file, **given), "month", None, end)
            own = _residuals(run, panel, table)
            values = portfolio_returns(panel if own is None else own, portfolio)
        switches: dict[str, Any] = {
            "moving_average": moving_average,
            "in_mean": in_mean,
            "asymmetric": asymmetric,
        }
        model = GJRGarch(between(values, None, start, end), errors=errors, **switches)
        run.studies.append(volatility_study(model, run.fit, levels, horizon, table, series))


def _check_residual_flags(context: typer.Context) -> None:
    from tailcycle.cli.flags import warn_of_unused

    options = context.params
    if (kind := options["residuals"]) is None:
        warn_of_unused(context, "as_printed", "That needs --residuals.")
    else:
        check_choice("--residuals", kind, ("factors", "regression"))
    if kind != "regression":
        if options["factors"] or options["covariates"]:
            raise InputError("--factors and --covariates are for --residuals regression")
        warn_of_unused(context, "window", "That needs --residuals regression.")


def _residuals(run: "Run", panel: Any, macro: Any) -> Any:
    """The residuals that the options ask for, if any."""
    from tailcycle.cli.side_tables import joined_series
    from tailcycle.data.residuals.factors import factor_residuals
    from tailcycle.data.residuals.regression import regression_residuals

    options = run.options
    if (kind := options["residuals"]) != "regression":
        return kind and factor_residuals(panel, as_printed=options["as_printed"])
    if macro is not None and options["series"]:
        named = {item.split(":")[0].lower() for item in shared.items(options["series"])}
        macro = macro[[name for name in macro if name.lower() in named]]
    return regression_residuals(
        panel,
        macro=macro,
        factors=joined_series([Path(path) for path in options["factors"] or []]),
        columns=shared.items(options["covariates"]) if options["covariates"] else (),
        window=options["window"],
        as_printed=options["as_printed"],
    )
