"""What the rules may ask about a pair of points. Asking changes nothing."""

import math

from auditd.config import Flow
from auditd.fingerprint import Key
from auditd.ledger.coverage import Coverage, Span
from auditd.ledger.discards import Discards
from auditd.ledger.events import RECEIVED, SENT, Side
from auditd.ledger.fold import Fold
from auditd.ledger.halves import Half, Unnamed
from auditd.ledger.open_findings import OpenFindings
from auditd.ledger.unconfirmed import Unconfirmed


class Facts:
    """What every ledger knows. One that has a table of messages knows more: see `TableFacts`."""

    def __init__(self, key: Key, flow: Flow) -> None:
        self.fingerprint_key, self.flow = key, flow
        self.deadline, self.patience = flow.deadline, flow.patience
        self.at_least_once = flow.at_least_once
        # The longest time by which a receipt may follow its own send.
        self.longest_wait = math.inf if flow.at_least_once else flow.deadline + flow.patience
        self.allows_duplicates = flow.duplicates == "allow"

        self.coverage = [Coverage(), Coverage()]  # by side
        self.findings = OpenFindings(flow.max_tracked)
        self.discards = Discards()
        self.unconfirmed = Unconfirmed()
        self.fold: Fold | None = None
        # An audit of limited duration judges the messages that passed by `end`. Their evidence has
        # all arrived by `cutoff`. What arrives after that is still matched, but is not judged.
        self.end = self.cutoff = math.inf

    @property
    def horizon(self) -> float:
        """Both sides have handed in all of their evidence up to this time."""
        return min(self.coverage[SENT].horizon, self.coverage[RECEIVED].horizon)

    @property
    def complete_until(self) -> float:
        """The horizon, unless a probe that went silent before it may yet bring its evidence."""
        horizon = self.horizon
        for side in self.coverage:
            for span in side.open_spans:
                if span.probe is not None:
                    horizon = min(horizon, span.start)
        return horizon

    def lacks_id(self, key: bytes) -> bool:
        """Whether a message has no given id, though others of this pair have."""
        return False

    def matches_any_id(self, key: bytes) -> bool:
        """Whether a message has no given id, though findings or discards may have."""
        return False

    def is_accounted_for(self, key: bytes) -> bool:
        """Whether a message is remembered as delivered or discarded."""
        return False

    def has_open_send(self, key: bytes) -> bool:
        """Whether a message with a given id has a send that is yet to be judged."""
        return False

    def last_seen(self, key: bytes) -> float:
        """When the latest copy of a message passed, if that is remembered."""
        return -math.inf

    def bears_on_findings(self, side: Side, earliest: float) -> bool:
        """Whether news about a side, from this time on, could change any finding so far."""
        last = self.findings.last[side.other]
        if self.at_least_once and side is RECEIVED and last > -math.inf:
            return True  # a redelivery is in time whenever it comes
        return earliest < last + self.deadline

    def near(self, found: Half | Unnamed, earliest: float, latest: float) -> bool:
        """Whether what passed between these times is within a deadline of something found."""
        return (
            earliest < found.deadline_from + self.deadline
            and found.earliest <= latest + self.deadline
        )

    def may_be_in_fold(self, half: Half) -> bool:
        """Whether the other half may be among the messages that were folded."""
        if self.fold is None:
            return False
        if self.at_least_once and half.side is RECEIVED and half.delivered_before:
            return False  # a redelivery needs no other half
        return self.fold.may_hold_other(half, self.deadline)

    def excuse(self, half: Half) -> Span | None:
        """The blind span on the other side in which its other half could have passed unseen."""
        other_side = self.coverage[half.side.other]
        if not other_side.spans:
            return None
        span = self.own_excuse(half)
        if span is None and half.inherits_excuse:
            span = other_side.last_before(half.deadline_from)
        if span is None and self.at_least_once and half.side is RECEIVED and not half.retraction:
            # Such a receipt may come at any time after its send, so any earlier span could hide
            # that. The audit's start does not count, or it would excuse every receipt for ever.
            span = other_side.span_between(-math.inf, half.deadline_from)
            return None if span is None or span.forgiven else span
        if span is not None and span.forgiven and half.sent_once:
            # The audit's start could hide an earlier send of any payload. If that excused the
            # second receipt of a message that was seen to be sent once, every duplicate in the
            # first deadline would go unreported.
            return None
        return span

    def own_excuse(self, half: Half) -> Span | None:
        """The same as `excuse`, but by its own time alone, and not by that of an earlier copy."""
        earliest = half.earliest
        if half.side is SENT and half.label is not None:
            # Its receipt may have balanced an earlier part of its window, in place of another's.
            earliest -= self.deadline
        if half.side is RECEIVED:
            # Its send passed up to a deadline before it, or longer if it waited in a backlog.
            earliest -= self.deadline
            if half.sent_after is not None:
                earliest = min(earliest, half.sent_after)
        return self.coverage[half.side.other].span_between(
            earliest, half.deadline_from + self.deadline, recurring=half.recurs
        )
