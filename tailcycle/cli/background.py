"""Fits that sample while the main thread makes tables."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from typing import Self

from threadpoolctl import threadpool_limits

from tailcycle.machine import abandoned, stop_if_abandoned, uninterrupted

_AT_ONCE = 2  # so that one samples while the other is set up, checked or saved


class Background:
    """Runs tasks in the order given. None begins before `release`, or a wait for a result, so that
    the first answer has the cores to itself. Leaving the block stops those that still run."""

    def __enter__(self) -> Self:
        self._released, self._abandoned = threading.Event(), threading.Event()
        self._stack = ExitStack()
        # Each fit sets this limit and puts the old one back, which two at once would muddle.
        self._stack.enter_context(threadpool_limits(1, user_api="blas"))
        self._pool = self._stack.enter_context(ThreadPoolExecutor(_AT_ONCE, "tailcycle-fit"))
        return self

    def __exit__(self, *_: object) -> None:
        with uninterrupted():  # a chain that outlives its kernel crashes the process
            self._abandoned.set()
            self.release()
            self._stack.close()

    def release(self) -> None:
        self._released.set()

    def start[R](self, task: Callable[[], R]) -> Callable[[], R]:
        """Returns the function that waits for the task's result, or raises its error."""

        def run() -> R:
            abandoned.set(self._abandoned)
            self._released.wait()
            stop_if_abandoned()
            return task()

        def result() -> R:
            self.release()
            return future.result()

        future = self._pool.submit(copy_context().run, run)
        return result
