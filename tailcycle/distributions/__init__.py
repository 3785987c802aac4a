"""Probability laws: NumPy formulas, and PyMC distributions.

The distributions load when first named, so that importing the formulas does not import PyMC.
"""

from tailcycle.lazy import lazy_names

_HOMES = {name: name.lower() for name in ("EGB2", "GPD", "SGED", "SGT", "ST4")}
_HOMES["TwoPieceNormal"] = "two_piece_normal"
__all__ = list(_HOMES)
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
