"""A run's tables as one Excel workbook: a summary, and then a sheet for each."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from tailcycle.data.log_losses import has_log_losses
from tailcycle.report.tables import AMOUNTS, ESTIMATES
from tailcycle.studies.study import Study

MOST_ROWS = 50_000  # a sheet could hold more, but would be slow to write and to open
_IN_MONEY = {
    "capital": "Next year's total loss. The column predictive is the capital to hold",
    "bridge": "From the previous run's capital to this one's",
    "bridge_losses": "The single losses that moved it most",
    "plan": "Next year's plan",
    "stability": "The VaR under other laws, tails and thresholds",
    "allocation": "The capital, split among segments",
    "stress": "Losses along the stress path",
    "opinions": "Experts' opinions beside the ledger",
    "standardised": "Basel's standardised approach",
    "ledger": "The losses that the model uses, by year",
    "years": "The firm's own years beside the model's",
    "yardsticks": "The capital beside other measures",
}
_IN_RETURNS = {
    "var": "Each period's value at risk",
    "forecast": "The value at risk of coming periods",
    "scenario": "The same under the scenario",
    "catfin": "The systemic risk index",
    "index": "The systemic risk index, as known at each month's end",
    "firm_var": "Each firm's value at risk, by month",
    "compounded": "Each firm's value at risk over several months",
    "watchlist": "Firms in the coming month, the most at risk first",
}
_OTHERS = {
    "goodness_of_fit": "Tests of the sizes of the firm's losses",
    "coefficients": "Effects on the logs of sizes and counts",
    "classical_coefficients": "The paper's two-step estimates",
    "classical_statistics": "The fit of those estimates",
    "classical": "The papers' point estimates",
    "backtest": "Breaches of the value at risk, against those expected",
    "regimes": "The probability of the high regime",
    "growth_at_risk": "Quantiles of the target's coming growth, in percent a year",
    "durations": "The expected length of each regime, in periods",
    "loadings": "The effect of one standard deviation of each series",
    "cyclicality": "Correlations with the macro series",
    "money": "The value at risk of a firm of average size, in the units of the market values",
    "predictive_check": "The data beside data simulated from the model",
    "prior_sensitivity": "How far results rest on the priors",
}
_SHARES = {
    "level",
    "share",
    "own_weight",
    "beyond_largest",
    "filtered",
    "smoothed",
    "rank",
    "effect",
}
_WIDEST, _TEXT_WIDTH = 60, 130  # characters


def render(
    studies: Sequence[Study],
    tables: Mapping[str, pd.DataFrame],
    marks: Sequence[str],
    record: Mapping[str, Any],
) -> bytes:
    """The file. Numbers are unrounded under their formats, and text is never a formula."""
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        sheets, summary = _Sheets(book), book.add_worksheet("Summary")
        contents = []
        about = _IN_MONEY | _IN_RETURNS | _OTHERS
        for name in dict.fromkeys([*(name for name in about if name in tables), *tables]):
            table = tables[name]
            study = next(study for study in studies if name in study.tables)
            units, formats = _units(name, table, study)
            sheets.add(name, table, formats)
            holds = about.get(name, name.replace("_", " ").capitalize())
            contents.append((name, f"{holds}. {units}".strip()))
        sheets.summarise(summary, list(_summary(studies, marks, record)), contents)
    return file.getvalue()


def _summary(
    studies: Sequence[Study], marks: Sequence[str], record: Mapping[str, Any]
) -> Iterator[tuple[str, str]]:
    yield from (("Note", mark) for mark in marks)
    for study in sorted(studies, key=lambda study: study.headline is None):
        if study.headline:
            yield "Capital", f"{study.headline.figure}. {study.headline.meaning}"
        yield "The answer", study.findings[0]
        yield from (("Failed check", failure) for failure in study.failures)
        yield from (("Finding", finding) for finding in study.findings[1:])
    others = {*record["warnings"]} - {*record["failed_checks"]}
    if others:
        yield "Warnings", f"{len(others)} more are in report.html and run.json."
    yield (
        "Made",
        f"{record['date'][:10]}, by tailcycle {record['versions']['tailcycle']}. Intervals are"
        " 90%.",
    )


def _units(name: str, table: pd.DataFrame, study: Study) -> tuple[str, dict[str, str]]:
    """A sentence on the table's units, and the number format of each column that has some."""
    formats = dict.fromkeys(_SHARES, "0.0#%")
    if name in _IN_MONEY and study.kind == "capital":
        money, amounts = study.money, table.filter(AMOUNTS).select_dtypes("number")
        size = {1e3: " k", 1e6: " m", 1e9: " bn"}.get(money.unit, "")
        unit = money.currency.replace('"', "") + size
        digits = "#,##0" if amounts.abs().stack().median() >= 1000 else "#,##0.00"
        formats |= dict.fromkeys(AMOUNTS, f'{digits} "{unit}"' if unit else digits)
        return f"Amounts are in {unit or 'the units of the ledger'}.", formats
    if name in _IN_RETURNS and study.kind == "volatility":
        return "Losses are in the units of the returns.", formats
    if name in _IN_RETURNS:
        unit = "log losses" if has_log_losses(table) else "shares of value"
        return f"Losses are {unit}.", formats | dict.fromkeys([*ESTIMATES, "classical"], "0.00%")
    return "", formats


