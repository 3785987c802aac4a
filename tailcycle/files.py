"""Writing files so that an interruption never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tailcycle.errors import InputError, wrong_kind


def expanded(path: str | Path) -> Path:
    """A user's path, with `~` as the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise wrong_kind(path, "the path of a file")
    # Path.expanduser raises on a name such as "~$var.csv", which is no user's home.
    return Path(os.path.expanduser(path))  # noqa: PTH111


def write_error(path: Path, error: OSError) -> InputError:
    """Our error for a write that the system refused."""
    return InputError(f"{path}: cannot be written: {error.strerror or error}")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once it is whole and on disk."""
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(path, error) from None
