"""What a run must respect on the machine: the cores that it may use, and Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def usable_cores() -> int:
    """The cores that this process may use, within a container's limit and its own affinity."""
    from loky import cpu_count

    return cpu_count()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until a short step, which must not be left half done, is over."""
    # Only the main thread is ever interrupted, and a handler set outside Python cannot be put back.
    if threading.current_thread() is not threading.main_thread() or not callable(
        signal.getsignal(signal.SIGINT)
    ):
        yield
        return
    held: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, frame: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if held:
            signal.raise_signal(signal.SIGINT)
