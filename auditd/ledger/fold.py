"""The fold, which bounds a ledger's memory.

Past `max_tracked`, the oldest open items are multiplied (sends) and divided (receipts) into one
fingerprint and forgotten, and so are a probe's when its buffer is full. Their other halves later
find no partner, so overdue items that passed within a deadline of the fold join it and are no
findings. A fold that returns to 1 proves that everything in it was delivered. One that has not,
once no more halves can come, gets a verdict with no names.
"""

import math

from msgspec import Struct

from auditd.kernel.table.records import When
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import RECEIVED, SENT
from auditd.ledger.halves import Half


class Fold(Struct):
    """What is known of a fold, beside its fingerprint."""

    # When the messages passed that there was no room for.
    earliest: float = math.inf
    latest: float = -math.inf
    # When all of it passed, the other halves that have joined it included.
    first: float = math.inf
    last: float = -math.inf
    # As a blind span's: a recurring payload hands its place in the fold on across this moment.
    mark: float = -math.inf
    # From when until when it holds messages that were never held against the open findings.
    unread: tuple[float, float] = (math.inf, -math.inf)
    # It took receipts before the sends of these times were known, so it may hold theirs.
    preempted: tuple[float, float] = (math.inf, -math.inf)
    sends: int = 0
    retracts: bool = False
    # It took receipts that may have been queued before the audit began.
    old: bool = False
    # Why it might not balance even though nothing went wrong.
    doubt: str | None = None

    def widen(self, when: When, deadline: float) -> None:
        """There was no room for messages of this time."""
        self.earliest, self.latest = (
            min(self.earliest, when.earliest),
            max(self.latest, when.latest),
        )
        self.mark = max(self.latest + deadline, when.time + ALLOWANCE)
        self.include(when.earliest, when.latest)

    def include(self, earliest: float, latest: float) -> None:
        self.first, self.last = min(self.first, earliest), max(self.last, latest)

    def include_unread(self, earliest: float, latest: float) -> None:
        self.unread = min(self.unread[0], earliest), max(self.unread[1], latest)

    def preempt(self, earliest: float, latest: float) -> None:
        self.preempted = min(self.preempted[0], earliest), max(self.preempted[1], latest)
        self.mark = max(self.mark, latest)

    def reach(self, deadline: float) -> tuple[float, float]:
        """What passed between these times may be the other half of something folded."""
        return self.earliest - deadline, self.latest + deadline

    def admits(self, half: Half, net: int, deadline: float) -> bool:
        """Whether a half may belong in it, while it has `net` more sends than receipts."""
        start, end = self.preempted
        if half.side is SENT and half.latest >= start and half.earliest <= end:
            return True
        start, end = self.reach(deadline)
        if half.recurs_until is not None:
            end = self.mark + (0.0 if half.side is SENT else deadline)
        queued = half.sent_after is not None and half.sent_after <= self.latest
        late = half.side is RECEIVED and not half.repeat and (net > 0 or queued)
        return late or half.credited or (half.last >= start and half.earliest <= end)
