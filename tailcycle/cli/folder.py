"""The output folder: no result in it changes until a whole run is ready, and no input ever does."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from tailcycle.cli.results import RECORD, all_results
from tailcycle.errors import InputError
from tailcycle.files import expanded, replacing, write_error
from tailcycle.machine import uninterrupted
from tailcycle.notices import warn

TEMPLATES = "inputs"  # the demo's subfolder, whose files are no results and never go stale
_CHECKSUMS = ".results.json"  # of the results in the folder, which tells them from a user's files
_EARLIER = "earlier-"  # a folder of the files that a run is replacing, or has set aside


class Folder:
    """Files gather in a hidden folder, where an interrupted run's finished fits wait for the
    next. A run that only `adds` to the folder leaves the results of the run before in place."""

    def __init__(self, path: Path, inputs: Sequence[Path] = (), adds: bool = False) -> None:
        self.path, self.inputs, self.adds = path, inputs, adds
        self.staging = path / ".unfinished"
        self.names: list[str] = []
        self.reused: list[str] = []  # results of this run too, which are in place already

    def staged(self, name: str) -> Path:
        """Where the file `name` waits. It is `name` in the folder once the run is published."""
        return self.staging / (name.replace("/", "--") + ".staged")

    def keep(self, name: str) -> None:
        self.names.append(name)

    def write(self, name: str, content: str | bytes) -> None:
        with replacing(self.staged(name)) as scratch:
            scratch.write_bytes(content.encode() if isinstance(content, str) else content)
        self.keep(name)

    def draft(self, name: str, text: str) -> Path:
        """Write an unfinished form of a result, and say where. It takes the result's own place
        unless that would disturb an earlier run, or a file of the user's."""
        target, known = self.path / name, self._recorded()
        free = not os.path.lexists(target) or checksum(target) == known.get(name)
        in_place = free and not os.path.lexists(self.path / RECORD)
        target = target if in_place else self.staging / name
        with uninterrupted():
            with replacing(target) as scratch:
                scratch.write_bytes(text.encode())
            if in_place:  # so that the finished result may replace it
                with replacing(self.path / _CHECKSUMS) as scratch:
                    scratch.write_text(json.dumps(known | {name: checksum(target)}, indent=2))
        return target

    def protect_inputs(self, results: Iterable[str]) -> None:
        """Refuse to run if an input is one of `results`, or is among the unfinished files."""
        for name in self._present(results):
            if (file := self._input_at(name)) is not None:
                raise InputError(
                    f"{file} is an input, and this run would replace it with its result"
                    f" {self.path / name}. Give another --out, or rename the input"
                )
        for file in self.inputs:
            places = *file.absolute().parents, *_real(file).parents
            if any(_same_file(place, _real(self.staging)) for place in places):
                raise InputError(
                    f"{file} is an input, and a run empties {self.staging}. Move it elsewhere"
                )

    def publish(self) -> None:
        """Put the results in place. Files that they would destroy, and earlier results that would
        pass for this run's, move to a subfolder."""
        self.protect_inputs(self.names)
        before = self._recorded()
        now = {name: checksum(self.staged(name)) for name in self.names}
        now |= {name: checksum(self.path / name) for name in self.reused}
        found = {name: checksum(self.path / name) for name in self._present([*before, *self.names])}
        foreign = [n for n in now if n in found and found[n] not in (before.get(n), now[n])]
        others = [n for n in found if n not in now and Path(n).parent.name != TEMPLATES]
        unchanged = [name for name in others if before[name] and found[name] == before[name]]
        stale = [] if self.adds else [name for name in unchanged if self._input_at(name) is None]
        staying = {name: before[name] for name in found if name in before and name not in stale}
        self.write(_CHECKSUMS, json.dumps(staying | now, indent=2))

        folders = (self.path / f"{_EARLIER}{number}" for number in count(1))
        aside = next(folder for folder in folders if not os.path.lexists(folder))
        self._move_in(stale, foreign, aside)
        if stale:
            warn(f"Results of an earlier run have moved to {aside}: {', '.join(stale)}.")
        if foreign:
            warn(
                f"Files in {self.path} had the names of results, and have moved to {aside}:"
                f" {', '.join(foreign)}."
            )
        if left := [name for name in others if name not in stale]:
            warn(f"These files in {self.path} are not results of this run: {', '.join(left)}.")

    def _recorded(self) -> dict[str, str | None]:
        """The checksum of each earlier result. Where a run left none, only names are known."""
        with suppress(OSError, ValueError, AttributeError):
            checksums = json.loads((self.path / _CHECKSUMS).read_bytes())
            inside = self.path.absolute()
            return {k: v for k, v in checksums.items() if _is_within(inside / k, inside)}
        names = self._present(sorted(all_results())) if (self.path / RECORD).exists() else []
        return {name: None for name in names if self._input_at(name) is None}

    def _present(self, patterns: Iterable[str]) -> list[str]:
        """The names of the files in the folder that match. The file system judges their case."""
        folder, names = _real(self.path), []
        for pattern in patterns:
            paths = folder.glob(pattern) if "*" in pattern else [folder / pattern]
            names += [p.relative_to(folder).as_posix() for p in paths if os.path.lexists(p)]
        return list(dict.fromkeys(names))

    def _input_at(self, name: str) -> Path | None:
        """The input that is the same file as `name` in the folder, through any kind of link."""
        target = _real(self.path) / name
        return next((file for file in self.inputs if _same_file(file, target)), None)

    def _move_in(self, stale: list[str], foreign: list[str], aside: Path) -> None:
        """Remove the `stale` files and put every new one in place, the run's record last. If one
        is refused, put back the rest. The stale and the `foreign` ones are kept in `aside`."""
        names = sorted(dict.fromkeys(self.names), key=RECORD.__eq__)
        # Not mkdtemp, which on Windows may retry a refusal almost without end (CPython gh-66305).
        earlier = self.staging / f"{_EARLIER}{uuid.uuid4().hex[:8]}"
        changed: list[str] = []
        with uninterrupted():
            try:
                for name in (*stale, *names):
                    if os.path.lexists(self.path / name):
                        _duplicate(self.path / name, earlier / name)
                for name in (*stale, *foreign):
                    _duplicate(self.path / name, aside / name)
                for name in stale:
                    (self.path / name).unlink()
                    changed.append(name)
                for name in names:
                    (self.path / name).parent.mkdir(exist_ok=True)
                    self.staged(name).replace(self.path / name)
                    changed.append(name)
            except OSError as error:
                refusal = write_error(self.path / name, error)
                stuck = [name for name in changed if not self._take_back(name, earlier)]
                shutil.rmtree(aside, ignore_errors=True)
                if stuck:
                    raise InputError(
                        f"{refusal}. Nor could {', '.join(stuck)} be put back, so the folder has"
                        f" files of two runs. The earlier ones are in {earlier}"
                    ) from None
                shutil.rmtree(earlier, ignore_errors=True)
                raise refusal from None
            shutil.rmtree(earlier, ignore_errors=True)
            for name in stale:
                self._remove_empty_parent(name)

    def _take_back(self, name: str, earlier: Path) -> bool:
        """Undo one file's publication or removal. A new one waits again, for a rerun to reuse."""
        target = self.path / name
        try:
            if name in self.names:
                target.replace(self.staged(name))
            if os.path.lexists(earlier / name):
                target.parent.mkdir(exist_ok=True)
                (earlier / name).replace(target)
        except OSError:
            return False
        self._remove_empty_parent(name)
        return True

    def _remove_empty_parent(self, name: str) -> None:
        with suppress(OSError):
            (self.path / name).parent.rmdir()


def checksum(file: Path) -> str:
    """A file's SHA-256, or an empty string if it is no ordinary file that can be read."""
    with suppress(OSError):
        if file.is_file():
            with file.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    return ""


def _real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not raise on a loop of links."""
    return Path(os.path.realpath(path))


def _is_within(path: Path, folder: Path) -> bool:
    return path.is_relative_to(folder) and ".." not in path.relative_to(folder).parts


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False


def _duplicate(file: Path, copy: Path) -> None:
    """A hard link, which needs no more room, or a copy where links cannot be made."""
    copy.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(file, copy, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(file, copy, follow_symlinks=False)


@contextmanager
def opened(
    path: Path, inputs: Sequence[Path] = (), results: Iterable[str] = (), adds: bool = False
) -> Iterator[Folder]:
    """Claim a folder, or fail at once if it cannot be written, if another run has it, or if one of
    the `results` would replace one of the `inputs`."""
    path = expanded(path)
    folder, created = Folder(path, inputs, adds), not os.path.lexists(_real(path))
    folder.protect_inputs(results)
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
