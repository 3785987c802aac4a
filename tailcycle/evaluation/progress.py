"""A progress bar for a terminal or a notebook."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(
    title: str, total: int, completed: int, *, shown: bool
) -> Iterator[Callable[[], None]]:
    """Yield the function that moves the bar on by one."""
    if not shown:
        yield lambda: None
        return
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
