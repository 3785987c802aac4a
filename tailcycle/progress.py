"""What long work shows while it runs, in a terminal or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import count

from tailcycle.notices import set_for_block

type Step = Callable[[str], None]

_listener: ContextVar[Step | None] = ContextVar("listener", default=None)


def quiet(text: str) -> None:
    """Stands in for `note` when no progress is to be shown."""


def note(text: str) -> None:
    """A line under the step that is running. A notebook shows it as output, not as an error."""
    from rich.console import Console

    Console(stderr=True).print(f"  {text}", markup=False, highlight=False, soft_wrap=True)


def note_taker(*, shown: bool) -> Step:
    """The function that takes a fit's notes: any listener's, or else `note` if they are `shown`."""
    return _listener.get() or (note if shown else quiet)


def notes_sent_to(listener: Step) -> AbstractContextManager[None]:
    """Hand the notes of the block's fits to `listener`, even of those that show no progress."""
    return set_for_block(_listener, listener)


def steps(title: str, total: int, *, shown: bool) -> Step:
    """The function that announces each step of some work: its number, and the time so far."""
    started, numbers = time.monotonic(), count(1)

    def step(name: str) -> None:
        minutes, seconds = divmod(round(time.monotonic() - started), 60)
        if shown:
            line = f"{title}, step {next(numbers)} of {total} [{minutes}:{seconds:02}]: {name}"
            print(line, file=sys.stderr)

    return step


@contextmanager
def progress_bar(
    title: str, total: int, completed: int, *, shown: bool
) -> Iterator[Callable[[], None]]:
    """Yield the function that moves the bar on by one."""
    if not shown:
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=console, disable=console.is_jupyter)
    line = bar.add_task(title, total=total, completed=completed)
    if not console.is_jupyter:
        with bar:
            yield lambda: bar.advance(line)
        return

    # rich's live display needs ipywidgets, but any notebook can replace an output.
    from IPython.display import DisplayHandle

    output = DisplayHandle()

    def advance() -> None:
        bar.advance(line)
        output.update(bar)

    output.display(bar)
    yield advance
