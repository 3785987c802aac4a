"""Importing a package's public names on first use, which keeps `import tailcycle` quick."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module `__getattr__`. `homes` maps a name to its module, relative to `package`; a home
    that ends in the name itself, after a colon, is that whole module."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{homes[name].removesuffix(':')}")
        return module if homes[name].endswith(":") else getattr(module, name)

    return find
