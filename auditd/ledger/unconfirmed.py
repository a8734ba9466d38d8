"""Sends whose process ended before it could say whether they were made.

Such a send counts if it is received. If it becomes overdue it is dropped, which is no fault, and it
is remembered in case its receipt turns up after all.
"""

from msgspec import Struct

from auditd.kernel.residues import split
from auditd.ledger.halves import Half

# Payloads that each table remembers. A process leaves at most one for each of its threads.
MAX_UNCONFIRMED = 1_000


class Unconfirmed(Struct):
    # Both tables give copies by residue. The first has the sends that are open or have matched. A
    # match proves nothing if the payload recurs, since the receipt may be that of a later copy.
    entered: dict[bytes, int] = {}
    dropped: dict[bytes, int] = {}

    def add(self, residues: bytes) -> None:
        for residue in split(residues):
            _put(self.entered, residue, 1)

    def drop(self, send: Half) -> None:
        _take(self.entered, send.residue, send.copies)
        _put(self.dropped, send.residue, send.copies)

    def may_have_matched(self, send: Half) -> bool:
        """Whether one with the same payload may have taken this send's receipt."""
        return send.residue in self.entered

    def forget_match(self, send: Half) -> None:
        _take(self.entered, send.residue, 1)

    def awaiting(self, receipt: Half) -> int:
        """How many of a receipt's copies belong to sends that were dropped."""
        return min(receipt.copies, self.dropped.get(receipt.residue, 0)) if self.dropped else 0

    def revive(self, receipt: Half) -> None:
        _take(self.dropped, receipt.residue, receipt.copies)


def _put(table: dict[bytes, int], residue: bytes, copies: int) -> None:
    table[residue] = table.pop(residue, 0) + copies
    if len(table) > MAX_UNCONFIRMED:
        del table[next(iter(table))]


def _take(table: dict[bytes, int], residue: bytes, copies: int) -> None:
    if (left := table.pop(residue, 0) - copies) > 0:
        table[residue] = left
