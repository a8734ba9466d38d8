"""A flow's records in NATS, and the state that they add up to.

A flow has two series. The *journal* has probes' frames. The *state* has checkpoints, each of which
says how far the journal had come, and the pieces that are written ahead of them. A checkpoint rests
on those before it, back to one that is whole.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import msgspec
from msgspec import Struct

from auditd.audit.stored import ALL_LOST, Entry, History, HistoryName, Piece, StoredFlow
from auditd.state.faults import Damaged
from auditd.state.interface import StoredClock, StoredFinding
from auditd.state.jetstream.series import Series


class Position(NamedTuple):
    """How far a flow's records have come. A later one is greater."""

    term: int = 0
    records: int = 0  # in that term


class Frames(Struct):
    count: int
    entries: list[Entry]
    logged: list[int]  # findings


class Ahead(Struct, tag=True):
    pieces: list[Piece]


class Checkpoint(Struct, tag=True):
    count: int
    journal: int  # the last message that it includes
    clock: StoredClock
    state: bytes
    histories: list[tuple[HistoryName, History]]
    whole: bool
    rolled_back: bool
    # Findings that may not have been listed or logged yet, and those of them that are new here.
    pending: list[int]
    findings: list[StoredFinding]
    last_finding: int


_FRAMES = msgspec.msgpack.Decoder(Frames)
_STATE: "msgspec.msgpack.Decoder[Ahead | Checkpoint]" = msgspec.msgpack.Decoder(Ahead | Checkpoint)


class Loaded:
    """One flow's state, as the audit asks for it."""

    def __init__(self) -> None:
        self.stored: StoredFlow | None = None
        self.clock: StoredClock | None = None
        self.entries: list[Entry] = []
        self.pending: dict[int, StoredFinding] = {}
        self.last_finding = 0
        self.position = Position()
        self.lost_some = False  # of the journal

    def flow(self, name: str) -> StoredFlow | None:
        if not self.lost_some:
            return self.stored
        return ALL_LOST if self.stored is None else self.stored._replace(rolled_back=True)

    def journal(self, flow: str) -> Iterable[Entry]:
        return self.entries

    async def read(self, state: Series, journal: Series) -> None:
        """Raises Damaged if a checkpoint lacks what it rests on."""
        async for term, data, after_hole in journal.read(await self._read_state(state)):
            self.lost_some |= after_hole
            if data is not None and not self.lost_some:
                frames = _FRAMES.decode(data)
                self.entries += frames.entries
                self.position = max(self.position, Position(term, frames.count))
                for number in frames.logged:
                    self.pending.pop(number, None)
        # A flow's first record is a checkpoint, so frames without one show that it has gone.
        self.lost_some |= self.stored is None and bool(self.entries)
        if self.clock is not None and self.entries:
            self.clock = self.clock._replace(now=max(self.clock.now, self.entries[-1].time))

    async def _read_state(self, series: Series) -> int:
        """Returns the last message of the journal that it includes."""
        histories, ahead = (
            dict[HistoryName, list[bytes]](),
            defaultdict[HistoryName, list[bytes]](list),
        )
        last, sound = None, True
        # An earlier owner may be trimming what came before the last whole checkpoint.
        async for term, data, after_hole in series.read():
            sound &= not after_hole
            if data is None or after_hole:
                ahead.clear()
            if data is None:
                continue
            if isinstance(record := _STATE.decode(data), Ahead):
                for piece in record.pieces:
                    ahead[piece.history].append(piece.data)
                continue
            if record.whole:
                histories.clear()
                sound = all(len(ahead[name]) >= it.ahead for name, it in record.histories)
            for name, pieces in ahead.items():
                histories.setdefault(name, []).extend(pieces)
            for name, history in record.histories:
                pieces = histories.setdefault(name, [])
                if history.whole:
                    del pieces[: len(pieces) - history.ahead]
                pieces += history.pieces
            ahead.clear()
            known = self.pending | {row.id: row for row in record.findings}
            self.pending = {number: known[number] for number in record.pending if number in known}
            last, self.position = record, Position(term, record.count)
        if not sound:
            raise Damaged("messages are missing from its stream")
        if last is None:
            return 0
        wholes = {name: History(True, pieces) for name, pieces in histories.items()}
        self.stored = StoredFlow(last.state, wholes, last.rolled_back, whole=True)
        self.clock, self.last_finding = last.clock, last.last_finding
        return last.journal
