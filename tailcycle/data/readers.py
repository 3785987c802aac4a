"""Checked tables of returns, series, losses, firms, opinions and plans, from files or DataFrames.

Every reader takes CSV, TSV, Excel, Parquet, Stata or SAS files, packed or not; tables of pandas,
polars or Arrow; and the keyword options described in
`Options`. What it dropped or doubts is a `TailcycleWarning`, and is also in `attrs["notes"]`; how
it understood the source is in `attrs["understood"]`. Given its own result, a reader returns the
same table and says nothing more. A source that cannot be read in only one way is an `InputError`.
"""

import os
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailcycle.arguments import checked
from tailcycle.data.reading.kinds import infer_kind, reading_as
from tailcycle.data.reading.ledger import firm_table, loss_table
from tailcycle.data.reading.money_units import MONEY_UNIT, in_unit_of
from tailcycle.data.reading.opinions import opinion_table
from tailcycle.data.reading.options import Options, check_options
from tailcycle.data.reading.plan import plan_table
from tailcycle.data.reading.returns import join_panels, monthly_panel
from tailcycle.data.reading.series import return_series, series_table
from tailcycle.data.reading.sources import Source, as_pandas, load
from tailcycle.data.reading.table import Table
from tailcycle.errors import InputError, check_choice

# For each kind of table, its parser and the options that it takes beyond those of any file.
_KINDS = {
    "returns": (monthly_panel, ["units", "prices", "layout", "duplicates"]),
    "series": (series_table, ["units", "duplicates"]),
    "losses": (loss_table, ["bookings", "recoveries"]),
    "firms": (firm_table, ["duplicates"]),
    "experts": (opinion_table, []),
    "plan": (plan_table, []),
}


@checked
def read_returns(source: Source | Sequence[Source], **options: Unpack[Options]) -> pd.DataFrame:
    """Return monthly returns of firms, sorted by month and firm, from one source or several.

    The columns are `month`, `firm` and `return`, then the source's others. A return is simple, a
    fraction, and dated by the month in which it was earned: P[t] / P[t-1] - 1 from prices, and
    prod(1 + r) - 1 from daily returns.

    Args:
        source: A path or a DataFrame, or a list of them to join.
        **options: `columns`, `units`, `prices`, `layout`, `duplicates`, `dayfirst`, `decimal`,
            `encoding`, `sheet`, `origin`.

    Example:
        ```python
        tc.read_returns("returns.csv", units="fraction")
        ```
    """
    if "returns" in getattr(source, "_fields", ()):
        raise InputError("this is the simulator's whole result: give its `.returns`")
    if not isinstance(source, list | tuple):
        return read_table(source, "returns", **options)
    if len(source) == 1:
        return read_table(source[0], "returns", **options)
    if not source:
        raise InputError("returns needs at least one file or DataFrame")
    check_options(options, "returns", _KINDS["returns"][1])
    whole, panels = Table("the returns", options), {}
    for number, part in enumerate(source, 1):
        table = load(part, options, "returns")
        if table.in_memory or table.name in panels:
            table.name += f" (number {number})"
        with reading_as(table, "returns"):
            panel = panels[table.name] = monthly_panel(table)
            if (unit := table.carried.get(MONEY_UNIT)) and "market_cap" in panel:
                first = whole.carried.setdefault(MONEY_UNIT, unit)
                panel["market_cap"] = in_unit_of(table, panel["market_cap"], unit, first)
        whole.notes += table.notes
        whole.earlier_notes += table.earlier_notes
        whole.understood += [f"{table.name}: {fact}" for fact in table.understood]
    return whole.finish(_sorted(join_panels(whole, panels)), "returns")


@checked
def read_series(source: Source | pd.Series, **options: Unpack[Options]) -> pd.DataFrame:
    """Return series as floats, indexed by sorted days, months, quarters or years.

    Missing values are NaN. Values keep their units, except that those with a percent sign and
    those of French's library become fractions.

    Args:
        source: A path, a DataFrame or a dated Series.
        **options: `columns`, `units`, `duplicates`, `dayfirst`, `decimal`, `encoding`, `sheet`,
            `origin`.

    Example:
        ```python
        tc.read_series("macro.csv")["credit_spread"]
        ```
    """
    return read_table(source, "series", **options)


