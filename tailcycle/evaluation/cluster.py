"""Running many independent fits on a Dask cluster, so that one that kills its worker loses no
other."""

import pickle
import time
import uuid
from collections.abc import Callable, Generator
from queue import Empty, SimpleQueue
from typing import Any

from tailcycle.errors import InputError
from tailcycle.provenance import source_hash

type Outcome = dict[str, Any]
type Attempt = Callable[[int], Outcome]

_PATIENCE = 30  # seconds without a worker, unless Dask's own setting gives another time
_PATIENCE_SETTING = "distributed.scheduler.no-workers-timeout"


def on_cluster(attempt: Attempt, keys: list[int], address: str) -> Generator[tuple[int, Outcome]]:
    """Yield each key's outcome. The fits that were in work on a worker that died wait until all
    others are done, and then run once more, one at a time: so only the one at fault is lost."""
    try:
        import cloudpickle
        from distributed import Client
    except ImportError:
        raise InputError(
            "a cluster needs Dask: install tailcycle with its `cluster` extra"
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler at {address}: {error}") from None
    # The scheduler unpickles what it is sent. As bytes, the work needs no tailcycle there.
    work = cloudpickle.dumps(attempt)
    unfinished, batches = set(keys), [keys]
    with client:
        try:
            while batches:
                batch = batches.pop(0)
                for key, outcome in _run_batch(client, work, batch):
                    if outcome is None and batch is keys:
                        batches.append([key])
                        continue
                    unfinished.remove(key)
                    yield key, outcome or {"error": "its worker died, perhaps for lack of memory"}
        except OSError as error:
            for key in sorted(unfinished):
                yield key, {"error": f"the cluster at {address} was given up: {error}"}


def _run_batch(client: Any, work: bytes, keys: list[int]) -> Generator[tuple[int, Outcome | None]]:
    """Yield each key's outcome, or None if its worker died."""
    from distributed import KilledWorker

    batch, source = f"tailcycle-{uuid.uuid4().hex}", source_hash()

    def run_once(work: bytes, key: int) -> Any:
        """It is nested so that it travels as code, and not as a name that the scheduler imports."""
        from distributed import get_client

        from tailcycle.provenance import source_hash

        if source_hash() != source:
            return {"error": "its worker has another tailcycle than this one: install the same"}
        # Dask hands the tasks of a dead worker to the next, which the same fit would kill too.
        if get_client().get_metadata([batch, str(key)], False):
            return None
        get_client().set_metadata([batch, str(key)], True)
        return pickle.loads(work)(key)

    shared = client.submit(lambda: work, pure=False)  # the data travel once, not with each fit
    waiting = {client.submit(run_once, shared, key, pure=False): key for key in keys}
    finished: SimpleQueue[Any] = SimpleQueue()
    for future in waiting:
        future.add_done_callback(finished.put)
    while waiting:
        future = _next_finished(client, finished)
        try:
            outcome = future.result(timeout=_patience())
        except (KilledWorker, TimeoutError):  # the second, if it died before handing the result in
            outcome = None
        except Exception as error:
            outcome = {"error": f"{type(error).__name__}: {error}"}
        future.release()
        yield waiting.pop(future), outcome


def _next_finished(client: Any, finished: SimpleQueue[Any]) -> Any:
    """Wait for a future to finish, for as long as the cluster has a worker or may soon get one."""
    last_seen = time.monotonic()
    while True:
        try:
            return finished.get(timeout=0.5)
        except Empty:
            if client.status != "running":
                raise ConnectionError("its scheduler is gone") from None
            if client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > _patience():
                raise TimeoutError(
                    f"it had no workers for {_patience():g} s. To wait longer, set Dask's"
                    f" {_PATIENCE_SETTING}"
                ) from None


def _patience() -> float:
    from dask import config, utils

    return float(utils.parse_timedelta(config.get(_PATIENCE_SETTING, None) or _PATIENCE))
