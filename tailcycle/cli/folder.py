"""The output folder: nothing in it changes until a whole run is ready."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from tailcycle.errors import InputError
from tailcycle.files import replacing, write_error

RECORD = "run.json"


class Folder:
    """Files gather in a hidden folder, where an interrupted run's finished fits wait for the
    next."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.staging = path / ".unfinished"
        self.names: list[str] = []

    def staged(self, name: str) -> Path:
        """Where the file `name` waits. It is `name` in the folder once the run is published."""
        return self.staging / (name.replace("/", "--") + ".staged")

    def keep(self, name: str) -> None:
        self.names.append(name)

    def write(self, name: str, text: str) -> None:
        with replacing(self.staged(name)) as scratch:
            scratch.write_text(text, encoding="utf-8", newline="")
        self.keep(name)

    def publish(self) -> None:
        """Rename each file into place, which needs no more room, and the run's record last."""
        for name in sorted(self.names, key=RECORD.__eq__):
            try:
                (self.path / name).parent.mkdir(exist_ok=True)
                self.staged(name).replace(self.path / name)
            except OSError as error:
                raise write_error(self.path / name, error) from None


@contextmanager
def opened(path: Path) -> Iterator[Folder]:
    """Claim a folder, or fail at once if it cannot be written or another run has it."""
    folder, created = Folder(path), not os.path.lexists(path)
    lock = FileLock(folder.staging / "lock", timeout=0)
    try:
        folder.staging.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"{path}: another run is writing to this folder") from None
    except OSError as error:
        raise write_error(path, error) from None
    finished = False
    try:
        with replacing(folder.staged("probe")) as scratch:
            scratch.write_bytes(bytes(4096))
        yield folder
        folder.publish()
        finished = True
    finally:
        lock.release()
        if finished or not any(folder.staging.glob("*.nc.staged")):
            shutil.rmtree(folder.staging, ignore_errors=True)
            if created and not any(path.iterdir()):
                path.rmdir()
