"""The output folder: nothing in it changes until a whole run is ready."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from tailcycle.errors import InputError
from tailcycle.files import expanded, replacing, write_error
from tailcycle.machine import uninterrupted

RECORD = "run.json"
_EARLIER = "earlier-"  # a folder of the files that a run is replacing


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
        """Put every file in place, the run's record last. If one is refused, put back the rest."""
        names = sorted(dict.fromkeys(self.names), key=RECORD.__eq__)
        placed: list[str] = []
        with uninterrupted():
            try:
                earlier = Path(tempfile.mkdtemp(prefix=_EARLIER, dir=self.staging))
            except OSError as error:
                raise write_error(self.path, error) from None
            try:
                for name in names:
                    if os.path.lexists(self.path / name):
                        _duplicate(self.path / name, earlier / name)
                for name in names:
                    (self.path / name).parent.mkdir(exist_ok=True)
                    self.staged(name).replace(self.path / name)
                    placed.append(name)
            except OSError as error:
                refusal = write_error(self.path / name, error)
                if stuck := [name for name in placed if not self._take_back(name, earlier)]:
                    raise InputError(
                        f"{refusal}. Nor could {', '.join(stuck)} be put back, so the folder has"
                        f" files of two runs. The earlier ones are in {earlier}"
                    ) from None
                shutil.rmtree(earlier, ignore_errors=True)
                raise refusal from None
            shutil.rmtree(earlier, ignore_errors=True)

    def _take_back(self, name: str, earlier: Path) -> bool:
        """Undo one file's publication. The new one waits again, for a rerun to reuse."""
        target = self.path / name
        try:
            target.replace(self.staged(name))
            if os.path.lexists(earlier / name):
                (earlier / name).replace(target)
        except OSError:
            return False
        with suppress(OSError):
            target.parent.rmdir()  # a subfolder that only this run filled
        return True


def _duplicate(file: Path, copy: Path) -> None:
    """A hard link, which needs no more room, or a copy where links cannot be made."""
    copy.parent.mkdir(exist_ok=True)
    try:
        os.link(file, copy, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(file, copy, follow_symlinks=False)


@contextmanager
def opened(path: Path) -> Iterator[Folder]:
    """Claim a folder, or fail at once if it cannot be written or another run has it."""
    path = expanded(path)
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
        worth_keeping = [*folder.staging.glob("*.nc.staged"), *folder.staging.glob(f"{_EARLIER}*")]
        if finished or not worth_keeping:
            shutil.rmtree(folder.staging, ignore_errors=True)
            if created and not any(path.iterdir()):
                path.rmdir()
