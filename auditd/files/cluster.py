"""Reading on an existing Dask cluster. Workers read partitions, and only summaries travel."""

import glob
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from auditd.errors import InputError
from auditd.files.runner import Progress, Runner, T
from auditd.files.source import STDIN, Advance, Source, unwatched

# About a second of JSON: long enough to hide the scheduler, short enough to share out evenly.
PARTITION_BYTES = 64 * 1024 * 1024
# For the scheduler to answer, and again for it to have a worker.
CONNECT_SECONDS = 15
# Tasks ahead for each worker thread. It keeps them busy, and bounds the results that wait.
_TASKS_AHEAD = 4


def partitions(pattern: Source, partition_bytes: int) -> list[Source]:
    """The parts of the files that match, in order of name. It runs on a worker, which has them."""
    if os.path.isfile(pattern.path):
        paths = [pattern.path]
    else:
        paths = sorted(filter(os.path.isfile, glob.glob(pattern.path, recursive=True)))
    if not paths:
        raise InputError(f"{pattern.path}: matches no file that the workers can see")
    parts = (part for path in paths for part in pattern._replace(path=path).divide(partition_bytes))
    return list(parts)


class Cluster(Runner):
    local = False

    def __init__(self, client: Any, progress: Progress | None = None) -> None:
        super().__init__(progress)
        self._client = client

    def expand(self, pattern: Source) -> list[Source]:
        if pattern.path == STDIN:
            raise InputError("--dask reads files that the workers can see, not standard input")
        pattern = pattern._replace(path=os.path.abspath(pattern.path))
        task = self._client.submit(partitions, pattern, PARTITION_BYTES, pure=False)
        parts: list[Source] = _result(task)
        return parts

    def map(
        self, stage: str, work: Callable[[Source, Advance], T], sources: Sequence[Source]
    ) -> Iterator[T]:
        # The files may not be on this machine, so progress is counted in partitions.
        advance = self._progress(stage, len(sources)) if self._progress else unwatched
        ahead = _TASKS_AHEAD * max(1, sum(self._client.nthreads().values()))
        tasks: deque[Any] = deque()
        for done in range(len(sources)):
            for source in sources[done + len(tasks) : done + ahead]:
                tasks.append(self._client.submit(work, source, unwatched, pure=False))
            result = _result(tasks.popleft())
            advance(1)
            yield result


def _result(task: Any) -> Any:
    try:
        return task.result()
    except InputError:
        raise
    except Exception as error:  # a worker can fail in any way, and that is no verdict on the files
        raise InputError(
            f"the Dask cluster failed with {type(error).__name__}: {error}; "
            "the scheduler and every worker need this version of bus-auditd"
        ) from None


@contextmanager
def connect(address: str, progress: Progress | None = None) -> Iterator[Cluster]:
    try:
        import distributed
    except ImportError:
        raise InputError("--dask needs the extra: pip install '.[dask]' in a clone") from None
    if not address:  # Dask would start a cluster of its own
        raise InputError("--dask needs a scheduler's address, such as tcp://scheduler:8786")
    connect_to: Any = distributed.Client
    try:
        client = connect_to(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(f"the Dask cluster at {address} has no workers") from None
        try:
            yield Cluster(client, progress)
        except OSError as error:
            raise InputError(f"lost the Dask scheduler at {address}: {error}") from None
