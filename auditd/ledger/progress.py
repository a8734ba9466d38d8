"""How far the receiver of a durable queue has got, for a flow with `patience`.

Say that order 1 is sent, and the consumer stalls for ten minutes. Nothing is lost so far, since the
order may still be in the queue. Then the consumer takes order 2. Order 1 is now *overtaken*, so its
deadline starts, and a deadline later it is `lost`.

Within one producer, "later" is exact. Each send has a *place* in the queue, which is the time at
which its evidence arrived. The sends of one batch arrive together, so the table makes each a tiny
bit later than the one before it.

Between two producers, it is not. A producer records first and publishes afterwards, so the queue
may hold their messages in another order, and a slow receiver can stretch a moment between the two
into minutes. Another producer's send therefore overtakes only if it passed wholly after this one,
and while the receiver is in a backlog, only if it passed a deadline later.

The queue has no offsets that the ledger could see, so everything here is a time on the audit's
clock. The receiver's *position*, too, is the time before which it has got past every send.
"""

import math
from bisect import bisect_right

from msgspec import Struct

from auditd.kernel.table.records import Copy, Reach
from auditd.ledger.coverage import ALLOWANCE

# Steps of one source that are closer than this part of a deadline become one.
_STEPS_A_DEADLINE = 20
# This is enough for 5,000 sources. Further steps are not noted, which can only delay a verdict.
_MAX_STEPS = 100_000
# Positions are noted four times a deadline. A receipt is judged long before these run out.
_MAX_POSITIONS = 64
# The table keeps a copy's times as single-precision ages.
_ROUNDING = 0.01


class Step(Struct):
    """Some deliveries of one source's sends."""

    # When the first of them became known, and when the last did.
    since: float
    until: float
    source: int
    # The place of the latest send among them, and the earliest time at which it may have passed.
    place: float
    earliest: float


class Progress(Struct, dict=True):
    # Deliveries of the last deadline, which have yet to make any send overdue.
    steps: list[Step] = []
    # What the earlier deliveries have overtaken: each source's sends before a place, and any
    # source's sends that had passed by a time.
    places: dict[int, float] = {}
    overtaken_until: float = -math.inf
    # Earlier values of `overtaken_until`, each after the time at which it held.
    positions: list[tuple[float, float]] = []
    moved: float = -math.inf  # when the receiver last took something new from the queue
    # The time of the first receipt that had a send, and whether others without sends came first.
    first: float = math.inf
    had_backlog: bool = False
    # When the newest send passed, and when the newest one passed that has been delivered.
    last_sent: float = -math.inf
    last_delivered: float = -math.inf
    # By how much another producer's send must be later, to overtake.
    margin: float = 0.0

    def __post_init__(self) -> None:
        self._latest = {step.source: step for step in self.steps}

    def note(self, reached: list[Reach], now: float, deadline: float) -> None:
        """A batch has made deliveries, up to these sends of each source."""
        for source, place, earliest, receipt in reached:
            self.moved, self.first = now, min(self.first, receipt)
            self.last_delivered = max(self.last_delivered, earliest)
            step = self._latest.get(source)
            if step is not None and now - step.since < deadline / _STEPS_A_DEADLINE:
                step.until, step.place = now, max(step.place, place)
                step.earliest = max(step.earliest, earliest)
            elif len(self.steps) < _MAX_STEPS:
                self.steps.append(step := Step(now, now, source, place, earliest))
                self._latest[source] = step

    def advance(self, until: float, deadline: float) -> None:
        """Count the steps up to this time, which is a deadline ago."""
        done = next((at for at, s in enumerate(self.steps) if s.until > until), len(self.steps))
        for step in self.steps[:done]:
            self.places[step.source] = max(step.place, self.places.get(step.source, -math.inf))
            self.overtaken_until = max(self.overtaken_until, step.earliest)
            if self._latest[step.source] is step:
                del self._latest[step.source]
        del self.steps[:done]
        # In a backlog, two sends that were a moment apart can be received minutes apart and in
        # either order. So another producer's send must then be a whole deadline later to overtake.
        has_more_to_take = self.moved > until or self.overtaken_until + _ROUNDING < self.last_sent
        takes_only_old_sends = self.last_delivered < until
        self.margin = deadline if has_more_to_take and takes_only_old_sends else 0.0
        when, position = self.positions[-1] if self.positions else (-math.inf, -math.inf)
        if self.overtaken_until > position and until >= when + deadline / 4:
            self.positions = [*self.positions[1 - _MAX_POSITIONS :], (until, self.overtaken_until)]

    def note_audited_receipt(self, time: float) -> None:
        """The receiver has taken something that was sent during the audit."""
        self.first = min(self.first, time)

    def note_old_receipt(self, now: float) -> None:
        """The receiver has taken something that was queued before the audit began."""
        self.moved, self.had_backlog = max(self.moved, now), True

    @property
    def in_backlog(self) -> bool:
        return self.margin > 0

    def overtaken(self, send: Copy) -> bool:
        if not send.source:  # taps read their publishers in turn, so their order is not the bus's
            return send.latest + ALLOWANCE < self.overtaken_until
        own = self.places.get(send.source, -math.inf)
        return send.time < own or send.latest + self.margin < self.overtaken_until

    def is_past(self, time: float) -> bool:
        """Whether all that was seen to pass by this time is overtaken, whoever saw it."""
        return time + max(ALLOWANCE, self.margin) < self.overtaken_until

    def position(self, time: float) -> float:
        """By this time, the receiver had got past all that was sent before the result."""
        at = bisect_right(self.positions, (time, math.inf))
        return self.positions[at - 1][1] if at else -math.inf

    def may_be_old(self, received: float, deadline: float) -> bool:
        """Whether a receipt with no send may have been queued before the audit began."""
        return received < self.first or (self.had_backlog and received <= self.first + deadline)
