"""Decides when the ids that an application gives are part of its messages' keys.

Ids tell the copies of a payload apart only if both sides give them. Where one side alone does, its
copies must match the other side's in the table, so their keys have no ids.

A side that has reported nothing yet may turn out to be of either kind. That is of no concern while
all copies are still open, since the table can give them new keys. But a finding or a discard keeps
its key. So before the first of those is made, the silent side is taken to give ids, and if it then
gives none, the open copies lose their ids again.
"""

import math

from auditd.kernel.residues import RESIDUE_BYTES
from auditd.kernel.table.records import GIVEN, When
from auditd.ledger.book import Book
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import SIDE_COUNTS, SIDES, Evidence, Side
from auditd.ledger.table_facts import TableFacts


class GivenIds:
    def __init__(self, facts: TableFacts, book: Book) -> None:
        self._facts, self._table, self._book = facts, facts.table, book

    def note(self, side: Side, evidence: Evidence, when: When) -> None:
        """A batch has been counted, and is about to be matched."""
        facts = self._facts
        facts.silent[side] &= len(evidence) == 0
        if (evidence.given or b"").count(1) < len(evidence) or not all(evidence.details or ()):
            facts.last_without_id = when.time + ALLOWANCE
        if facts.gives_ids[side]:
            return
        if evidence.given and evidence.gives_ids:
            facts.gives_ids[side] = True
            if all(facts.gives_ids) and not facts.keyed:
                if self._has_delivered():
                    facts.ignored_ids_until = when.latest
                self._use()
        elif facts.keyed and not self._may_both_give():
            self._stop_using()

    def expect(self) -> bool:
        """Use ids from now on, unless a side has gone without. True if that is a change."""
        if self._facts.keyed or not self._may_both_give():
            return False
        self._use()
        return True

    def restore(self) -> None:
        tally = self._book.tally
        for side, name in zip(SIDES, SIDE_COUNTS, strict=True):  # format 3 does not say which are
            self._facts.silent[side] |= not (tally.counts[name] or tally.totals[name])
        if all(self._facts.gives_ids) or self._facts.has_keyed:
            self.expect()

    def for_table(self, evidence: Evidence) -> tuple[bytes | None, int]:
        """The column that says which ids are given, and a flag for the whole batch."""
        given = evidence.given
        if self._facts.keyed or not (self._facts.has_keyed and given):
            return given, 0
        # A table that has used ids would go on doing so. The flag lets it add them later.
        return None, 0 if 0 in given else GIVEN

    def _has_delivered(self) -> bool:
        tally = self._book.tally
        return bool(tally.counts["delivered"] or tally.totals["delivered"])

    def _may_both_give(self) -> bool:
        return all(self._facts.gives_ids[side] or self._facts.silent[side] for side in SIDES)

    def _use(self) -> None:
        self._facts.keyed = self._facts.has_keyed = True
        self._table.use_prime(self._facts.id_prime)
        self._table.use_ids()
        self._clear_indexes()

    def _stop_using(self) -> None:
        self._facts.keyed, table = False, self._table
        for side, count in zip(SIDES, table.counts().open, strict=True):
            for copy in table.oldest(side, math.inf, count):
                table.write_off(copy.key)
                columns = copy.key[:RESIDUE_BYTES], copy.size.to_bytes(4, "little"), [copy.detail]
                when = When(copy.time, copy.earliest, copy.latest)
                table.add(side, *columns, None, None, when, copy.flags, copy.source)
        self._clear_indexes()

    def _clear_indexes(self) -> None:
        for index in self._facts.open_by_id:
            index.clear()
