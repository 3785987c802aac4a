"""Macro series as a model sees them: transformed, aligned to its periods, and projected."""

from tailcycle.data.macro.alignment import known_by
from tailcycle.data.macro.design import Design, macro_design
from tailcycle.data.macro.specification import series_names

__all__ = ["Design", "known_by", "macro_design", "series_names"]
