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

# Such payloads that are remembered until both the retry and a receipt have come.
_MAX_AWAITED = 10_000


class Retries:
    def __init__(self, facts: TableFacts) -> None:
        self._facts, self._table = facts, facts.table
        # For each side, the payloads whose next copy with an id may make such a match.
        self._awaited: list[set[bytes]] = [set(), set()]

    def note(self, side: Side, evidence: Evidence) -> bool:
        """A batch is about to be matched. True if it may match such a retry with a receipt.

        That may be the receipt of the first try, which has an earlier place in the queue. So the
        batch does not show how far the receiver has got.
        """
        facts, given = self._facts, evidence.given or b""
        if not (facts.keyed and given):
            return False
        if facts.may_have_open_without_id(SENT):
            for residue in compress(split(evidence.residues), given):
                self._account_for(residue, side)
        if not (awaited := self._awaited[side]):
            return False
        matched = awaited.intersection(split(evidence.residues))
        awaited -= matched
        return bool(matched)

    def _account_for(self, residue: bytes, side: Side) -> None:
        key = residue + NO_TAG
        if (send := self._table.head(SENT, key)) and not self._table.facts(key).delivered:
            self._facts.account_for(key, send.latest)
            # A receipt may meet the retry at once, or wait for it.
            for awaited in {RECEIVED, side.other}:
                if len(self._awaited[awaited]) < _MAX_AWAITED:
                    self._awaited[awaited].add(residue)
