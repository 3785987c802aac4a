"""The reference holds every public name, its docstrings every argument, and their examples run."""

import inspect
import re
import textwrap
import warnings
from pathlib import Path
from pkgutil import resolve_name
from typing import get_args, is_typeddict

import pytest
from matplotlib import pyplot

import tailcycle as tc
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tests.helpers import write_inputs

REFERENCE = Path(__file__).parents[2] / "docs" / "reference" / "api"
CODE = re.compile(r"^ *```python\n(.*?)^ *```", re.M | re.S)
PUBLIC = {name: getattr(tc, name) for name in tc.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(tc.plot, name) for name in tc.plot.__all__}
SHOWN = [
    resolve_name(path)
    for page in sorted(REFERENCE.glob("*.md"))
    for path in re.findall(r"^::: (\S+)", page.read_text(), re.M)
]
CLASSES = [shown for shown in SHOWN if inspect.isclass(shown)]
# One entry for each definition, however many classes inherit it.
METHODS = {
    method.__qualname__: method
    for owner in CLASSES
    if issubclass(owner, Model | Fit | tc.SeverityLaw | tc.CountLaw | tc.ReturnLaw | tc.Term)
    for name, method in inspect.getmembers(owner, inspect.isroutine)
    if not name.startswith("_")
}


def docstring(thing):
    """A method may inherit its docstring. A class may not, but that of its `__init__` counts."""
    if not inspect.isclass(thing):
        return inspect.getdoc(thing) or ""
    parts = [thing, thing.__init__ if inspect.isfunction(thing.__init__) else None]
    return "\n\n".join(inspect.cleandoc(part.__doc__ or "") for part in parts if part)


def section(thing, title):
    return "".join(re.findall(rf"^{title}:\n((?:(?: .*)?\n)*)", docstring(thing) + "\n", re.M))


def entries(thing, title):
    return set(re.findall(r"^    \*{0,2}(\w+)(?: \(.*?\))?: +\S", section(thing, title), re.M))


def arguments(thing):
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return {}
    # A PyMC distribution hands its arguments on to `dist`.
    made = issubclass(thing, Model) if inspect.isclass(thing) else False
    found = inspect.signature(thing.__init__ if made else getattr(thing, "dist", thing)).parameters
    return {name: argument for name, argument in found.items() if name != "self"}


def test_every_public_name_is_in_the_reference():
    assert [name for name, thing in PUBLIC.items() if thing not in SHOWN] == []


def test_every_kind_of_fit_is_in_the_reference():
    fits = [getattr(tc, name)._fit_class for name in tc.models.__all__]
    kinds = {base for fit in fits for base in fit.__mro__ if issubclass(base, Fit)}
    assert kinds - set(CLASSES) == set()


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_every_argument_is_described(name):
    thing = (PUBLIC | METHODS)[name]
    assert entries(thing, "Args") == set(arguments(thing))


def test_every_keyword_option_is_described():
    options = {
        kind
        for thing in PUBLIC.values()
        for argument in arguments(thing).values()
        if argument.kind is argument.VAR_KEYWORD
        for kind in filter(is_typeddict, get_args(argument.annotation))
    }
    assert options
    for kind in options:
        assert kind in SHOWN
        assert entries(kind, "Attributes") == set(kind.__annotations__)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example(name):
    assert CODE.search(section(PUBLIC[name], "Example"))


@pytest.mark.slow
def test_examples_run(subtests, tmp_path, monkeypatch):
    """It is one test, so that only one worker pays for the fits that the examples share."""
    write_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(CODE.search((REFERENCE / "index.md").read_text())[1], names)
    examples = {
        textwrap.dedent(code): f"{thing.__module__}.{thing.__qualname__}"
        for thing in [*SHOWN, *METHODS.values()]
        for code in CODE.findall(docstring(thing))
    }
    for code, name in examples.items():
        with subtests.test(name), warnings.catch_warnings():
            exec(compile(code, name, "exec"), dict(names))
        pyplot.close("all")
