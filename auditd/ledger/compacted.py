"""Old findings, of which only the key and the count are kept.

That is enough for a late receipt to find its send, and takes a tenth of the memory. They are items
in a table of the kernel, which is used here as a bounded map from keys to counts: a finding's kind
is mixed into its key, and the table's `credit` holds its count.
"""

import math

from msgspec import Struct

from auditd.kernel import table as kernel
from auditd.ledger.events import Side
from auditd.ledger.findings import COMPACTED, REPLACED, NamedFinding
from auditd.ledger.halves import Half

# The kinds that are worth keeping. A kind's place in this list is stored.
_KINDS = ("lost", "unverified", "unexpected", "duplicated", REPLACED)
_BYTES = [bytes([value]) for value in range(256)]


class Compacted(Struct):
    """What is known of all the compacted messages of one kind."""

    last: float = -math.inf  # the latest time at which one passed
    # So many have not been acknowledged, and so many of those affect `overall`.
    standing: int = 0
    affecting: int = 0


class CompactedFindings:
    def __init__(self, limit: int) -> None:
        self.table = kernel.Table(limit, math.inf, ())
        self.kinds: dict[str, Compacted] = {}
        self.may_have = [False, False]  # for each side
        self.acknowledged = 0  # the serial, as the tally has it

    def add(self, finding: NamedFinding) -> None:
        if finding.kind not in _KINDS:
            return
        half = finding.half
        self._count(finding, half.copies)
        self.may_have[half.side] = True
        summary = self.kinds.get(finding.kind) or self.kinds.setdefault(finding.kind, Compacted())
        summary.last = max(summary.last, half.deadline_from)
        if finding.serial >= self.acknowledged:
            summary.standing += half.copies
            summary.affecting += half.copies if finding.affects_overall else 0

    def take(self, finding: NamedFinding, copies: int) -> None:
        if finding.kind not in _KINDS:
            return
        self._count(finding, -copies)
        summary = self.kinds[finding.kind]
        summary.standing -= copies if finding.serial >= self.acknowledged else 0
        summary.affecting -= copies if finding.affects_overall else 0

    def find(self, keys: tuple[bytes, ...], side: Side, since: float | None) -> NamedFinding | None:
        """A stand-in for one copy with any of these keys, which may have passed after `since`."""
        for kind, summary in self.kinds.items():
            if since is not None and summary.last <= since:
                continue
            for key in keys:
                if self.table.facts(_with_kind(key, kind)).credit[side]:
                    # Its report is not known. It is taken to stand for as long as any of them do.
                    return NamedFinding(
                        Half(key, side, -math.inf, summary.last),
                        kind=kind,
                        number=COMPACTED,
                        serial=self.acknowledged if summary.standing > 0 else -1,
                        affects_overall=summary.affecting > 0,
                    )
        return None

    def acknowledge(self, serial: int) -> None:
        self.acknowledged = serial
        for summary in self.kinds.values():
            summary.standing = summary.affecting = 0

    def load(self, kinds: dict[str, Compacted], pieces: list[bytes]) -> None:
        self.kinds, self.may_have = kinds, 2 * [bool(kinds)]
        for piece in pieces:
            self.table.load_settled(piece)

    def _count(self, finding: NamedFinding, copies: int) -> None:
        half = finding.half
        self.table.amend(_with_kind(half.key, finding.kind), half.side, copies, False, 0.0)


def _with_kind(key: bytes, kind: str) -> bytes:
    return key[:-1] + _BYTES[key[-1] ^ _KINDS.index(kind)]
