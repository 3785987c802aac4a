"""What a run must respect on the machine: the cores that it may use, and Ctrl-C."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from multiprocessing import resource_tracker

_WORKER = "tailcycle-worker"
_MOST_THREADS = 4  # more would wait for the GIL, and each has arrays of its own
abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
"""For work in the background: the event that is set once nobody waits for its result."""


def usable_cores() -> int:
    """The cores that this process may use, within a container's limit and its own affinity."""
    from loky import cpu_count

    return cpu_count()


def stop_if_abandoned() -> None:
    """Ctrl-C reaches only the main thread, so long work in any other calls this now and then."""
    if (event := abandoned.get()) and event.is_set():
        raise CancelledError


def in_threads[A, B](task: Callable[[A], B], items: Iterable[A]) -> list[B]:
    """The result for each item, in order. It is for arrays and kernels, which release the GIL. A
    task that calls this again does that work itself, since the cores are already in use."""
    stop_if_abandoned()
    items = list(items)
    if len(items) < 2 or threading.current_thread().name.startswith(_WORKER):
        return list(map(task, items))
    with ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS), _WORKER) as pool:
        caller = copy_context()  # so that a task's warnings go where the caller's do
        return list(pool.map(lambda item: caller.copy().run(task, item), items))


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


@contextmanager
def starting_workers() -> Iterator[None]:
    """Processes that are started in here never see Ctrl-C, which a terminal sends to them all: it
    is their parent that stops them. Windows has no mask for them to inherit, so there each must
    also call `ignore_interrupts`."""
    with uninterrupted(), ExitStack() as stack:
        if sys.platform != "win32":
            resource_tracker.ensure_running()  # or the first worker starts it, and it unmasks
            previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, previous)
        yield


def ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
