"""Which messages of an ordered pair were overtaken, by the simulator's own record."""

import math
from itertools import pairwise

# On a slow link, or after a pause, the times of two probes may be wrong by this much together.
_BLUR = 1.0


class Order:
    def __init__(self, messages, records, deadline, heard):
        """`records` has a list for each of the two points, in the order in which they passed.

        `heard` tells until when the daemon waits for unknown probes with evidence of some time.
        """
        self._deadline = deadline
        # A duplicate is no reordering, so only the first receipt of each send counts.
        firsts = {}
        for receipt in records[1]:
            if receipt.cause and not receipt.discard and receipt.name == receipt.cause.name:
                firsts.setdefault(receipt.cause, receipt)
        # For each message that was overtaken, the receipts that came ahead of it out of turn.
        self.overtaken, self._overtaking = {}, set()
        receipts, latest = list(firsts.values()), -math.inf
        for at, receipt in enumerate(receipts):
            sent = receipt.cause.time
            if sent < latest:
                ahead = [other for other in receipts[:at] if other.cause.time > sent]
                self.overtaken.setdefault(receipt.name, []).extend(ahead)
                self._overtaking.update(other.name for other in ahead)
            latest = max(latest, sent)
        self._messages = messages
        # A probe that the daemon had not met came with evidence that was already overdue.
        unmet = (p for side in records for p in side if p.unawaited and p.arrived)
        self.came_late = any(p.arrived > max(p.time + deadline, heard(p.time)) for p in unmet)
        self.several_sources = any(_has_several_sources(side, heard) for side in records)

    def may_be_overtaken(self, message):
        names = set(message.names)
        if names & self.overtaken.keys() or (message.recurs and names & self._overtaking):
            return True
        # Where a loss and a duplicate of one payload cancel, its copies are paired wrongly.
        return any(other.recurs and other.cancels for other in self._messages.values())

    def witnesses(self, message):
        """The messages that prove it to have been overtaken, if both are seen."""
        if not self._is_clear(message):
            return []
        others = (self._messages.get(receipt.name) for receipt in self.overtaken[message.name])
        return [other for other in others if other and self._is_clear(other)]

    def _is_clear(self, message):
        on_time = message.last - message.first < self._deadline
        if any(p.unconfirmed for p in message.records):
            return False
        return message.sound and on_time and not message.recurs and b"beat" not in message.payload


def _has_several_sources(records, heard):
    """Whether a probe took over from another that, for all the daemon can tell, ran beside it."""
    for last, first in pairwise(record for record in records if record.worker.probes):
        if last.worker is first.worker:
            continue
        if last.worker.ended > first.time:
            return True
        slow = any(p.worker.link.slow_until > 0 for p in (last, first))
        blurred = slow or last.worker.resumes > last.time
        if first.worker.born < max(last.time, last.worker.resumes) + _BLUR * (
            blurred or last.queued
        ):
            return True
        awaited_until = max(heard(last.time), first.arrived or math.inf)
        if last.unawaited and (last.arrived or math.inf) > awaited_until:
            return True
    return False
