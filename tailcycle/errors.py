"""The error and the warnings that tailcycle raises, and checks that many modules share."""

from collections.abc import Collection, Iterable
from numbers import Integral, Real


class InputError(ValueError):
    """A file, table or option that cannot be used. The message names the place and the cause.

    Example:
        ```python
        from contextlib import suppress
        with suppress(tc.InputError):
            gpd.summary(99)  # a level is written 0.99
        ```
    """


class TailcycleWarning(UserWarning):
    """Something was dropped, filled in or approximated, and the result should be read with it.

    Example:
        ```python
        import warnings
        warnings.simplefilter("ignore", tc.TailcycleWarning)
        ```
    """


class ConvergenceWarning(TailcycleWarning):
    """The sampler did not converge within its cap.

    Example:
        ```python
        import warnings
        warnings.simplefilter("error", tc.ConvergenceWarning)  # stop at such a fit
        ```
    """


def check_level(level: float) -> float:
    """Return a confidence level, refusing the spellings 0.01 and 99."""
    if not isinstance(level, Real):
        raise InputError(f"level must be one number, such as 0.99; got {level!r}")
    if not 0.5 <= float(level) < 1:
        raise InputError(f"level must be at least 0.5 and below 1, such as 0.99; got {level:g}")
    return float(level)


def interval_ends(interval: float) -> list[float]:
    """The levels of the two ends of an equal-tailed interval."""
    if isinstance(interval, str) or not 0 < interval < 1:
        raise InputError(f"interval must be between 0 and 1, such as 0.9; got {interval!r}")
    return [(1 - interval) / 2, 1 - (1 - interval) / 2]


def check_choice[T](name: str, value: T, choices: Collection[T]) -> T:
    """Return `value` if it is one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}")
    return value


def check_kind[T](value: object, kind: type[T], wanted: str) -> T:
    """Return `value` if it is of `kind`, which `wanted` describes."""
    if not isinstance(value, kind):
        raise wrong_kind(value, wanted)
    return value


def wrong_kind(value: object, wanted: str) -> InputError:
    """The error for an argument that is not what `wanted` describes."""
    given = type(value).__name__
    if hasattr(value, "diagnostics") and hasattr(value, "model"):
        given = f"a fit of {type(value.model).__name__}"
    elif hasattr(value, "fit") and hasattr(value, "build"):
        given = f"a {given} that is not fitted: call its fit()"
    return InputError(f"this needs {wanted}; got {given}")


def level_list(level: float | Iterable[float]) -> list[float]:
    """One level or several, checked, without repeats."""
    levels = list(level) if isinstance(level, Iterable) and not isinstance(level, str) else [level]
    if not levels:
        raise InputError("at least one level is needed, such as 0.99")
    return list(dict.fromkeys(map(check_level, levels)))


def check_horizon(horizon: int) -> int:
    """Return a number of periods ahead."""
    if not isinstance(horizon, Integral) or not 1 <= horizon <= 1000:
        raise InputError(f"horizon must be a whole number from 1 to 1000; got {horizon!r}")
    return int(horizon)
