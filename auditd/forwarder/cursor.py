"""A forwarder's place in a ring: the next entry, the open sends, and the skips it has noticed."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from msgspec import Struct

from auditd.fingerprint import Fingerprint, Key
from auditd.kernel import ring as kernel
from auditd.kernel.ring.entries import HEADER_SIZE, UNCONFIRMED, Entry, OpenSend
from auditd.probe.batches import SLICE
from auditd.probe.spool.overflow import Fold, unbox_fold
from auditd.probe.spool.reader import RingFile
from auditd.protocol import spool
from auditd.protocol.spool import Control, Unreadable

SECOND = 1e9
# A writer's clock may tick only this often, in seconds.
COARSE = 0.02
# A writer has one open send for each thread.
MAX_OPEN_SENDS = 10_000
# Bytes of a ring that are read in one step: about 5 ms.
STEP_BYTES = 2 << 20


class Stretch(NamedTuple):
    entries: list[Entry]
    since: float
    latest: float


class Skips(NamedTuple):
    messages: int
    since: float
    latest: float
    fold: Fold | None  # if the writer has folded them all


class Cursor(Struct, omit_defaults=True):
    position: int = HEADER_SIZE
    sends: dict[int, OpenSend] = {}
    noticed: int = 0
    fold: Fold | None = None  # as it was last seen

    def in_hand_since(self) -> float:
        """The time of the oldest send that is about to be confirmed, unless its writer stalls."""
        times = (time for *_, (time, waits) in self.sends.values() if not waits)
        return min(times, default=math.inf) / SECOND - COARSE

    def stretches(self, ring: RingFile, head: int, span: Callable[[], float]) -> Iterator[Stretch]:
        """The next entries, of at most `span()` seconds each. Raises Unreadable."""
        end = self.position + STEP_BYTES
        while self.position != head and self.position < end:
            rest = memoryview(ring.chunk(self.position, head))
            start = self.position
            while True:
                in_hand = self.in_hand_since()
                entries, size, first, last, damaged = kernel.parse(
                    rest, self.position, int(span() * SECOND), SLICE, self.sends
                )
                self.position, rest = self.position + size, rest[size:]
                if size:
                    yield Stretch(entries, min(in_hand, first / SECOND - COARSE), last / SECOND)
                if damaged or self.position == start or len(self.sends) > MAX_OPEN_SENDS:
                    raise Unreadable("is damaged")
                if not size:
                    break

    @staticmethod
    def last_head(ring: RingFile, head: int) -> int:
        """Of a ring whose writer is gone. Whole entries lie past a `head` that is damaged."""
        with contextlib.suppress(Unreadable):
            while head >= HEADER_SIZE and (
                size := kernel.parse(
                    ring.chunk(head, head + ring.capacity), head, 2**63, SLICE, {}
                )[1]
            ):
                head += size
        return head

    def skip_damage(self, head: int) -> None:
        """The outcomes of quick sends may be among what is left out."""
        self.position = max(HEADER_SIZE, head)
        waiting = {at: send for at, send in self.sends.items() if send[3][1]}
        self.sends = waiting if len(waiting) <= MAX_OPEN_SENDS else {}

    def take_open_sends(self, before: float | None = None) -> list[Entry]:
        """All of them, or those that should have been confirmed by a time."""
        taken = [
            at
            for at, (*_, (time, waits)) in self.sends.items()
            if before is None or (not waits and time / SECOND < before)
        ]
        return [(*self.sends.pop(at)[:3], UNCONFIRMED) for at in taken]

    def skips(self, ring: RingFile, control: Control, key: Key) -> Skips | None:
        """What the writer has skipped since the last call."""
        # A fold is stored just before its count, so it may have been seen one ahead.
        if self.noticed - control.skipped in (0, self.fold is not None):
            return None
        noticed, earlier, new = self.noticed, self.fold, None
        self.fold = fold = _newest_fold(ring, control.skipped)
        self.noticed = control.skipped if fold is None else fold.last
        if fold is not None and fold.key == Fingerprint(key).tag():
            with contextlib.suppress(ValueError):
                if fold.after == noticed:
                    new = fold
                elif earlier is not None and (earlier.after, earlier.last) == (fold.after, noticed):
                    new = fold.since(earlier, key)
        times = control.skipped_from / SECOND - COARSE, control.skipped_until / SECOND
        return Skips(max(1, self.noticed - noticed), *times, new)


def _newest_fold(ring: RingFile, skipped: int) -> Fold | None:
    for _ in range(3):  # the writer may be at work on the newer box
        folds = [fold for box in spool.FOLDS if (fold := unbox_fold(ring.read(*box)))]
        if (fold := max(folds, key=lambda fold: fold.last, default=None)) and fold.last >= skipped:
            return fold
    return None
