"""Running many independent fits: in local processes or on a Dask cluster, and resumably."""

import json
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from numpy.random import SeedSequence

from tailcycle.errors import InputError
from tailcycle.evaluation.cluster import on_cluster
from tailcycle.files import expanded, replacing, write_error
from tailcycle.inference.model import Model
from tailcycle.inference.storage import fingerprint
from tailcycle.machine import ignore_interrupts, starting_workers, uninterrupted, usable_cores
from tailcycle.notices import silenced, warn
from tailcycle.progress import progress_bar
from tailcycle.provenance import code_hash

type Task = Callable[[int], Any]
type Outcomes = Generator[tuple[int, dict[str, Any]]]


class RunOptions(TypedDict, total=False):
    """Where a study of many fits runs. Its results depend on none of these.

    Attributes:
        workers: The number of local processes. By default one a usable core; 1 is this process.
        cluster: The address of a Dask scheduler, to use in place of local processes.
        checkpoint: A folder that keeps finished fits, for a rerun of the same code to resume from.
        progress: Whether to show a progress bar, as it does by default.
    """

    workers: int | None
    cluster: str | None
    checkpoint: str | Path | None
    progress: bool


class Results(NamedTuple):
    done: dict[int, Any]
    failures: dict[int, str]


def run_tasks(
    title: str,
    task: Task,
    keys: list[int],
    model: Model[Any],
    settings: Mapping[str, Any],
    *,
    workers: int | None = None,
    cluster: str | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> Results:
    """Call `task(key)`, whose result must suit JSON, for each key. One that fails loses no other.

    The results depend only on `model`, `settings` and the code, which so name the checkpoint.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1; got {workers}")
    folder = None
    if checkpoint is not None:
        if model.custom:
            raise InputError("a checkpoint cannot tell your PyMC model from another: leave it out")
        # A user's law of losses is kept among the arguments, in a wrapper.
        laws = [getattr(x, "law", x) for x in model.arguments.values() if hasattr(x, "spec")]
        code = code_hash(model, *laws)
        about = {"study": [title, code, type(model).__name__, model.priors, settings]}
        folder = expanded(checkpoint) / fingerprint(model.arguments | about)[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(folder, error) from None
    done = {key: kept for key in keys if (kept := _resumed(folder, key)) is not None}
    waiting, failures = [key for key in keys if key not in done], {}
    if cluster is not None:
        outcomes = on_cluster(partial(_attempt, task), waiting, cluster)
    elif (workers := min(workers or usable_cores(), len(waiting))) > 1:
        outcomes = _in_processes(task, waiting, workers)
    else:
        outcomes = ((key, _attempt(task, key)) for key in waiting)

    with closing(outcomes), progress_bar(title, len(keys), len(done), shown=progress) as advance:
        for key, outcome in outcomes:
            if "error" in outcome:
                failures[key] = outcome["error"]
            else:
                done[key] = json.loads(outcome["json"])
                if folder:
                    with replacing(folder / f"{key}.json") as scratch:
                        scratch.write_text(outcome["json"], encoding="utf-8")
            advance()
    if failures:
        message = (
            f"{len(failures)} of {len(keys)} fits failed. The first: {failures[min(failures)]}"
        )
        if not done:
            raise InputError(message)
        warn(message)
    return Results(dict(sorted(done.items())), dict(sorted(failures.items())))


def _resumed(folder: Path | None, key: int) -> Any:
    try:
        return json.loads((folder / f"{key}.json").read_bytes()) if folder else None
    except (OSError, ValueError):
        return None


def _attempt(task: Task, key: int) -> dict[str, Any]:
    try:
        with silenced():
            return {"json": json.dumps(task(key), default=lambda value: value.tolist())}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


def _in_processes(task: Task, keys: list[int], workers: int) -> Outcomes:
    """A process that dies takes its pool with it. The fits that were in work are then run alone,
    so that only the one at fault is lost."""
    # Unlike the standard pool, loky needs no `if __name__ == "__main__"` in the user's script.
    from loky import ProcessPoolExecutor

    waiting = list(keys)
    while waiting:
        pool = ProcessPoolExecutor(workers, initializer=ignore_interrupts)
        running: dict[Any, int] = {}
        try:
            while waiting or running:
                while waiting and len(running) < workers:
                    with starting_workers():
                        running[pool.submit(_attempt, task, waiting[0])] = waiting[0]
                    waiting.pop(0)
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    outcome = future.result()
                    yield running.pop(future), outcome
        except BrokenExecutor:
            for key in running.values():
                if len(keys) == 1:
                    yield key, {"error": "its process died, perhaps for lack of memory"}
                else:
                    yield from _in_processes(task, [key], 1)
        finally:
            with uninterrupted():
                pool.shutdown(kill_workers=True)


def task_seed(seed: int, key: int) -> int:
    """A task's own seed, which does not depend on where or when it runs."""
    return int(SeedSequence([seed, key]).generate_state(1)[0])
