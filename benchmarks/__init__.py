"""Speed and memory. Run: python -m benchmarks"""

import importlib
import warnings

from tailcycle import TailcycleWarning


def measure(where: str, *arguments: object) -> str:
    """Run the case `module.function`, importing only what it needs."""
    warnings.simplefilter("ignore", TailcycleWarning)
    module, function = where.split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
