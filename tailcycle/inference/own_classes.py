"""Finding a user's own class again, since a saved fit names it and holds no code."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np

from tailcycle.errors import InputError, wrong_kind


class UnknownClass(InputError):
    """A saved fit names a class that is not defined here as it was. The message says which."""


def subclasses(base: Any) -> Iterator[Any]:
    """Every class that is built on `base`, at any depth."""
    for subclass in base.__subclasses__():
        yield from (subclass, *subclasses(subclass))


def defined_as(base: Any, name: str, attributes: Mapping[str, Any]) -> Iterator[Any]:
    """An object with these attributes for each subclass of that name, the latest first."""
    for kind in reversed(list(subclasses(base))):
        if kind.__name__ == name:
            made = kind.__new__(kind)
            vars(made).update(attributes)
            yield made


class KeptLaw:
    """A user's law among a model's arguments. A file holds its class's name, its attributes and a
    few `values` of its formulas: it is loaded as a class already defined that gives the same."""

    def __init__(self, law: Any, values: Any) -> None:
        self.law, self.values = deepcopy(law), values

    def spec(self) -> dict[str, Any]:
        return {"law": type(self.law).__name__, "attributes": vars(self.law), "values": self.values}


def own_law(given: Any, base: Any, checked_values: Callable[[Any], Any], role: str) -> KeptLaw:
    """A law of the class `base`, from itself, its class, or what a model or a file has kept of it.

    `checked_values` refuses a law whose formulas disagree, and `role` names the argument.
    """
    if isinstance(given, Mapping) and "law" in given:
        for law in defined_as(base, given["law"], given["attributes"]):
            if np.allclose(values := checked_values(law), given["values"]):
                return KeptLaw(law, values)
        raise UnknownClass(f"its {role} is your own law {given['law']}")
    law = given.law if isinstance(given, KeptLaw) else given
    law = law() if isinstance(law, type) and issubclass(law, base) else law
    if not isinstance(law, base):
        raise wrong_kind(law, f"a name, or a {base.__name__}, as {role}")
    with explained(law):
        return KeptLaw(law, checked_values(law))


@contextmanager
def explained(law: object) -> Iterator[None]:
    """Say what a law's own error most likely means."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{type(law).__name__}.priors gives no prior for {error}") from error
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"{type(law).__name__} cannot be evaluated: {error}. Give each prior as a dict, such as"
            " {'dist': 'HalfNormal', 'sigma': 1}, and write formulas with the functions of xp"
            " alone, not with PyMC's or SciPy's distributions"
        ) from error
