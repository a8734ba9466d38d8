"""Takes the halves in a table to the rules when their time has come, and carries out each fate.

The book counts a fate. What is left to do here is to close the copies in the table, and to tell it
what later copies of the same payload must know.
"""

import math
from collections.abc import Callable

from auditd.kernel.residues import split
from auditd.kernel.table.records import NO_TAG, Copy, When
from auditd.ledger import credit, rules
from auditd.ledger.book import Book
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import RECEIVED, SENT, SIDES, Evidence, Side
from auditd.ledger.fates import Awaited, Delivered, Dropped, Finding, Harmless, Settled, Wait
from auditd.ledger.given_ids import GivenIds
from auditd.ledger.halves import Half
from auditd.ledger.revisions import Revisions
from auditd.ledger.rules.earlier import completes_in_time, may_complete_finding
from auditd.ledger.rules.numbers import completes_by_number
from auditd.ledger.table_facts import TableFacts
from auditd.protocol import marks

# Copies that are judged in one call. That takes about 20 ms, and then other work gets its turn.
STEP = 1_000
# The table has two cursors over each side's copies. The index of ids uses the other one.
_LATE_CURSOR = 1


class Judge:
    def __init__(
        self,
        facts: TableFacts,
        book: Book,
        revisions: Revisions,
        ids: GivenIds,
        fold_oldest: Callable[[Side, float, int], object],
    ) -> None:
        """`fold_oldest` folds up to so many copies of a side that arrived by some time."""
        self._facts, self._table, self._book = facts, facts.table, book
        self._revisions, self._ids, self._fold_oldest = revisions, ids, fold_oldest

    # Halves that are overdue

    def judge_overdue(self, side: Side) -> bool:
        """Judge a side's overdue copies, oldest first. True means that there is more to do."""
        facts, until = self._facts, self._facts.overdue_until(side)
        self._tidy(side)
        if side is SENT and facts.patience:
            self._follow_receiver(until)
        if not (overdue := self._table.oldest(side, until, STEP)):
            return False
        is_due = side is RECEIVED or facts.deadlines.started_by(overdue[0], until)
        if is_due and any(facts.gives_ids) and self._ids.expect():
            return True  # the copies have new keys
        # Receipts that have sequence numbers are compared with each other too.
        indexes = facts.open_by_id if facts.missed_by_tap else [facts.open_by_id[side.other]]
        if not all(index.catch_up(4 * STEP) for index in indexes):
            return True
        for at, copy in enumerate(overdue):
            if not self._judge_one(facts.half(side, copy)):
                if side is SENT and facts.patience:
                    self._judge_overtaken(overdue[at + 1 :], until)
                return False
        return len(overdue) == STEP

    def _judge_one(self, half: Half) -> bool:
        """False means that it stays open for now."""
        fate = self._revisions.ask(rules.classify, half, self._facts)
        if not isinstance(fate, Wait):
            self._carry_out(fate)
        elif fate.awaited is Awaited.FOLD:
            assert half.copy is not None
            self._fold_oldest(half.side, half.copy.time, 1)
        else:
            return False
        return True

    def _judge_overtaken(self, sends: list[Copy], until: float) -> None:
        """Senders report in any order, so a send may be due though one ahead of it must wait."""
        facts = self._facts
        for send in sends:
            # The table closes only the oldest copy of a payload, and folds only the oldest of all.
            if facts.deadlines.started_by(send, until) and self._table.head(SENT, send.key) == send:
                half = facts.half(SENT, send)
                if not facts.may_be_in_fold(half):
                    self._judge_one(half)

    def _tidy(self, side: Side) -> None:
        """Let go of the facts that no open copy needs any more, and note if the table has too."""
        facts, table = self._facts, self._table
        facts.open_by_id[side].prune()
        if (leads := facts.leads.recent) and not table.oldest(SENT, leads[0].time, 1):
            del leads[0]
        facts.forgetful |= table.counts().settled >= facts.flow.max_tracked

    def _follow_receiver(self, until: float) -> None:
        """With patience, the deliveries up to this time start the deadlines of earlier sends."""
        facts = self._facts
        facts.deadlines.advance(until)
        # The table takes a payload to recur for all of the patience. A discard must not excuse
        # later sends for that long, so it stops as soon as its payload has come to rest.
        quiet = min(until, facts.complete_until - facts.deadline)
        facts.discards.stop_rolling(quiet, lambda key: self._is_at_rest(key, quiet), STEP)

    def _is_at_rest(self, key: bytes, since: float) -> bool:
        return self._table.facts(key).last < since and not self._table.copies(key)

    def abandon(self, doubt: Doubt) -> None:
        """The audit is ending, so every open copy gets its fate now."""
        facts = self._facts
        for side in SIDES:
            while copies := self._table.oldest(side, facts.cutoff, STEP):
                for copy in copies:
                    half = facts.half(side, copy)
                    if side is SENT and not facts.deadlines.started_by(copy, -math.inf):
                        # If a later run sees its receipt within the patience, that is in time.
                        half.waited_until = copy.latest + facts.patience
                    self._carry_out(rules.classify_at_end(half, doubt, facts))

    # Halves that earlier findings lack. These need not wait until they are overdue.

    def overturn(
        self, side: Side, evidence: Evidence, when: When, *, retraction: bool = False
    ) -> Evidence:
        """Let new evidence meet the findings of its own time, and return the rest of it.

        This comes before the table, where a newer copy of the same payload could take it.
        """
        facts, table = self._facts, self._table
        if not facts.findings.has_any(evidence.residues, side.other, facts.has_keyed):
            return evidence
        kept, sizes = bytearray(b"\1" * len(evidence)), memoryview(evidence.sizes).cast("I")
        for at, residue in enumerate(split(evidence.residues)):
            detail = evidence.details[at] if evidence.details else None
            key = facts.key_of(residue, detail if evidence.given and evidence.given[at] else None)
            if not may_complete_finding(key, side, facts):
                continue
            if retraction and table.head(side.other, key):
                continue  # what it takes back is more likely the copy that is still open
            half = Half(key, side, when.earliest, when.latest, size=sizes[at])
            half.source, half.retraction = evidence.source, retraction
            facts.name(half, detail)
            if fate := completes_in_time(half, facts):
                if side is SENT and isinstance(fate, Delivered) and fate.overturns:
                    source = facts.sources.number(half.source) if half.source else 0
                    facts.deadlines.note_delivery(source, when, fate.overturns.finding.half)
                self._carry_out(fate)
                kept[at] = 0
        return evidence.select(bytes(kept))

    def overturn_by_number(self, unseen: Evidence, when: When) -> Evidence:
        """The same for unseen sends, which meet the findings that have their marks."""
        facts = self._facts
        if not facts.bears_on_findings(SENT, when.earliest):
            return unseen
        assert unseen.details is not None
        kept = bytearray(b"\1" * len(unseen))
        for at, residue in enumerate(split(unseen.residues)):
            send = Half(residue + NO_TAG, SENT, when.earliest, when.latest)
            _, _, mark = unseen.details[at]
            for name in marks.counterparts(mark):
                fate = completes_by_number(send, name, facts)
                if fate is not None and not isinstance(fate, Wait):
                    self._carry_out(fate)
                    kept[at] = 0
                    break
        return unseen.select(bytes(kept))

    def collect_late(self) -> bool:
        """Let open receipts meet the findings of their sends. True if there is more to do."""
        facts = self._facts
        if not facts.findings:
            return False
        # The receipt may be of a new send of the same payload, so give that a moment to show.
        moment = min(facts.deadline, ALLOWANCE + facts.leads.longest)
        until = min(facts.coverage[SENT].horizon - moment, facts.cutoff)
        receipts = self._table.scan(RECEIVED, _LATE_CURSOR, until, STEP)
        for copy in receipts:
            if may_complete_finding(copy.key, RECEIVED, facts):
                fate = self._revisions.ask(rules.meets_finding, facts.half(RECEIVED, copy), facts)
                if fate is not None and not isinstance(fate, Wait):
                    self._carry_out(fate)
        return len(receipts) == STEP

    # Carrying a fate out

    def _carry_out(self, fate: Settled) -> None:
        half, partner = fate.half, fate.partner
        is_undelivered = isinstance(fate, Finding) and not fate.arrived_late
        if not is_undelivered:
            credit.remember(fate, self._facts)
        elif partner is None:
            self._use_up_doubts(half)
        is_matched = partner is not None or fate.overturns is not None
        self._close(half, is_matched)
        if partner is not None:
            self._close(partner, is_matched)
        is_revived = isinstance(fate, Delivered) and fate.revives is Harmless.DISCARDED
        lender = self._facts.discards.lender(half.key) if is_revived else None
        self._book.apply(fate)
        if lender is not None:  # that discard is free again, and its own send may be in need of it
            self._revisions.note_discard(Half(lender, RECEIVED, half.earliest, half.latest))
        if isinstance(fate, Delivered) and self._facts.flow.ordered:
            self._doubt_order_of_unseen(fate)
        if half.side is RECEIVED and isinstance(fate, Delivered) and not half.recurs:
            self._facts.deadlines.progress.note_audited_receipt(half.latest)
        if (
            half.side is SENT
            and fate.overturns
            and not (is_undelivered or isinstance(fate, Dropped))
        ):
            # Its receipts may have been reported under its own key, or under one without an id.
            for key in dict.fromkeys((half.key, fate.overturns.finding.half.key)):
                self._revisions.note_send(key)

    def _doubt_order_of_unseen(self, fate: Delivered) -> None:
        other = fate.overturns.finding.half if fate.overturns else fate.partner
        if other is None or other.residue == fate.half.residue:
            return  # only an unseen send has a payload other than its receipt's
        if self._facts.out_of_turn.includes(other if fate.half.side is SENT else fate.half):
            self._book.doubt(Doubt(Cause.ORDER_OF_UNSEEN))

    def _close(self, half: Half, is_matched: bool) -> None:
        if half.copy is None:
            return  # it is new evidence, which the table has never had
        self._table.write_off(half.key)
        half.copy = None
        if half.soft and is_matched:  # so it was a message after all
            self._book.count_seen(half.side, 1)

    def _use_up_doubts(self, half: Half) -> None:
        """A half is being reported alone. Each thing that may explain it can explain only one."""
        facts = self._facts
        if half.side is SENT and half.recurs:
            facts.unconfirmed.forget_match(half)
        credit.spend(half, facts)
        if half.doubt is not None and half.doubt.cause is Cause.QUEUED_BEFORE:
            assert half.copy is not None
            facts.deadlines.progress.note_old_receipt(half.copy.time)
