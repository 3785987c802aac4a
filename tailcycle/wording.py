"""Numbers as a sentence says them."""

import math
from collections.abc import Callable
from typing import Any


def percent(level: float) -> str:
    """A level as it is said: 99%, 99.9%."""
    return f"{100 * level:.10g}%"


def number(value: float) -> str:
    """Three significant digits, or the whole number with separators. NaN is "withheld"."""
    if math.isnan(value):
        return "withheld"
    if abs(value) >= 1e15:
        return f"{value:.3g}"
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def short(value: float) -> str:
    """The same in few letters, as in 250m or 1.5bn."""
    for size, name in ((1e12, "tn"), (1e9, "bn"), (1e6, "m")):
        if size <= abs(value) < 1e15:
            return number(value / size) + name
    return number(value)


def with_interval(row: Any, show: Callable[[float], str] = number) -> str:
    """A row's median and interval, in words."""
    return f"{show(row['median'])} (90% interval {show(row['lower'])} to {show(row['upper'])})"
