"""Puts the records of an ordered point's probes into one order.

A probe's own batches come in order. But after an outage, the evidence of processes that ran one
after the other comes all at once, and in any order. So the records of a new *speaker* wait, until
all that passed before them is known to be in. They are counted and matched at once, and only the
check of their order waits.

A probe follows another only if that has left, and their times do not overlap. A batch's times are
only bounds, so a short overlap is allowed if the second probe may have been made after the first
one's last batch began. Any other two probes have no common order.
"""

import math
from bisect import insort
from collections.abc import Container, Iterator
from operator import attrgetter

from msgspec import Struct

from auditd.ledger.coverage import ALLOWANCE
from auditd.protocol import wire

# Records that wait at one point. They are stored at each checkpoint, in a few megabytes.
MAX_WAITING = 100_000
# Earlier speakers that are remembered. Among more that take turns, times are sure to overlap.
_MAX_EARLIER = 64
# A probe's goodbye follows its last records within this time.
_GOODBYE = 1.0


class Speech(Struct):
    """The records of one batch, and when they passed."""

    probe: bytes
    source: str
    stamp: str
    records: wire.Records
    arrived: float
    earliest: float
    latest: float
    born_by: float = math.inf  # its probe had been made by this time

    def __len__(self) -> int:
        return len(self.records.sizes) // 4


class Speakers(Struct):
    present: bytes = b""  # the probe whose records were put in order last
    # Its last batch passed between these times.
    spoke_from: float = -math.inf
    spoke_until: float = -math.inf
    earlier: list[bytes] = []  # the speakers before it
    waiting: list[Speech] = []  # the earliest first

    @property
    def horizon(self) -> float:
        """All records that passed before this time, and have come, are in order."""
        return self.waiting[0].earliest if self.waiting else math.inf

    def goes_on(self, speech: Speech) -> bool:
        """True if these records simply come next. If not, they wait for their turn."""
        if speech.probe == self.present and not self.waiting:
            self.spoke_from, self.spoke_until = speech.earliest, speech.latest
            return True
        own = (other.earliest for other in self.waiting if other.probe == speech.probe)
        speech.earliest = max([speech.earliest, *own])  # which keeps a probe's own order
        insort(self.waiting, speech, key=attrgetter("earliest"))
        return False

    def take_due(
        self, horizon: float, now: float, live: Container[bytes]
    ) -> Iterator[tuple[Speech, bool]]:
        """The records whose turn has come, each with whether it follows those before it.

        All that passed at the point by `horizon` has come.
        """
        excess = sum(map(len, self.waiting)) - MAX_WAITING
        while self.waiting and (excess > 0 or self._is_due(self.waiting[0], horizon, now, live)):
            speech = self.waiting.pop(0)
            excess -= len(speech)
            follows = speech.probe == self.present or self._follows(speech, live)
            if speech.probe != self.present:
                self.earlier = [*self.earlier[1 - _MAX_EARLIER :], self.present]
            self.present = speech.probe
            self.spoke_from, self.spoke_until = speech.earliest, speech.latest
            yield speech, follows

    def _is_due(self, speech: Speech, horizon: float, now: float, live: Container[bytes]) -> bool:
        if speech.probe == self.present:
            return True
        awaits_goodbye = self.present in live
        return horizon >= speech.latest and not (awaits_goodbye and now < speech.arrived + _GOODBYE)

    def _follows(self, speech: Speech, live: Container[bytes]) -> bool:
        if self.present in live or speech.probe in self.earlier:
            return False
        overlap = ALLOWANCE if speech.born_by >= self.spoke_from else 0.0
        return speech.earliest + overlap >= self.spoke_until
