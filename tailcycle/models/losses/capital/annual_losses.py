"""A firm's annual losses as Basel counts them: net of recoveries, in the year of each posting."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints
from tailcycle.data.exposure import Exposure
from tailcycle.data.panel import parse_period
from tailcycle.data.reading.bookings import SUMMED
from tailcycle.data.reading.postings import POSTINGS, postings
from tailcycle.data.reading.table import Table, count, listing
from tailcycle.errors import InputError
from tailcycle.models.losses.base.model import LossBase
from tailcycle.risk.standardised import YEARS
from tailcycle.wording import number


@dataclass(frozen=True)
class AnnualLosses:
    """Years are numbered back from the ledger's last period, so that the latest is year 0.

    `posted` has the `event`, `year` and `net` amount of each booking that counts, and `recorded`
    the share of each year in which losses were being recorded.
    """

    posted: pd.DataFrame
    recorded: Floats
    periods: pd.PeriodIndex
    per_year: int
    notes: list[str]

    @classmethod
    def of(cls, model: LossBase[Any], firms: list[str], floor: float) -> "AnnualLosses":
        """An event counts if all that was posted of it by the end, net, is `floor` or more."""
        ledger, data = model.settings.losses, model._structure.design.data
        if "recovery" in ledger and ledger["recovery"].dtype.kind != "f":
            raise InputError("the ledger's column recovery must hold amounts")
        if "firm" in ledger:
            ledger = ledger[ledger["firm"].str.casefold().isin([f.casefold() for f in firms])]
        reading = Table("The ledger", {})
        posted, notes = postings(reading, ledger), [f"{note}." for note in reading.notes]
        if POSTINGS not in ledger.attrs and any(SUMMED in note for note in model.notes):
            notes.append(
                "The dates of the summed bookings are no longer known, so each event counts whole"
                " in the year of its first. Fit the original ledger again to have them."
            )
        dates = pd.PeriodIndex(posted["posted"]).asfreq(ledger["date"].array.freq)
        first, last = (_edge(model, side).asfreq(dates.freq, side) for side in ("start", "end"))
        later = posted[(dates > last) & (ledger["date"].array[posted["event"]] <= last)]
        if len(later) and model.settings.end is None:
            notes.append(
                f"The standardised approach leaves out {count(len(later), 'booking')} of"
                f" {number(later['net'].sum())} in all, posted after {data.periods[-1]}, where the"
                " model ends. If the ledger is complete beyond that, give end= (--end)."
            )
        totals = posted["net"].where(dates <= last, 0).groupby(posted["event"]).transform("sum")
        back = data.periods[-1].ordinal - dates.asfreq(data.periods.freq).asi8
        counted = (totals >= floor) & (dates >= first) & (dates <= last)
        posted = posted.assign(year=back // data.per_year)[counted]
        return cls(posted, _recorded(data, firms), data.periods, data.per_year, notes)

    def totals(self, ahead: int = 0) -> Floats:
        """The totals of the whole years among the last ten, oldest first, once the oldest `ahead`
        have given way. One may be negative, if its recoveries outweigh its losses."""
        years = self._whole[self._whole < self._oldest - ahead + 1]
        posted = self.posted[self.posted["year"].isin(years)]
        # A recovery does not count without the loss that it makes good.
        posted = posted[posted.groupby("event")["net"].transform("sum") > 0]
        totals = posted.groupby("year")["net"].sum().reindex(years[::-1], fill_value=0)
        return totals.to_numpy(float)

    def doubts(self) -> Iterator[str]:
        """What was left out of the ten years, or counted in part."""
        yield from self.notes
        years = np.arange(min(self._oldest + 1, len(self.recorded)))
        whole = np.isin(years, self._whole)
        if (short := years[whole & (self.recorded[years] < 1)]).size:
            yield (
                "The standardised approach counts as whole a year that lacks less than a month:"
                f" {self._names(short)}."
            )
        if (dropped := years[~whole]).size:
            amount = self.posted["net"][self.posted["year"].isin(dropped)].sum()
            yield (
                "The standardised approach takes whole years, so it leaves out"
                f" {self._names(dropped)}, recorded in part or not at all, with losses of"
                f" {number(amount)}."
            )

    @cached_property
    def _whole(self) -> Ints:
        """The years of which less than a month is missing."""
        return np.flatnonzero(self.recorded > 11 / 12 + 1e-9)

    @property
    def _oldest(self) -> int:
        """The first of the ten years that end with the latest whole one."""
        return int(self._whole[0] if self._whole.size else 0) + YEARS - 1

    def _names(self, years: Ints) -> str:
        def name(year: int) -> str:
            last = self.periods[-1] - year * self.per_year
            first = max(last - self.per_year + 1, self.periods[0])
            return str(last) if first == last else f"{first} to {last}"

        return listing(map(name, years[::-1]))


def _edge(model: LossBase[Any], side: str) -> pd.Period:
    """The model's `start` or `end`, as finely as it was given."""
    text = getattr(model.settings, side)
    return model.periods[0 if side == "start" else -1] if text is None else parse_period(side, text)


def _recorded(data: Exposure, firms: list[str]) -> Floats:
    """The share of each year, the latest first, in which any of the firms was exposed."""
    exposed = np.isin(data.rows["firm"].to_numpy()[data.cell_row], firms)
    parts = data.recorded * np.isin(np.arange(len(data.periods)), data.cell_time[exposed])
    return np.bincount(np.arange(parts.size) // data.per_year, parts[::-1]) / data.per_year
