"""The store in JetStream: one flow's, for as long as one lease lasts."""

import asyncio
import contextlib
import time
from collections import deque
from functools import partial
from typing import NamedTuple

import msgspec

from auditd.audit.stored import Entry, Piece
from auditd.state.interface import OUTCOMES, Commit, StoredFinding, Then
from auditd.state.jetstream import findings
from auditd.state.jetstream.connection import Unavailable
from auditd.state.jetstream.records import Ahead, Checkpoint, Frames, Loaded, Position
from auditd.state.jetstream.series import Series
from auditd.state.jetstream.streams import Streams

# Frames that wait for NATS, over all of a daemon's flows. Past it, probes have to hold on to them.
MAX_UNWRITTEN = 64 << 20
# A successor reads a flow's messages one at a time, and each takes as long as this many bytes.
_MESSAGE_COST = 16 << 10
# A journal of this size calls for a checkpoint, which bounds the time that a takeover takes.
MAX_JOURNAL = 4 << 20
# Checkpoints since the last whole one may come to its size and this much.
_SLACK = 512 << 10
# Trimming costs NATS as much as several writes, so it waits for this much.
_WORTH_TRIMMING = 256 << 10
# Findings that have not been logged, as their reader is blocked. The log drops them at this size.
_MAX_PENDING = 16 << 20
# Nothing is acknowledged or reported unless a write this recent has shown that the flow is still
# here. It is well inside a lease.
_PROOF_SECONDS = 2.0
# A write that has waited for this long makes the flow's reports inconclusive.
_TROUBLE_SECONDS = 1.5


class Backlog:
    """What a daemon's flows have yet to write."""

    bytes = 0


class _Job(NamedTuple):
    change: list[Entry] | Ahead | Commit | None
    then: Then | None = None


def _size(entries: list[Entry]) -> int:
    return sum(len(entry.frame) + 100 for entry in entries)


