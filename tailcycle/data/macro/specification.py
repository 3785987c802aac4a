"""Specifications such as `cpi:growth12:lag1`, and the arithmetic of their steps.

Time runs along the first axis, and a step counts the periods of the series that it is applied to.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.errors import InputError

_STEPS = "diff, growth, log, lag, with a number of periods as in lag3 or growth12"


class Step(NamedTuple):
    kind: str  # diff, growth or log
    span: int  # periods that it looks back


type Steps = tuple[Step, ...]


@dataclass(frozen=True)
class Transform:
    """A raw column after some steps. Lags commute with the steps, so they are kept as one."""

    name: str
    column: str
    steps: Steps
    lag: int

    @property
    def span(self) -> int:
        """The periods that its steps look back over. It is 0 for a level."""
        return sum(step.span for step in self.steps)


@dataclass(frozen=True)
class Event:
    """A dummy that is 1 from `start` on."""

    name: str
    start: pd.Timestamp

    def on(self, periods: pd.PeriodIndex) -> Floats:
        return np.asarray(periods.end_time >= self.start, dtype=float)


def series_names(series: str | Sequence[str] | None) -> list[str] | None:
    """A list of specifications, from a list or from comma-separated text."""
    if series is None:
        return None
    return [name.strip() for name in (series.split(",") if isinstance(series, str) else series)]


def parse(name: str, columns: list[str]) -> Transform | Event:
    """The meaning of a specification, given the columns of the macro table."""
    column, *words = [name] if name in columns else [part.strip() for part in name.split(":")]
    if column == "since" and "since" not in columns:
        if len(words) != 1 or not re.fullmatch(r"\d{4}(-(0[1-9]|1[0-2]))?", words[0]):
            raise InputError(f"{name!r}: an event dummy is written as since:1999-11")
        return Event(name, pd.Timestamp(words[0]))
    if (match := find_column(column, columns)) is None:
        have = f"the macro table has {', '.join(columns)}" if columns else "no macro table is given"
        raise InputError(f"no macro series {column!r}: {have}")
    steps, lag = [], 0
    for word in words:
        if not (found := re.fullmatch(r"(level|diff|growth|log|lag)([1-9]\d{0,2})?", word.lower())):
            raise InputError(f"{name!r}: unknown step {word!r}; use {_STEPS}")
        kind, span = found[1], int(found[2] or 1)
        if kind == "lag":
            lag += span
        elif kind != "level":
            steps.append(Step(kind, 0 if kind == "log" else span))
    return Transform(name, match, tuple(steps), lag)


def find_column(name: str, columns: list[str]) -> str | None:
    """The one column of that name; case counts only where it must."""
    matches = [c for c in columns if c == name] or [c for c in columns if c.lower() == name.lower()]
    return matches[0] if len(matches) == 1 else None


def in_ratios(steps: Steps) -> bool:
    """Whether the steps begin with a growth or a logarithm, and so need a positive level."""
    return bool(steps) and steps[0].kind != "diff"


def stages(raw: Floats, steps: Steps) -> list[Floats]:
    """The raw values, and the values after each step. What cannot be computed is not finite."""
    found = [raw]
    with np.errstate(all="ignore"):
        for kind, span in steps:
            values = found[-1]
            if kind == "log":
                found.append(np.log(values))
            elif kind == "diff":
                found.append(values - _earlier(values, span))
            else:
                found.append(values / _earlier(values, span) - 1)
    return found


def solve(before: Floats, steps: Steps, target: Floats, least_growth: float = -np.inf) -> Floats:
    """The raw value that must follow those `before` for the steps to give `target`."""
    reach = sum(step.span for step in steps)
    inputs = stages(before[len(before) - reach :], steps)[:-1]
    with np.errstate(all="ignore"):
        for (kind, span), values in zip(reversed(steps), reversed(inputs), strict=True):
            if kind == "log":
                target = np.exp(target)
            elif kind == "diff":
                target = values[-span] + target
            else:
                target = values[-span] * (1 + np.maximum(target, least_growth))
    return target


def check_positive(raw: pd.Series, transform: Transform, place: str = "") -> None:
    """Refuse values of which a step cannot take the logarithm or the growth."""
    inputs = stages(raw.to_numpy(float), transform.steps)[:-1]
    for step, values in zip(transform.steps, inputs, strict=True):
        if step.kind != "diff" and (values <= 0).any():
            at = int(np.argmax(values <= 0))
            raise InputError(
                f"{transform.name!r}{place}: {step.kind} needs positive values, but"
                f" {raw.index[at]} has {values[at]:g}"
            )


def rounding_scale(raw: Floats, steps: Steps) -> Floats:
    """For each transformed value, the size of a number that has as much rounding error.

    A small difference of large levels carries the error of the levels.
    """
    scale, found = np.abs(raw), stages(raw, steps)
    for (kind, span), values, result in zip(steps, found, found[1:], strict=False):
        if kind == "log":
            scale = scale / values + np.abs(result)
        elif kind == "diff":
            scale = scale + _earlier(scale, span)
        else:
            scale = (1 + result) * (scale / values + _earlier(scale / values, span))
    return scale


def _earlier(values: Floats, span: int) -> Floats:
    shifted = np.full_like(values, np.nan)
    shifted[span:] = values[:-span]
    return shifted
