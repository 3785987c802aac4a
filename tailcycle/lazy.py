"""Importing a package's public names on first use, which keeps `import tailcycle` quick."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_names(
    package: str, homes: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A module's `__getattr__` and `__dir__`. `homes` maps a name to the module that has it, or to
    the package that has a module of that name, relative to `package`."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = import_module(f"{package}.{homes[name]}")
        return getattr(home, name, None) or import_module(f"{home.__name__}.{name}")

    return find, lambda: sorted(homes)
