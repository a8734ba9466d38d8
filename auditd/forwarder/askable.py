"""Which of a ring's windows the daemon may still ask about.

Their names must outlive the forwarder, and a ring whose writer is gone stays until there are none.
"""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from auditd.probe.recent import Lacks, Run
from auditd.protocol import wire

# Seconds after a batch is acknowledged. A window that never goes quiet is not waited for longer,
# and a daemon that does not say what is settled is given the shorter time.
MAX_KEPT = 600.0
_UNTOLD = 60.0


class Acknowledged(NamedTuple):
    """What the daemon has said of a ring's batches. The evidence file does not have it."""

    settled: int  # no question will come about the batches up to this one
    acks: tuple[wire.Ack, ...]  # the first that each later batch got


class Askable:
    def __init__(self) -> None:
        self.runs: deque[Run] = deque()
        self.lacks = Lacks()
        self._acks: deque[wire.Ack] = deque()
        self._settled = 0

    @property
    def acknowledged(self) -> Acknowledged:
        return Acknowledged(self._settled, tuple(self._acks))

    def recall(self, earlier: Acknowledged) -> None:
        """Go on from the ring's last turn, as no single turn lasts until a window is settled."""
        self._settled, self._acks = earlier.settled, deque(earlier.acks)
        self._drop(earlier.settled)

    def add(self, runs: Iterable[Run], forgotten: int = 0) -> None:
        self.runs.extend(runs)
        self._drop(forgotten)

    def note_ack(self, ack: wire.Ack) -> None:
        acks = self._acks
        if self.runs and (not acks or ack.seq > acks[-1].seq):
            acks.append(ack)
        settled = ack.clock - _UNTOLD if ack.settled is None else ack.settled
        # The daemon's clock goes back if its state is lost.
        while acks and not max(settled, ack.clock - MAX_KEPT) <= acks[0].clock <= ack.clock:
            self._settled = acks.popleft().seq
            self._drop(self._settled)

    def _drop(self, seq: int) -> None:
        while self.runs and self.runs[0].seq <= seq:
            self.lacks = self.lacks.without(self.runs.popleft())
