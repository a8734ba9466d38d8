"""The table of open and settled items in plain Python: the specification of ``table_c.c``.

An *item* is what is known of one message: a residue, and once the table is *keyed*, a given id. It
has open *copies*, all from one side, which wait for their other halves and match oldest first. An
item with no open copy is *settled*, and the table remembers the most recently settled ones.

A *run* is a stretch in which an item keeps recurring: it ends when the item is settled and has not
been seen for a deadline. Within a run a missing half rolls forward from one copy to the next. So a
copy whose half may have been missed before a blind span's *handover*, and which matches a half from
after it, passes its excuse on as *credit*. `ledger/credit.py` has an example.

Copies that are added APART match nothing, as each side has items of its own. The two sides are then
*queues*, which `strip` and `pop` take from.
"""

import math
import struct
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import islice, takewhile
from typing import Any

from auditd.kernel.table.records import (
    APART,
    GIVEN,
    NO_TAG,
    PLACED,
    RETRACTION,
    SHORT_KEY,
    SOFT,
    TIMED,
    Copy,
    Counts,
    Facts,
    Reach,
    Shed,
    When,
    key_on,
    old_key,
)
from auditd.kernel.table.table_store import TOP_BIT, Item, OpenCopy, Store

# A receipt up to this far ahead of its send is a latency too small to see. Beyond, it is unknown.
MAX_LEAD = 0.1
# How far the sighting of a send may trail that of its receipt, for credit to be enough.
MAX_SKEW = 0.25
# A pair is late only this long past its deadline, which is more than a verdict's own rounding.
LATE_MARGIN = 0.5
MAX_HANDOVERS = 64
# Sources whose reach is noted in one batch.
MAX_REACHED = 64
# Residues that `feed` hands over at once, so that they are never all copied.
FEED = 1024

_SENT, _RECEIVED = 0, 1
_MAX_CREDIT = 2**32 - 1
_AGES = struct.Struct("<ff")


def _tag(given: str) -> bytes:
    """FNV-1a of the code points, which is all that an old key has of its id."""
    value = 0x811C9DC5
    for character in given:
        value = (value ^ ord(character)) * 0x01000193 & 0xFFFFFFFF
    return (value or 1).to_bytes(4, "little")


def _id_residue(given: str, p: int) -> bytes:
    """An id is read as a message of one frame is, so the same bound holds for its collisions.

    Its code points take 1, 2 or 4 bytes each, as the largest needs. That width stands where a
    message's encoding has its leading 1.
    """
    largest = max(map(ord, given), default=0)
    width = 1 if largest < 2**8 else 2 if largest < 2**16 else 4
    data = b"".join(ord(character).to_bytes(width, "little") for character in given)
    words = (len(data) + 7) // 8
    x = ((width << 64) + len(data) << 64 * words) + int.from_bytes(data, "little")
    return (x % p | 1 << 127).to_bytes(16, "little")


