"""The messages of each side in the order in which they passed, for the check of order.

These are two queues, and the kernel's table holds them so that equal fronts can leave in C. The
table was made for matching, so three of its fields have another meaning here. Only this file knows:

- An item's `delivered` says that its payload is left out of the check.
- The `credit` of the receiving side's item is how many of its receipts are spent.
- A copy's SOFT flag says that its id was given by the application.
"""

import math
from itertools import groupby
from typing import NamedTuple

from auditd.kernel import table as kernel
from auditd.kernel.residues import RESIDUE_BYTES
from auditd.kernel.table.records import APART, RAW, SOFT, Copy, When, key_on
from auditd.ledger.events import RECEIVED, SENT, SIDES, Evidence, Side
from auditd.ledger.pieces import OpenCopies
from auditd.ledger.table_facts import TableFacts


class Queued(NamedTuple):
    """What the two queues hold of one payload."""

    sends: int
    receipts: int
    # So many of the receipts belong to sends that were found overtaken, and have left their queue.
    spent: int
    left_out: bool
    last: float  # when the evidence of its latest copy arrived


class Arrivals:
    def __init__(self, facts: TableFacts) -> None:
        self._facts = facts
        self._table = kernel.Table(0, math.inf, [])
        self._table.use_ids()
        self.follow_prime()
        self.copies = OpenCopies(self._table, facts.describer)
        # Copies of a payload that have different given ids count as different payloads.
        self.by_id = False

    def follow_prime(self) -> None:
        """Give ids the same form of key as the ledger's table does."""
        self._table.use_prime(self._facts.id_prime)

    def lengths(self) -> tuple[int, int]:
        return self._table.counts().open

    def fronts(self) -> list[tuple[Side, Copy]]:
        return [(side, copy) for side in SIDES for copy in self._table.oldest(side, math.inf, 1)]

    def arrived_by(self, time: float) -> bool:
        return any(self._table.oldest(side, time, 1) for side in SIDES)

    def queued(self, key: bytes) -> Queued:
        keys = [key_on(side, key) for side in SIDES]
        counts, items = map(self._table.copies, keys), list(map(self._table.facts, keys))
        sends, receipts = counts
        times = [item.last for item, count in zip(items, (sends, receipts), strict=True) if count]
        left_out = any(item.delivered for item in items)
        spent = items[RECEIVED].credit[RECEIVED]
        return Queued(sends, receipts, spent, left_out, max(times, default=-math.inf))

    def first(self, side: Side, key: bytes) -> Copy | None:
        return self._table.head(side, key_on(side, key))

    def append(self, side: Side, evidence: Evidence, when: When) -> None:
        given = evidence.given or None
        # Only sends are ever reported, so a receipt needs its detail only if that is its id.
        details, raw_flag = self.copies.details(evidence) if side is SENT or given else (None, 0)
        source = self._facts.sources.number(evidence.source) if evidence.source else 0
        columns = evidence.residues, evidence.sizes, details, given, given if self.by_id else None
        self._table.add(side, *columns, when, APART | raw_flag, source)

    def strip(self) -> None:
        """Take equal fronts off both queues, and spent receipts off theirs."""
        self._table.strip()

    def pop(self, side: Side) -> None:
        self._table.pop(side)

    def note(self, key: bytes, *, spent: int = 0, left_out: bool = False) -> None:
        """More of a payload's receipts are spent, or it is left out from now on."""
        self._table.amend(key_on(SENT, key), SENT, 0, left_out, -math.inf)
        self._table.amend(key_on(RECEIVED, key), RECEIVED, spent, left_out, -math.inf)

    def clear(self) -> None:
        for side, length in enumerate(self.lengths()):
            self._table.shed(side, math.inf, length, -math.inf, math.inf)

    def requeue(self, *, by_id: bool) -> None:
        """Queue everything again, by id or not. What was left out or partly spent is dropped."""
        queues = [self._plain_copies(side) for side in SIDES]
        self.clear()
        self.by_id = by_id
        for side, queue in zip(SIDES, queues, strict=True):
            for (when, source), batch in groupby(queue, _batch_of):
                self.append(side, self._evidence(list(batch), source), when)

    def _plain_copies(self, side: Side) -> list[Copy]:
        copies = self._table.oldest(side, math.inf, self.lengths()[side])
        return [it for it in copies if not ((known := self.queued(it.key)).left_out or known.spent)]

    def _evidence(self, copies: list[Copy], source: int) -> Evidence:
        return Evidence(
            b"".join(copy.key[:RESIDUE_BYTES] for copy in copies),
            b"".join(copy.size.to_bytes(4, "little") for copy in copies),
            [copy.detail for copy in copies],
            raw=any(copy.flags & RAW for copy in copies),
            given=bytes(bool(copy.flags & SOFT) for copy in copies),
            source=self._facts.sources.name(source),
        )


def _batch_of(copy: Copy) -> tuple[When, int]:
    return When(copy.time, copy.earliest, copy.latest), copy.source
