"""The fold, which bounds a ledger's memory.

When more than `max_tracked` messages are open, the oldest are *folded*: sends are multiplied into
one fingerprint, receipts are divided out of it, and the messages themselves are forgotten. A probe
does the same when its buffer is full. Their other halves later find no partner, so an overdue half
of about the same time joins the fold too, and is no finding.

If the fold *balances*, so that its fingerprint is 1 again, everything in it was delivered. If it
has not balanced by the time that no more halves can come, it becomes a finding without names.
"""

import math

from msgspec import Struct

from auditd.fingerprint import Fingerprint
from auditd.kernel.table.records import When
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.doubt import Doubt
from auditd.ledger.events import RECEIVED, SENT
from auditd.ledger.halves import Half

_NEVER = (math.inf, -math.inf)


class Fold(Struct):
    # Its sends, divided by its receipts.
    net: Fingerprint
    # So many sends count as delivered if it balances.
    sends: int = 0
    # The messages for which there was no room passed between these times.
    earliest: float = math.inf
    latest: float = -math.inf
    # With the other halves that have joined them since, they passed between these.
    first: float = math.inf
    last: float = -math.inf
    # No other half can pass after this time, except that of a recurring payload. The table treats
    # it like the `handover` of a blind span.
    handover: float = -math.inf
    # Between these times, it holds messages that were never held against the open findings.
    unread: tuple[float, float] = _NEVER
    # It took receipts before the sends of these times were known, so it may hold their halves.
    preempted: tuple[float, float] = _NEVER
    # The sending side's horizon when it last took receipts. Evidence from before that can still
    # turn up, as when a probe comes back, and the fold may then hold the halves of those sends too.
    sends_known: float = -math.inf
    # The latest send that it took from the table passed by this time.
    last_send: float = -math.inf
    # It holds retractions.
    retracts: bool = False
    # It took receipts that may have been queued before the audit began.
    has_old_receipts: bool = False
    # Why it might not balance even though nothing went wrong.
    doubt: Doubt | None = None

    @property
    def has_unread(self) -> bool:
        return self.unread[0] <= self.unread[1]

    def widen(self, when: When, deadline: float) -> None:
        """There was no room for messages of this time."""
        self.earliest = min(self.earliest, when.earliest)
        self.latest = max(self.latest, when.latest)
        self.handover = max(self.latest + deadline, when.time + ALLOWANCE)
        self.include(when.earliest, when.latest)

    def include(self, earliest: float, latest: float) -> None:
        self.first, self.last = min(self.first, earliest), max(self.last, latest)

    def include_unread(self, earliest: float, latest: float) -> None:
        self.unread = min(self.unread[0], earliest), max(self.unread[1], latest)

    def preempt(self, earliest: float, latest: float) -> None:
        self.preempted = min(self.preempted[0], earliest), max(self.preempted[1], latest)
        self.handover = max(self.handover, latest)

    def note_sends(self, when: When) -> None:
        if when.earliest < self.sends_known and when.earliest <= self.last:
            self.preempt(when.earliest, min(when.latest, self.last))

    def reach(self, deadline: float) -> tuple[float, float]:
        """What passed between these times may be the other half of something folded."""
        return self.earliest - deadline, self.latest + deadline

    def may_hold_other(self, half: Half, deadline: float) -> bool:
        """Whether the other half of this one may be in it."""
        if half.inherits_excuse:
            return True
        if half.retraction and not half.delivered_before:
            return True  # it may take back a message of any time
        if half.side is SENT and _overlaps(half.earliest, half.latest, *self.preempted):
            return True
        if half.unseen and half.earliest <= self.last + ALLOWANCE and self.first <= half.latest:
            return True  # the table could not keep its receipt for it, as their payloads differ
        if half.side is RECEIVED and not half.delivered_before:
            # It may be the receipt of any send in the fold: late, from a backlog, or in time.
            was_queued = half.sent_after is not None and half.sent_after <= self.latest
            if self.net.count > 0 or was_queued or half.earliest <= self.last_send + deadline:
                return True
        start, end = self.reach(deadline)
        if half.recurs:
            end = self.handover if half.side is SENT else self.handover + deadline
        return _overlaps(half.earliest, half.deadline_from, start, end)


def _overlaps(earliest: float, latest: float, start: float, end: float) -> bool:
    return latest >= start and earliest <= end
