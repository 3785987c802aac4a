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

_STRAY = 0.05  # the share of dates that may be slips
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
    time = dates[data.losses.index].dropna().dt.asfreq(data.periods.freq, "start")
    reports = pd.Series(time.array.asi8 - data.periods[0].ordinal, time.index)
    early = reports < data.losses["time"][reports.index]
    if fault := _why_no_lags(data, dates, reports, early):
        doubt(
            f"The column reported is not used, since {fault}. Late reports then look like a fall."
        )
        return data
    now = max(len(data.periods) - 1, _latest_report(reports))
    if (odd := early | (reports > now)).any():
        doubt(
            f"The date reported of {count(odd.sum(), 'loss')} ({locate(reports.index[odd])}) is"
            " before the loss, or long after every other report. Those say nothing of the lag."
        )
    if blank := len(data.losses) - len(time):
        note(f"{count(blank, 'loss')} without a date reported count, but say nothing of the lag.")
    losses = data.losses.loc[reports.index[~odd]]
    lags = (reports[~odd] - losses["time"]).to_numpy()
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


def _why_no_lags(data: Exposure, dates: pd.Series, reports: pd.Series, early: pd.Series) -> str:
    """Why the column cannot be the dates on which losses became known; empty if it can."""
    if data.per_year > 1 and dates.array.freqstr not in ("D", "M"):
        return "it has no months, and the losses' dates do"
    if reports.nunique() < 2:
        return "it has only one period, and so shows no lag"
    if early.mean() > _STRAY:
        return (
            f"{early.sum():,} losses were reported before their date"
            f" ({locate(early.index[early])}), which must be that of occurrence"
        )
    return ""


def _latest_report(reports: pd.Series) -> int:
    """The ledger's present. A few reports after a silence that chance would hardly give are slips,
    and would make it seem that all recent losses had had time to be known."""
    ordered = np.sort(reports.to_numpy())
    silences = (np.diff(ordered) - 1) * ordered.size / (np.ptp(ordered) + 1)  # in reports missed
    first = ordered.size - 1 - max(int(_STRAY * ordered.size), 1)
    after = np.flatnonzero(silences[first:] > -3 * np.log(_CHANCE))
    return int(ordered[first + after[0]] if after.size else ordered[-1])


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