@checked
def read_return_series(
    source: Source | pd.Series | ArrayLike, column: str | None = None, **options: Unpack[Options]
) -> pd.Series:
    """Return one series of returns without gaps, indexed by periods or, if undated, from 0.

    Returns keep their units, as in `read_series`, but basis points become fractions. Prices become
    P[t] / P[t-1] - 1, dated t.

    Args:
        source: A path, a DataFrame, a Series or an array of one dimension.
        column: The column to take, where there are several.
        **options: `columns`, `units`, `prices`, `duplicates`, `dayfirst`, `decimal`, `encoding`,
            `sheet`, `origin`.

    Example:
        ```python
        tc.read_return_series("daily.csv", "return")
        ```
    """
    kind = "return series"
    check_options(options, f"a {kind}", ["units", "prices", "duplicates"])
    if (dated := as_pandas(source)) is not source:
        source = dated.rename("return") if getattr(dated, "name", "") is None else dated
    if not isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
        values = np.asarray(source, dtype=None if hasattr(source, "dtype") else object)
        if values.ndim == 0 or values.size != len(values):
            raise InputError(f"a {kind} must have one dimension; got the shape {values.shape}")
        source = pd.Series(values.ravel(), name="return").infer_objects()
    table = load(source, options, kind)
    with table.gathering():
        series = return_series(table, column)
    return table.finish(series, kind)


@checked
def read_losses(source: Source, **options: Unpack[Options]) -> pd.DataFrame:
    """Return losses in order of date, indexed by their row in the source.

    The columns are `date` (days, months or years) and a positive `amount`; where known `firm`,
    `business_line`, `event_type` and the date `reported`; then the source's others. Thresholds,
    limits and recoveries are brought to the unit in the header of the amounts, which is kept in
    `attrs["money_unit"]`.

    Args:
        source: A path or a DataFrame, with a row for each loss, or for each booking of an event.
        **options: `columns`, `bookings`, `recoveries`, `dayfirst`, `decimal`, `encoding`, `sheet`,
            `origin`.

    Example:
        ```python
        tc.read_losses("losses.csv").attrs["understood"]
        ```
    """
    return read_table(source, "losses", **options)


@checked
def read_firms(source: Source, **options: Unpack[Options]) -> pd.DataFrame:
    """Return `firm`, `year`, positive `assets` and the other columns, sorted by firm and year.

    Args:
        source: A path or a DataFrame, with a row for each firm and year.
        **options: `columns`, `duplicates`, `dayfirst`, `decimal`, `encoding`, `sheet`, `origin`.

    Example:
        ```python
        tc.read_firms("firms.csv", duplicates="last")
        ```
    """
    return read_table(source, "firms", **options)


@checked
def read_experts(source: Source, **options: Unpack[Options]) -> pd.DataFrame:
    """Return experts' opinions, indexed by their row in the source.

    Each says that a loss above `amount` comes once in `every` years, and is worth `experience`
    years of data. It may name a `firm`, a `business_line` and an `event_type`.

    Args:
        source: A path or a DataFrame, with a row for each opinion.
        **options: `columns`, `dayfirst`, `decimal`, `encoding`, `sheet`, `origin`.

    Example:
        ```python
        tc.read_experts(pd.DataFrame({"amount": [500], "every": [50], "experience": [20]}))
        ```
    """
    return naming_its_source(read_table(source, "experts", **options), source, "the experts table")


@checked
def read_plan(source: Source, **options: Unpack[Options]) -> pd.DataFrame:
    """Return a plan for next year, indexed by its rows in the source.

    A row is for a `business_line` and an `event_type`, where blank is any. It has any of a
    `count_factor` and a `size_factor` on their losses, and insurance that pays the part of each
    above `deductible`, up to `limit`.

    Args:
        source: A path or a DataFrame.
        **options: `columns`, `dayfirst`, `decimal`, `encoding`, `sheet`, `origin`.

    Example:
        ```python
        tc.read_plan(pd.DataFrame({"business_line": ["Retail banking"], "count_factor": [0]}))
        ```
    """
    return naming_its_source(read_table(source, "plan", **options), source, "the plan")


def naming_its_source(table: pd.DataFrame, source: Source, otherwise: str) -> pd.DataFrame:
    """Return `table` with its source's name in `attrs`, for the errors that a model finds in it."""
    if isinstance(source, pd.DataFrame):
        table.attrs["source"] = source.attrs.get("source", otherwise)
    else:
        table.attrs["source"] = os.fspath(source)
    return table


def read_table(source: object, kind: str | None, **options: Unpack[Options]) -> pd.DataFrame:
    """Read any kind of table; without `kind`, the one that its headers suggest."""
    extra = _KINDS[check_choice("kind", kind or "returns", _KINDS)][1]
    check_options(options, kind or "a table", extra if kind else [*extra, *_KINDS["losses"][1]])
    table, inferred = load(source, options, kind or "input"), kind is None
    if kind is None:
        kind = infer_kind(table)
        table.say(f"taken for {kind} by its headers; --kind names another kind")
    with reading_as(table, kind, inferred):
        check_options(options, kind, _KINDS[kind][1])
        result = _KINDS[kind][0](table)
    return table.finish(_sorted(result) if kind == "returns" else result, kind)


def _sorted(panel: pd.DataFrame) -> pd.DataFrame:
    return panel.sort_values(["month", "firm"], ignore_index=True)
