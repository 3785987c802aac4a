"""Several series in one column of values: a long table with a key, or one with dates across."""

import re

import numpy as np
import pandas as pd

from tailcycle.data.reading.across import header_dates, stack
from tailcycle.data.reading.dates import holds_dates, refuse_intraday
from tailcycle.data.reading.duplicates import settle_duplicates, telling_apart
from tailcycle.data.reading.files import check_size
from tailcycle.data.reading.labels import (
    as_text,
    distinct,
    label_codes,
    matches,
    replaced,
    to_labels,
)
from tailcycle.data.reading.numerals import FLAGGED, share_of_numbers
from tailcycle.data.reading.options import spell_column
from tailcycle.data.reading.roles import chosen_columns, match_name, name_key, rank
from tailcycle.data.reading.table import Table, count, listing, locate, quote

_KEY = re.compile(
    r"(geo|countr(y|ies)|ref(erence)?area|location|economy|series|indicator|variable|subject|iso3?c?"
    r"|land|pays|pa[ií]s|paese|nation)"
    r"(name|code|id|key)?"
)
_REMARK = re.compile(r"flag|status|note|comment|update|conf|vintage|realtime")


def names_a_series(header: str) -> bool:
    """Tell whether a column of this name says which series a row belongs to."""
    return bool(_KEY.fullmatch(name_key(header)) or re.search(r"(?i)\\time", header))


def from_across(table: Table, headers: list[str]) -> tuple[pd.Series, pd.Series]:
    """Leave the table one column of values, and return each one's date and the name of its
    series."""
    table.say("a row for each series, and a column for each date")
    before = table.cells.columns[: table.cells.columns.get_loc(headers[0])]
    labels = {header: as_text(table, table.cells[header]) for header in before}
    for header in before:  # Eurostat has all its keys in one cell
        if "\\" in header and "," in header:
            parts = labels.pop(header).str.split(",", expand=True).fillna("")
            labels |= {f"{header} {place}": cells for place, cells in parts.items()}
    if "series" in (chosen := chosen_columns(table)):
        keys = [match_name(table, chosen["series"])]
        labels = {keys[0]: as_text(table, table.cells[keys[0]])}
    else:
        codes = {name: label_codes(table, cells) for name, cells in labels.items()}
        keys = telling_apart(np.zeros(len(table.cells), dtype=int), codes)
        # One row is called after what it measures, or else after its last label.
        measures = [name for name in labels if re.match("indicator|series", name_key(name))]
        keys = keys or measures[:1] or list(labels)[-1:]
    if not keys:
        raise table.error("the dates run across, but no column before them names the series")
    names = _joined([labels[key] for key in keys])
    names, dates, cells = stack(table, headers, names, header_dates(table, headers))
    table.cells = _without_flags(table, cells).to_frame("value")
    return dates, names


def _without_flags(table: Table, cells: pd.Series) -> pd.Series:
    if cells.dtype.kind != "O":
        return cells
    text = as_text(table, cells)
    flagged = matches(text, FLAGGED) & ~text.str.endswith("bn")
    if not flagged.any():
        return cells
    table.warn(
        f"set aside the flags on {count(flagged.sum(), 'value')}, such as"
        f" {quote(text[flagged.to_numpy()].iloc[0])}; b marks a break in the series"
        f" ({locate(cells.index[flagged])})"
    )
    return text.mask(flagged.to_numpy(), replaced(text, (FLAGGED, r"\1\2")).to_numpy())


def _joined(labels: list[pd.Series]) -> pd.Series:
    names = labels[0]
    for more in labels[1:]:
        names = names + " " + more.to_numpy()
    return names.str.strip().replace("", "unnamed")


