"""The units of a scenario's path: growth that a label states, and sizes that the data belie."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.macro.alignment import months_in
from tailcycle.data.macro.projection import RawSeries
from tailcycle.data.macro.specification import in_ratios
from tailcycle.data.reading.roles import name_key
from tailcycle.data.reading.units import says_percent
from tailcycle.errors import InputError
from tailcycle.wording import number

# The Federal Reserve's tables give these in percent, at an annual rate.
_SUPERVISORY = r"(real|nominal)(gdp|disposableincome)growth|cpiinflation(rate)?"
_BASES = {
    "on a year before": r"\by\W?o?\W?y\b|year\W(on|over)\Wyear",
    "at an annual rate": r"annual|\bsaar\b|\bp\.?a\b|(a|per) year",
    "a quarter": r"(\ba|\bper|/) ?(quarter|qtr)\b",
    "a month": r"(\ba|\bper|/) ?month\b",
    "on the period before": r"\b[qm]\W?o?\W?[qm]\b|(quarter|month)\W(on|over)\W",
}
CHECK_UNITS = "Check its units:"
_BASE_WORDS = r"(yo?y|qo?q|mo?m|saar|pa|annual(i[sz]ed)?|rate)*"


class GrowthUnit(NamedTuple):
    """What a path of growth is measured in. `base` is a key of `_BASES`."""

    percent: bool
    base: str

    def __str__(self) -> str:
        return f"{'percent' if self.percent else 'a fraction'} {self.base}"


def names_growth_of(label: str, raw: RawSeries) -> bool:
    """Whether a label such as "Real GDP growth" is the growth of a positive level of the model."""
    pattern = f"{re.escape(name_key(raw.column))}(growth|inflation){_BASE_WORDS}"
    return in_ratios(raw.form) and re.fullmatch(pattern, name_key(label)) is not None


def growth_unit(label: str, values: Floats, were_percent: bool) -> GrowthUnit | None:
    """The unit that a label states, or that a supervisor gives under it. None if it is unknown.
    `values` that `were_percent`, by their signs, are fractions by now."""
    words, largest = label.lower().replace("_", " "), np.nanmax(np.abs(values), initial=0)
    base = next((name for name, pattern in _BASES.items() if re.search(pattern, words)), None)
    # A spreadsheet stores 5% as 0.05, under a header that still says percent.
    percent = not were_percent and bool(largest > (0.15 if says_percent(label) else 0.5))
    if base:
        return GrowthUnit(percent, base)
    if re.fullmatch(_SUPERVISORY, name_key(label)) and (percent or were_percent):
        return GrowthUnit(percent, "at an annual rate")
    stated = were_percent or says_percent(label)
    return GrowthUnit(percent, "on the period before") if stated else None


def compounded(
    raw: RawSeries, growth: Floats, unit: GrowthUnit, months: int, coming: pd.PeriodIndex
) -> Floats:
    """The level in the coming periods, from its `growth` in each. A period of the path that gave
    the growth has `months` months."""
    fractions, own = growth / (100 if unit.percent else 1), months_in(raw.history.index)
    if (fractions <= -1).any():
        raise InputError(f"the scenario for {raw.column!r} has a fall of 100% or more")
    back, power = {
        "on a year before": (12 // own, 1),
        "at an annual rate": (1, own / 12),
        "a quarter": (1, own / 3),
        "a month": (1, own),
        "on the period before": (1, own / (months or own)),
    }[unit.base]
    rows, levels = coming.asfreq(raw.history.index.freq), raw.history.to_dict()
    for period, rate in pd.Series(fractions).groupby(rows).mean().items():
        levels.setdefault(period, levels.get(period - back, np.nan) * (1 + rate) ** power)
    return np.array([levels[period] for period in rows])


def scale_doubts(
    label: str, name: str, raw: RawSeries, values: Floats, recent: int, months: int
) -> Iterator[str]:
    """Question a path that cannot be in the units of `name`, judged by the last `recent` values of
    the data. A period of the path has `months` months, or 0 if it has no dates."""
    transform, seen = raw.by_name[name], raw.past(name).iloc[-recent:]
    if transform.steps and transform.steps[-1].kind == "growth" and values.min() <= -1:
        raise InputError(
            f"the scenario for {label!r} reaches {number(values.min())}, but {name} is a fraction,"
            " in which -1 is a fall to nothing. Give fractions, or the level, or say the unit in"
            f" the header, as in '{raw.column} growth (%, annualised)'"
        )
    if seen.empty or not np.ptp(seen):
        return
    own = months_in(seen.index)
    if _of_another_size(values, seen.to_numpy(), bool(transform.span)):
        yield (
            f"The scenario for {label!r} runs from {number(values.min())} to"
            f" {number(values.max())}, and {name} in the data from {number(seen.min())} to"
            f" {number(seen.max())}. {CHECK_UNITS} one may be in percent and the other a"
            " fraction, or one a rate and the other a level."
        )
    elif not transform.span and _leaps(values, seen, max(months // own, 1), raw.differenced):
        yield (
            f"The scenario for {label!r} starts at {number(values[0])}, where {name} ends at"
            f" {number(seen.iloc[-1])}. No step of the data or of the path comes near that leap."
            f" {CHECK_UNITS} an index may be rebased."
        )
    if transform.span and ":" not in label and re.fullmatch(_SUPERVISORY, name_key(label)):
        yield (
            f"{label!r} is taken as {name}, a fraction for each period. Supervisors give it at an"
            f" annual rate: if you do, call it '{label} (annualised)'."
        )
    elif transform.span == 1 and months not in (0, own):
        yield (
            f"The scenario for {label!r} has a value every {months} month(s), but {name} is a"
            f" change over {own}. Each value is taken as a change over {own} month(s). If it is"
            f" not, give the level of {raw.column}."
        )


def _of_another_size(values: Floats, seen: Floats, is_change: bool) -> bool:
    largest = np.abs(values).max()
    if largest > 10 * np.abs(seen).max():
        return True
    if is_change or not largest:  # a calm path is no slip
        return False
    far_below = largest < seen.min() / 10
    return bool(far_below or (np.unique(values).size > 2 and largest < np.abs(seen).mean() / 15))


def _leaps(values: Floats, seen: pd.Series, steps: int, differenced: bool) -> bool:
    """Whether the first step dwarfs all others. A rate may well be shocked at once, so this is
    asked only of an index: a series that trends, or whose change the model uses."""
    trends = (seen.diff() > 0).mean() > 0.8
    others = np.nanmax([seen.diff(steps).abs().max(), *np.abs(np.diff(values)), 0])
    return bool((differenced or trends) and abs(values[0] - seen.iloc[-1]) > 4 * others)
