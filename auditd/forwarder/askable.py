"""Which of a ring's windows the daemon may still ask about.

Their names must outlive the forwarder, and a ring whose writer is gone stays until there are none.
"""

from collections import deque
from collections.abc import Iterable

from auditd.probe.recent import Lacks, Run
from auditd.protocol import wire

# Seconds after a batch is acknowledged. A window that never goes quiet is not waited for longer,
# and a daemon that does not say what is settled is given the shorter time.
MAX_KEPT = 600.0
_UNTOLD = 60.0


class Askable:
    def __init__(self) -> None:
        self.runs: deque[Run] = deque()
        self.lacks = Lacks()
        self._acks: deque[wire.Ack] = deque()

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
            self._drop(acks.popleft().seq)

    def _drop(self, seq: int) -> None:
        while self.runs and self.runs[0].seq <= seq:
            self.lacks = self.lacks.without(self.runs.popleft())
