"""The argument `equations`: its terms, the series that they name, and how they are saved."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.data.macro import series_names
from tailcycle.data.macro.specification import find_column
from tailcycle.errors import InputError, wrong_kind
from tailcycle.inference.own_classes import UnknownClass, defined_as
from tailcycle.models.terms import kinds  # noqa: F401  so that a saved fit finds them
from tailcycle.models.terms.block import Block
from tailcycle.models.terms.term import Term

type Chosen = Mapping[str, str | Term | Sequence[str | Term] | None]
type Equations = dict[str, list[str | KeptTerm]]


@dataclass
class KeptTerm:
    """A term as the user gave it. A file holds its class's name, its attributes and the `sums` of
    its columns, but no code: it is loaded as a class already defined that gives the same."""

    term: Term
    sums: list[float] | None = None

    def spec(self) -> dict[str, Any]:
        return {"term": type(self.term).__name__, "attributes": vars(self.term), "sums": self.sums}

    def confirm(self, sums: list[float]) -> None:
        """Keep the sums of the term's columns, which must be those of any file it came from."""
        saved, self.sums = self.sums, sums
        if saved is not None and not (len(saved) == len(sums) and np.allclose(saved, sums)):
            raise UnknownClass(f"its term {self.term} had other columns than that class now gives")

    def among(self, blocks: Sequence[Block]) -> Block | None:
        """The block that is this term, if there is one."""
        return next((block for block in blocks if _words(block.term) == _words(self.term)), None)

    def __repr__(self) -> str:
        return repr(self.term)


def checked_equations(chosen: Chosen | None) -> Equations | None:
    """The argument as lists, in the form that is saved."""
    if chosen is None:
        return None
    if not isinstance(chosen, Mapping):
        raise wrong_kind(chosen, "a dict of terms by equation, as in {'zero': ['assets']}")
    equations = {name: list(_terms(terms)) for name, terms in chosen.items()}
    for name, terms in equations.items():
        kept = [one for one in terms if isinstance(one, KeptTerm)]
        names = [_words(one.term) for one in kept]
        if twice := [one for one, key in zip(kept, names, strict=True) if names.count(key) > 1]:
            raise InputError(f"the {name} equation has {twice[-1]} twice")
    return equations


def slope_names(terms: Sequence[str | KeptTerm]) -> list[str]:
    """The series that have a plain slope: those named alone, and those that a term brings."""
    return [
        one if isinstance(one, str) else one.term.inputs[0]
        for one in terms
        if isinstance(one, str) or one.term.adds_to_slope
    ]


def repeated_slopes(equations: Equations | None) -> Iterator[str]:
    """A sentence for each slope that an equation names twice."""
    for name, terms in (equations or {}).items():
        plain = [one.lower() for one in terms if isinstance(one, str)]
        for twice in dict.fromkeys(one for one in plain if plain.count(one) > 1):
            yield f"the {name} equation has {twice!r} twice"


def macro_series_named(
    equations: Equations | None, macro: pd.DataFrame | None, others: Collection[str] = ()
) -> list[str]:
    """The macro series, with their transforms, that the terms read. `others` are no such series."""
    columns = [] if macro is None else list(map(str, macro))
    every = (one for terms in (equations or {}).values() for one in terms)
    names = [name for one in every for name in ([one] if isinstance(one, str) else one.term.inputs)]
    return _each_once(
        name
        for name in names
        if name not in others
        and (
            name in columns or (stem := name.split(":")[0]) == "since" or find_column(stem, columns)
        )
    )


def with_series_named(
    series: list[str] | None, named: list[str], macro: pd.DataFrame | None
) -> tuple[list[str], list[str]]:
    """The series that an equation has unless it is given its own terms, and all that the model
    needs. By default the first are those that terms have `named`, but for any
    break, or else every column."""
    if series is None:
        series = [name for name in named if name.split(":")[0] != "since"]
        series = series if named or macro is None else list(map(str, macro))
    known = {name.lower() for name in series}
    return series, [*series, *(name for name in named if name.lower() not in known)]


def _each_once(names: Iterable[str]) -> list[str]:
    """The names without repeats, whatever their case."""
    found: dict[str, str] = {}
    for name in names:
        found.setdefault(name.lower(), name)
    return list(found.values())


def _words(term: Term) -> list[str]:
    """What tells a term from another: its name and inputs, in any order and case."""
    return sorted(re.findall(r"[^(), ]+", repr(term).lower()))


def _terms(given: Any) -> Iterator[str | KeptTerm]:
    if given is None or isinstance(given, str):
        yield from series_names(given) or []
    elif isinstance(given, KeptTerm | Term):
        term = given.term if isinstance(given, KeptTerm) else given
        if isinstance(term.inputs, str) or not all(isinstance(x, str) for x in term.inputs):
            name = type(term).__name__
            raise InputError(f"the inputs of {name} must be names, in a list; got {term.inputs!r}")
        yield KeptTerm(deepcopy(term))
    elif isinstance(given, Mapping) and "term" in given:
        if (saved := next(defined_as(Term, given["term"], given["attributes"]), None)) is None:
            raise UnknownClass(f"it has your own term {given['term']}")
        yield KeptTerm(saved, given["sums"])
    elif isinstance(given, Collection):
        for one in given:
            yield from [one.strip()] if isinstance(one, str) else _terms(one)
    else:
        raise wrong_kind(given, "names of series, or terms such as tc.Smooth('vix'), in equations")
