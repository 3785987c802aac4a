"""A ledger described, with no model: Dionne and Saissi Hassani's Tables 1, 2, 6 and 7."""

from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arguments import checked
from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.panel import between
from tailcycle.data.readers import read_firms, read_losses
from tailcycle.data.reading.dates import frequency_of
from tailcycle.data.simulate import is_simulated
from tailcycle.errors import InputError, check_choice

_GROUPINGS = "year", "month", "firm", *CATEGORIES, "cell", "assets", "largest"
_MAIN = 0.8  # the share of the total that the largest losses are listed for


@checked
def describe_losses(
    losses: Any,
    by: str = "year",
    *,
    firms: Any = None,
    start: str | None = None,
    end: str | None = None,
) -> pd.DataFrame:
    """The number of `losses`, their `total` and its `share`, and the `min`, `median`, `mean`, `sd`
    and `max` of one loss. The last row is `all`.

    Args:
        losses: A ledger, as `read_losses` takes it.
        by: `year`, `month`, `firm`, `business_line`, `event_type`, or `cell` for both. `assets`
            gives tenths of the losses by their firm's size. `largest` lists the losses that make up
            four fifths of the total, and then the `other` ones.
        firms: A table of firms, for `assets`. By `year` it adds their number and their sizes.
        start: The first year, month or day.
        end: The last.

    Example:
        ```python
        tc.describe_losses(losses, "assets", firms=firms)
        ```
    """
    ledger = between(read_losses(losses), "date", start, end)
    firms, amounts = None if firms is None else read_firms(firms), ledger["amount"]
    if check_choice("by", by, _GROUPINGS) == "largest":
        table = _largest(ledger)
    else:
        keys = _keys(ledger, by, firms)
        parts = [_statistics(amounts.groupby(keys, observed=False)).reset_index()]
        parts.append(
            _statistics(amounts.groupby(lambda _: 0)).assign(**{k.name: "all" for k in keys})
        )
        table = pd.concat(parts, ignore_index=True)
    table.insert(table.columns.get_loc("total") + 1, "share", table["total"] / amounts.sum())
    if by == "year" and firms is not None:
        sizes = firms["assets"].groupby(firms["year"].astype(str))
        sizes = sizes.agg(median="median", mean="mean", sd="std", max="max").add_prefix("assets_")
        table = table.join(sizes.assign(firms=firms["year"].astype(str).value_counts()), on="year")
    table.attrs = {"simulated": 1} if is_simulated(ledger) else {}
    return table


def _statistics(groups: Any) -> pd.DataFrame:
    return groups.agg(
        losses="size", total="sum", min="min", median="median", mean="mean", sd="std", max="max"
    )


def _keys(ledger: pd.DataFrame, by: str, firms: pd.DataFrame | None) -> list[pd.Series]:
    dates = pd.PeriodIndex(ledger["date"])
    if by == "month" and frequency_of(dates) == "Y":
        raise InputError("the ledger has years, but no months")
    if by in ("year", "month"):
        dates = dates.asfreq(by[0].upper())
        every = pd.period_range(dates.min(), dates.max()).astype(str)
        return [pd.Series(pd.Categorical(dates.astype(str), every), ledger.index, name=by)]
    if by == "assets":
        return [_tenths(ledger, firms)]
    names = CATEGORIES if by == "cell" else [by]
    if missing := [name for name in names if name not in ledger]:
        raise InputError(f"the ledger has no column {missing[0]}")
    return [ledger[name].fillna("Unknown") for name in names]


def _tenths(ledger: pd.DataFrame, firms: pd.DataFrame | None) -> pd.Series:
    if firms is None or "firm" not in ledger:
        raise InputError("losses by assets need a ledger with firms, and a table of those: firms=")
    own = pd.MultiIndex.from_arrays([ledger["firm"].str.casefold(), ledger["date"].dt.year])
    sizes = firms["assets"].groupby([firms["firm"].str.casefold(), firms["year"]]).last()
    assets = pd.Series(sizes.reindex(own).to_numpy(), ledger.index)
    ends = assets.groupby(np.ceil(10 * assets.rank(pct=True, method="max"))).transform
    labels = ends("min").map("{:,.6g}".format) + " to " + ends("max").map("{:,.6g}".format)
    labels = labels.mask(assets.isna(), "Unknown")
    order = labels[assets.sort_values(ascending=False).index].unique()
    return pd.Series(pd.Categorical(labels, order), ledger.index, name="assets")


def _largest(ledger: pd.DataFrame) -> pd.DataFrame:
    ledger = ledger.sort_values("amount", ascending=False, kind="stable")
    amounts = ledger["amount"]
    main = amounts.cumsum() - amounts < _MAIN * amounts.sum()
    listed = ledger[main].filter(["date", "firm", *CATEGORIES]).astype("str")
    listed.insert(0, "row", listed.index.astype(str))
    rest = {"row": ["other", "all"], "losses": [(~main).sum(), len(main)]}
    rest["total"] = [amounts[~main].sum(), amounts.sum()]
    return pd.concat(
        [listed.assign(losses=1, total=amounts), pd.DataFrame(rest)], ignore_index=True
    )
