"""The one way in which tailcycle warns, and in which a block's warnings are sent elsewhere.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use it can
leave every warning switched off. A context variable belongs to one thread.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path

from tailcycle.errors import TailcycleWarning

type Listener = Callable[[TailcycleWarning], object]

_PACKAGE = str(Path(__file__).with_name("_"))[:-1]  # with its last separator
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def warn(message: str, category: type[TailcycleWarning] = TailcycleWarning) -> None:
    """Warn at the user's own line, unless the block is `diverted`."""
    if listener := _listener.get():
        listener(category(message))
    else:
        warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))


@contextmanager
def set_for_block[T](variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable this value, and its old one back when the block ends."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def diverted(listener: Listener) -> AbstractContextManager[None]:
    """Hand the block's warnings to `listener`, in place of showing them."""
    return set_for_block(_listener, listener)


def silenced() -> AbstractContextManager[None]:
    """Drop the block's warnings, for work that repeats what the user has been told."""
    return diverted(lambda _: None)


def quietly[**P, R](function: Callable[P, R], *placed: P.args, **named: P.kwargs) -> R:
    """Call `function` with its warnings `silenced`."""
    with silenced():
        return function(*placed, **named)
