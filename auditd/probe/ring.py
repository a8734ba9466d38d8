"""Recent residues and ids of a windowed flow, kept in case a window has to be named."""

from collections import deque
from itertools import compress
from typing import NamedTuple

import msgspec

from auditd.fingerprint import Key
from auditd.kernel.residues import split
from auditd.protocol import wire

# What Python spends on a run beside its columns.
_RUN_OVERHEAD = 400


class Run(NamedTuple):
    """Messages with one label that go in one batch."""

    seq: int
    label: int
    retracted: bool
    residues: bytes
    sizes: bytes
    ids: bytes  # a MessagePack list, which is a tenth the size of Python's
    picks: list[bytes]

    @property
    def weight(self) -> int:
        columns = self.residues, self.sizes, self.ids, *self.picks
        return _RUN_OVERHEAD + sum(map(len, columns))

    def in_lane(self, lane: int) -> bytes:
        if lane == 0:
            return self.residues
        if lane > len(self.picks):
            return b""
        return b"".join(compress(split(self.residues), self.picks[lane - 1]))


class Ring:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._weight = 0
        self._runs: deque[Run] = deque()
        self._by_label: dict[int, list[Run]] = {}
        self.forgotten = 0  # the latest batch that is no longer whole

    def add(self, run: Run) -> None:
        self._runs.append(run)
        self._by_label.setdefault(run.label, []).append(run)
        self._weight += run.weight
        while self._weight > self._limit:
            old = self._runs.popleft()
            del self._by_label[old.label][0]
            if not self._by_label[old.label]:
                del self._by_label[old.label]
            self._weight -= old.weight
            self.forgotten = old.seq

    def select(self, question: wire.Question) -> list[Run] | wire.Forgotten:
        """The runs that a question is about."""
        if isinstance(question, wire.WantNames):
            return [run for label in question.labels for run in self._by_label.get(label, ())]
        if any(first <= self.forgotten for _, first, _ in question.ranges):
            return wire.Forgotten(question.request, self.forgotten)
        return [
            run
            for label, first, last in question.ranges
            for run in self._by_label.get(label, ())
            if first <= run.seq <= last
        ]


def answer(key: Key, question: wire.Question, runs: list[Run]) -> wire.Answer:
    if isinstance(question, wire.WantNames):
        return wire.Names(question.request, _look_up(question, runs))
    from auditd.fingerprint import sketch

    added, removed = (
        b"".join(run.in_lane(question.lane) for run in runs if run.retracted == retracted)
        for retracted in (False, True)
    )
    stop = min(question.stop, question.start + wire.MAX_CELLS)
    return wire.Cells(question.request, sketch.encode(key, added, removed, question.start, stop))


def _look_up(question: wire.WantNames, runs: list[Run]) -> list[wire.Sighting]:
    wanted = set(split(question.residues))
    found: dict[bytes, wire.Sighting] = {}
    copies = dict.fromkeys(wanted, 0)
    for run in runs:
        residues = split(run.residues)
        if wanted.isdisjoint(residues):
            continue
        ids, sizes = msgspec.msgpack.decode(run.ids), memoryview(run.sizes).cast("I")
        pick = run.picks[question.lane - 1] if 0 < question.lane <= len(run.picks) else None
        for at, residue in enumerate(residues):
            if residue in wanted and (pick is None or pick[at]):
                copies[residue] += -1 if run.retracted else 1
                if residue not in found:
                    given = ids[at] if ids else None
                    found[residue] = wire.Sighting(residue, run.label, given, sizes[at], 0)
    return [s._replace(copies=max(0, copies[s.residue])) for s in found.values()]
