"""A ready table of counts, as an exposure."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tailcycle.data.exposure import ONE_FIRM, Exposure, Note, Window, covariate_rows, recorded_parts
from tailcycle.data.panel import between
from tailcycle.errors import InputError

_DATES = "month", "date", "period", "year"
USUAL_HEADERS = (*_DATES, "firm", "assets", "count")


def holds_counts(table: pd.DataFrame) -> bool:
    headers = {str(name).strip().lower() for name in table}
    return "count" in headers and "amount" not in headers


def usual_headers(table: pd.DataFrame, chosen: Sequence[str]) -> pd.DataFrame:
    """The table with the headers that have a meaning in lower case, except those `chosen`."""
    table = table.rename(columns=str)
    lower = {name: name.strip().lower() for name in table if name not in chosen}
    return table.rename(
        columns={k: v for k, v in lower.items() if v in USUAL_HEADERS and v not in table}
    )


def table_exposure(
    table: pd.DataFrame,
    count: str,
    covariates: Sequence[str],
    window: Window,
    note: Note,
) -> Exposure:
    """From a ready table with a row for each firm and period. Both of those columns are
    optional."""
    if count not in table:
        raise InputError(f"no column of counts {count!r}: the table has {', '.join(table.columns)}")
    if count in covariates:
        raise InputError(f"{count!r} is the outcome, and cannot be a covariate")
    values = pd.to_numeric(table[count], errors="coerce")
    if (wrong := ~((values >= 0) & (values % 1 == 0))).any():
        row = table.index[wrong][0]
        raise InputError(
            f"row {row}: {count} is {table[count][wrong].iloc[0]}, which is not a count"
        )
    names = [*(["assets"] if "assets" in table else []), *covariates]
    column = next((name for name in _DATES if name in table), None)
    for name in table.filter(["firm", column]):
        if table[name].isna().any():
            raise InputError(f"row {table[name].isna().idxmax()}: {name} is blank")
    rows, columns = covariate_rows(table.assign(firm=table.get("firm", ONE_FIRM)), names, note)
    rows["count"] = values
    periods, rows["time"] = pd.Index(["all"]), 0
    if column:
        dates = _dates(table.loc[rows.index], column)
        if (
            "firm" in table
            and (twice := rows.assign(date=dates).duplicated(["firm", "date"])).any()
        ):
            note(
                f"{twice.sum()} rows repeat a firm and period, from row {twice.idxmax()} on. Each"
                " counts as an observation of its own."
            )
        rows = between(rows.assign(date=dates), "date", *window)
        periods = pd.period_range(rows["date"].min(), rows["date"].max())
        rows["time"] = pd.PeriodIndex(rows["date"]).asi8 - periods[0].ordinal
    rows = rows.astype({"firm": "str"}).sort_values("time", kind="stable", ignore_index=True)
    if not rows["count"].any():
        raise InputError("every count is 0")
    first, last = (
        np.searchsorted(rows["time"], range(len(periods)), side) for side in ("left", "right")
    )
    none = pd.DataFrame({"time": [], "row": [], "amount": []}).astype({"time": int, "row": int})
    counts, parts = rows["count"].to_numpy(np.int64), recorded_parts(periods, window, note)
    return Exposure(periods, rows, first, last, counts, none, columns, 0.0, parts)


def _dates(table: pd.DataFrame, column: str) -> pd.PeriodIndex:
    try:
        if column == "month" and "year" in table and table["month"].isin(range(1, 13)).all():
            year, month = (table[name].astype(int).to_numpy() for name in ("year", "month"))
            return pd.PeriodIndex.from_fields(year=year, month=month, freq="M")
        return pd.PeriodIndex(table[column].astype(str), freq="Y" if column == "year" else "M")
    except ValueError as error:
        raise InputError(f"column {column!r} does not hold dates: {error}") from None
