"""A table's copies: which details they hold, and the pieces in which they are stored."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import msgspec

from auditd.kernel import batch
from auditd.kernel import table as kernel
from auditd.kernel.table.records import ITEM, RAW
from auditd.ledger.events import Evidence
from auditd.ledger.naming import Describer, Description

# Whole messages kept for naming. Past this, ids and previews are read as messages arrive.
MAX_HELD = 32 << 20
# A frame takes some 50 bytes that its size does not show, so messages of many are not kept.
_MAX_HELD_FRAMES = 8
# Records in a piece: a few milliseconds of work, even where each one's id has yet to be read.
_OPEN_RECORDS = 2_048
_SETTLED_RECORDS = 16_384

_PIECE = msgspec.msgpack.Decoder(tuple[bytes, bytes, bytes, list[Description]])


class Pieces(NamedTuple):
    """A part of a ledger that is stored as it changes."""

    # Gives the next piece, which is empty if there is no more. With True, a new series starts.
    dump: Callable[[bool], bytes]
    # About how many bytes a new series would have, if that is known.
    size: Callable[[], float] = lambda: 0


def settled_pieces(table: kernel.Table) -> Pieces:
    return Pieces(
        lambda anew: table.dump_settled(anew, _SETTLED_RECORDS),
        lambda: table.counts().settled * ITEM.size,
    )


class OpenCopies:
    def __init__(self, table: kernel.Table, describer: Describer) -> None:
        self._table, self._describe = table, describer.describe
        self._dumping, self._bytes_each = False, 0.0
        self.pieces = Pieces(self._dump, lambda: sum(table.counts().open) * self._bytes_each)

    def details(self, evidence: Evidence) -> tuple[list[Any] | None, int]:
        """What to give the table for these, and a flag for it."""
        details = evidence.details
        if not evidence.raw or details is None:
            return details, 0
        # A dump that had to read the ids of all new messages too might never catch up with them.
        room = self._table.counts().held < MAX_HELD and not self._dumping
        if room and batch.listed_frames(details) <= _MAX_HELD_FRAMES * len(details):
            return details, RAW
        return list(map(self._describe, details)), 0

    def _dump(self, anew: bool) -> bytes:
        closed, _, _, new = parts = self._table.dump_open(anew, _OPEN_RECORDS, self._describe)
        piece = msgspec.msgpack.encode(parts) if any(parts) else b""
        self._dumping = len(new) > _OPEN_RECORDS // 2
        if self._dumping:
            self._bytes_each = (len(piece) - len(closed)) / len(new)
        return piece

    def load(self, pieces: Iterable[bytes]) -> None:
        for piece in pieces:
            self._table.load_open(*_PIECE.decode(piece))