class _Sheets:
    def __init__(self, book: Any) -> None:
        self.book = book
        look = {"bold": True, "bottom": 1, "bg_color": "#EEF5FA"}
        self.header = book.add_format(look)
        self.number_header = book.add_format(look | {"align": "right", "indent": 1})

    def add(self, name: str, table: pd.DataFrame, formats: Mapping[str, str]) -> None:
        sheet = self.book.add_worksheet(name)
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        if len(table) > MOST_ROWS:
            text = f"With {len(table):,} rows, this table is too long for a sheet: see {name}.csv."
            sheet.write_string(0, 0, text)
            return
        for at, (header, column) in enumerate(table.items()):
            shown, width = _look(column, formats.get(str(header)))
            look = self.book.add_format({"num_format": shown})
            sheet.set_column(at, at, min(max(width, len(str(header)) + 2) + 2, _WIDEST))
            above = self.number_header if column.dtype.kind in "fiub" else self.header
            sheet.write_string(0, at, str(header), above)
            for row, value in enumerate(column.tolist(), 1):
                _write(sheet, row, at, value, look)
        sheet.freeze_panes(1, 0)
        sheet.repeat_rows(0)
        sheet.autofilter(0, 0, len(table), max(table.shape[1] - 1, 0))

    def summarise(
        self, sheet: Any, lines: Sequence[tuple[str, str]], contents: Sequence[tuple[str, str]]
    ) -> None:
        label = self.book.add_format({"bold": True, "valign": "top"})
        text = self.book.add_format({"text_wrap": True, "valign": "top"})
        sheet.set_column(0, 0, 24)
        sheet.set_column(1, 1, _TEXT_WIDTH)
        sheet.hide_gridlines(2)
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        for row, (name, words) in enumerate(lines):
            sheet.write_string(row, 0, name, label)
            sheet.write_string(row, 1, words, text)
            sheet.set_row(row, 4 + 15 * math.ceil(len(words) / _TEXT_WIDTH))
        sheet.write_row(len(lines) + 1, 0, ["Sheet", "Holds"], self.header)
        for row, (name, words) in enumerate(contents, len(lines) + 2):
            sheet.write_url(row, 0, f"internal:'{name}'!A1", string=name)
            sheet.write_string(row, 1, words, text)


def _look(column: pd.Series, chosen: str | None) -> tuple[str, int]:
    """A column's number format, and about how many characters wide it then is."""
    if column.dtype.kind not in "fiu":
        return "General", max(map(len, map(str, column.unique())), default=0)
    finite = column[np.isfinite(column.astype(float))]
    width = len(f"{finite.abs().max():,.0f}")
    whole = "0" if column.name in ("year", "row") else "#,##0"
    shown = chosen or (whole if (finite % 1 == 0).all() else "#,##0.000")
    return shown, width + len(shown.removeprefix("#,##0"))


def _write(sheet: Any, row: int, column: int, value: Any, look: Any) -> None:
    if isinstance(value, bool | np.bool_):
        sheet.write_boolean(row, column, bool(value))
    elif pd.isna(value):
        return
    elif isinstance(value, int | float) and math.isfinite(value):
        sheet.write_number(row, column, value, look)
    else:
        sheet.write_string(row, column, str(value))
