"""How a table is stored: as a series of small pieces, each with what changed since the last.

A table can hold millions of copies, and writing it whole would stall the daemon at each report.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import msgspec

from auditd.kernel import batch
from auditd.kernel import table as kernel
from auditd.kernel.table.records import ITEM, RAW
from auditd.ledger.events import Evidence
from auditd.ledger.naming import Describer
from auditd.ledger.stored import Description

# Bytes of whole messages that are kept for naming. Past this, ids and previews are read at once.
MAX_HELD = 32 << 20
# A frame takes some 50 bytes that its size does not show, so messages of many are not kept.
_MAX_HELD_FRAMES = 8
# Records in a piece: a few milliseconds of work, even where each one's id has yet to be read.
_OPEN_RECORDS = 2_048
_SETTLED_RECORDS = 16_384

_PIECE = msgspec.msgpack.Decoder(tuple[bytes, bytes, bytes, list[Description]])


class Pieces(NamedTuple):
    """A part of a ledger that is stored as it changes."""

    # Gives the next piece, which is empty if there is no more. With True it starts a new series,
    # which needs none of the earlier pieces.
    dump: Callable[[bool], bytes]
    # About how many bytes a new series would have, if that is known.
    size: Callable[[], float] = lambda: 0


def settled_pieces(table: kernel.Table) -> Pieces:
    return Pieces(
        lambda anew: table.dump_settled(anew, _SETTLED_RECORDS),
        lambda: table.counts().settled * ITEM.size,
    )


class OpenCopies:
    """Stores a table's open copies. No payload is stored, so their ids must be read first."""

    def __init__(self, table: kernel.Table, describer: Describer) -> None:
        self._table, self._describe = table, describer.describe
        self._dumping, self._bytes_each = False, 0.0
        self.pieces = Pieces(self._dump, lambda: sum(table.counts().open) * self._bytes_each)

    def details(self, evidence: Evidence) -> tuple[list[Any] | None, int]:
        """A batch's details for the table, and the flag RAW if they are whole messages."""
        details = evidence.details
        if not evidence.raw or details is None:
            return details, 0
        # While a large dump is under way, new ids are read here. Or else it might never catch up.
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
