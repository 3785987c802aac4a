"""A table beside its earlier version: which rows are new, revised or gone, and how the two join."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.readers import (
    naming_its_source,
    read_firms,
    read_losses,
    read_return_series,
    read_returns,
    read_series,
)
from tailcycle.data.reading.dates import coarsest
from tailcycle.data.reading.ledger_dates import REPORTED
from tailcycle.data.reading.money_units import MONEY_UNIT, money_unit
from tailcycle.data.reading.postings import POSTINGS
from tailcycle.data.reading.table import count, listing, locate
from tailcycle.errors import InputError
from tailcycle.wording import number

type Data = pd.DataFrame | pd.Series

OBSERVATIONS = "losses", "returns"  # the arguments that hold what a model explains
_WHEN = "(when)"  # the column of dates in `_comparable`
_STRAY = 0.05  # the share of the earlier rows that may lie before a whole history's first
_FEWEST_REPEATS = 3
_RECENT_DAYS, _SURELY_SOME = 1095, 10  # over which a rate is taken; and losses expected at it
_LEDGER_COLUMNS = "amount", "firm", *CATEGORIES, "threshold", "limit", REPORTED  # beside the date


class Revision(NamedTuple):
    """Labels of rows: of the later table for `added` and `revised`, and of the earlier for `gone`
    and for the rows that the revised ones `were`."""

    added: pd.Index
    revised: pd.Index
    were: pd.Index
    gone: pd.Index

    @property
    def is_empty(self) -> bool:
        return not any(map(len, self))


def is_ledger(table: Data) -> bool:
    return isinstance(table, pd.DataFrame) and {"date", "amount"} <= {*table}


def dates_of(table: Any) -> pd.PeriodIndex | None:
    """The date of each row, if the table has them."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return None
    if isinstance(table.index, pd.PeriodIndex):
        return table.index
    for name in ("date", "month", "year") if table.ndim > 1 else ():
        if name in table and isinstance(table[name].dtype, pd.PeriodDtype):
            return pd.PeriodIndex(table[name])
        if name == "year" and name in table and table[name].dtype.kind == "i":
            return pd.PeriodIndex.from_ordinals(table[name].to_numpy() - 1970, freq="Y")
    return None


def read_like(earlier: Data, source: Any, name: str) -> Any:
    """`source`, read as the kind of table that `earlier` is. Another kind is left as it is."""
    if isinstance(earlier, pd.Series):
        return read_return_series(source) if name == "returns" else source
    if is_ledger(earlier):
        return naming_its_source(read_losses(source), source, f"the new {name}")
    if {"month", "firm", "return"} <= {*earlier}:
        return read_returns(source)
    if name == "firms":
        return read_firms(source)
    dated = name in ("macro", "price_index") and not isinstance(source, dict)
    return read_series(source) if dated else source


def whole_history[T: Data](earlier: T, later: T, name: str, start: pd.Period | None) -> T:
    """`later` if it goes back as far as `earlier` does from `start`, or the two joined if it holds
    only what came after. Anything between is ambiguous, and is refused."""
    refuse_other_units(earlier, later, name)
    before, after = dates_of(earlier), dates_of(later)
    if before is None or after is None:
        return later
    first, last = after.min().start_time, before.max().end_time
    if _known_from(later, after) > _known_until(earlier, last):
        return _appended(earlier, later, name)
    used = before if start is None else before[before.end_time >= start.start_time]
    if (used.end_time < first).sum() > max(1, _STRAY * len(used)):
        raise InputError(
            f"the new {name} overlap the old: they start in {after.min()}, and the old run from"
            f" {before.min()} to {before.max()}. Give the whole history, or only what came after"
            f" {before.max()}. To leave the early years out, give a later start"
        )
    if is_ledger(earlier):
        _refuse_repeats(earlier, later, name)
    return later


def _known_from(table: Data, dates: pd.PeriodIndex) -> pd.Timestamp:
    reported = _reported(table)
    return (dates if reported is None else reported).min().start_time


def _known_until(table: Data, last: pd.Timestamp) -> pd.Timestamp:
    reported = _reported(table)
    return last if reported is None else max(last, reported.max().end_time)


def _reported(table: Data) -> pd.PeriodIndex | None:
    dates = table.get(REPORTED) if is_ledger(table) else None
    whole = dates is not None and isinstance(dates.dtype, pd.PeriodDtype) and dates.notna().all()
    return pd.PeriodIndex(dates) if whole else None


