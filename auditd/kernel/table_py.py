"""The table of open and settled items in plain Python: the specification of ``table_c.c``.

An *item* is what is known of one residue. It has open *copies*, all from one side, which wait for
their other halves and match oldest first. An item with no open copy is *settled*, and the table
remembers the most recently settled ones.

A *run* is a stretch in which a residue keeps recurring: it ends when the item is settled and has
not been seen for a deadline. Within a run a missing copy rolls forward from one copy to the next,
so what went wrong may lie anywhere since the run's `first`.
"""

import math
from bisect import bisect_left
from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice, takewhile
from typing import Any

from auditd.kernel.records import COPY, ITEM, RAW, RETRACTION, SOFT, TIMED, Copy, Counts, Facts

# What Python spends on a message beside its bytes.
RAW_OVERHEAD = 64
# A receipt up to this far ahead of its send is a latency too small to see. Beyond, it is unknown.
MAX_LEAD = 0.1
CURSORS = 2
# Residues that `feed` hands over at once, so that they are never all copied.
FEED = 1024


@dataclass(eq=False, slots=True)
class _Copy:
    residue: bytes
    time: float
    size: int
    flags: int
    detail: Any
    side: int

    def public(self) -> Copy:
        return Copy(self.residue, self.time, self.size, self.flags, self.detail)


@dataclass(eq=False, slots=True)
class _Item:
    residue: bytes
    first: float
    last: float
    lost: int = 0  # copies counted as lost, and still missing
    excused: int = 0  # other copies written off: sends less receipts
    seen: list[int] = field(default_factory=lambda: [0, 0])  # in this run, up to 255 a side
    delivered: bool = False
    dumped: bool = False
    copies: deque[_Copy] | None = None

    def pack(self) -> bytes:
        head = self.residue, self.first, self.last, self.lost, self.excused
        return ITEM.pack(*head, *self.seen, self.delivered)