class Table(Store):
    def __init__(self, max_settled: int, deadline: float, bounds: Sequence[float], /) -> None:
        super().__init__(max_settled)
        self._deadline = deadline
        self._bounds = list(bounds)
        self._keyed = False
        self._prime: int | None = None
        self._handovers: list[list[float]] = [[], []]
        self._began, self._horizon = -math.inf, math.inf
        self._lead = 0.0
        self._late: list[Copy] = []
        self._place, self._reached = -math.inf, dict[int, Reach]()
        # Until a payload that was sent just once has arrived, the receipt of one that recurs may be
        # of a copy that was queued before the audit began, and shows no progress.
        self._under_way = False
        self._latency = [0] * (len(self._bounds) + 1)
        self._latency_sum = self._latency_max = 0.0

    def counts(self) -> Counts:
        sends, receipts = map(len, self._open)
        soft = self._soft[_SENT], self._soft[_RECEIVED]
        return Counts((sends, receipts), soft, len(self._settled), self._held)

    def lead(self) -> float:
        """The longest that a receipt led a send of the last batch, for payloads seen once."""
        return self._lead

    def reached(self) -> list[Reach]:
        """Of the last batch, if it was PLACED."""
        return list(self._reached.values())

    def set_handovers(
        self, sent: Sequence[float], received: Sequence[float], began: float, /
    ) -> None:
        """Each side's handovers, in order. No deadline starts before `began`."""
        self._handovers = [list(sent)[-MAX_HANDOVERS:], list(received)[-MAX_HANDOVERS:]]
        self._began = began

    def set_horizon(self, time: float, /) -> None:
        """Past this time, a run that seems to have ended may go on in evidence that is awaited."""
        self._horizon = time

    def key(self, residue: bytes, detail: Any, /) -> bytes:
        """The key of a copy whose detail is a given id, if it is a string."""
        return self._key(residue, detail, None)

    def _key(self, residue: bytes, detail: Any, apart_on: int | None) -> bytes:
        """A message goes by its old key for as long as the table knows it only by that."""
        key = residue + NO_TAG
        if self._keyed and isinstance(detail, str):
            key = residue + _tag(detail)
            if self._prime is not None:
                key += _id_residue(detail, self._prime)
        if apart_on is not None:
            key = key_on(apart_on, key)
        # The tags 0 and 1 are those of messages without ids.
        if key in self._items or int.from_bytes(key[16:SHORT_KEY], "little") <= 1:
            return key
        old = old_key(key)
        known_as = [old] if apart_on is None else [key_on(_SENT, old), key_on(_RECEIVED, old)]
        return old if any(each in self._items for each in known_as) else key

    def use_prime(self, p: int | None, /) -> None:
        """Ids' residues are taken modulo this from now on. Without a prime, ids get old keys."""
        self._prime = p

    def use_ids(self) -> None:
        """Become keyed. Until now, no more than one side may have given ids."""
        self._keyed = True
        for side in (_SENT, _RECEIVED):
            for copy in list(self._open[side]):
                item = self._items[copy.key]
                self._close(item)
                if copy.flags & GIVEN and copy.key[16:] == NO_TAG:
                    item.seen[side] = max(0, item.seen[side] - 1)
                    self._drop_or_settle(item)
                    copy.key = self.key(copy.key[:16], copy.detail)
                    item = self._unsettle(copy.key, copy.latest)
                    item.last = max(item.last, copy.latest)
                    item.seen[side] = min(255, item.seen[side] + 1)
                if item.copies and item.copies[0].side != side:
                    raise ValueError("both sides gave ids before the table was keyed")
                self._open_copy(item, copy)

    def add(
        self,
        side: int,
        residues: bytes,
        sizes: bytes,
        details: list[Any] | None,
        soft: bytes | None,
        given: bytes | None,
        when: When,
        flags: int,
        source: int,
        /,
    ) -> int:
        """Take in copies seen on one side. Returns how many made a delivery that was not late."""
        count = len(residues) // 16
        lengths = [len(column) for column in (details, soft, given) if column is not None]
        if len(residues) % 16 or len(sizes) != 4 * count or set(lengths) - {count}:
            raise ValueError("the columns of a batch differ in length")
        now = when.time
        ages: Any = _AGES.unpack(_AGES.pack(now - when.earliest, now - when.latest))
        delivered, self._lead, self._reached = 0, 0.0, {}
        placed, apart, flags = flags & PLACED, flags & APART, flags & ~(PLACED | APART)
        for index in range(count):
            if placed:
                now = self._place = max(now, math.nextafter(self._place, math.inf))
            detail = details[index] if details else None
            named = bool(given and given[index]) and isinstance(detail, str)
            residue = residues[16 * index : 16 * index + 16]
            key = self._key(residue, detail if named else None, side if apart else None)
            size = int.from_bytes(sizes[4 * index : 4 * index + 4], "little")
            own_flags = flags | (SOFT if soft and soft[index] else 0) | (GIVEN if named else 0)
            copy = OpenCopy(key, now, ages, size, source, side, own_flags, detail)
            item = self._unsettle(key, copy.latest)
            if not item.copies and min(copy.earliest, self._horizon) - item.last > self._deadline:
                item.seen, item.credit, item.early = [0, 0], [0, 0], False  # a new run begins
            item.last = max(item.last, copy.latest, now if apart else -math.inf)
            item.seen[side] = min(255, item.seen[side] + 1)
            if self._handovers[_SENT] and copy.earliest <= self._handovers[_SENT][-1]:
                item.early = True
            if item.copies and item.copies[0].side != side:
                other = self._close(item)
                send, receipt = (other, copy) if side else (copy, other)
                if placed and not item.delivered and not (send.flags | receipt.flags) & RETRACTION:
                    self._under_way |= item.seen[_SENT] == 1
                    # If an earlier send has been written off, the receipt may be of that one.
                    waiting = len(item.copies or ()) if side == _RECEIVED else 0
                    if self._under_way and item.seen[_SENT] <= 1 + waiting:
                        self._reach(send, receipt)
                delivered += self._match(item, send, receipt, side)
                self._settle(item)
            else:
                self._open_copy(item, copy)
        return delivered

    def _reach(self, send: OpenCopy, receipt: OpenCopy) -> None:
        # A receipt from before the send is of an earlier copy. A tap's times are the less exact.
        if receipt.latest + (MAX_LEAD if send.source else LATE_MARGIN) < send.earliest:
            return
        reach = Reach(send.source, send.time, send.earliest, receipt.time)
        if (known := self._reached.get(send.source)) is not None:
            latest = reach if reach.place > known.place else known
            self._reached[send.source] = latest._replace(receipt=min(known.receipt, receipt.time))
        elif len(self._reached) < MAX_REACHED:
            self._reached[send.source] = reach

    def _match(self, item: Item, send: OpenCopy, receipt: OpenCopy, arrived: int) -> bool:
        # A send's half passes after it, and a receipt's half up to a deadline before it.
        for copy, half, reach in ((send, receipt, 0.0), (receipt, send, self._deadline)):
            handovers = self._handovers[half.side]
            at = bisect_left(handovers, copy.earliest - reach)
            if at < len(handovers) and half.latest > handovers[at] - MAX_SKEW:
                item.credit[copy.side] = min(_MAX_CREDIT, item.credit[copy.side] + 1)
        if (send.flags | receipt.flags) & RETRACTION:
            return False
        item.delivered = True
        if send.flags & receipt.flags & TIMED:
            self._measure(receipt.time - send.time)
        if item.seen != [1, 1]:
            return True
        if arrived == _SENT:
            self._lead = max(self._lead, lead := send.earliest - receipt.latest)
            item.early |= lead > MAX_LEAD
        if receipt.earliest > max(send.latest, self._began) + self._deadline + LATE_MARGIN:
            self._late.append(send.public())
            return False
        return True

    def take_late(self) -> list[Copy]:
        """The sends that were matched past their deadline, since the last call."""
        late, self._late = self._late, []
        return late

    def oldest(self, side: int, until: float, limit: int, /) -> list[Copy]:
        """The oldest open copies of a side that arrived by `until`."""
        copies = takewhile(lambda copy: copy.time <= until, islice(self._open[side], limit))
        return [copy.public() for copy in copies]

    def earliest(self) -> float:
        """No open copy passed before this."""
        return min((copy.earliest for side in self._open for copy in side), default=math.inf)

    def scan(self, side: int, cursor: int, until: float, limit: int, /) -> list[Copy]:
        """Like `oldest`, but each cursor returns a copy only once."""
        waiting = self._unscanned[side][cursor]
        copies = list(takewhile(lambda copy: copy.time <= until, islice(waiting, limit)))
        for copy in copies:
            del waiting[copy]
        return [copy.public() for copy in copies]

    def rewind(self, side: int, cursor: int, /) -> None:
        self._unscanned[side][cursor] = self._open[side].copy()

    def head(self, side: int, key: bytes, /) -> Copy | None:
        """The oldest open copy of an item on a side."""
        item = self._items.get(key)
        if item and item.copies and item.copies[0].side == side:
            return item.copies[0].public()
        return None

    def facts(self, key: bytes, /) -> Facts:
        """An item that is not known has none."""
        item = self._items.get(key) or Item(key, 0.0)
        credit, seen = item.credit, item.seen
        return Facts(
            (credit[0], credit[1]), (seen[0], seen[1]), item.delivered, item.early, item.last
        )

    def write_off(self, key: bytes, /) -> None:
        """Close an item's oldest open copy without a match."""
        item = self._items.get(key)
        if not item or not item.copies:
            raise KeyError(key)
        self._close(item)
        self._settle(item)

    def amend(self, key: bytes, side: int, credit: int, delivered: bool, seen: float, /) -> None:
        """Add to a side's credit, note a delivery, and let the run last until `seen` at least.

        The item is made if need be.
        """
        if len(key) != SHORT_KEY and not (len(key) == SHORT_KEY + 16 and key[-1] & TOP_BIT):
            raise ValueError("that is no key")
        item = self._unsettle(key, seen)
        item.last = max(item.last, seen)
        item.credit[side] = max(0, min(_MAX_CREDIT, item.credit[side] + credit))
        item.delivered |= delivered
        self._note_facts(item)
        self._settle(item)

    def copies(self, key: bytes, /) -> int:
        """How many of an item's copies are open."""
        item = self._items.get(key)
        return len(item.copies) if item and item.copies else 0

    def pop(self, side: int, /) -> None:
        """Take the front off a side's queue. The other side's item learns what its own knew."""
        if (item := self._front(side)) is None:
            raise KeyError(side)
        self._hand_over(item, self._partner(item))
        self._close_and_forget(item)

    def strip(self) -> None:
        """Take equal fronts off both queues. A receipt's credit lets it go alone."""
        while (receipt := self._front(_RECEIVED)) is not None:
            send = self._front(_SENT)
            if receipt.credit[_RECEIVED]:
                receipt.credit[_RECEIVED] -= 1
                self._hand_over(receipt, self._partner(receipt))
            elif send is not None and send is self._partner(receipt):
                self._hand_over(send, receipt)
                self._hand_over(receipt, send)
                self._close_and_forget(send)
            else:
                return
            self._close_and_forget(receipt)

    def _front(self, side: int) -> Item | None:
        return next((self._items[copy.key] for copy in self._open[side]), None)

    def _partner(self, item: Item) -> Item | None:
        return self._open_item(key_on(1 - item.key[16] % 2, item.key))

    def _hand_over(self, item: Item, to: Item | None) -> None:
        if to is not None and (item.last > to.last or item.delivered > to.delivered):
            to.last, to.delivered = max(to.last, item.last), to.delivered or item.delivered
            self._note_facts(to)

    def shed(self, side: int, until: float, limit: int, start: float, end: float, /) -> Shed:
        """Close what `oldest` would return, up to the first that passed outside these times."""
        within = takewhile(
            lambda copy: copy.latest >= start and copy.earliest <= end,
            self.oldest(side, until, limit),
        )
        copies, credited = list(within), False
        for copy in copies:
            item = self._items[copy.key]
            credited |= item.credit[side] > 0 and sum(item.seen) > 2
            self._close(item)
            self._drop_or_settle(item)
        return Shed(
            b"".join(copy.key[:16] for copy in copies),
            min((copy.earliest for copy in copies), default=math.inf),
            max((copy.latest for copy in copies), default=-math.inf),
            credited,
        )

    def feed(self, side: int, take: Callable[[bytes], object], /) -> None:
        """Hand over a side's open residues, packed, in any order. `take` must not use the table."""
        copies = iter(self._open[side])
        while packed := b"".join(copy.key[:16] for copy in islice(copies, FEED)):
            take(packed)

    def recurs_after(self, time: float, /) -> bool:
        """Whether a recurring item that has credit passed after this time."""
        return any(
            any(i.credit) and time < i.last and sum(i.seen) > 2 for i in self._items.values()
        )

    def take_latency(self) -> tuple[list[int], float, float]:
        """Deliveries up to each bound and past the last, their total latency, and the longest."""
        taken = self._latency, self._latency_sum, self._latency_max
        self._latency = [0] * len(self._latency)
        self._latency_sum = self._latency_max = 0.0
        return taken

    def _measure(self, latency: float) -> None:
        if latency >= -MAX_LEAD:
            latency = max(0.0, latency)
            self._latency[bisect_left(self._bounds, latency)] += 1
            self._latency_sum += latency
            self._latency_max = max(self._latency_max, latency)
