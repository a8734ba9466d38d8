"""The twin's storage, and its dumps: the specification of ``table.h`` and ``table_dumps.h``.

A table is written down in *pieces* of bounded size, each of which has only what the ones before it
lack. They are complete once a dump has given an empty one. Load the open pieces into a new table
first, and then the settled ones.
"""

import math
import struct
from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from auditd.kernel.table.records import CLOSED, COPY, ITEM, RAW, SHORT_KEY, SOFT, Copy

# What Python spends on a message beside its bytes.
RAW_OVERHEAD = 64
CURSORS = 2
_SAVED = CURSORS  # one more, for dumps
_CONTRADICTION = "a dump contradicts itself"
_CUT_SHORT = "a dump is cut short"
# No residue has this bit of its last byte, since the prime is below 2^127.
TOP_BIT = 0x80


def _with_top_bit_flipped(short_key: bytes) -> bytes:
    return short_key[:15] + bytes([short_key[15] ^ TOP_BIT]) + short_key[16:]


def pack_record(layout: struct.Struct, key: bytes, *fields: Any) -> bytes:
    if len(key) == SHORT_KEY:
        return layout.pack(key, *fields)
    return layout.pack(_with_top_bit_flipped(key[:SHORT_KEY]), *fields) + key[SHORT_KEY:]


def unpack_records(layout: struct.Struct, packed: bytes) -> list[tuple[Any, ...]]:
    """Each record's fields, with its whole key first."""
    records, end = [], 0
    while (start := end) < len(packed):
        has_id = start + layout.size <= len(packed) and packed[start + 15] & TOP_BIT
        end = start + layout.size + (16 if has_id else 0)
        if end > len(packed):
            raise ValueError(_CUT_SHORT)
        key, *fields = layout.unpack_from(packed, start)
        if has_id:
            key = _with_top_bit_flipped(key) + packed[end - 16 : end]
            if not key[-1] & TOP_BIT:
                raise ValueError(_CONTRADICTION)
        records.append((key, *fields))
    return records


@dataclass(eq=False, slots=True)
class OpenCopy:
    key: bytes
    time: float
    # From `time` back to the earliest and the latest passing. They are kept in single precision.
    ages: tuple[float, float]
    size: int
    source: int
    side: int
    flags: int
    detail: Any
    saved: bool = False  # it is in a dump
    noted: bool = False  # its item is among the changes

    @property
    def earliest(self) -> float:
        return self.time - self.ages[0]

    @property
    def latest(self) -> float:
        return self.time - self.ages[1]

    def public(self) -> Copy:
        times = self.time, self.earliest, self.latest
        return Copy(self.key, *times, self.size, self.flags, self.source, self.detail)

    def pack(self) -> bytes:
        head = self.key, self.time, *self.ages
        return pack_record(COPY, *head, self.size, self.source, self.side, self.flags)

    def usual_facts(self) -> tuple[Any, ...]:
        """Those of an item that has only ever had this copy. They need no record."""
        return self.key, self.latest, 0, 0, 1 - self.side, self.side, 0


@dataclass(eq=False, slots=True)
class Item:
    key: bytes
    last: float  # when the latest of its copies passed
    credit: list[int] = field(default_factory=lambda: [0, 0])
    seen: list[int] = field(default_factory=lambda: [0, 0])
    delivered: bool = False
    early: bool = False
    copies: deque[OpenCopy] | None = None

    def pack(self) -> bytes:
        bits = self.delivered + 2 * self.early
        return pack_record(ITEM, self.key, self.last, *self.credit, *self.seen, bits)

    def adopt(self, record: Sequence[Any]) -> None:
        _, self.last, *counts, bits = record
        self.credit, self.seen = counts[:2], counts[2:]
        self.delivered, self.early = bool(bits & 1), bool(bits & 2)


