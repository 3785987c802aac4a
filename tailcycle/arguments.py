"""Checking the arguments of public functions against their annotations, before any work is done.

A number, a switch or a name of the wrong kind would otherwise fail deep inside, perhaps after
sampling, or pass for something else: `drift="no"` is true. Tables, dicts and other objects are
checked by the code that reads them.
"""

import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import wraps
from numbers import Real
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from tailcycle.errors import InputError, interval_ends, level_list

_WANTED = {
    float: "one number",
    int: "a whole number",
    bool: "True or False",
    str: "one name",
    Sequence[float]: "a list of numbers",
    Sequence[str]: "a list of names",
    NoneType: "None",
}
_LEAST = dict.fromkeys(["draws", "most", "replicates", "years", "months", "firms", "losses"], 1)
_LEAST |= {"seed": 0, "resamples": 0}
_MAY_BE_INFINITE = "limit", "annual_limit", "deductible", "freedom", "loss_threshold"
_RANGE_CHECKS: dict[str, Callable[[Any], object]] = {"level": level_list, "interval": interval_ends}


def checked[**P, R](function: Callable[P, R], leave: Collection[str] = ()) -> Callable[P, R]:
    """Have `function` raise an `InputError` for a slip in any argument but those in `leave`."""
    parameters = inspect.signature(function).parameters
    by_place = [name for name, p in parameters.items() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    kinds = {name: _kinds(p.annotation) for name, p in parameters.items() if name not in leave}

    def usable(name: str, value: Any) -> Any:
        return _usable(name, value, kinds[name]) if kinds.get(name) else value

    @wraps(function)
    def call(*placed: Any, **named: Any) -> R:
        placed = (*map(usable, by_place, placed), *placed[len(by_place) :])
        named = {name: usable(name, value) for name, value in named.items()}
        try:
            return function(*placed, **named)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError) as error:
            # None often serves where the annotation does not offer it. Here it did not.
            for name, value in (*zip(by_place, placed, strict=False), *named.items()):
                if value is None and kinds.get(name) and not {NoneType, bool} & {*kinds[name]}:
                    raise _refusal(name, value, kinds[name]) from error
            raise

    return call


def check_public_methods(cls: type) -> None:
    """Apply `checked` to the constructor and public methods of one of tailcycle's own classes."""
    if cls.__module__.partition(".")[0] != "tailcycle":
        return
    for name, member in list(vars(cls).items()):
        public = name == "__init__" or name[0] != "_"
        if public and inspect.isfunction(member) and not hasattr(member, "__wrapped__"):
            setattr(cls, name, checked(member))


def _kinds(annotation: Any) -> list[Any]:
    """The alternatives of an annotation, or none if one of them is not checked here."""
    members = get_args(annotation) if isinstance(annotation, UnionType) else [annotation]
    kinds = [_general(member) for member in members]
    return kinds if all(kind in _WANTED for kind in kinds) else []


def _general(kind: Any) -> Any:
    return Sequence[str] if get_origin(kind) is list else kind


def _usable(name: str, value: Any, kinds: list[Any]) -> Any:
    """The value as the first of the kinds that it can be."""
    # NumPy takes a generator or a list as a seed too.
    if value is None or (name == "seed" and not isinstance(value, str | Real)):
        return value
    for kind in kinds:
        if (usable := _as_kind(value, kind)) is not None:
            break
    else:
        raise _refusal(name, value, kinds)
    if kind is int and usable < _LEAST.get(name, -math.inf):
        raise InputError(f"{name} must be a whole number, {_LEAST[name]} or more; got {value!r}")
    if kind is float and math.isinf(usable) and name not in _MAY_BE_INFINITE:
        raise InputError(f"{name} must be a finite number; got {value!r}")
    if name in _RANGE_CHECKS:
        _RANGE_CHECKS[name](usable)
    return usable


def _refusal(name: str, value: Any, kinds: list[Any]) -> InputError:
    wanted = " or ".join(_WANTED[kind] for kind in kinds if kind is not NoneType)
    shown = repr(value) if len(repr(value)) <= 60 else f"a {type(value).__name__}"
    return InputError(f"{name} must be {wanted}; got {shown}")


def _as_kind(value: Any, kind: Any) -> Any:
    """The value as that kind, or None. A year or an id is a name, and 1e3 a whole number."""
    if getattr(value, "ndim", None) == 0 and not isinstance(value, str | Real):
        value = value.item()  # such as a cell of an xarray
    several = isinstance(value, Iterable) and not isinstance(value, str)
    number = isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)
    if kind is float:
        return value if number else None
    if kind is int:
        return int(value) if number and math.isfinite(value) and value % 1 == 0 else None
    if kind is bool:
        return bool(value) if isinstance(value, Real) and value in (0, 1) else None
    if kind is str:
        return None if several or value is None or isinstance(value, bool) else str(value)
    if get_origin(kind) is Sequence and several and not isinstance(value, Mapping):
        items = [_as_kind(item, get_args(kind)[0]) for item in value]
        return None if None in items else items
    return None
