"""The store in SQLite. It writes on a thread of its own, and says when a change is safe."""

import asyncio
import contextlib
import queue
import sqlite3
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from auditd.audit.stored import Entry, Piece
from auditd.errors import InputError
from auditd.state import faults
from auditd.state.interface import Commit, Then
from auditd.state.last_commit import LastCommit
from auditd.state.store import Writer

# Frames that wait for the disk. Past this the daemon stops reading probes, and they hold on.
MAX_UNWRITTEN = 32 << 20
# A journal of this size calls for a checkpoint, which bounds the time that a restart takes.
MAX_JOURNAL = 256 << 20

_Change: TypeAlias = Callable[[Writer], None]


class StateWriter:
    """With no path, nothing is stored and everything is safe at once."""

    wants_whole = False  # each history is replaced by itself

    def __init__(self, path: Path | None) -> None:
        self.keeps = path is not None
        self._journal_bytes = self._unwritten = 0
        self._loop = asyncio.get_running_loop()
        self._failure: asyncio.Future[None] = self._loop.create_future()
        self._queue: queue.SimpleQueue[tuple[_Change, Then | None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, args=[path], name="state", daemon=True)
        if path is not None:
            self._thread.start()

    @property
    def congested(self) -> bool:
        return self._unwritten > MAX_UNWRITTEN

    @property
    def wants_checkpoint(self) -> bool:
        return self._journal_bytes > MAX_JOURNAL

    def submit(self, change: _Change, then: Then | None = None) -> None:
        if self.keeps:
            self._queue.put((change, then))
        elif then is not None:
            then()

    def append(self, entries: list[Entry], then: Then) -> None:
        size = sum(len(entry.frame) + 100 for entry in entries) if self.keeps else 0
        self._unwritten += size
        self._journal_bytes += size

        def written() -> None:
            self._unwritten -= size
            then()

        self.submit(lambda writer: writer.append(entries), written)

    def add_ahead(self, pieces: list[Piece]) -> None:
        self.submit(lambda writer: writer.add_ahead(pieces))

    def checkpoint(self, commit: Commit, then: Then | None = None) -> None:
        def change(writer: Writer) -> None:
            writer.checkpoint(commit.clock, commit.flows)
            writer.add_findings(commit.findings, commit.retention)

        self._journal_bytes = 0
        self.submit(change, then)

    def mark_logged(self, number: int) -> None:
        self.submit(lambda writer: writer.mark_logged(number))

    async def synced(self) -> None:
        """Raises InputError if a write fails."""
        done: asyncio.Future[None] = self._loop.create_future()
        self.submit(lambda _: None, lambda: done.set_result(None))
        await asyncio.wait([done, self._failure], return_when=asyncio.FIRST_COMPLETED)
        if not done.done():
            self._failure.result()

    async def watch(self) -> None:
        """Raises InputError when a write fails."""
        await asyncio.shield(self._failure)

    def close(self, timeout: float) -> None:
        if self.keeps:
            self._queue.put(None)
            self._thread.join(timeout)

    def _run(self, path: Path) -> None:
        try:
            with (
                contextlib.closing(Writer(path)) as writer,
                contextlib.closing(LastCommit(path.parent)) as last_commit,
            ):
                while self._commit_group(writer, last_commit):
                    pass
        except Exception as error:
            failure: Exception = error
            if isinstance(error, sqlite3.OperationalError | OSError):
                failure = InputError(
                    f"{path}: cannot be written: {faults.cause(path, error)}. What was stored is "
                    "intact, and probes keep the rest"
                )
            elif type(error) is sqlite3.DatabaseError:  # its other subclasses are bugs
                failure = InputError(
                    f"{path}: is damaged ({error}); restore a backup with `bus-auditd restore`"
                )
            with contextlib.suppress(RuntimeError):  # the loop has ended
                self._loop.call_soon_threadsafe(self._failure.set_exception, failure)

    def _commit_group(self, writer: Writer, last_commit: LastCommit) -> bool:
        """One transaction for all that is waiting, as the commit is what takes the time."""
        group = [self._queue.get()]
        group += [self._queue.get() for _ in range(self._queue.qsize())]
        for change, _ in filter(None, group):
            change(writer)
        serial = writer.number_commit()
        writer.commit()
        if serial is not None:
            last_commit.write(serial)
        for _, then in filter(None, group):
            if then is not None:
                self._loop.call_soon_threadsafe(then)
        return None not in group
