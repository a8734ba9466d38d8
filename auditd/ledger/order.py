"""Which messages were overtaken by ones that were sent later.

Each side is a queue of what has not yet been accounted for, and equal fronts leave together. Where
the fronts differ, the cause may be a loss, a duplicate or a reordering, and only time tells which.

A payload is *trusted* once it has been quiet for a deadline with as many receipts as sends, or was
sent just once and has arrived. When both fronts are trusted, the front send was overtaken. Any
other payload is *spoilt*: its copies cannot be paired for certain, so they are left out.

The queues are a table of their own, with an item for each payload on each side. An item is marked
`delivered` if the payload is spoilt. The receipts' credit is how many of them are *spent*: their
sends have been found overtaken.

*By id*, copies of a payload with different given ids count as different payloads. Either way, a
copy whose id was given is marked SOFT.
"""

import math
from collections.abc import Callable
from itertools import groupby

from msgspec import Struct

from auditd.config import Flow
from auditd.kernel import table as kernel
from auditd.kernel.residues import RESIDUE_BYTES
from auditd.kernel.table.records import APART, NO_TAG, RAW, SOFT, Copy, When, key_on
from auditd.ledger.coverage import ALLOWANCE, Coverage
from auditd.ledger.events import RECEIVED, SENT, SIDES, Evidence, Side
from auditd.ledger.halves import Half
from auditd.ledger.naming import Describer, Description, Sources
from auditd.ledger.pieces import OpenCopies

# A queued copy takes some 120 bytes.
MAX_QUEUED = 500_000
# To queue one again takes some 5 µs, so the switch to ids waits for a longer backlog to drain.
_MAX_REQUEUED = 10_000


class _Batch(Struct, array_like=True):
    time: float
    earliest: float
    latest: float
    source: str | None = None


class OrderState(Struct):
    """The queues before format 3, and for a payload its spent receipts and whether it is spoilt."""

    queues: list[list[tuple[bytes, _Batch, int, Description]]]
    marks: dict[bytes, tuple[int, bool]]


