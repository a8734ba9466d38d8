"""When a send's deadline starts, with `patience` and without.

On a plain bus it starts at once. A durable queue may hold a message for a long time without any
fault, so there it starts when the receiver has got past the message, or when patience runs out.
The two halves of such a message may be `deadline + patience` apart, so the rules that look for a
partner reach that far.
"""

from auditd.config import Flow
from auditd.kernel import table as kernel
from auditd.kernel.table.records import PLACED, Copy, Reach, When
from auditd.ledger.coverage import Coverage
from auditd.ledger.events import RECEIVED, SENT
from auditd.ledger.halves import Half
from auditd.ledger.progress import Progress


class Deadlines:
    """Each deadline starts as the message is sent, so the receiver never has a backlog."""

    # What the table must do with each batch for this policy.
    table_flags = 0

    def __init__(self, flow: Flow, table: kernel.Table, coverage: list[Coverage]) -> None:
        self._flow, self._table, self._coverage = flow, table, coverage
        self._deadline, self._patience = flow.deadline, flow.patience
        # It stands still under this policy. It is kept since a reload may turn patience on again.
        self.progress = Progress()

    def note_batch(self, when: When, *, sends: bool) -> None:
        """The table has just taken a batch, which may have shown how far the receiver has got."""

    def note_delivery(self, source: int, send: When, receipt: Half) -> None:
        """A send has been reported after its receipt was judged, so the table never had the two."""

    def advance(self, until: float) -> None:
        """The sends whose deadlines had started by this time are about to be judged."""

    def started_by(self, send: Copy, until: float) -> bool:
        """Whether a send's deadline had started by this time.

        The time is usually a whole deadline ago, and True then means that the deadline has run out.
        """
        return True

    def all_have_started(self, latest: float) -> bool:
        """Whether the deadlines have started of all the sends that passed by this time."""
        return True

    def allow_for_backlog(self, half: Half) -> None:
        """Widen a half's times by how long its message may have waited in the queue."""

    def may_be_old(self, received: float) -> bool:
        """Whether a receipt of this time may have been queued before the audit began."""
        return False

    def backlog(self, oldest_send: float, now: float) -> tuple[float, float]:
        """For how many seconds the receiver is behind, and for how many it has taken nothing."""
        return 0.0, 0.0


class WhenOvertaken(Deadlines):
    """A deadline starts when a later send is delivered. `progress.py` says which count as later."""

    table_flags = PLACED

    def note_batch(self, when: When, *, sends: bool) -> None:
        self.progress.note(self._table.reached(), when.time, self._deadline)
        if sends:
            self.progress.last_sent = max(self.progress.last_sent, when.earliest)

    def note_delivery(self, source: int, send: When, receipt: Half) -> None:
        # If the payload has other copies, the receipt may be of one from elsewhere in the queue.
        is_single = not receipt.delivered_before and not receipt.recurs
        if is_single and send.earliest <= receipt.latest:
            reach = Reach(source, send.time, send.earliest, receipt.latest)
            self.progress.note([reach], send.time, self._deadline)

    def advance(self, until: float) -> None:
        self.progress.advance(until, self._deadline)

    def started_by(self, send: Copy, until: float) -> bool:
        is_overtaken = self.progress.overtaken(send)
        if not is_overtaken and send.latest + self._patience > until:
            return False
        payload = self._table.facts(send.key)
        if payload.seen[SENT] < 2:
            return True
        # Its payload recurs, so it may stand for a later copy whose evidence arrived before its
        # own. Patience then counts from that later copy.
        if max(send.latest, min(send.time, payload.last)) + self._patience <= until:
            return True
        if not is_overtaken:
            return False
        if self._flow.at_least_once and not payload.delivered:
            # A publish that failed and was tried again has its place in the queue at the last try.
            return self.progress.is_past(payload.last)
        # Equal payloads match in the order of their evidence, so this copy may stand for a later
        # one that is still in the queue.
        return not self.progress.in_backlog

    def all_have_started(self, latest: float) -> bool:
        return self.progress.is_past(latest) or latest + self._patience <= self._overdue()

    def allow_for_backlog(self, half: Half) -> None:
        if half.side is SENT:
            half.waited_until = min(self._overdue(), half.latest + self._patience)
            return
        # The table hands an excuse to every receipt within the patience of a blind span, in case
        # its payload recurs. One that was sent just once cannot recur, so it inherits no excuse.
        sends, receipts = self._table.facts(half.key).seen
        if sends == 1:
            half.inherits_excuse = False
        if sends == receipts == 1:
            half.recurs_until = None
        position = self.progress.position(half.earliest - self._deadline)
        half.sent_after = max(position, half.earliest - self._patience) - self._deadline

    def may_be_old(self, received: float) -> bool:
        return self.progress.may_be_old(received, self._deadline)

    def backlog(self, oldest_send: float, now: float) -> tuple[float, float]:
        if (age := now - oldest_send) <= self._deadline:
            return 0.0, 0.0
        return age, min(age, now - self.progress.moved)

    def _overdue(self) -> float:
        return self._coverage[RECEIVED].overdue(self._deadline)


def deadlines_for(flow: Flow, table: kernel.Table, coverage: list[Coverage]) -> Deadlines:
    policy = WhenOvertaken if flow.patience else Deadlines
    return policy(flow, table, coverage)