class Store:
    def __init__(self, max_settled: int) -> None:
        self._max_settled = max_settled
        self._items: dict[bytes, Item] = {}
        self._settled: OrderedDict[bytes, Item] = OrderedDict()
        self._unsaved: OrderedDict[bytes, Item] = OrderedDict()  # the newest of those
        self._open: list[OrderedDict[OpenCopy, None]] = [OrderedDict(), OrderedDict()]
        self._unscanned = [[self._open[0].copy() for _ in range(CURSORS + 1)] for _ in range(2)]
        # Of items whose oldest copy was saved: it has closed, or else its facts have changed.
        self._changes: deque[tuple[bytes, bool]] = deque()
        self._soft = [0, 0]
        self._held = 0

    def _unsettle(self, key: bytes, now: float) -> Item:
        self._leave_history(key)
        if key not in self._items:
            self._items[key] = Item(key, now)
        return self._items[key]

    def _settle(self, item: Item) -> None:
        if not item.copies:
            item.copies = None
            self._settled[item.key] = self._unsaved[item.key] = item
            if len(self._settled) > self._max_settled:
                self._leave_history(oldest := next(iter(self._settled)))
                del self._items[oldest]

    def _leave_history(self, key: bytes) -> None:
        self._settled.pop(key, None)
        self._unsaved.pop(key, None)

    def _drop_or_settle(self, item: Item) -> None:
        """An item that has nothing to remember takes no room in the history."""
        if item.copies or item.delivered:
            self._settle(item)
        else:
            del self._items[item.key]

    def _open_copy(self, item: Item, copy: OpenCopy) -> None:
        item.copies = item.copies or deque()
        item.copies.append(copy)
        copy.saved = copy.noted = False
        for order in (self._open[copy.side], *self._unscanned[copy.side]):
            order[copy] = None
        self._count(copy, 1)

    def _close(self, item: Item) -> OpenCopy:
        assert item.copies
        if (copy := item.copies.popleft()).saved:
            self._changes.append((item.key, True))
        for order in (self._open[copy.side], *self._unscanned[copy.side]):
            order.pop(copy, None)
        self._count(copy, -1)
        return copy

    def _count(self, copy: OpenCopy, sign: int) -> None:
        if copy.flags & SOFT:
            self._soft[copy.side] += sign
        if copy.flags & RAW:
            self._held += sign * (copy.size + RAW_OVERHEAD)

    def _close_and_forget(self, item: Item) -> None:
        self._close(item)
        if not item.copies:
            del self._items[item.key]

    def _open_item(self, key: bytes) -> Item | None:
        item = self._items.get(key)
        return item if item and item.copies else None

    def _note_facts(self, item: Item) -> None:
        """They have changed, though the item has neither gained a copy nor lost one."""
        if item.copies and item.copies[0].saved and not item.copies[0].noted:
            item.copies[0].noted = True
            self._changes.append((item.key, False))

    # Dumps. With `anew`, a piece is the first of a new series.

    def dump_settled(self, anew: bool, limit: int, /) -> bytes:
        """Up to `limit` settled items, oldest first."""
        if anew:
            self._unsaved = self._settled.copy()
        count = min(limit, len(self._unsaved))
        return b"".join([self._unsaved.popitem(last=False)[1].pack() for _ in range(count)])

    def load_settled(self, items: bytes, /) -> None:
        for record in unpack_records(ITEM, items):
            if math.isnan(record[1]):
                raise ValueError(_CONTRADICTION)
            if not (item := self._unsettle(record[0], 0.0)).copies:  # or it has been opened since
                item.adopt(record)
                self._settle(item)

    def dump_open(
        self, anew: bool, limit: int, boil_down: Callable[[Any], Any], /
    ) -> tuple[bytes, bytes, bytes, list[Any]]:
        """Up to `limit` changes: keys whose oldest copy has closed, items, new copies and details.

        A whole message is replaced by what is made of it, which must not use the table.
        """
        if anew:
            self._changes.clear()
            for side, copies in enumerate(self._open):
                self._unscanned[side][_SAVED] = copies.copy()
                for copy in copies:
                    copy.saved = copy.noted = False
        closed, items, left = [], [], max(0, limit)
        while left and self._changes:
            key, has_closed = self._changes.popleft()
            closed += [pack_record(CLOSED, key)] * has_closed
            if (item := self._open_item(key)) and item.copies and item.copies[0].saved:
                item.copies[0].noted = False
                items.append(item.pack())
            elif not has_closed:
                continue  # it gave nothing, and an empty piece must mean the end
            left -= 1
        new = [*islice((copy for side in self._unscanned for copy in side[_SAVED]), left)]
        for copy in new:
            if copy.flags & RAW:
                copy.detail = boil_down(copy.detail)
                copy.flags &= ~RAW
                self._held -= copy.size + RAW_OVERHEAD
            item, copy.saved = self._items[copy.key], True
            assert item.copies
            if item.copies[0] is not copy or item.pack() != pack_record(ITEM, *copy.usual_facts()):
                items.append(item.pack())
            del self._unscanned[copy.side][_SAVED][copy]
        packed = b"".join(copy.pack() for copy in new)
        return b"".join(closed), b"".join(items), packed, [copy.detail for copy in new]

    def load_open(self, closed: bytes, items: bytes, copies: bytes, details: list[Any], /) -> None:
        keys, facts = unpack_records(CLOSED, closed), unpack_records(ITEM, items)
        if len(new := unpack_records(COPY, copies)) != len(details):
            raise ValueError(_CUT_SHORT)
        for (key,) in keys:
            if (item := self._open_item(key)) is None:
                raise ValueError(_CONTRADICTION)
            self._close_and_forget(item)
        for record, detail in zip(new, details, strict=True):
            key, time, before, after, size, source, side, flags = record
            if side > 1 or not math.isfinite(time) or math.isnan(before) or math.isnan(after):
                raise ValueError(_CONTRADICTION)
            copy = OpenCopy(key, time, (before, after), size, source, side, flags & ~RAW, detail)
            if not (owner := self._unsettle(key, 0.0)).copies:
                owner.adopt(copy.usual_facts())
            elif owner.copies[0].side != side:
                raise ValueError(_CONTRADICTION)
            self._open_copy(owner, copy)
        for record in facts:
            if (item := self._open_item(record[0])) is None or math.isnan(record[1]):
                raise ValueError(_CONTRADICTION)
            item.adopt(record)
