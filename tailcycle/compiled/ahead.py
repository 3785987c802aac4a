"""Compiling kernels in a second process, since numba compiles one at a time in each.

The two meet in the cache: whichever comes second to a kernel waits for its lock, and loads it.
"""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name

from tailcycle.compiled.kernel import Kernel, cache_entry
from tailcycle.machine import usable_cores


@contextmanager
def compiling_ahead(kernels: Sequence[Kernel]) -> Iterator[None]:
    """While the block runs, compile those that the cache lacks, in this order. It only saves time:
    whatever the helper fails to do, the block does itself."""
    with ExitStack() as stack:
        with suppress(OSError, RuntimeError):  # a cache that cannot be written, or no home folder
            missing = [one.function for one in kernels if _can_be_added_to_cache(one)]
            if missing and usable_cores() > 1:
                names = (f"{one.__module__}:{one.__name__}" for one in missing)
                helper = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, *names],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(_import_path())},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                stack.callback(helper.wait)
                stack.callback(helper.kill)
        yield


def _can_be_added_to_cache(kernel: Kernel) -> bool:
    """Whether the cache lacks it. This makes its folder, and raises OSError if it cannot."""
    entry = cache_entry(kernel.function)
    entry.mkdir(parents=True, exist_ok=True)
    return not any(entry.rglob("*.nbc"))


def _import_path() -> list[str]:
    return [str(Path(folder).absolute()) for folder in sys.path]


if __name__ == "__main__":
    for name in sys.argv[1:]:
        _ = resolve_name(name).compiled
