"""When deadlines start in a durable queue, by the simulator's own record.

Evidence is blurred, so each rule of the manual has two answers: the earliest that an auditor may
act on, and the latest that it must.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from functools import cached_property
from itertools import accumulate

# Sends of different processes that are this far apart passed one wholly after the other.
_APART = 2.0


class _Deliveries:
    def __init__(self, pairs):
        """Each pair is when a message was sent, and when it was received."""
        pairs = sorted(pairs)
        self._sent = [sent for sent, _ in pairs]
        self._received = [*accumulate((r for _, r in reversed(pairs)), min, initial=math.inf)][::-1]

    def first_of_those_after(self, time):
        return self._received[bisect_right(self._sent, time)]


class Backlog:
    def __init__(self, messages, deadline, patience, since, folds):
        """Only the deliveries of sends after `since` are sure to have been followed."""
        self._deadline, self._patience = deadline, patience
        receipts = [p for message in messages for p in message.receipts if p.cause]
        real = [(p.cause.time, p.time) for p in receipts]
        for message in (message for message in messages if message.recurs):
            # The receipt of a copy that was not seen to be sent is taken for that of a later one.
            seen = [p.time for p in message.sends if p.arrived and p.time > since]
            if message.receipts and (folds or len(seen) < len(message.sends)):
                real += [(time, message.receipts[0].time) for time in (seen if folds else seen[:1])]
        self._real = _Deliveries(real)
        # Plain deliveries, of which the daemon has both halves: the send, and since when.
        self._known, by_worker = [], defaultdict(list)
        for message in messages:
            if message.recurs or len(message.records) != 2 or not message.sends:
                continue
            send, receipt = message.records
            arrived = send.arrived and receipt.arrived and max(send.arrived, receipt.arrived)
            if (
                arrived
                and message.receipts
                and send.payload == receipt.payload
                and send.time > since
            ):
                self._known.append((send, arrived))
                by_worker[send.worker].append((send.time, arrived))
        self._own = {worker: _Deliveries(pairs) for worker, pairs in by_worker.items()}
        self._any = _Deliveries((_earliest(send), arrived) for send, arrived in self._known)

    def may_start(self, send):
        """Its deadline has not started before this."""
        return min(send.time + self._patience, self._real.first_of_those_after(send.time))

    def has_started(self, send):
        """The daemon knows by this time that its deadline has started."""
        if send.arrived is None:
            return math.inf
        own = send.worker.probes and self._own.get(send.worker)
        latest = send.arrived if send.queued or send.blurred < math.inf else send.time
        return max(
            send.arrived,
            min(
                send.arrived + self._patience,
                own.first_of_those_after(send.time) if own else math.inf,
                self._any.first_of_those_after(latest + self._deadline + _APART),
            ),
        )

    def position(self, time):
        """By this time the daemon knew the receiver to be past all that was sent before this."""
        passed = (_earliest(send) - _APART for send, arrived in self._known if arrived <= time)
        return max([time - self._patience, *passed])

    @cached_property
    def first_delivery(self):
        return min((arrived for _, arrived in self._known), default=math.inf)


def _earliest(send):
    return min(send.time, send.blurred)