def series_keys(table: Table, dates: pd.Series) -> list[str]:
    """Return the columns that say which series a row belongs to, if the table is a long one."""
    if "series" in (chosen := chosen_columns(table)):
        return [match_name(table, chosen["series"])]
    repeated = dates.duplicated(keep=False).to_numpy()
    named = [h for h in table.cells if names_a_series(h) or rank(h, "firm") is not None]
    # A few repeated dates may be slips or revisions, so then only a key by name is sure.
    mostly = repeated.mean() > 0.5
    others = [h for h in table.cells if h not in named] if repeated.any() else []
    labels: dict[str, np.ndarray] = {}
    doubtful: dict[str, np.ndarray] = {}
    for header in [*named, *others[:100]]:
        cells = table.cells[header]
        codes, text = label_codes(table, cells), share_of_numbers(table, cells) < 0.5
        few = 2 * len(np.unique(codes)) <= len(codes)
        if header in named and (text or (few and repeated.any())):
            if repeated.any() or few:
                labels[header] = codes
        elif few and not _REMARK.search(name_key(header)) and header not in named:
            if text and not holds_dates(table, cells):
                # The option may be meant for copies within a series, which no label tells apart.
                copies = pd.DataFrame({"date": dates.array, "label": codes}).duplicated().any()
                sure = mostly and (copies or not table.options.get("duplicates"))
                (labels if sure else doubtful)[header] = codes
            elif mostly and not text and matches(distinct(table, cells)[1], r"\d+").all():
                doubtful[header] = codes
    ordered = {header: labels[header] for header in table.cells if header in labels}
    if keys := telling_apart(dates.array.asi8, ordered):
        return keys
    if keys := telling_apart(dates.array.asi8, doubtful):
        finding = (
            f"rows that share a date differ in {quote(keys[0])}. If that says which series a row"
            f" belongs to, use {spell_column('series', keys[0])}"
        )
        if not table.options.get("duplicates"):
            table.ask(finding, dates.index[repeated])
            return keys
        table.warn(finding)
    # Countries whose years do not overlap are still not one series.
    return [h for h in ordered if names_a_series(h) and ordered[h].max() > 0][:1]


def take_names(table: Table, keys: list[str]) -> pd.Series:
    """Remove the keys, and return each row's series. Beside a column called value, the others only
    describe it, and go too."""
    table.say(f"a long table, whose series are told apart by {listing(map(quote, keys))}")
    names = _joined([as_text(table, table.cells.pop(key)) for key in keys])
    values = [h for h in table.cells if re.match("obsvalue|(value|observation)$", name_key(h))]
    if len(values) == 1:
        table.cells = table.cells[values]
    return names


def side_by_side(
    table: Table, values: pd.DataFrame, dates: pd.Series, names: pd.Series
) -> tuple[pd.DataFrame, pd.Series]:
    """Return a column for each series, or for each series and column of values, and their dates."""
    keys = ["series ", "date "]  # headers are trimmed, so that these are free
    frame = values.assign(**{keys[0]: names.array, keys[1]: dates.array})
    if not frame[keys].assign(**{keys[0]: frame[keys[0]].str.lower()}).duplicated().any():
        frame[keys[0]] = to_labels(table, frame[keys[0]], "series").fillna(frame[keys[0]]).array
    frame = table.drop(frame, frame[keys[1]].isna(), "without a date")
    refuse_intraday(table, frame, keys)
    frame = settle_duplicates(table, frame, keys)
    firsts, order = frame[keys[1]].drop_duplicates(), frame[keys[0]].unique()
    check_size(table, rows=len(firsts), columns=len(order) * values.shape[1])
    wide = frame.pivot(index=keys[1], columns=keys[0]).swaplevel(axis=1)
    wide = wide.reindex(index=firsts, columns=pd.MultiIndex.from_product([order, values.columns]))
    wide.columns = pd.Index([" ".join(pair[: min(2, values.shape[1])]) for pair in wide.columns])
    empty = wide.isna().all().to_numpy()
    if empty.any() and not empty.all():
        table.warn_of_empty(wide.columns[empty])
        wide = wide.loc[:, ~empty]
    return wide.set_axis(firsts.index), firsts
