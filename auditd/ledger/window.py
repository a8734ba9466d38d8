"""One window that has yet to balance: the messages with one label, as a fingerprint."""

import math
from typing import NamedTuple

from msgspec import Struct

from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.residues import split
from auditd.kernel.table.records import When
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import SENT, Side
from auditd.ledger.unconfirmed import MAX_UNCONFIRMED

# A window keeps the times of this many batches of receipts, to count those that were late.
_MAX_BATCHES = 64


class BatchRange(NamedTuple):
    first: int
    last: int


class Receipts(NamedTuple):
    earliest: float
    copies: int


class Window(Struct, eq=False):
    label: int
    # When its first and its last evidence arrived.
    first: float
    last: float
    # Its messages passed between these times.
    earliest: float
    latest: float
    # Its sends, divided by its receipts.
    net: Fingerprint
    sends: int
    # For each side, the batches that have a part of it, by the identity of their probe.
    batches: tuple[dict[bytes, BatchRange], dict[bytes, BatchRange]]
    # From this time on, it has evidence that came after the findings of that time were made.
    unread: float = math.inf
    sent_by: float = -math.inf  # when its last send had passed
    receipts: list[Receipts] = []  # of its latest batches
    # The residues of sends in `net` that may never have been made.
    unconfirmed: list[bytes] = []
    # It has sends that came after receipts with its label were found `unexpected`. One of those
    # may have been sent after all, and then balanced by a second receipt. That is a duplicate, so
    # the window is named even if it balances.
    recheck: bool = False

    @classmethod
    def begin(cls, label: int, key: Key, when: When) -> "Window":
        now, earliest, latest = when
        return cls(label, now, now, earliest, latest, Fingerprint(key), 0, ({}, {}))

    @property
    def is_delivered(self) -> bool:
        return self.net.empty and not self.recheck

    def count(self, side: Side, change: Fingerprint, when: When) -> None:
        """Take in one batch's messages with this label."""
        if side is SENT:
            self.net *= change
            self.sends += change.count
            self.sent_by = max(self.sent_by, when.latest)
        else:
            self.net /= change
            batch = Receipts(when.earliest, change.count)
            self.receipts = [*self.receipts[1 - _MAX_BATCHES :], batch]

    def keep_open(
        self,
        side: Side,
        batch: tuple[bytes, int],
        when: When,
        unconfirmed: bytes,
        *,
        is_belated: bool,
    ) -> None:
        """That batch did not balance it, so note what is needed to judge and name it later."""
        self.last = when.time
        self.earliest, self.latest = (
            min(self.earliest, when.earliest),
            max(self.latest, when.latest),
        )
        if is_belated:
            self.unread = min(self.unread, when.earliest)
        if unconfirmed and side is SENT:
            self.unconfirmed = [*self.unconfirmed, *split(unconfirmed)][:MAX_UNCONFIRMED]
        probe, number = batch
        earlier = self.batches[side].get(probe)
        self.batches[side][probe] = BatchRange(earlier.first if earlier else number, number)

    def received_after(self, due: float) -> int:
        """How many of its sends were surely received after this time."""
        late = sum(batch.copies for batch in self.receipts if batch.earliest > due + ALLOWANCE)
        return max(0, min(late, self.sends))

    def absorb(self, older: "Window") -> None:
        """Take over a sealed window with the same label that has been opened again."""
        self.first, self.earliest = older.first, min(self.earliest, older.earliest)
        self.latest, self.unread = max(self.latest, older.latest), min(self.unread, older.unread)
        self.net *= older.net
        self.recheck |= older.recheck
        self.unconfirmed = [*older.unconfirmed, *self.unconfirmed][:MAX_UNCONFIRMED]
        self.sends, self.sent_by = self.sends + older.sends, max(self.sent_by, older.sent_by)
        for own, earlier in zip(self.batches, older.batches, strict=True):
            for probe, batches in earlier.items():
                own[probe] = BatchRange(batches.first, own.get(probe, batches).last)
