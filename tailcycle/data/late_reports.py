"""Losses that had occurred by a ledger's end, but were not yet known.

A recent period has shown only its short lags, so the lags that are seen are truncated on the right.
Their law is estimated as by the chain ladder: among the losses that are old enough to have shown a
lag and did not exceed it, the share that had exactly that lag. That assumes no shape for the law,
and nothing of how the number of losses moves.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from tailcycle.arrays import Floats, Ints
from tailcycle.data.exposure import Exposure, Note
from tailcycle.data.reading.ledger_dates import REPORTED
from tailcycle.data.reading.table import count, locate
from tailcycle.errors import InputError

_CHANCE = 1e-3  # of a finding, in a ledger that has no such fault


def reported_dates(ledger: pd.DataFrame) -> pd.Series | None:
    """The dates on which the losses became known, if the ledger has them."""
    dates = ledger.get(REPORTED)
    dated = dates is not None and isinstance(dates.dtype, pd.PeriodDtype) and dates.notna().any()
    return dates if dated else None


def known_by_the_end_of(ledger: pd.DataFrame, period: pd.Period) -> pd.DataFrame:
    """The ledger as it stood then."""
    if (dates := reported_dates(ledger)) is None:
        return ledger
    return ledger[~(dates.dt.asfreq(period.freq, "start") > period)]


def allowing_for_lags(data: Exposure, ledger: pd.DataFrame, note: Note, doubt: Note) -> Exposure:
    """The exposure, with each period's part multiplied by the chance that its losses are known by
    the ledger's latest report."""
    if (dates := reported_dates(ledger)) is None:
        return data
    if data.per_year > 1 and dates.array.freqstr not in ("D", "M"):
        raise InputError("the ledger's dates have months, so its column reported needs them too")
    time = dates.dt.asfreq(data.periods.freq, "start")
    if time.nunique() == 1 < len(data.periods):
        doubt(
            f"Every loss was reported in {time.max()}, so that column shows no lag and is not used."
        )
        return data
    now = max(len(data.periods) - 1, time.max().ordinal - data.periods[0].ordinal)
    time = time[data.losses.index].dropna()
    if blank := len(data.losses) - len(time):
        note(f"{count(blank, 'loss')} without a date reported count, but say nothing of the lag.")
    losses = data.losses.loc[time.index]
    lags = time.array.asi8 - data.periods[0].ordinal - losses["time"].to_numpy()
    if (lags < 0).any():
        raise InputError(
            f"{count((lags < 0).sum(), 'loss')} were reported before they occurred"
            f" ({locate(losses.index[lags < 0])}): date must be the date of occurrence"
        )
    ages = now - losses["time"].to_numpy()
    known = _known_by_age(lags, ages, now)[now - np.arange(len(data.periods))]
    recent = known[-data.per_year :].mean()
    note(
        f"Losses are reported late: by {data.periods[0] + now}, {recent:.0%} of the last year's are"
        " likely to be known. Each period's exposure is scaled by that chance."
    )
    for finding in _doubts(lags, ages, losses["amount"].to_numpy()):
        doubt(finding)
    return replace(data, parts=data.parts * known, known=known)


def _known_by_age(lags: Ints, ages: Ints, oldest: int) -> Floats:
    """The chance of a lag of at most 0, 1 and so on periods, given one of at most `oldest`."""
    size = oldest + 2
    at_risk = (np.bincount(lags, minlength=size) - np.bincount(ages + 1, minlength=size)).cumsum()
    # Half a loss more at risk keeps the chance above 0 where no lag was as short.
    shorter = 1 - np.bincount(lags, minlength=size) / (at_risk + 0.5)
    return np.cumprod(shorter[::-1])[::-1][1:]


def _doubts(lags: Ints, ages: Ints, amounts: Floats) -> list[str]:
    old, doubts = ages >= np.median(ages), []
    if np.mean(lags[ages >= 0.75 * ages.max()] > ages.max() / 2) > 0.1:
        doubts.append(
            "Some lags in reporting are over half as long as the ledger, so longer ones may be"
            " unseen. The model cannot allow for those, and capital may be too low."
        )
    if old.sum() > 10 and np.ptp(lags[old]) and np.ptp(amounts[old]):
        tau, p_value = stats.kendalltau(lags[old], amounts[old])
        if p_value < _CHANCE and tau > 0.1:
            doubts.append(
                "Larger losses are reported later. The model allows only for their number, so"
                " recent losses look too small, and capital may be too low: give an earlier end="
                " (--end), or drift=False (--no-drift)."
            )
    return doubts