class Table:
    def __init__(self, max_settled: int, deadline: float, bounds: Sequence[float], /) -> None:
        self._max_settled = max_settled
        self._deadline = deadline
        self._bounds = list(bounds)
        self._items: dict[bytes, _Item] = {}
        self._settled: OrderedDict[bytes, _Item] = OrderedDict()
        self._open: list[OrderedDict[_Copy, None]] = [OrderedDict(), OrderedDict()]
        self._unscanned = [[self._open[0].copy() for _ in range(CURSORS)] for _ in range(2)]
        self._soft = [0, 0]
        self._held = 0
        self._lead = 0.0
        self._latency = [0] * (len(self._bounds) + 1)
        self._latency_sum = self._latency_max = 0.0

    def counts(self) -> Counts:
        sends, receipts = map(len, self._open)
        soft_sends, soft_receipts = self._soft
        return Counts(
            (sends, receipts), (soft_sends, soft_receipts), len(self._settled), self._held
        )

    def lead(self) -> float:
        """The longest that a receipt led a send of the last batch, for payloads seen once."""
        return self._lead

    def add(
        self,
        side: int,
        residues: bytes,
        sizes: bytes,
        details: list[Any] | None,
        soft: bytes | None,
        now: float,
        flags: int,
        /,
    ) -> int:
        """Take in copies seen on one side. Returns how many made a delivery."""
        count = len(residues) // 16
        lengths = [len(column) for column in (details, soft) if column is not None]
        if len(residues) % 16 or len(sizes) != 4 * count or set(lengths) - {count}:
            raise ValueError("the columns of a batch differ in length")
        delivered, self._lead = 0, 0.0
        for index in range(count):
            residue = residues[16 * index : 16 * index + 16]
            item = self._unsettle(residue, now)
            if not item.copies and now - item.last > self._deadline:
                item.first, item.seen = now, [0, 0]
            item.last = now
            item.seen[side] = min(255, item.seen[side] + 1)
            if item.copies and item.copies[0].side != side:
                other = self._close(item)
                if not (flags | other.flags) & RETRACTION:
                    item.delivered = True
                    delivered += 1
                    if not side and item.seen == [1, 1]:
                        self._lead = max(self._lead, now - other.time)
                    if flags & other.flags & TIMED:
                        self._measure(now - other.time if side else other.time - now)
                self._settle(item)
            else:
                size = int.from_bytes(sizes[4 * index : 4 * index + 4], "little")
                own_flags = flags | (SOFT if soft and soft[index] else 0)
                detail = details[index] if details else None
                self._open_copy(item, _Copy(residue, now, size, own_flags, detail, side))
        return delivered

    def oldest(self, side: int, until: float, limit: int, /) -> list[Copy]:
        """The oldest open copies of a side that were seen by `until`."""
        copies = takewhile(lambda copy: copy.time <= until, islice(self._open[side], limit))
        return [copy.public() for copy in copies]

    def scan(self, side: int, cursor: int, until: float, limit: int, /) -> list[Copy]:
        """Like `oldest`, but each cursor returns a copy only once."""
        waiting = self._unscanned[side][cursor]
        copies = list(takewhile(lambda copy: copy.time <= until, islice(waiting, limit)))
        for copy in copies:
            del waiting[copy]
        return [copy.public() for copy in copies]

    def rewind(self, side: int, cursor: int, /) -> None:
        self._unscanned[side][cursor] = self._open[side].copy()

    def head(self, side: int, residue: bytes, /) -> Copy | None:
        """The oldest open copy of a residue on a side."""
        item = self._items.get(residue)
        if item and item.copies and item.copies[0].side == side:
            return item.copies[0].public()
        return None

    def facts(self, residue: bytes, /) -> Facts:
        item = self._items[residue]
        return Facts(item.first, item.lost, item.excused, item.seen[0], item.delivered)

    def write_off(self, residue: bytes, lost: int, excused: int, /) -> None:
        """Close a residue's oldest open copy without a match, and adjust what it owes."""
        item = self._items[residue]
        if not item.copies:
            raise KeyError(residue)
        self._close(item)
        item.lost = max(0, min(2**32 - 1, item.lost + lost))
        item.excused = max(-(2**31), min(2**31 - 1, item.excused + excused))
        self._settle(item)

    def shed(self, side: int, until: float, limit: int, /) -> bytes:
        """Close the copies that `oldest` would return, and return their packed residues."""
        residues = [copy.residue for copy in self.oldest(side, until, limit)]
        for residue in residues:
            item = self._items[residue]
            self._close(item)
            if item.copies or item.delivered or item.lost or item.excused:
                self._settle(item)
            else:
                del self._items[residue]
        return b"".join(residues)

    def feed(self, side: int, take: Callable[[bytes], object], /) -> None:
        """Hand over the packed residues of a side's open copies. `take` must not use the table."""
        copies = iter(self._open[side])
        while packed := b"".join(copy.residue for copy in islice(copies, FEED)):
            take(packed)

    def describe(self, boil_down: Callable[[Any], Any], /) -> None:
        """Replace each whole message by what is made of it. That must not use the table."""
        for copy in (*self._open[0], *self._open[1]):
            if copy.flags & RAW:
                copy.detail = boil_down(copy.detail)
                copy.flags &= ~RAW
                self._held -= copy.size + RAW_OVERHEAD

    def recurs_across(self, time: float, /) -> bool:
        """Whether the run of some recurring residue began by this time and went on after it."""
        return any(i.first <= time < i.last and sum(i.seen) > 2 for i in self._items.values())

    def take_latency(self) -> tuple[list[int], float, float]:
        """Deliveries up to each bound and past the last, their total latency, and the longest."""
        taken = self._latency, self._latency_sum, self._latency_max
        self._latency = [0] * len(self._latency)
        self._latency_sum = self._latency_max = 0.0
        return taken

    def dump_settled(self, everything: bool, /) -> bytes:
        """Settled items, oldest first: all, or those that were settled since the last dump."""
        newest = reversed(self._settled.values())
        items = list(newest if everything else takewhile(lambda item: not item.dumped, newest))
        for item in items:
            item.dumped = True
        return b"".join(item.pack() for item in reversed(items))

    def dump_open(self) -> tuple[bytes, bytes, list[Any]]:
        """The items that have open copies, those copies, and the copies' details."""
        copies = [*self._open[0], *self._open[1]]
        items = {copy.residue: self._items[copy.residue] for copy in copies}
        return (
            b"".join(item.pack() for item in items.values()),
            b"".join(COPY.pack(c.residue, c.time, c.size, c.side, c.flags & ~RAW) for c in copies),
            [copy.detail for copy in copies],
        )

    def load(self, items: bytes, copies: bytes, details: list[Any], /) -> None:
        """Read a dump back: settled ones in their order, with no copies, and then the open one."""
        if len(items) % ITEM.size or len(copies) != COPY.size * len(details):
            raise ValueError("a dump is cut short")
        for residue, first, last, lost, excused, *seen, delivered in ITEM.iter_unpack(items):
            item = self._unsettle(residue, first)
            item.first, item.last, item.lost, item.excused = first, last, lost, excused
            item.seen, item.delivered = seen, bool(delivered)
            if not copies:
                self._settle(item)
                item.dumped = True
        for record, detail in zip(COPY.iter_unpack(copies), details, strict=True):
            residue, time, size, side, flags = record
            owner = self._items.get(residue)
            if not owner or side > 1 or residue in self._settled or not math.isfinite(time):
                raise ValueError("a dump contradicts itself")
            if owner.copies and owner.copies[0].side != side:
                raise ValueError("a dump contradicts itself")
            self._open_copy(owner, _Copy(residue, time, size, flags, detail, side))

    def _unsettle(self, residue: bytes, now: float) -> _Item:
        self._settled.pop(residue, None)
        if residue not in self._items:
            self._items[residue] = _Item(residue, now, now)
        return self._items[residue]

    def _settle(self, item: _Item) -> None:
        if not item.copies:
            item.copies, item.dumped = None, False
            self._settled[item.residue] = item
            if len(self._settled) > self._max_settled:
                del self._items[self._settled.popitem(last=False)[0]]

    def _open_copy(self, item: _Item, copy: _Copy) -> None:
        item.copies = item.copies or deque()
        item.copies.append(copy)
        for order in (self._open[copy.side], *self._unscanned[copy.side]):
            order[copy] = None
        self._count(copy, 1)

    def _close(self, item: _Item) -> _Copy:
        assert item.copies
        copy = item.copies.popleft()
        for order in (self._open[copy.side], *self._unscanned[copy.side]):
            order.pop(copy, None)
        self._count(copy, -1)
        return copy

    def _count(self, copy: _Copy, sign: int) -> None:
        if copy.flags & SOFT:
            self._soft[copy.side] += sign
        if copy.flags & RAW:
            self._held += sign * (copy.size + RAW_OVERHEAD)

    def _measure(self, latency: float) -> None:
        if latency >= -MAX_LEAD:
            latency = max(0.0, latency)
            self._latency[bisect_left(self._bounds, latency)] += 1
            self._latency_sum += latency
            self._latency_max = max(self._latency_max, latency)