class FlowStore:
    keeps = True

    def __init__(self, streams: Streams, flow: str, term: int, backlog: Backlog) -> None:
        self._streams, self._flow, self._backlog = streams, flow, backlog
        subject = f"{streams.log.subjects}.{streams.cipher.token(flow)}"
        self._journal = Series(streams.log, f"{subject}.journal", term)
        self._state = Series(streams.log, f"{subject}.state", term)
        self.position = Position(term, 0)
        self._loop = asyncio.get_running_loop()
        self._jobs: deque[_Job] = deque()
        self._wake = asyncio.Event()
        self._unwritten = 0
        self.proved = -_PROOF_SECONDS  # a time at which the flow was certainly here
        self._pending: dict[int, StoredFinding] = {}
        self._logged: list[int] = []
        self.last_finding = 0
        # Of the journal: since the last checkpoint, and since it was trimmed.
        self._journal_cost = self._untrimmed = 0
        # Of the state: the last whole checkpoint, all since, and the one that is being written.
        self._whole_cost = self._later_cost = self._open_cost = 0
        self._open_from: int | None = None
        self._trims: dict[Series, int] = {}
        self._trimmable = asyncio.Event()

    async def claim(self) -> None:
        """Raises Fenced or Unavailable."""
        await self._journal.claim()
        await self._state.claim()

    async def load(self) -> Loaded:
        """After the claim. Raises Damaged too."""
        await (loaded := Loaded()).read(self._state, self._journal)
        await self._list(list(loaded.pending.values()))
        self._pending = {n: row for n, row in loaded.pending.items() if row.kind != OUTCOMES}
        self.last_finding, self._untrimmed = loaded.last_finding, _WORTH_TRIMMING
        return loaded

    @property
    def unlogged(self) -> list[StoredFinding]:
        return list(self._pending.values())

    def trouble(self, now: float) -> str | None:
        """Why it cannot store, if that has lasted."""
        for series in (self._journal, self._state):
            if series.waiting_since is not None and now - series.waiting_since > _TROUBLE_SECONDS:
                known = self._streams.connection.problem or series.problem
                return known or "NATS JetStream does not answer; it may have no quorum"
        return None

    # The interface

    @property
    def congested(self) -> bool:
        return self._unwritten > 0 and self._backlog.bytes > MAX_UNWRITTEN

    @property
    def wants_checkpoint(self) -> bool:
        return self._journal_cost > MAX_JOURNAL + self._whole_cost

    @property
    def wants_whole(self) -> bool:
        return self._later_cost > _SLACK + self._whole_cost

    def append(self, entries: list[Entry], then: Then) -> None:
        self._count_unwritten(_size(entries))
        self._submit(_Job(entries, then))

    def add_ahead(self, pieces: list[Piece]) -> None:
        self._submit(_Job(Ahead(pieces) if pieces else None))

    def checkpoint(self, commit: Commit, then: Then | None = None) -> None:
        self._journal_cost = 0
        self._submit(_Job(commit, then))

    def mark_logged(self, number: int) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(self._note_logged, number)

    async def synced(self) -> None:
        done = asyncio.Event()
        self._submit(_Job(None, done.set))
        await done.wait()

    # Writing

    def _note_logged(self, number: int) -> None:
        if self._pending.pop(number, None) is not None:
            self._logged.append(number)
            self._submit(_Job([]))

    def _submit(self, job: _Job) -> None:
        self._jobs.append(job)
        self._wake.set()

    def _count_unwritten(self, size: int) -> None:
        self._unwritten += size
        self._backlog.bytes += size

    def close(self) -> None:
        """What has not been written is given up."""
        self._count_unwritten(-self._unwritten)

    async def run(self) -> None:
        """Write what is asked for. Raises Fenced once the flow is another daemon's."""
        jobs = self._jobs
        while True:
            await self._wake.wait()
            self._wake.clear()
            while jobs:
                done = [jobs.popleft()]
                if isinstance(change := done[0].change, list):
                    entries = change.copy()
                    while jobs and isinstance(more := jobs[0].change, list):
                        entries += more
                        done.append(jobs.popleft())
                    if entries or self._logged:
                        await self._write_frames(entries)
                elif isinstance(change, Ahead):
                    await self._write_state(change)
                elif change is not None:
                    await self._write_checkpoint(change)
                while time.monotonic() > self.proved + _PROOF_SECONDS:
                    await self._write_frames([])
                for job in done:
                    if job.then is not None:
                        job.then()

    async def _write_frames(self, entries: list[Entry]) -> None:
        logged, self._logged, count = self._logged, [], self.position.records + 1
        record, began = msgspec.msgpack.encode(Frames(count, entries, logged)), time.monotonic()
        await self._journal.write(record)
        self.position, self.proved = Position(self.position.term, count), began
        self._journal_cost += len(record) + _MESSAGE_COST
        self._untrimmed += len(record) + _MESSAGE_COST
        self._count_unwritten(-_size(entries))

    async def _write_state(self, record: Ahead | Checkpoint) -> None:
        first = await self._state.write(data := msgspec.msgpack.encode(record))
        self._open_from = self._open_from or first
        self._open_cost += len(data) + _MESSAGE_COST

    async def _write_checkpoint(self, commit: Commit) -> None:
        flow, rows = commit.flows[self._flow], commit.findings
        self._drop_oldest_pending()
        self._pending |= {row.id: row for row in rows}
        self.last_finding = max([self.last_finding, *self._pending])
        self._logged, count, began = [], self.position.records + 1, time.monotonic()
        record = Checkpoint(
            count=count,
            journal=self._journal.last,
            clock=commit.clock,
            state=flow.state,
            histories=list(flow.histories.items()),
            whole=flow.whole,
            rolled_back=flow.rolled_back,
            pending=list(self._pending),
            findings=list(self._pending.values()) if flow.whole else rows,
            last_finding=self.last_finding,
        )
        await self._write_state(record)
        self.position, self.proved = Position(self.position.term, count), began
        self._plan_trims(whole=flow.whole)
        await self._list(rows)
        for row in rows:
            if row.kind == OUTCOMES:  # which are never logged
                self._note_logged(row.id)

    def _drop_oldest_pending(self) -> None:
        size = sum(len(row.line) for row in self._pending.values())
        while size > _MAX_PENDING:
            size -= len(self._pending.pop(next(iter(self._pending))).line)

    async def _list(self, rows: list[StoredFinding]) -> None:
        async def write(size: int) -> None:
            for subject, data in findings.messages(self._streams, rows, size):
                await self._state.insist(partial(self._streams.findings.put, subject, data))

        await self._state.in_parts(write)

    # Trimming

    def _plan_trims(self, *, whole: bool) -> None:
        assert self._open_from is not None
        self._later_cost += self._open_cost
        if whole:
            self._whole_cost, self._later_cost = self._open_cost, 0
            self._trims[self._state] = self._open_from
        if self._untrimmed >= _WORTH_TRIMMING:
            self._trims[self._journal], self._untrimmed = self._journal.last, 0
        self._open_from, self._open_cost = None, 0
        self._trimmable.set()

    async def trim(self) -> None:
        """Remove what checkpoints have made needless. One that fails is made up for by the next."""
        while True:
            await self._trimmable.wait()
            self._trimmable.clear()
            while self._trims:
                series, keep_from = self._trims.popitem()
                with contextlib.suppress(Unavailable):
                    await series.trim(keep_from)
