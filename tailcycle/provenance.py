"""Hashes of the code behind a result, so that only the same code reuses that result.

A version number is not enough: it stays the same while the source is edited.
"""

import hashlib
import inspect
import marshal
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import FunctionType

from tailcycle import __version__

_PACKAGE = Path(__file__).parent
_LIBRARIES = "pymc", "nutpie", "arviz", "numba", "numpy", "scipy", "pandas"
_CONSTANT = str, int, float, tuple


def versions() -> dict[str, str]:
    """The versions of tailcycle, and of the libraries that a fit's numbers depend on."""
    return {"tailcycle": __version__} | {name: version(name) for name in _LIBRARIES}


@cache
def source_hash() -> str:
    """A hash of tailcycle's source, the same wherever and on whatever system it is installed."""
    files = {path.relative_to(_PACKAGE).as_posix(): path for path in _PACKAGE.rglob("[!.]*.py")}
    digest = hashlib.sha256(__version__.encode())
    for name in sorted(files):
        digest.update(name.encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def code_hash(*objects: object) -> str:
    """A hash of tailcycle's source, its libraries' versions, and the user's own classes among
    those of `objects`."""
    digest = hashlib.sha256(f"{source_hash()}{versions()}".encode())
    for kind in (kind for one in objects for kind in type(one).__mro__):
        if kind.__module__.partition(".")[0] not in {"tailcycle", *sys.stdlib_module_names}:
            digest.update(b"".join(_definition(kind)))
    return digest.hexdigest()


def _definition(kind: type) -> Iterator[bytes]:
    """A class's file, for all that it calls, and its methods and constants, since a class in a
    notebook has no file."""
    with suppress(OSError, TypeError):
        yield Path(inspect.getfile(kind)).read_bytes()
    for name, member in vars(kind).items():
        values = [] if name.startswith("__") else [member]
        if isinstance(function := inspect.unwrap(getattr(member, "fget", member)), FunctionType):
            # Version 2 of the format does not depend on how often a constant is referred to.
            yield marshal.dumps(function.__code__.replace(co_filename=""), 2)
            outside = inspect.getclosurevars(function)
            values = [function.__defaults__, *outside.nonlocals.values(), *outside.globals.values()]
        yield from (repr((name, x)).encode() for x in values if isinstance(x, _CONSTANT))
