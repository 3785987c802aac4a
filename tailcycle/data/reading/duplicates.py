"""Rows that share a date, or a firm and a date, and which columns would tell them apart."""

import numpy as np
import pandas as pd

from tailcycle.data.reading.options import spell, spell_column
from tailcycle.data.reading.table import Table, count, listing, quote


def telling_apart(groups: np.ndarray, labels: dict[str, np.ndarray]) -> list[str]:
    """Return the few of `labels` that best part the rows within each group. All are whole numbers
    from -1. Of two that do equally well, one without gaps is taken, then the one with fewer
    values, and then the first."""
    keys: list[str] = []
    groups = pd.factorize(groups)[0]
    while labels and groups.max() + 1 < len(groups):
        finer = {
            name: pd.factorize(groups * (codes.max() + 2) + codes + 1)[0]
            for name, codes in labels.items()
        }
        best = max(finer, key=lambda x: (finer[x].max(), labels[x].min(), -labels[x].max()))
        if finer[best].max() == groups.max():
            break
        keys.append(best)
        groups = finer[best]
    return [name for name in labels if name in keys]


def _other_id(table: Table, frame: pd.DataFrame, keys: list[str]) -> str | None:
    """Return the header of a column that tells namesakes apart: it has no gaps, each of its values
    belongs to one firm and recurs over the dates, and none comes twice on a date."""
    dates = [key for key in keys if key != "firm"]
    for header in table.headers if "firm" in keys else []:
        if (name := header.lower()) not in frame or name in (*keys, "return", "assets"):
            continue
        ids = frame[name]
        if ids.isna().any() or (ids.dtype.kind == "f" and (ids % 1 != 0).any()):
            continue
        recurs = ids.duplicated().mean() >= 0.4 and not frame.duplicated([name, *dates]).any()
        if recurs and (frame.groupby(name)["firm"].nunique() == 1).mean() > 0.8:
            return header
    return None


def settle_duplicates(table: Table, frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return `frame` with one row for each key; without the option, a repeat is an error."""
    repeated = frame.duplicated(keys, keep=False)
    if not repeated.any():
        return frame
    what = " and ".join(key.strip() for key in keys).lower()
    repeats = frame[repeated.to_numpy()]
    labels = repeats.drop(columns=keys).select_dtypes("str")
    cause = telling_apart(
        repeats.groupby(keys).ngroup().to_numpy(),
        {str(name): pd.factorize(cells)[0] for name, cells in labels.items()},
    )
    if other := _other_id(table, frame, keys):
        cause = [other]
    differ = f" They differ in {listing(map(quote, cause))}." if cause else ""
    if keep := table.options.get("duplicates"):
        surplus = frame.duplicated(keys, keep=keep)
        also = f", though they differ in {listing(map(quote, cause))}" if cause else ""
        return table.drop(frame, surplus, f"with a duplicate {what}, keeping the {keep}{also}")
    surplus = frame.duplicated(keys)
    advice = f"If that names the firms, use {spell_column('firm', other)}. " if other else ""
    if cause and repeated.mean() > 0.5:  # not slips, but several things under one name
        advice += "Keep the rows of one value there, or name each firm so that it differs too"
    else:
        advice += (
            f"If they are records of one thing, keep one of each with"
            f" {spell('duplicates', 'first', 'last')}, which leaves out {surplus.sum():,}"
        )
    key = repeats[keys].iloc[0]
    same = repeats[(repeats[keys] == key).all(axis=1).to_numpy()]
    values = "identical" if len(same.drop_duplicates()) == 1 else "conflicting"
    table.ask(
        f"duplicate {what}: {', '.join(map(str, key))} is repeated, with {values} values "
        f"({count(repeated.sum(), 'row')} in all share their {what}).{differ} {advice}",
        same.index,
    )
    return frame[~surplus.to_numpy()]
