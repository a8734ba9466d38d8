"""The evidence of a probe that speaks to the daemon itself. It has no socket or clock.

The application only appends to `inbox`. Its messages are read later, in bulk, because how to read
them is the daemon's to say.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

from auditd.fingerprint import Key
from auditd.kernel.ring.entries import Entry
from auditd.probe.batches import SLICE, Batches, slice_seconds


class _Mark(NamedTuple):
    """The inbox had this many entries at this time."""

    entries: int
    time: float


class Outbox(Batches):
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
        super().__init__(identity, key, now, limit=limit, ring=ring, lock=lock)
        self.backlog = 0  # roughly, the bytes in the inbox
        self.in_hand = False  # for its goodbye to say
        self._inbox = inbox
        self._marks: list[_Mark] = []
        self._collecting = False

    def mark(self, now: float, *, closing: bool = False) -> None:
        """Note how far the inbox has got, while nothing can be sent."""
        with self._lock:
            marks, entries = self._marks, len(self._inbox)
            last = marks[-1] if marks else _Mark(0, self.sealed_until)
            is_due = now - last.time >= slice_seconds(len(marks) + len(self.sealed))
            # A process that follows this one must be seen to begin after its last message.
            if not (is_due or (closing and entries > last.entries)):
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
        for at in range(start, mark.entries, SLICE):
            self._latest = time
            self._add(entries[at : min(at + SLICE, mark.entries)], self._collected)
        self._collected = time

    def seal(self, now: float, *, goodbye: bool = False) -> None:
        with self._lock:
            self.collect(now)
            self._seal()
            if goodbye:
                self._say_goodbye().in_hand = self.in_hand
