"""The evidence of one probe, until the daemon has stored it. It has no socket or clock.

Messages become a draft, the draft is sealed into a numbered batch, and the batch is kept until it
is acknowledged. Where the messages come from is for a subclass to say.
"""

from abc import ABC, abstractmethod
from collections import deque
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.ring.entries import Entry
from auditd.probe.draft import Draft
from auditd.probe.recent import Recent, cells, sightings
from auditd.protocol import wire
from auditd.protocol.rules import Rules
from auditd.text import MAX_ID

# Entries read in one go. The GIL is held meanwhile, for about 0.1 ms.
SLICE = 2_048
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


def slice_seconds(waiting: int) -> float:
    return _SLICE_SECONDS * (1 + waiting / _SLICES_TO_DOUBLE)


class Batches(ABC):
    def __init__(
        self,
        identity: bytes,
        key: Key,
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
        self.goodbye: int | None = None  # its number
        self.folded = False
        # All that was recorded before this time is in a sealed batch.
        self.sealed_until = self.born
        self._key = key
        self._limit = limit
        self._weight = 0
        self._recent = Recent(ring)
        # Until the daemon has spoken, the defaults are the best guess.
        self._rules, self._stamp = Rules(), ""
        self._draft = Draft(key, self._rules, self._stamp, 1)
        self._collected = self.born  # all before this is in the draft, or sealed
        self._latest = now  # of the draft's messages
        self._lock = lock or nullcontext()

    @abstractmethod
    def mark(self, now: float, *, closing: bool = False) -> None:
        """Nothing can be sent just now. With `closing`, nothing more will be recorded either."""

    @abstractmethod
    def seal(self, now: float, *, goodbye: bool = False) -> None:
        """Make a batch of all that is recorded, if there is any."""

    def make_room(self, now: float) -> None:
        """What is recorded cannot wait for the next batch."""
        self.seal(now)

    def learn(self, rules: Rules, stamp: str) -> None:
        with self._lock:
            if rules != self._rules:
                self._rules, self._stamp = rules, stamp
                self._seal()

    @property
    def _full(self) -> bool:
        return self._weight + self._draft.weight >= self._limit

    def _add(self, entries: list[Entry], since: float) -> None:
        full = self._full
        self.folded |= full
        if self._draft.since is None:
            self._draft.since = since
        self._draft.add(entries, self._recent, fold=full)
        if self._draft.weight >= _BATCH_WEIGHT:
            self._seal()

    def _as_sealed(self) -> Sealed | None:
        """The draft, if it has anything."""
        if (since := self._draft.since) is None:
            return None
        batch, latest = self._draft.batch(self.identity), max(since, self._latest)
        return Sealed(batch, since, latest, self._collected, self._draft.weight)

    def _seal(self) -> None:
        if (sealed := self._as_sealed()) is not None:
            self._keep(sealed.batch, sealed.since, sealed.latest, sealed.weight)
        self._draft = Draft(self._key, self._rules, self._stamp, self.seq + 1)
        self.sealed_until = self._collected

    def _keep(self, batch: wire.Batch, since: float, latest: float, weight: int) -> None:
        self.sealed.append(Sealed(batch, since, max(since, latest), self._collected, weight))
        self._weight += weight
        self.seq = batch.seq

    def _announce(self, since: float, latest: float) -> wire.Batch:
        """Seal a batch with no messages, for the caller to fill in."""
        self._seal()
        batch = wire.Batch(self.identity, self.seq + 1, 0.0, 0.0, self._stamp)
        self._keep(batch, since, latest, 0)
        self._draft.seq += 1
        return batch

    def _report_gap(self, reason: str, since: float, latest: float) -> wire.Batch:
        batch = self._announce(since, latest)
        # A daemon that knows no `gap` is blind to evidence under rules that it never had.
        nothing = Fingerprint(self._key).to_bytes()
        batch.gap, batch.stamp, batch.folds = reason[:MAX_ID], "gap", [(nothing, nothing)]
        return batch

    def _say_goodbye(self) -> wire.Batch:
        batch = self._announce(self._collected, self._collected)
        batch.goodbye, self.goodbye = True, batch.seq
        return batch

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
            runs = self._recent.select(question)
        if isinstance(runs, wire.Forgotten):
            return runs
        if isinstance(question, wire.WantCells):
            return cells(self._key, question, self._rules, runs)
        found = sightings(question, self._rules, runs)
        return wire.Names(question.request, found, self._recent.may_lack(question.labels))
