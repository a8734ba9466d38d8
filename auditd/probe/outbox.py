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
from auditd.probe.ring import Ring, answer
from auditd.protocol import wire
from auditd.protocol.rules import Rules

# Entries read in one go. The GIL is held meanwhile, for about 0.1 ms.
_SLICE = 2_048
# A draft of this weight is sealed, which keeps it within the protocol's limits.
_BATCH_WEIGHT = 1 << 20


class Sealed(NamedTuple):
    """A batch whose messages were recorded after `since`, and which completes all up to `until`."""

    batch: wire.Batch
    since: float
    until: float
    weight: int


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
        self._collecting = False
        self._lock = lock or nullcontext()

    def learn(self, rules: Rules, stamp: str) -> None:
        with self._lock:
            if rules != self._rules:
                self._rules, self._stamp = rules, stamp
                self._seal()

    def collect(self, now: float) -> None:
        """Read the inbox into the draft. `now` was read before this call."""
        with self._lock:
            if self._collecting:
                return
            self._collecting = True
            try:
                self.backlog = 0
                # Other threads only append, so the front is this thread's to take.
                entries = self._inbox[:]
                del self._inbox[: len(entries)]
                for at in range(0, len(entries), _SLICE):
                    self._add(entries[at : at + _SLICE])
                self._collected = max(self._collected, now)
            finally:
                self._collecting = False

    def _add(self, entries: list[Entry]) -> None:
        full = self._weight + self._draft.weight >= self._limit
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
            self.sealed.append(Sealed(batch, since, self._collected, draft.weight))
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
        return runs if isinstance(runs, wire.Forgotten) else answer(self._key, question, runs)
