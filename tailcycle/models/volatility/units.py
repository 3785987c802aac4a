"""The units and the frequency of a series of returns, which a GARCH model takes as they come."""

import numpy as np
import pandas as pd

from tailcycle.data.reading.units import says_log, says_percent
from tailcycle.errors import InputError
from tailcycle.notices import warn

LOG_RETURN = "log_return"  # the name that a model keeps for a series that is called so
# The loss of a share's whole value. Log returns and amounts of money have no such limit.
TOTAL_LOSS = {"fraction": 1.0, "percent": 100.0, "log": np.inf, "amount": np.inf}
_TREATMENTS = {
    "fraction": "fractions, and compounded",
    "percent": "percent, and compounded",
    "amount": "amounts of money, and added",
}
# Daily returns, and any others, whose median size is above this are not fractions.
_LARGEST_DAILY, _LARGEST = 0.05, 0.25
# A crisis changes the size of returns less than tenfold, and percent a hundredfold.
_OTHER_UNITS = 15


def kept_name(returns: pd.Series) -> str:
    """A name for the series that keeps what its header says of its units."""
    if says_log(str(returns.name)):
        return LOG_RETURN
    in_percent = says_percent(str(returns.name)) and returns.attrs.get("units") != "fraction"
    return "return (%)" if in_percent else "return"


def assumed_units(returns: pd.Series) -> tuple[str, str]:
    """The key of `TOTAL_LOSS` that the series' name and size suggest, and any doubt of it."""
    if says_log(str(returns.name)):
        return "log", ""
    typical = float(returns[returns != 0].abs().median())
    daily = _by_day(returns.index) and spacing(returns.index) < 5
    largest = _LARGEST_DAILY if daily else _LARGEST
    # A spreadsheet stores 5% as 0.05, under a header that still says percent.
    if (in_percent := says_percent(kept_name(returns))) and typical > largest:
        return "percent", ""

    def could_be(units: str) -> bool:
        total = TOTAL_LOSS[units]
        return typical <= total * largest and (returns < -total).mean() <= 0.01

    units = next(filter(could_be, ["fraction", "percent"]), "amount")
    if units == "fraction" and typical <= largest / 2 and not in_percent:
        return units, ""
    return units, (
        f"The returns, whose typical size is {typical:.3g}, were taken as {_TREATMENTS[units]}"
        f"{', though their header says percent' * in_percent}. Say what they are with units=,"
        f" one of {', '.join(TOTAL_LOSS)}."
    )


def spacing(index: pd.Index) -> int:
    """The usual step between returns. Weekly ones are dated by day, and have a step of 7."""
    step = round(float(np.median(np.diff(index.asi8)))) if _by_day(index) else 1
    return 7 * round(step / 7) if step >= 5 else step


def check_like_fitted(new: pd.Series, fitted: pd.Series) -> None:
    """Refuse new returns of another frequency, and question those that seem in other units."""
    if isinstance(new.index, pd.PeriodIndex) and isinstance(fitted.index, pd.PeriodIndex):
        refusal = "the new returns have another frequency than those that were fitted"
        if new.index.freq != fitted.index.freq:
            raise InputError(refusal)
        if new.size > 3:  # so that one holiday does not decide it
            steps = spacing(new.index), spacing(fitted.index)
            if max(steps) >= max(7, 2 * min(steps)):
                raise InputError(f"{refusal}: the days between them are {steps[0]}, not {steps[1]}")
    sizes, usual = new[new != 0].abs(), fitted[fitted != 0].abs().mean()
    smaller = sizes.size > 2 and sizes.mean() < usual / _OTHER_UNITS
    if smaller or (sizes.size and sizes.median() > usual * _OTHER_UNITS):
        warn(
            f"The new returns may be in other units than the fitted ones: their mean size is"
            f" {sizes.mean():.3g}, against {usual:.3g}. If one series is in percent and the other"
            " in fractions, these VaRs are wrong. Give both in the same units."
        )
    elif says_log(str(new.name)) and not says_log(str(fitted.name)):
        warn(
            f"The new returns are called {new.name!r}, and the fitted ones are not known to be log"
            " returns. Give both in the same units."
        )


def _by_day(index: pd.Index) -> bool:
    return getattr(index, "freqstr", "") == "D"