def refuse_other_units(earlier: Data, later: Data, name: str) -> None:
    old, new = (money_unit(getattr(x, "attrs", {}).get(MONEY_UNIT) or "") for x in (earlier, later))
    if old and new and not (old.same_currency(new) and old.power == new.power):
        raise InputError(
            f"the new {name} are in {new}, and the old in {old}. They must be in one currency and"
            " unit, which are those of the settings too"
        )


def _appended(earlier: Any, later: Any, name: str) -> Any:
    old, new = (getattr(dates_of(x), "freqstr", "") for x in (earlier, later))
    lacking, extra = set(), set()
    if is_ledger(earlier):  # only a blank limit means the same as none
        before, after = ({*_LEDGER_COLUMNS} & {*x} - {"limit"} for x in (earlier, later))
        lacking, extra = before - after, after - before
    elif earlier.ndim > 1:
        lacking = {*earlier} - {*later}
        lacking &= {"firm"} if "return" in earlier else lacking
    faults = {
        "their dates have another frequency": old != new,
        f"they lack {listing(sorted(lacking))}": lacking,
        f"the old lack {listing(sorted(extra))}": extra,
        "an event's bookings may lie in both": POSTINGS in {*earlier.attrs, *later.attrs},
    }
    if is_ledger(earlier) and not any(faults.values()):
        faults = dict.fromkeys(_unlikely_gaps(earlier, later), True)
    for fault in (fault for fault, found in faults.items() if found):
        raise InputError(
            f"the new {name} start after the old, but cannot be added to them, since {fault}. Give"
            " the whole history"
        )
    if not isinstance(later.index, pd.PeriodIndex):
        later = later.set_axis(later.index - later.index.min() + earlier.index.max() + 1)
    joined = pd.concat([earlier, later])
    joined.attrs = {k: v for k, v in earlier.attrs.items() if k != "saved"} | later.attrs
    return joined


def _unlikely_gaps(earlier: pd.DataFrame, later: pd.DataFrame) -> Iterator[str]:
    """In words: a year, or a firm, that the new file seems to leave out. It would count as
    quiet."""
    old, new = earlier["date"], later["date"]
    end, day = old.max().end_time, pd.Timedelta(days=1)
    recent = earlier[old.dt.end_time > end - _RECENT_DAYS * day]
    skipped, covered = ((x - end) / day for x in (new.min().start_time, new.max().end_time))
    if skipped >= 365 and len(recent) * skipped / _RECENT_DAYS >= _SURELY_SOME:
        yield f"there is no loss between {old.max()} and {new.min()}"
    if "firm" in earlier:
        expected = recent["firm"].str.casefold().value_counts() * covered / _RECENT_DAYS
        silent = expected.index[expected >= _SURELY_SOME].difference(later["firm"].str.casefold())
        if len(silent):
            names = earlier["firm"][earlier["firm"].str.casefold().isin(silent)].unique()
            yield f"they have no loss of {listing(names)}"


def _refuse_repeats(earlier: Any, later: Any, name: str) -> None:
    """As when last year's file and an export that overlaps it are pasted together."""
    again = later.loc[compared(earlier, later).added]
    repeats = earlier.index.difference(compared(earlier, again, exactly=True).gone)
    if len(repeats) >= _FEWEST_REPEATS:
        dates = earlier["date"][repeats]
        if len(repeats) > earlier["date"].between(dates.min(), dates.max()).sum() / 2:
            raise InputError(
                f"the new {name} overlap the old: {len(repeats):,} of the old, from {dates.min()}"
                f" to {dates.max()}, are there twice. Keep each once"
            )


def compared(earlier: Data, later: Data, *, exactly: bool = False) -> Revision:
    """Rows are paired if all is the same, and then, unless `exactly`, as revised: those of a firm
    and date, or a firm's losses of one amount."""
    old, new = _comparable(earlier, later), _comparable(later, earlier)
    keys = [[name for name in old if name in (_WHEN, "firm", *CATEGORIES)]]
    if is_ledger(earlier):
        keys.append([name for name in old if name in ("firm", "amount")])
        # Such a pair is known by its amount alone, so that must be one that no other loss has.
        unique = ~old["amount"].duplicated(keep=False)
    pairs = [_paired(old, new, list(old))]
    for key in [] if exactly else keys:
        done = pd.concat(pairs)
        left = old.drop(done["old"]), new.drop(done["new"])
        pairs.append(
            _paired(left[0] if _WHEN in key else left[0][unique[left[0].index]], left[1], key)
        )
    every = pd.concat(pairs)
    revised = every.iloc[len(pairs[0]) :]
    return Revision(
        later.index[new.index.difference(every["new"])],
        later.index[revised["new"]],
        earlier.index[revised["old"]],
        earlier.index[old.index.difference(every["old"])],
    )


