"""A forecast that is run every month: what was published stays, and new months are added to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tailcycle.data.reading.table import count, listing
from tailcycle.data.revisions import compared, whole_history
from tailcycle.errors import InputError


@dataclass(frozen=True)
class Published:
    """An earlier run's `history`: its returns, and its tables with a row for each month. `fit`
    gives one of its last refits by name, and is told whether this run is to keep it too."""

    history: Mapping[str, pd.DataFrame]
    fit: Callable[[str, bool], Any]

    @property
    def first(self) -> str:
        return str(self.history["firm_var"]["period"].min())

    @property
    def coming(self) -> pd.Period:
        """The month that it forecast, and did not see."""
        return self.history["returns"]["month"].max() + 1

    def with_new_months(self, returns: pd.DataFrame) -> pd.DataFrame:
        """All the returns, from the whole history or from the new months alone."""
        old = self.history["returns"]
        whole = whole_history(old, returns, "returns", None)
        known = whole[whole["month"] < self.coming]
        if not (found := compared(old, known)).is_empty:
            rows = pd.concat([known.loc[found.added.append(found.revised)], old.loc[found.gone]])
            raise InputError(
                f"the history is revised: of the returns up to {self.coming - 1},"
                f" {len(found.revised):,} differ, {len(found.added):,} are new and"
                f" {len(found.gone):,} are gone"
                f" ({listing(rows['firm'] + ' in ' + rows['month'].astype(str), 3)}). What was"
                " published rests on the old ones. Give only the new months to keep it, or leave"
                " out --previous to start afresh"
            )
        if not (whole["month"] == self.coming).any():
            raise InputError(
                f"there are no returns for {self.coming}, the month after the previous run's last"
            )
        return whole

    def continued(self, name: str, new: pd.DataFrame, by: str = "period") -> pd.DataFrame:
        """The published table, and then the rows of `new` that come after it."""
        old = self.history[name]
        if old.empty:
            return new
        return pd.concat([old, new[new[by] > old[by].max()]], ignore_index=True)

    def in_words(self, tables: Mapping[str, pd.DataFrame], watched: int = 10) -> str:
        """What the new months brought."""
        level, last = tables["watchlist"]["level"].iloc[0], tables["watchlist"]["period"].iloc[0]
        rates = tables["breaches"].query("by == 'period' and level == @level")
        rates = rates[rates["group"] >= str(self.coming)]
        text = (
            f"Since the previous run there {'is' if len(rates) == 1 else 'are'}"
            f" {count(len(rates), 'new month')}, in which {rates['breaches'].sum():,} of"
            f" {rates['observations'].sum():,} forecasts were breached, where"
            f" {1 - level:.1%} should be on average. What was published is unchanged."
        )
        before, now = (x["watchlist"]["firm"].head(watched) for x in (self.history, tables))
        if len(risen := now[~now.isin(before)]):
            text += f" New among the {watched} most at risk in {last}: {listing(risen, watched)}."
        index = tables["index"].query("level == @level").set_index("period")["median"]
        if (then := index.get(str(self.coming - 1))) is not None:
            text += f" The index went from {then:.1%} to {index.iloc[-1]:.1%}."
        return text
