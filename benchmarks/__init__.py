"""Speed and memory. Run: python -m benchmarks"""

import importlib
import warnings

from tailcycle import TailcycleWarning


def measure(label: str, where: str, *arguments: object) -> None:
    """Print the line or lines of the case `module.function`, importing only what it needs."""
    warnings.simplefilter("ignore", TailcycleWarning)
    module, function = where.split(".")
    result = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
    for line in [result] if isinstance(result, str) else result:
        print(f"{label}: {line}", flush=True)
