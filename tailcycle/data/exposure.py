"""A ledger set against its exposure: which firms could have had a loss, in which periods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tailcycle.arrays import Flags, Floats, Ints, varies
from tailcycle.data.panel import between, parse_period
from tailcycle.errors import InputError

CATEGORIES = ("business_line", "event_type")
ONE_FIRM = "all"
MAX_CELLS = 5_000_000

_UNLIKELY_GAP = 6  # losses expected in months that had none: by chance, once in 400
_NEXT_TO_NONE = 1e-9  # an exposure whose log is finite
_NO_ROW = "with no row for their firm and year"
_NONE_EXPOSED = "no loss has a row for its firm and year in the table of firms"

type Note = Callable[[str], None]
type Window = tuple[str | None, str | None]  # the start and the end


@dataclass(frozen=True)
class Exposure:
    """`rows` has a `firm` and its covariates. Period t exposes `rows[first[t]:last[t]]`, and a cell
    is one of those rows in one period.

    `losses` has each loss's `time`, `row` and `amount`, and any categories, `threshold` and
    `limit`. A table of counts has none. `threshold` is the lowest, and `parts` says how much of
    each period was recorded. If losses are reported late, that includes the chance that they are
    `known` by now.
    """

    periods: pd.Index
    rows: pd.DataFrame
    first: Ints
    last: Ints
    counts: Ints  # by cell
    losses: pd.DataFrame
    covariates: list[str]
    threshold: float
    parts: Floats
    thresholds: Floats | None = None  # by cell, if they differ
    known: Floats | None = None  # by period
    cell_parts: Floats | None = None  # a further factor on `parts`, from `withholding`
    withheld: Floats | None = None  # the number of losses that this took out of each period

    def with_losses(self, losses: pd.DataFrame) -> "Exposure":
        cells = _cells(self.first, self.last, losses)
        return replace(self, losses=losses, counts=np.bincount(cells, minlength=self.counts.size))

    def withholding(self, cell_parts: Floats) -> "Exposure":
        """As if only these parts of the cells had been recorded. Those with none lose their losses,
        which still count among the recent ones that drive a switch of regime."""
        kept = self.with_losses(self.losses[cell_parts[self.loss_cell] > 0])
        parts = np.maximum(cell_parts, _NEXT_TO_NONE)
        return replace(kept, cell_parts=parts, withheld=self.totals - kept.totals)

    @property
    def cell_time(self) -> Ints:
        return np.repeat(np.arange(len(self.periods)), self.last - self.first)

    @property
    def cell_row(self) -> Ints:
        return np.concatenate([np.arange(a, b) for a, b in zip(self.first, self.last, strict=True)])

    @property
    def loss_cell(self) -> Ints:
        return _cells(self.first, self.last, self.losses)

    @property
    def loss_firms(self) -> pd.Series:
        """The firm of each loss."""
        return self.rows["firm"].iloc[self.losses["row"]].set_axis(self.losses.index)

    @cached_property
    def totals(self) -> Floats:
        """The number of losses in each period."""
        return np.bincount(self.cell_time, self.counts, len(self.periods))

    @property
    def recorded(self) -> Floats:
        """The share of each period that was recorded, however late its losses are reported."""
        return self.parts if self.known is None else self.parts / self.known

    def completed(self, totals: Floats) -> Floats:
        """Some periods' counts, as if each were whole. Losses not yet known come at the usual rate,
        since scaling up a few early reports would be mostly noise."""
        known = 1.0 if self.known is None else self.known[: len(totals)]
        parts = self.parts[: len(totals)]
        totals = totals if self.withheld is None else totals + self.withheld[: len(totals)]
        # Only earlier periods may set that rate, for these counts drive the next switch of regime.
        usual = totals.cumsum() / parts.cumsum()
        return totals * known / parts + (1 - known) * usual

    @property
    def highest_threshold(self) -> float:
        by_cell = self.threshold if self.thresholds is None else self.thresholds
        return float(max(np.max(by_cell), np.max(self.losses.get("threshold", 0))))

    @property
    def per_year(self) -> int:
        return 12 if getattr(self.periods, "freqstr", "") == "M" else 1


def recorded_parts(periods: pd.Index, window: Window, note: Note) -> Floats:
    """The share of each period that lies within the window."""
    parts = np.ones(len(periods))
    if isinstance(periods, pd.PeriodIndex) and any(window):
        first, last = (periods.asfreq("D", side).asi8 for side in ("start", "end"))
        start, end = (
            days if text is None else parse_period(side, text).asfreq("D", side).ordinal
            for days, side, text in zip((first, last), ("start", "end"), window, strict=True)
        )
        parts = (np.minimum(last, end) - np.maximum(first, start) + 1) / (last - first + 1)
    if (parts <= 0).any():
        raise InputError(f"the start {window[0]} is after the end {window[1]}")
    for t in np.flatnonzero(parts < 1):
        note(f"{periods[t]} is recorded in part, so it has {parts[t]:.0%} of the exposure.")
    return parts


def recent_counts(totals: Floats, span: int) -> Floats:
    """log(1 + the count in the `span` periods before), for each period and for the next.

    Early periods scale up the few that precede them. The first value is never used.
    """
    seen = np.minimum(np.arange(len(totals)) + 1, span)
    before = np.convolve(totals, np.ones(span))[: len(totals)] * span / seen
    return np.log1p(np.concatenate([before[:1], before]))


def select_losses(
    losses: pd.DataFrame,
    threshold: float | None,
    window: Window,
    note: Note,
    years: Ints | None = None,
) -> tuple[pd.DataFrame, pd.PeriodIndex]:
    """The losses in the window and at or above the threshold, with the position of their period.

    Where the window is open, it ends with the `years` in which losses were being recorded, or
    without them with the ledger.
    """
    if losses.empty:
        raise InputError("the ledger has no losses")
    frequency = "Y" if losses["date"].array.freqstr.startswith("Y") else "M"
    if losses["date"].array.freqstr.startswith("Q"):
        note("The ledger has quarters but no months, so it is modelled by year.")
        frequency = "Y"
    losses, (start, end) = between(losses, "date", *window), window
    dates = pd.PeriodIndex(losses["date"]).asfreq(frequency)
    first, last = dates.min(), dates.max()
    if start is not None:
        first = parse_period("start", start).asfreq(frequency, "start")
    elif years is not None:
        first = _edge(dates, int(years.min()), "start", note)
    if end is not None:
        last = parse_period("end", end).asfreq(frequency, "end")
    elif years is not None:
        last = _edge(dates, int(years.max()), "end", note)
    losses = losses.assign(time=dates.asi8 - first.ordinal)
    losses = without(losses, (dates < first) | (dates > last), _NO_ROW, note)
    if losses.empty:
        raise InputError(_NONE_EXPOSED)
    if threshold is not None:
        if not 0 <= threshold < np.inf:
            raise InputError(f"the threshold must be 0 or more; got {threshold:g}")
        if threshold > (largest := losses["amount"].max()):
            raise InputError(
                f"the threshold {threshold:g} is above every loss: the largest is {largest:g}"
            )
        losses = without(losses, losses["amount"] < threshold, "below the threshold", note)
    periods = pd.period_range(first, last)
    before, after = losses["time"].min(), len(periods) - 1 - losses["time"].max()
    gap, rate = max(before, after), len(losses) / (len(periods) - before - after)
    if gap >= (12 if frequency == "M" else 2) or (frequency == "Y" and gap * rate > _UNLIKELY_GAP):
        note(
            f"The first {before} and last {after} periods have no losses, and count as periods "
            "without any. If none were being recorded then, narrow the start and the end."
        )
    _note_odd_dates(losses["time"].to_numpy(), periods, note)
    return losses, periods


def _edge(dates: pd.PeriodIndex, year: int, side: str, note: Note) -> pd.Period:
    """The first or last period of `year`, unless the ledger plainly covers only a part of it."""
    edge = pd.Period(year=year, month=1, freq="Y").asfreq(dates.freq, side)
    nearest = dates.min() if side == "start" else dates.max()
    # The rate of the twelve months beside the gap, since a ledger may have grown.
    rate = (np.abs(dates.asi8 - nearest.ordinal) < 12).sum() / min(12, np.ptp(dates.asi8) + 1)
    if nearest.year != year or rate * abs(edge.ordinal - nearest.ordinal) < _UNLIKELY_GAP:
        return edge
    note(
        f"The firms are exposed in {year}, but the ledger seems to {side} in {nearest}, so the"
        f" model does too. If the rest of that year had no losses, give {side}={str(edge)!r}."
    )
    return nearest


def _note_odd_dates(time: Ints, periods: pd.PeriodIndex, note: Note) -> None:
    """Patterns that chance would hardly give, and that would move capital far."""
    used, monthly = np.unique(time), periods.freqstr == "M"
    if used.size > 1:
        gaps = np.diff(used) - 1
        at, longest = gaps.argmax(), gaps.max()
        if longest >= (24 if monthly else 3) and longest > 10 * np.median(gaps + 1):
            note(
                f"There is no loss between {periods[used[at]]} and {periods[used[at + 1]]}, and"
                " those periods count as periods without any. If a date is wrong, or none were"
                " being recorded then, mend it or narrow the start and the end."
            )
    months = np.unique(periods.month[used]).size
    if monthly and time.size >= 20 and len(periods) > 12 and months <= 4:
        note(
            f"Every loss is dated in the same {months} of the twelve months, as if booked by"
            " quarter or year. A monthly model takes that for clustering, which overstates risk:"
            " give the years alone."
        )


def ledger_exposure(
    losses: pd.DataFrame,
    firms: pd.DataFrame | None,
    covariates: Sequence[str],
    threshold: float | None,
    window: Window,
    note: Note,
) -> Exposure:
    """Join a ledger to firm-years. Without `firms`, every firm is exposed throughout."""
    if firms is not None and "firm" not in losses:
        if firms["firm"].nunique() == 1:
            losses = losses.assign(firm=firms["firm"].iloc[0])
        else:
            note("The ledger has no firm column, so the table of firms is not used.")
            firms = None
    if "firm" not in losses:
        losses = losses.assign(firm=ONE_FIRM)
    wanted, recorded = ["assets", *covariates], None
    if firms is not None:
        recorded = covariate_rows(firms, wanted, lambda _: None)[0]["year"].to_numpy()
        if not recorded.size:
            raise InputError(f"no row of the table of firms has all of {', '.join(wanted)}")
    losses, periods = select_losses(losses, threshold, window, note, recorded)
    losses = without(losses, losses["firm"].isna(), "without a firm", note)
    years = periods.year.to_numpy()
    if firms is None:
        if covariates:
            raise InputError(f"the covariates {', '.join(covariates)} need a table of firms")
        names = sorted(losses["firm"].unique())
        columns: list[str] = []
        if len(names) > 1:
            note(f"With no table of firms, all {len(names)} count as exposed in every period.")
        rows = pd.DataFrame({"year": np.repeat(np.unique(years), len(names))})
        rows["firm"] = np.resize(names, len(rows))
    else:
        rows, columns = covariate_rows(firms[firms["year"].isin(years)], wanted, note)
        rows = rows.sort_values(["year", "x:log_assets", "firm"], ignore_index=True)
        if unexposed := sorted(set(years) - set(rows["year"])):
            note(
                f"No firm is exposed in {', '.join(map(str, unexposed))}, so the model learns"
                " nothing from then."
            )

    # Two files seldom agree on capitals.
    fold = (
        (lambda names: names)
        if _case_matters(rows["firm"])
        else (lambda names: names.str.casefold())
    )
    keys = pd.MultiIndex.from_arrays([fold(losses["firm"]), years[losses["time"]]])
    found = pd.MultiIndex.from_arrays([fold(rows["firm"]), rows["year"]]).get_indexer(keys)
    losses = without(losses.assign(row=found), found < 0, _NO_ROW, note)
    if losses.empty:
        raise InputError(_NONE_EXPOSED)
    first, last = (np.searchsorted(rows["year"], years, side) for side in ("left", "right"))
    if (size := int((last - first).sum())) > MAX_CELLS:
        raise InputError(f"{size:,} firm-periods are more than the limit of {MAX_CELLS:,}")

    kept = {name: losses[name].fillna("Unknown") for name in CATEGORIES if name in losses}
    losses = losses[["time", "row", "amount"]].assign(**kept)
    counts = np.bincount(_cells(first, last, losses), minlength=size)
    threshold = threshold or float(losses["amount"].min())
    parts = recorded_parts(periods, window, note)
    return Exposure(periods, rows, first, last, counts, losses, columns, threshold, parts)


def _cells(first: Ints, last: Ints, losses: pd.DataFrame) -> Ints:
    offsets = np.cumsum(last - first) - last
    return offsets[losses["time"]] + losses["row"].to_numpy()


def _case_matters(names: pd.Series) -> bool:
    return names.nunique() != names.str.casefold().nunique()


def covariate_rows(
    table: pd.DataFrame, names: Sequence[str], note: Note
) -> tuple[pd.DataFrame, list[str]]:
    """The rows that have every covariate, and the covariates that vary. Assets enter as a log."""
    rows = table[[column for column in ("firm", "year") if column in table]].copy()
    for name in dict.fromkeys(n if n in table else n.strip().lower() for n in names):
        if name not in table:
            raise InputError(f"no covariate {name!r}: the table has {', '.join(table.columns)}")
        if table[name].dtype.kind not in "fiub":
            raise InputError(f"covariate {name!r} is not numeric")
        values = table[name].astype(float)
        if name == "assets":
            name, values = "log_assets", np.log(values.where(values > 0))
        rows[f"x:{name}"] = values
    columns = [str(column) for column in rows if str(column).startswith("x:")]
    incomplete = ~np.isfinite(rows[columns]).all(axis=1)
    if incomplete.any():
        shown = rows[incomplete].head(3).filter(["firm", "year"]).astype(str).agg(" ".join, axis=1)
        note(
            f"{incomplete.sum()} exposure rows lack a covariate and are left out:"
            f" {', '.join(shown)}, ..."
        )
    rows = rows[~incomplete]
    for column in columns:
        if len(rows) and not varies(rows[column]):
            name = column[2:].replace("log_assets", "assets")
            note(
                f"Among the ledger's firms and years, {name} does not vary, so it has no effect on"
                " their losses."
            )
    return rows, [column[2:] for column in columns if rows[column].nunique() > 1]


def without(losses: pd.DataFrame, drop: pd.Series | Flags, why: str, note: Note) -> pd.DataFrame:
    if drop.any():
        rows = sorted(losses.index[drop])
        more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
        note(f"{len(rows)} losses {why} are left out: rows {', '.join(map(str, rows[:5]))}{more}.")
    return losses[~drop]
