"""Experts' opinions set against a ledger: whose losses they speak of, and in which cells."""

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags
from tailcycle.data.censoring import ROUNDING
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.reading.basel import BUSINESS_LINES, EVENT_TYPES
from tailcycle.data.reading.opinions import check_consistent
from tailcycle.data.reading.table import Table, listing, locate, quote
from tailcycle.errors import InputError
from tailcycle.models.losses.counts.mix import Mix
from tailcycle.models.losses.ledger.design import Design
from tailcycle.models.losses.ledger.maximum import Maximum
from tailcycle.models.losses.severity.equation import NEW_CELL

_BASEL = {"business_line": BUSINESS_LINES, "event_type": EVENT_TYPES}
_UNNAMED = "Unknown"  # as in a ledger


def resolved(opinions: pd.DataFrame, design: Design, source: Table) -> pd.DataFrame:
    """With the ledger's own spellings. An opinion without a firm is of the one that `capital`
    takes by default."""
    labels = opinions.reindex(columns=["firm", *CATEGORIES]).astype(object)
    blank, firms = labels["firm"].isna(), design.data.rows["firm"]
    for row, firm in labels["firm"].items():
        try:
            labels.loc[row, "firm"] = firms.iloc[design.firm_row(None if blank[row] else firm)]
        except InputError as error:
            raise source.error(f"{error}. An opinion is of one firm", row) from None
    if blank.any() and firms.nunique() > 1:
        source.warn(
            f"the opinions without a firm ({locate(opinions.index[blank])}) are taken to be of"
            f" {labels['firm'][blank].iloc[0]}, which has the most losses"
        )
    for name in CATEGORIES:
        seen, kind = design.labels.get(name, []), name.replace("_", " ")
        spellings = {label.casefold(): label for label in (*_BASEL[name], *seen)}
        for row, label in labels[name].dropna().items():
            if not seen:
                raise source.error(
                    f"it names the {kind} {quote(label)}, but the ledger has none", row
                )
            if label.casefold() not in spellings:
                raise source.error(
                    f"unknown {kind} {quote(label)}: it is not one of Basel's, and the ledger has"
                    f" {listing(map(quote, seen), 8)}",
                    row,
                )
            labels.loc[row, name] = label if label in seen else spellings[label.casefold()]
    opinions = labels.join(opinions[["amount", "every", "experience"]])
    check_consistent(source, opinions)
    return opinions


def covered(opinions: pd.DataFrame, cells: pd.DataFrame) -> Flags:
    """(opinion, cell), for cells or losses with labels. A blank label covers them all."""
    scope = np.ones((len(opinions), len(cells)), dtype=bool)
    for name in cells.columns.intersection(CATEGORIES):
        said = opinions[[name]].to_numpy()
        scope &= pd.isna(said) | (said == cells[name].to_numpy())
    return scope


def with_new_cells(mix: Mix, opinions: pd.DataFrame, source: Table) -> Mix:
    """A cell for each opinion that covers none, the most specific first."""
    labels = opinions[list(mix.cells)]
    for row in labels.isna().sum(axis=1).sort_values(kind="stable").index:
        if not covered(opinions.loc[[row]], mix.cells).any():
            name = ", ".join(labels.loc[row].dropna())
            mix = mix.widened(labels.loc[[row]].fillna(_UNNAMED).assign(**{NEW_CELL: name}))
            source.warn(
                f"the ledger has no loss in {name} (row {row}), so the sizes there rest on the"
                " opinions and a wide prior"
            )
    return mix


def check_amounts(
    opinions: pd.DataFrame, thresholds: pd.Series, maximum: Maximum, source: Table
) -> None:
    bounds = thresholds, maximum.of(opinions["firm"])
    for (row, amount), lowest, most in zip(opinions["amount"].items(), *bounds, strict=True):
        if amount < lowest * (1 - ROUNDING):
            raise source.error(
                f"the amount {amount:,.15g} is below the collection threshold, {lowest:,.15g}, and"
                " the model knows nothing of such losses. Amounts are in the ledger's units",
                row,
            )
        if amount >= most:
            raise source.error(
                f"no loss can be above {amount:,.15g}, since the maximum loss is {most:,.15g}",
                row,
            )
