"""Messages that a receiver gave up on purpose. Each excuses one send that has no receipt.

A discard does not match a send as a receipt does. The message may have been recorded too, perhaps
by another process whose evidence is yet to come, and would then look duplicated. For
the same reason, one that has excused a send is kept, and accounts for one receipt of its own time.
"""

import math
from collections import deque
from collections.abc import Callable

from msgspec import Struct

from auditd.kernel.residues import RESIDUE_BYTES
from auditd.kernel.table.records import NO_TAG
from auditd.ledger.halves import Half

# Discards that wait for their sends to be overdue. They are stored at each report, in 4 MB.
MAX_DISCARDS = 100_000
FORGOTTEN = "more messages were discarded than could be kept, and these may be among them"


class Discard(Struct, array_like=True, gc=False):
    copies: int
    time: float  # by which the last was made
    upstream: bool  # at the sending point, so that these were never sent on
    # Copies that have excused sends, whose receipts may yet come if they passed by `spent_until`.
    spent: int = 0
    spent_until: float = -math.inf
    # Its payload has kept recurring, so the missing receipt may have rolled on to a later copy.
    rolls: bool = True


class Discards(Struct, omit_defaults=True, dict=True):
    waiting: dict[bytes, Discard] = {}
    # Some that were made by this time have been forgotten.
    forgotten: float = -math.inf

    def __post_init__(self) -> None:
        rolling = ((it.time, key) for key, it in self.waiting.items() if it.rolls)
        self._rolling = deque(rolling, MAX_DISCARDS)

    def add(self, key: bytes, time: float, *, upstream: bool) -> None:
        discard = self.waiting[key] = self.waiting.pop(key, Discard(0, time, upstream))
        discard.copies, discard.time = discard.copies + 1, max(discard.time, time)
        discard.upstream, discard.rolls = upstream, True
        self._rolling.append((time, key))

    def stop_rolling(self, until: float, at_rest: Callable[[bytes], bool], limit: int) -> None:
        """Look at those that were made by this time, and were last looked at before it."""
        for _ in range(limit):
            if not self._rolling or self._rolling[0][0] >= until:
                return
            key = self._rolling.popleft()[1]
            if (discard := self.waiting.get(key)) is None:
                continue
            if discard.time < until and at_rest(key):
                discard.rolls = False
            else:
                self._rolling.append((until, key))

    def trim(self) -> None:
        if (excess := len(self.waiting) - MAX_DISCARDS) > 0:
            items = list(self.waiting.items())
            times = [it.time for _, it in items[:excess] if it.copies]
            self.forgotten = max([self.forgotten, *times])
            self.waiting = dict(items[excess:])

    def forgot(self, since: float) -> bool:
        return self.forgotten > -math.inf and self.forgotten >= since

    def unspent(self, since: float) -> list[bytes]:
        return [key for key, it in self.waiting.items() if it.copies and it.time >= since]

    def doubt(self, since: float) -> str | None:
        """For a difference without names, of messages from this time on."""
        recent = self.forgot(since) or self.unspent(since)
        return "without names, a discard cannot be told from a loss" if recent else None

    def take(self, send: Half) -> Discard | None:
        """Those of a send's copies that were discarded."""
        # A recurring payload's missing receipt rolls on to its last copy, unnoticed in a window.
        rolled = send.recurs_until is not None or send.label is not None
        for discard in self._of(send.key):
            if discard.copies and ((rolled and discard.rolls) or send.earliest <= discard.time):
                copies = min(send.copies, discard.copies)
                discard.copies, discard.spent = discard.copies - copies, discard.spent + copies
                discard.spent_until = max(discard.spent_until, discard.time, send.latest)
                return Discard(copies, discard.time, discard.upstream)
        return None

    def precede(self, send: Half) -> bool:
        """Whether its message was discarded before it passed."""
        return any(discard.time < send.earliest for discard in self._of(send.key))

    def receive(self, receipt: Half, deadline: float) -> int:
        """How many of a receipt's copies are of sends that were taken for discarded."""
        for discard in self._of(receipt.key):
            if discard.spent and receipt.earliest <= discard.spent_until + deadline:
                copies = min(receipt.copies, discard.spent)
                discard.spent, discard.copies = discard.spent - copies, discard.copies + copies
                return copies
        return 0

    def _of(self, key: bytes) -> list[Discard]:
        keys = dict.fromkeys((key, key[:RESIDUE_BYTES] + NO_TAG)) if self.waiting else {}
        return [self.waiting[each] for each in keys if each in self.waiting]
