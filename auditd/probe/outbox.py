"""Everything that a probe holds until the daemon has stored it. It has no socket or clock.

The application only appends to `inbox`. Its messages are read later, in bulk, because how to read
them is the daemon's to say. They become a draft, the draft is sealed into a numbered batch, and
the batch is kept until it is acknowledged.
"""

from collections import deque
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from auditd.fingerprint import Key
from auditd.probe.draft import Draft, Entry
from auditd.probe.ring import Ring, cells, sightings
from auditd.protocol import wire
from auditd.protocol.rules import Rules

# Entries read in one go. The GIL is held meanwhile, for about 0.1 ms.
_SLICE = 2_048
# A draft of this weight is sealed, which keeps it within the protocol's limits.
_BATCH_WEIGHT = 1 << 20
# What waits for the daemon is cut into batches of this many seconds, so that it can tell when each
# message passed. They get longer by as much again with each 64 that wait: an hour makes 1,300.
_SLICE_SECONDS = 0.25
_SLICES_TO_DOUBLE = 64


class Sealed(NamedTuple):
    """A batch of messages from `since` to `latest`, which completes all up to `until`."""

    batch: wire.Batch
    since: float
    latest: float
    until: float
    weight: int


class _Mark(NamedTuple):
    """The inbox had this many entries at this time."""

    entries: int
    time: float


class Outbox:
    def __init__(
        self,
        identity: bytes,
        key: Key,
        inbox: list[Entry],
        now: float,
        *,
        limit: int,
        ring: int,
        lock: AbstractContextManager[object] | None = None,
    ) -> None:
        """Threads that share one give a lock. A signal handler may record, so it must re-enter."""
        self.identity, self.born = identity, now
        self.sealed: deque[Sealed] = deque()
        self.seq = 0  # of the last batch that was sealed
        self.acked = 0
        self.backlog = 0  # roughly, the bytes in the inbox
        self.folded = False
        # All that was recorded before this time is in a sealed batch.
        self.sealed_until = self.born
        self._key = key
        self._inbox = inbox
        self._limit = limit
        self._weight = 0
        self._ring = Ring(ring)
        # Until the daemon has spoken, the defaults are the best guess.
        self._rules, self._stamp = Rules(), ""
        self._draft = Draft(key, self._rules, self._stamp, 1)
        self._collected = self.born
        self._latest = now  # of the draft's messages
        self._marks: list[_Mark] = []
        self._collecting = False
        self._lock = lock or nullcontext()

    def learn(self, rules: Rules, stamp: str) -> None:
        with self._lock:
            if rules != self._rules:
                self._rules, self._stamp = rules, stamp
                self._seal()

    def mark(self, now: float) -> None:
        """Note how far the inbox has got, while nothing can be sent."""
        with self._lock:
            marks, entries = self._marks, len(self._inbox)
            last = marks[-1] if marks else _Mark(0, self.sealed_until)
            waiting = len(marks) + len(self.sealed)
            if now - last.time < _SLICE_SECONDS * (1 + waiting / _SLICES_TO_DOUBLE):
                return
            # Of marks with nothing between them, the first ends a batch and the last begins one.
            if len(marks) > 1 and marks[-2].entries == entries:
                marks.pop()
            marks.append(_Mark(entries, now))

    def collect(self, now: float) -> None:
        """Read the inbox into the draft. `now` was read before this call."""
        with self._lock:
            if self._collecting:
                return
            self._collecting = True
            try:
                self.backlog, start = 0, 0
                # Other threads only append, so the front is this thread's to take.
                entries = self._inbox[:]
                del self._inbox[: len(entries)]
                marks, self._marks = self._marks, []
                for mark in marks:
                    self._read(entries, start, mark)
                    start = mark.entries
                    if not self._full:
                        self._seal()
                self._read(entries, start, _Mark(len(entries), now))
            finally:
                self._collecting = False

    def _read(self, entries: list[Entry], start: int, mark: _Mark) -> None:
        time = max(self._collected, mark.time)
        for at in range(start, mark.entries, _SLICE):
            self._latest = time
            self._add(entries[at : min(at + _SLICE, mark.entries)])
        self._collected = time

    @property
    def _full(self) -> bool:
        return self._weight + self._draft.weight >= self._limit

    def _add(self, entries: list[Entry]) -> None:
        full = self._full
        self.folded |= full
        if self._draft.since is None:
            self._draft.since = self._collected
        self._draft.add(entries, self._ring, fold=full)
        if self._draft.weight >= _BATCH_WEIGHT:
            self._seal()

    def seal(self, now: float, *, goodbye: bool = False) -> None:
        """Make a batch of all that is recorded, if there is any."""
        with self._lock:
            self.collect(now)
            self._seal(goodbye)

    def _seal(self, goodbye: bool = False) -> None:
        draft = self._draft
        if draft.since is not None or goodbye:
            batch = draft.batch(self.identity)
            batch.goodbye = goodbye
            since = self._collected if draft.since is None else draft.since
            latest = max(since, self._collected if goodbye else self._latest)
            self.sealed.append(Sealed(batch, since, latest, self._collected, draft.weight))
            self._weight += draft.weight
            self.seq = draft.seq
        self._draft = Draft(self._key, self._rules, self._stamp, self.seq + 1)
        self.sealed_until = self._collected

    def progress(self) -> tuple[int, float]:
        """The last batch, and the time that it completes, as of one moment."""
        with self._lock:
            return self.seq, self.sealed_until

    def acknowledge(self, seq: int) -> float | None:
        """Let batches go. Returns a time before which the daemon now has everything."""
        with self._lock:
            until = None
            while self.sealed and self.sealed[0].batch.seq <= seq:
                done = self.sealed.popleft()
                self._weight -= done.weight
                self.acked, until = done.batch.seq, done.until
            return until if self.sealed else self.sealed_until

    def answer(self, question: wire.Question) -> wire.Answer:
        with self._lock:
            runs = self._ring.select(question)
        if isinstance(runs, wire.Forgotten):
            return runs
        if isinstance(question, wire.WantCells):
            return cells(self._key, question, self._rules, runs)
        found = sightings(question, self._rules, runs)
        return wire.Names(question.request, found, self._ring.may_lack(question.labels))