def _comparable(table: Data, other: Data) -> pd.DataFrame:
    """By position: the columns that both have and that a model may use, with dates as coarse as
    either's, and numbers to seven digits."""
    frame, theirs = (x.to_frame("value") if x.ndim == 1 else x for x in (table, other))
    names = [name for name in (_LEDGER_COLUMNS if is_ledger(table) else frame) if name in frame]
    frame = frame[[x for x in names if x in theirs and x not in ("date", "month", "year")]]
    if is_ledger(table):  # a column that only one has revises each row in which it is filled
        own = table[[name for name in names if name not in theirs]]
        frame = frame.assign(**{"(more)": own.replace(np.inf, np.nan).notna().any(axis=1)})
        frame = frame.astype({REPORTED: str}) if REPORTED in frame else frame
    numbers = dict.fromkeys(frame.select_dtypes("number"), np.float32)
    frame, dates, others = (
        frame.astype(numbers).reset_index(drop=True),
        dates_of(table),
        dates_of(other),
    )
    if dates is None or others is None:
        return frame.assign(**{_WHEN: frame.index})
    return frame.assign(**{_WHEN: dates.asfreq(coarsest(dates.freqstr, others.freqstr)).asi8})


def _paired(old: pd.DataFrame, new: pd.DataFrame, key: Sequence[str]) -> pd.DataFrame:
    """The positions of rows that agree in `key`, each used once, the larger with the larger."""
    sides = []
    for side, frame in (("old", old), ("new", new)):
        frame = frame.sort_values("amount", ascending=False) if "amount" in frame else frame
        turn = frame.groupby(list(key), dropna=False).cumcount()
        sides.append(frame[list(key)].assign(**{"(turn)": turn, f"({side})": frame.index}))
    both = sides[0].merge(sides[1], on=[*key, "(turn)"])
    return pd.DataFrame({"old": both["(old)"], "new": both["(new)"]})


def account(earlier: Data, later: Data, name: str) -> str:
    """What has changed, in a sentence; empty if nothing has."""
    found, parts = compared(earlier, later), []
    if found.is_empty:
        return ""
    old, new, ledger = dates_of(earlier), dates_of(later), is_ledger(later)
    noun, added = "loss" if ledger else "row", later.index.isin(found.added)
    unit = f" ({later.attrs[MONEY_UNIT]})" if ledger and later.attrs.get(MONEY_UNIT) else ""
    if added.any():
        text = f"{count(added.sum(), noun)} new"
        if old is not None and new is not None:
            first, last = new[added].min(), new[added].max()
            text += f", in {first}" if first == last else f", from {first} to {last}"
            if late := (new[added].start_time <= old.max().end_time).sum():
                text += f", of which {late:,} dated within the old data"
        parts.append(
            text + (f", with a total of {number(later['amount'][added].sum())}" if ledger else "")
        )
    if len(found.revised):
        text = f"{count(len(found.revised), noun)} revised ({_where(later, found.revised)})"
        if ledger:
            sums = earlier["amount"][found.were].sum(), later["amount"][found.revised].sum()
            text += f", from a total of {number(sums[0])} to {number(sums[1])}"
        parts.append(text)
    if len(found.gone):
        text = f"{count(len(found.gone), noun)} gone (the old {_where(earlier, found.gone)})"
        parts.append(
            text
            + (f", with a total of {number(earlier['amount'][found.gone].sum())}" if ledger else "")
        )
    rest = [word for word, rows in (("revised", found.revised), ("gone", found.gone)) if rows.empty]
    none = f" None is {' or '.join(rest)}." if rest else ""
    return f"Since the earlier fit, in {name.replace('_', ' ')}{unit}: {'; '.join(parts)}.{none}"


def _where(table: Data, rows: pd.Index) -> str:
    dates = dates_of(table)
    if is_ledger(table) or dates is None:
        return locate(rows)
    return listing(dates[table.index.isin(rows)].unique().sort_values())
