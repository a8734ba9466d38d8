"""Sends that the tap did not see, and that are known only by a gap in the sender's numbers.

Each is an open send with a made-up residue. A receipt that is overdue, and has its mark, is its
other half. If none comes, it is lost like any other send.
"""

from collections.abc import Callable
from enum import Enum
from itertools import islice

from msgspec import structs

from auditd.kernel import table as kernel
from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.kernel.table.records import NO_TAG, Copy, When
from auditd.ledger.events import RECEIVED, SENT, Evidence, Side
from auditd.ledger.halves import Half
from auditd.ledger.naming import IdIndex
from auditd.ledger.verdicts import Verdicts
from auditd.protocol import marks

# Halves with one mark that are looked at: about one for each publisher.
_MAX_ALIKE = 64
_OPEN_KINDS = ("lost", "unverified", "unexpected")


class Hidden(Enum):
    """Why a receipt may be of a send that the tap missed, though no gap has shown."""

    AHEAD = "its number is beyond those that the sending tap has seen, so that may have missed it"
    BEFORE = "its number is from before the first that the sending tap saw"


class Unseen:
    def __init__(self, table: kernel.Table, verdicts: Verdicts, deadline: float) -> None:
        # Of a mark, and the time that it passed. A ledger after a tap with `sequence` has this.
        self.hidden: Callable[[str, float], Hidden | None] | None = None
        self._table, self._verdicts, self._deadline = table, verdicts, deadline

    def awaits(self, mark: str) -> bool:
        """Whether a receipt with this mark stands as one that may be ahead of the tap."""
        findings = self._verdicts.findings
        return bool(findings) and any(
            e.doubt == Hidden.AHEAD.value for e in findings.called(mark.encode())
        )

    def overturn(self, evidence: Evidence, when: When) -> Evidence:
        """Let new ones meet the findings of their time, ahead of later receipts. Gives the rest."""
        if not self._verdicts.may_resolve(SENT, when.earliest):
            return evidence
        kept = bytearray(b"\1" * len(evidence))
        for at, residue in enumerate(split(evidence.residues)):
            assert evidence.details is not None
            mark = evidence.details[at][2]
            half = Half(residue + NO_TAG, SENT, earliest=when.earliest, latest=when.latest)
            for entry in (
                e for name in marks.counterparts(mark) for e in self._findings(half, name)
            ):
                if self._near(half, entry) and self._resolves(half, entry):
                    self._verdicts.balance.set_aside(SENT, residue, 1)
                    self._table.amend(entry.key, RECEIVED, 0, True, half.latest)
                    kept[at] = 0
                    break
        return evidence.select(bytes(kept))

    def decide(self, half: Half, others: IdIndex, others_until: float) -> bool | None:
        """True if an overdue copy is settled, False if it must wait, and None if it has no half."""
        if half.mark is None or half.retraction:
            return None
        if half.repeat if half.side is RECEIVED else not half.unseen:
            return None
        names = marks.counterparts(half.mark)
        # Publishers can have the same marks, so the oldest half that fits in time goes first.
        for name in names:
            for entry in self._findings(half, name):
                if self._near(half, entry) and self._resolves(half, entry):
                    return self._settle(half, entry.key)
            for other in others.marked(name, _MAX_ALIKE):
                if self._near(half, other):
                    if half.side is SENT and other.time > others_until:
                        return False  # another publisher's send of that number may yet be seen
                    self._verdicts.tally.counts["delivered"] += 1
                    self._drop(half.side.other, other.key)
                    return self._settle(half, other.key)
        if half.side is SENT:
            return None
        if hidden := self.hidden and self.hidden(half.mark, half.earliest):
            half.doubt, half.forgiven = hidden.value, hidden is Hidden.BEFORE
        elif half.mark != marks.UNKNOWN:
            for entry in (entry for name in names for entry in self._findings(half, name)):
                if entry.earliest <= half.latest and self._resolves(half, entry):  # it is late
                    return self._settle(half, entry.key)
        return None

    def _near(self, half: Half, other: Copy | Half) -> bool:
        reach = self._deadline
        return other.earliest <= half.latest + reach and half.earliest <= other.latest + reach

    def _findings(self, half: Half, name: bytes) -> list[Half]:
        """The latest ones with a mark, the oldest first."""
        if not (findings := self._verdicts.findings):
            return []
        entries = list(islice(reversed(findings.called(name)), _MAX_ALIKE))[::-1]
        opposite = [entry for entry in entries if entry.side is not half.side]
        return [e for e in opposite if e.kind in _OPEN_KINDS and not (e.link or e.repeat)]

    def _resolves(self, half: Half, entry: Half) -> bool:
        """As the half that the finding lacks would."""
        balance, residue = self._verdicts.balance, entry.key[:RESIDUE_BYTES]
        self._verdicts.resolve(stand_in := structs.replace(half, key=entry.key))
        if not stand_in.copies:
            balance.seen[half.side].add_residues(residue)  # which it has set aside
        return not stand_in.copies

    def _settle(self, half: Half, other: bytes) -> bool:
        self._drop(half.side, half.key)
        self._table.amend(other if half.side is SENT else half.key, RECEIVED, 0, True, half.latest)
        return True

    def _drop(self, side: Side, key: bytes) -> None:
        self._table.write_off(key)
        self._verdicts.balance.set_aside(side, key[:RESIDUE_BYTES], 1)
