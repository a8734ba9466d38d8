"""One topic's numbers on one connection, and what a number that is not the next one means.

A counter can have several *heads*: where a proxy merges publishers, and for a while after one has
started again. It is *mixed* once its heads have taken turns. A number that follows no head is:

1. inside an earlier gap, which was then only the distance between two publishers, or disorder;
2. or else ahead of a head, perhaps around the end of the numbers, and what lies between is a gap;
3. or else a new start.

Where another reading would mean that messages are missing, that is a *doubt*. It rests on the head
that the other reading takes for ended, and is lifted if that head goes on.
"""

import math
from collections import deque
from itertools import count
from typing import NamedTuple, TypeAlias

from auditd.kernel.table.records import When
from auditd.protocol import marks

# Past this, a jump is a counter that was set anew.
MAX_GAP = 10_000_000
# Heads, and gaps that are remembered, in one counter; and doubts that can be lifted, on one head.
MAX_HEADS = 64
# A topic is kept to this length, as it may be a frame of any size.
MAX_TOPIC = 256
# Turns that make it mixed. One alone may be a gap that ends where an earlier run did.
_TURNS = 2
# A head that has stood still while a later run went this far past it has ended.
_LEFT_BEHIND = 16
# For numbers in text, which do not say where they wrap around.
_USUAL_MODULI = (2**32, 2**64)
_doubts = count()

JUMPED = "the sender's numbers jumped too far to be followed"
_RESTARTED = "the sender's numbers went back, but not to their start, so some may be missing"
_UNCLEAR = "the sender's numbers may be those of several publishers, or of one that lost some"


class Gap(NamedTuple):
    topic: bytes | None  # None if it may be any
    tag: str
    numbers: range  # to be taken modulo `modulus`
    modulus: int | None
    since: float  # its messages passed after this
    found: float
    # It has turned out to be none.
    closed: bool = False


class Unclear(NamedTuple):
    """News of a blind span: a doubt begins, or one that began earlier is lifted."""

    token: bytes
    since: float
    reason: str | None  # None lifts it


News: TypeAlias = Gap | Unclear


class _Head(NamedTuple):
    number: int
    time: float  # before it passed
    start: int  # of its run
    doubts: tuple[bytes, ...] = ()


class Counter:
    __slots__ = (
        *("topic", "tag", "first", "began", "last", "time"),
        *("_start", "_heads", "_gaps", "_turns", "_modulus", "_origin"),
    )  # fmt: skip

    def __init__(self, topic: bytes | None, number: int, when: When, modulus: int | None) -> None:
        self.topic, self.tag = topic and topic[:MAX_TOPIC], marks.topic_tag(topic)
        # Of the latest start: its first number that was seen, and when.
        self.first, self.began = number, when.latest
        # The head that came last. The next number of its run only changes these two.
        self.last, self.time = number, when.earliest
        self._start, self._origin = number, min(number, 1)
        self._heads: list[_Head] = []
        self._gaps: deque[Gap] | None = None
        self._turns, self._modulus = 0, modulus

    def jump(self, number: int, when: When, deadline: float) -> list[News]:
        """Take in a number that may not be the next one."""
        mixed, news = self._turns >= _TURNS, list[News]()
        passed = range(self._start, self.last - _LEFT_BEHIND)
        heads = [head for head in self._heads if mixed or head.number not in passed]
        heads.append(_Head(self.last, self.time, self._start))
        last, start = len(heads) - 1, number
        step, at = min((self._step(head.number, number), -at) for at, head in enumerate(heads))
        at = -at

        def doubt(on: int, reason: str) -> None:
            # The count starts again with the daemon, so the time tells a token from stored ones.
            head, token = heads[on], b"numbers %r %d" % (when.time, next(_doubts))
            news.append(Unclear(token, head.time, reason))
            heads[on] = head._replace(doubts=(*head.doubts, token)[-MAX_HEADS:])

        if step > 1 and (gap := self._close_gap(number, when.time - deadline)):
            news.append(gap)
            self._turns += 1
            if step <= MAX_GAP:
                doubt(at, _UNCLEAR)
            elif gap.found < when.time - deadline:
                doubt(last, _UNCLEAR)
        elif step <= MAX_GAP + 1:
            self._turns += at != last and step == 1
            if self._turns < _TURNS and self.last < heads[at].number:
                doubt(last, _UNCLEAR)
            head = heads.pop(at)
            news += (Unclear(token, head.time, None) for token in head.doubts)
            start = head.start
            if step > 1 and not mixed and at != last and 0 <= self.last - number <= MAX_GAP:
                news.append(Unclear(b"", head.time, _UNCLEAR))
            elif step > 1:
                news.append(self._open_gap(head, int(step), when))
        else:
            if number > self.last:
                news.append(Unclear(b"", self.time, JUMPED))
            elif self._origin < number < self.last - number:
                doubt(last, _RESTARTED)
            self.first, self.began, self._origin = number, when.latest, min(self._origin, number)
        self._heads, self._start = heads[-MAX_HEADS:], start
        self.last, self.time = number, when.earliest
        return news

    def _step(self, head: int, number: int) -> float:
        """How far a number is ahead."""
        if number > head:
            return number - head
        modulus = self._wraps_at(head)
        # From anywhere else, it is far likelier to be a new start.
        near_end = modulus is not None and 0 < number - head + modulus <= modulus // 16
        return number - head + modulus if modulus and near_end else math.inf

    def _wraps_at(self, head: int) -> int | None:
        return self._modulus or next((m for m in _USUAL_MODULI if head < m), None)

    def _open_gap(self, head: _Head, step: int, when: When) -> Gap:
        numbers, modulus = range(head.number + 1, head.number + step), self._wraps_at(head.number)
        self._gaps = self._gaps or deque(maxlen=MAX_HEADS)
        self._gaps.append(gap := Gap(self.topic, self.tag, numbers, modulus, head.time, when.time))
        return gap

    def _close_gap(self, number: int, lately: float) -> Gap | None:
        """The part of an earlier gap from this number on."""
        for gap in reversed(self._gaps or ()):
            # Much later, only the very next number shows that the old head lives.
            if number in (gap.numbers if gap.found >= lately else gap.numbers[:1]):
                assert self._gaps is not None
                self._gaps.remove(gap)
                self._gaps.append(gap._replace(numbers=range(gap.numbers.start, number)))
                return gap._replace(numbers=range(number, gap.numbers.stop), closed=True)
        return None

    def started_after(self, number: int, time: float) -> bool:
        """Whether a message of this time may have come just before the first that was seen."""
        return 0 < self.first - number <= MAX_GAP and self.began >= time

    def may_come_to(self, number: int, time: float) -> bool:
        """Whether a head that has been silent since this time may be behind a number."""
        heads = [(head.number, head.time) for head in self._heads] + [(self.last, self.time)]
        return any(at <= time and self._step(head, number) <= MAX_GAP for head, at in heads)