class Order:
    def __init__(
        self, flow: Flow, table: kernel.Table, describer: Describer, sources: Callable[[], Sources]
    ) -> None:
        self._deadline = flow.deadline
        self._limit = min(MAX_QUEUED, 2 * flow.max_tracked)
        self._table, self._describer, self._sources = table, describer, sources
        self._queues = kernel.Table(0, math.inf, [])
        self._queues.use_ids()
        self.by_id, self._reads_ids = False, flow.id is not None
        self._copies = OpenCopies(self._queues, describer)
        self._overflowed = False
        self.pieces = self._copies.pieces

    def clear(self) -> None:
        for side, count in enumerate(self._queues.counts().open):
            self._queues.shed(side, math.inf, count, -math.inf, math.inf)

    def add(self, side: Side, evidence: Evidence, when: When) -> None:
        self._append(side, evidence, when)
        self._queues.strip()
        if sum(self._queues.counts().open) > self._limit:
            self._overflowed = True
            self.clear()

    def _append(self, side: Side, evidence: Evidence, when: When) -> None:
        given = evidence.given or None
        details, raw = self._copies.details(evidence) if side is SENT or given else (None, 0)
        source = self._sources().number(evidence.source) if evidence.source else 0
        columns = evidence.residues, evidence.sizes, details, given, given if self.by_id else None
        self._queues.add(side, *columns, when, APART | raw, source)

    def use_ids(self, by_id: bool) -> None:
        """Start to, once that cannot part a queued receipt from its send; or stop at once."""
        if by_id == self.by_id:
            return
        queued = self._queues.counts().open
        if by_id and (all(queued) or sum(queued) > _MAX_REQUEUED):
            return
        queues = [self._unmarked(side) for side in SIDES]
        self.clear()
        self.by_id = by_id
        for side, queue in zip(SIDES, queues, strict=True):
            for (when, source), run in groupby(queue, _batch_of):
                copies = list(run)
                evidence = Evidence(
                    b"".join(copy.key[:RESIDUE_BYTES] for copy in copies),
                    b"".join(copy.size.to_bytes(4, "little") for copy in copies),
                    [copy.detail for copy in copies],
                    any(copy.flags & RAW for copy in copies),
                    given=bytes(bool(copy.flags & SOFT) for copy in copies),
                    source=self._sources().name(source),
                )
                self._append(side, evidence, when)

    def _unmarked(self, side: Side) -> list[Copy]:
        """A side's queue, without the payloads that are spoilt or have spent receipts."""

        def marked(key: bytes) -> bool:
            send, receipt = map(self._queues.facts, _keys(key))
            return send.delivered or receipt.delivered or receipt.credit[RECEIVED] > 0

        queue = self._queues.oldest(side, math.inf, self._queues.counts().open[side])
        return [copy for copy in queue if not marked(copy.key)]

    def _fronts(self) -> list[tuple[Side, Copy]]:
        return [(side, copy) for side in SIDES for copy in self._queues.oldest(side, math.inf, 1)]

    def judge(
        self, coverage: list[Coverage], cutoff: float, closing: bool, limit: int
    ) -> tuple[list[Half], bool]:
        """The sends found overtaken, and whether there is more to do at once."""
        horizon = min(side.horizon for side in coverage)
        quiet = math.inf if closing else horizon - self._deadline
        overtaken: list[Half] = []
        for _ in range(limit):
            self._queues.strip()
            fronts = self._fronts()
            if not any(copy.time <= min(quiet, cutoff) for _, copy in fronts):
                return overtaken, False
            verdicts = [(side, self._trust(copy, quiet, coverage)) for side, copy in fronts]
            if spoilt := [side for side, trusted in verdicts if trusted is False]:
                self._queues.pop(spoilt[0])
            elif [trusted for _, trusted in verdicts] == [True, True]:
                send = fronts[SENT][1]
                self._mark(send.key, spent=1)
                self._queues.pop(SENT)
                overtaken.append(self._name(send))
            else:
                return overtaken, False
        return overtaken, True

    def _mark(self, key: bytes, spent: int = 0, *, spoilt: bool = False) -> None:
        for side, own in zip(SIDES, _keys(key), strict=True):
            self._queues.amend(own, side, spent * side, spoilt, -math.inf)

    def _name(self, send: Copy) -> Half:
        found, preview, _ = self._describer.read(send.detail)
        key = send.key[:RESIDUE_BYTES] + NO_TAG
        half = Half(key, SENT, 1, found, send.size, earliest=send.earliest, latest=send.latest)
        half.kind, half.preview = "reordered", preview
        half.source = self._sources().name(send.source)
        return half

    def _trust(self, front: Copy, quiet: float, coverage: list[Coverage]) -> bool | None:
        """Whether the payload at a front is trusted, or None if it is too early to say."""
        keys, deadline = _keys(front.key), self._deadline
        queued = [self._queues.copies(key) for key in keys]
        facts = [self._queues.facts(key) for key in keys]
        if any(side.delivered for side in facts):
            return False
        last = max(facts[side].last for side in SIDES if queued[side])
        if last > quiet and front.time + deadline > quiet:
            return None
        earliest, soon, latest = front.earliest, last + min(ALLOWANCE, deadline), last + deadline
        sends, receipts = queued[SENT], queued[RECEIVED] - facts[RECEIVED].credit[RECEIVED]
        if last > quiet:
            spoilt = True
        elif coverage[SENT].excuse(earliest - deadline, soon) is not None:
            # An unseen send and an unseen receipt may happen to cancel.
            spoilt = sends != receipts or coverage[RECEIVED].excuse(earliest, latest) is not None
        elif coverage[SENT].excuse(soon, latest) is not None:
            # They cannot if both came after all that is queued.
            spoilt = sends != receipts or coverage[RECEIVED].excuse(earliest, soon) is not None
        else:
            doubled = 1 == sends < receipts and self._sent_once(keys[SENT], queued[RECEIVED])
            spoilt = not (sends == receipts or doubled)
        if spoilt:
            self._mark(front.key, spoilt=True)
        return not spoilt

    def _sent_once(self, key: bytes, receipts: int) -> bool:
        """Whether a payload that has one send in the queue had no other in its run."""
        send, residue = self._queues.head(SENT, key), key[:RESIDUE_BYTES]
        assert send is not None
        keys = {residue + NO_TAG, self._table.key(residue, send.detail)}
        seen = [self._table.facts(key).seen for key in keys]
        # Receipts under other ids are of other sends.
        received = sum(each[RECEIVED] for each in seen)
        return sum(each[SENT] for each in seen) == 1 and received >= min(255, receipts)

    def earliest(self) -> float:
        """When the messages at the fronts passed."""
        return min((copy.earliest for _, copy in self._fronts()), default=math.inf)

    def open_by(self, time: float) -> bool:
        return any(self._queues.oldest(side, time, 1) for side in SIDES)

    def take_overflow(self) -> bool:
        overflowed, self._overflowed = self._overflowed, False
        return overflowed

    def restore(self, pieces: list[bytes], old: OrderState | None, by_id: bool) -> None:
        self._copies.load(pieces)
        self.by_id = by_id
        if old is None:
            return
        for side, queue in zip(SIDES, old.queues, strict=True):
            for residue, batch, size, detail in queue:
                given = bytes([isinstance(detail, str) and not self._reads_ids])
                one = Evidence(
                    residue, size.to_bytes(4, "little"), [detail], given=given, source=batch.source
                )
                self._append(side, one, When(batch.time, batch.earliest, batch.latest))
        for residue, (spent, spoilt) in old.marks.items():
            self._mark(residue + NO_TAG, spent, spoilt=spoilt)


def _batch_of(copy: Copy) -> tuple[When, int]:
    return When(copy.time, copy.earliest, copy.latest), copy.source


def _keys(key: bytes) -> list[bytes]:
    """Of a payload's item on each side."""
    return [key_on(side, key) for side in SIDES]
