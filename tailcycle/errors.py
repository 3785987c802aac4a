"""The error and the warnings that tailcycle raises, and checks that many modules share."""

from collections.abc import Collection


class InputError(ValueError):
    """A file, table or option that cannot be used. The message names the place and the cause."""


class TailcycleWarning(UserWarning):
    """Something was dropped, filled in or approximated, and the result should be read with it."""


class ConvergenceWarning(TailcycleWarning):
    """The sampler did not converge within its cap."""


def check_level(level: float) -> float:
    """Return a confidence level, refusing the spellings 0.01 and 99."""
    if not 0.5 <= level < 1:
        raise InputError(f"level must be at least 0.5 and below 1, such as 0.99; got {level:g}")
    return float(level)


def check_choice[T](name: str, value: T, choices: Collection[T]) -> T:
    """Return `value` if it is one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}")
    return value
