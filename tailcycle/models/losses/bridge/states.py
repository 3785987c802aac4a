"""The models between two fits, in which some things are this year's and some last year's."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags, Floats
from tailcycle.data.exposure import ONE_FIRM
from tailcycle.data.reading.dates import coarsest
from tailcycle.data.reading.money_units import MONEY_UNIT
from tailcycle.data.revisions import Revision, compared
from tailcycle.inference.storage import fingerprint
from tailcycle.inference.updating import as_used
from tailcycle.models.losses.base.model import LossBase
from tailcycle.notices import quietly

OWN, OTHER = "own losses", "other losses"
SIZE, SETTINGS, NOISE = "size and economy", "settings", "simulation noise"
_COVARIATES = "firms", "macro", "price_index"


@dataclass(frozen=True)
class Between:
    """`names` are the firms whose losses are their own. A state is the steps that are `done`."""

    old: LossBase[Any]
    new: LossBase[Any]
    names: list[str]

    @property
    def is_longer(self) -> bool:
        old, new = (one._structure.design.data for one in (self.old, self.new))
        more_of_the_last = bool(new.recorded[-1] > old.recorded[-1] + 1e-9)
        return new.periods[-1] > old.periods[-1] or more_of_the_last

    def is_own(self, table: pd.DataFrame) -> Flags:
        """Which rows of a ledger, or of a table of firms, are of these firms."""
        if "firm" not in table or self.names == [ONE_FIRM]:
            return np.ones(len(table), dtype=bool)
        return table["firm"].str.casefold().isin([x.casefold() for x in self.names]).to_numpy()

    @cached_property
    def ledgers(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The old and the new. A change of `start` is a setting, so it takes no loss away here."""
        old, new = as_used(self.old, "losses"), as_used(self.new, "losses")
        if self.old.settings.start == self.new.settings.start:
            return old, new
        first = max(self.old.periods[0], self.new.periods[0]).start_time
        return old[old["date"].dt.end_time >= first], new[new["date"].dt.end_time >= first]

    @cached_property
    def revisions(self) -> dict[str, Revision]:
        """Of the `own` losses, the `others` in the ledger, and any `external` ones."""
        old, new = self.ledgers
        ours, theirs = self.is_own(old), self.is_own(new)
        found = {
            "own": compared(old[ours], new[theirs]),
            "others": compared(old[~ours], new[~theirs]),
        }
        public = [
            None if x.settings.external is None else as_used(x, "external")
            for x in (self.old, self.new)
        ]
        for some in (table for table in public if table is not None):
            found["external"] = compared(*(some.iloc[:0] if x is None else x for x in public))
        return found

    @cached_property
    def changed_settings(self) -> list[str]:
        """By their arguments' names. Giving or dropping a table of covariates is one."""
        old, new, found = self.old.arguments, self.new.arguments, []
        for name in (name for name in new if name not in ("losses", "external", "end")):
            tables = all(isinstance(one.get(name), pd.DataFrame) for one in (old, new))
            if not (tables and (name in _COVARIATES or (name == "regimes" and self.is_longer))):
                same = fingerprint({name: old.get(name)}) == fingerprint({name: new[name]})
                if not (same or _equal_numbers(old.get(name), new[name])):
                    found.append(name)
        return found

    @cached_property
    def refitted_steps(self) -> set[str]:
        """Those that change the posterior, and not only what is asked of it."""
        changed = {name for name, found in self.revisions.items() if not found.is_empty}
        peers = len({*self.new.coords["firm"]} - {*self.names}) > 0
        histories = [
            compared(as_used(self.old, name), as_used(self.new, name))
            for name in _COVARIATES
            if all(one.arguments[name] is not None for one in (self.old, self.new))
        ]
        applies = {
            OWN: "own" in changed or self.is_longer,
            OTHER: changed - {"own"} or (peers and self.is_longer),
            SIZE: any(len(one.revised) for one in histories),
            SETTINGS: self.changed_settings,
        }
        steps = {step for step, found in applies.items() if found}
        # A firm's years may also come or go alone, with no loss in them.
        return steps or {SIZE for one in histories if not one.is_empty}

    def model(self, done: Collection[str]) -> LossBase[Any]:
        """Any step of losses brings the new periods. In them, firms whose step is still to come
        count as not recorded."""
        base = self.new if SETTINGS in done else self.old
        if not {OWN, OTHER} & {*done}:
            given = {k: self.old.arguments[k] for k in ("losses", "external", "end")}
            return quietly(base.replace, **given | self._covariates(base, done))
        external = (self.new if OTHER in done else self.old).settings.external
        given = {
            "losses": self._ledger(done),
            "end": self.new.settings.end or str(self.new.periods[-1]),
        }
        given["external"] = (
            None
            if external is None
            else as_used(self.new if OTHER in done else self.old, "external")
        )
        if all(isinstance(one.settings.regimes, pd.DataFrame) for one in (self.old, self.new)):
            given["regimes"] = self.new.settings.regimes
        model = quietly(base._with_data, **given | self._covariates(base, done))
        parts = self._cell_parts(model, done)
        return model if (parts == 1).all() else model._withholding(parts)

    def _is_current(self, table: pd.DataFrame, done: Collection[str]) -> Flags:
        """Which rows are of firms whose step is done."""
        return np.where(self.is_own(table), OWN in done, OTHER in done)

    def _ledger(self, done: Collection[str]) -> pd.DataFrame:
        old, new = self.old.settings.losses, self.ledgers[1]
        old = old[old["date"].dt.start_time <= self.old.periods[-1].end_time]
        unseen = new["date"].dt.start_time > self.old.periods[-1].end_time
        if "firm" in old and "firm" in new:
            unseen |= ~new["firm"].str.casefold().isin(old["firm"].str.casefold())
        early = ~old.index.isin(self.ledgers[0].index)
        parts = old[early | ~self._is_current(old, done)], new[unseen | self._is_current(new, done)]
        coarser = coarsest(*(one["date"].array.freqstr for one in parts))
        joined = pd.concat(
            [x.assign(date=x["date"].dt.asfreq(coarser)) for x in parts], ignore_index=True
        )
        joined.attrs = {"saved": True}  # its rows were checked, and are to stay as they are
        joined.attrs |= {k: x for one in parts for k, x in one.attrs.items() if k == MONEY_UNIT}
        return joined.sort_values("date", kind="stable")

    def _covariates(self, base: LossBase[Any], done: Collection[str]) -> dict[str, pd.DataFrame]:
        """The new tables, with the old values wherever there were any until that step is done."""
        tables = {}
        for name in _COVARIATES:
            if any(one.arguments[name] is None for one in (self.old, self.new)):
                continue
            old, new = as_used(self.old, name), self.new.arguments[name]
            if name == "firms":
                early = old["year"] < self.new.periods[0].year
                stays = early | ~self._is_current(old, done) | old["firm"].isin(new["firm"])
                old, new = (x.set_index(["firm", "year"]) for x in (old[stays], new))
            elif name == "price_index" and len(shared := old.index.intersection(new.index)):
                old = old.set_axis(new.columns, axis=1) * (
                    new.loc[shared[-1]] / old.loc[shared[-1]].item()
                )
            table = new.combine_first(old) if SIZE in done else old.combine_first(new)
            table = table.reset_index() if name == "firms" else table
            tables[name] = table[
                [column for column in base.arguments[name] if column in table] or list(table)
            ]
            tables[name].attrs = dict(base.arguments[name].attrs)
        return tables

    def _cell_parts(self, model: LossBase[Any], done: Collection[str]) -> Floats:
        """For a firm whose step is to come, the old fit's exposure in a period over this one's."""
        data, old = model._structure.design.data, self.old._structure.design.data
        cells = data.rows.iloc[data.cell_row]
        then = pd.Series(old.parts, old.periods).reindex(data.periods, fill_value=0).to_numpy()
        known = cells["firm"].str.casefold().isin(old.rows["firm"].str.casefold()) | (
            self.names == [ONE_FIRM]
        )
        return np.where(
            self._is_current(cells, done), 1, (then / data.parts)[data.cell_time] * known
        )


def _equal_numbers(old: Any, new: Any) -> bool:
    """Such as 1 and 1.0, which are saved differently."""
    return not any(isinstance(x, pd.DataFrame) for x in (old, new)) and bool(old == new)
