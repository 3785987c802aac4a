"""Probability laws: NumPy formulas, and PyMC distributions.

The distributions load when first named, so that importing the formulas does not import PyMC.
"""

from importlib import import_module
from typing import Any

__all__ = ["EGB2", "GPD", "SGED", "SGT", "ST4", "TwoPieceNormal"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "two_piece_normal" if name == "TwoPieceNormal" else name.lower()
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
