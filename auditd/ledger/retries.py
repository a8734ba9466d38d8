"""Retries that have an id, though the first try had none.

A program can begin to give ids between the two. The table then takes them for two messages. Under
at-least-once delivery they are one, so a copy with an id accounts for the open sends of its payload
that have none.
"""

from itertools import compress

from auditd.kernel.residues import split
from auditd.kernel.table.records import NO_TAG
from auditd.ledger.events import RECEIVED, SENT, Evidence, Side
from auditd.ledger.table_facts import TableFacts

# Retried payloads that are remembered until their receipts come.
_MAX_AWAITED = 10_000


class Retries:
    def __init__(self, facts: TableFacts) -> None:
        self._facts, self._table = facts, facts.table
        self._awaited: set[bytes] = set()  # residues

    def note(self, side: Side, evidence: Evidence) -> bool:
        """A batch is about to be matched. True if it has the receipt of such a message.

        That may be the receipt of the first try. It will match the retry all the same, so the
        batch does not show how far a receiver has got in its queue.
        """
        facts, given = self._facts, evidence.given or b""
        if not (facts.keyed and given):
            return False
        if facts.may_have_open_without_id(SENT):
            for residue in compress(split(evidence.residues), given):
                self._account_for(residue)
        if side is not RECEIVED or not self._awaited:
            return False
        received = self._awaited.intersection(split(evidence.residues))
        self._awaited -= received
        return bool(received)

    def _account_for(self, residue: bytes) -> None:
        key = residue + NO_TAG
        if (send := self._table.head(SENT, key)) and not self._table.facts(key).delivered:
            self._facts.account_for(key, send.latest)
            if len(self._awaited) < _MAX_AWAITED:
                self._awaited.add(residue)
