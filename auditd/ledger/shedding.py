"""Which copies leave a full table for the fold, and when that fold has waited long enough."""

import math

from auditd.fingerprint import Fingerprint
from auditd.kernel.table.records import Counts, When
from auditd.ledger.book import Book
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import RECEIVED, SENT, SIDES, Side
from auditd.ledger.fates import Harmless
from auditd.ledger.fold import Fold
from auditd.ledger.folding import Folding
from auditd.ledger.table_facts import TableFacts

# Overdue copies that join the fold in one call. The kernel moves them, so this can be many.
_STEP = 100_000
# One in this many places of a full table may go to receipts whose sends have yet to be reported.
# If those were all folded, a receiver that has skipped a whole table would never be seen to move.
_FRESH_SHARE = 10


class Shedding:
    def __init__(self, facts: TableFacts, book: Book, folding: Folding) -> None:
        self._facts, self._table, self._book, self._folding = facts, facts.table, book, folding
        # When evidence last arrived, and when unseen sends and retractions last did.
        self.last_seen = self.last_unseen = self.last_retraction = -math.inf
        # The open copies have been held against the fold since evidence last arrived.
        self._tried_all = False

    def note_evidence(self, now: float) -> None:
        self.last_seen, self._tried_all = now, False

    def make_room(self, counts: Counts, now: float) -> None:
        """Fold the oldest copies until the table has no more than `max_tracked`."""
        facts, room = self._facts, self._facts.flow.max_tracked
        excess = sum(counts.open) - room
        if excess > 0 and facts.patience:
            excess -= self._shed_backlog(facts.coverage[SENT].horizon, excess)
            fresh = self._table.counts().open[RECEIVED] - room // _FRESH_SHARE
            excess -= self._shed_backlog(math.inf, min(excess, fresh))
        while excess > 0:
            heads = [self._table.oldest(side, math.inf, 1) for side in SIDES]
            times = [head[0].time if head else math.inf for head in heads]
            side = Side(times.index(min(times)))
            excess -= self.shed(side, times[side.other], excess, overload=now)

    def shed_overdue(self, side: Side) -> bool:
        """Let overdue copies of the fold's time join it. True means that there is more to do."""
        facts = self._facts
        if facts.fold is None:
            return False
        until = facts.overdue_until(side)
        if not facts.patience:
            if any(map(facts.may_have_open_without_id, SIDES)):
                return False  # their halves may be open too, which only the rules can see
            return self.shed(side, until, _STEP, *facts.fold.reach(facts.deadline)) == _STEP
        return side is RECEIVED and self._shed_backlog(until, _STEP) == _STEP

    def _shed_backlog(self, until: float, limit: int) -> int:
        """While the fold lacks receipts, those that match nothing are likely to be its own."""
        fold = self._facts.fold
        if fold is None or (limit := min(limit, fold.net.count)) <= 0:
            return 0
        if count := self.shed(RECEIVED, until, limit):
            self._facts.deadlines.progress.moved = self.last_seen
        return count

    def shed(
        self,
        side: Side,
        until: float,
        limit: int,
        start: float = -math.inf,
        end: float = math.inf,
        *,
        overload: float | None = None,
    ) -> int:
        """Fold a side's oldest copies that arrived by `until`, and passed from `start` to `end`.

        They go in as the fold's other halves, or else for want of room at the time `overload`.
        Returns how many there were.
        """
        facts, soft_before = self._facts, self._table.counts().soft[side]
        shed = self._table.shed(side, until, limit, start, end)
        if overload is not None:
            self._folding.widen(When(overload, shed.earliest, shed.latest))
        fold, part = facts.fold, Fingerprint(facts.fingerprint_key)
        assert fold is not None
        part.add_residues(shed.residues)
        self._folding.move_in(side, part)
        fold.include(shed.earliest, shed.latest)
        facts.forgetful = True
        if side is SENT:
            fold.last_send = max(fold.last_send, shed.latest)
        elif part.count:
            sends_known = facts.coverage[SENT].horizon
            fold.sends_known = max(fold.sends_known, sends_known)
            fold.retracts |= shed.earliest <= self.last_retraction
            fold.has_old_receipts |= facts.deadlines.may_be_old(shed.earliest)
            if facts.longest_wait > facts.deadline and sends_known < shed.latest:
                fold.preempt(sends_known, shed.latest)

        # A fingerprint cannot do what the rules would have done for some kinds of copy.
        if shed.credited and facts.coverage[side.other].spans:
            fold.doubt = Doubt(Cause.FOLDED_EXCUSE)
        if part.count and shed.earliest - facts.deadline <= self.last_unseen:
            fold.doubt = Doubt(Cause.FOLDED_UNSEEN)
        if soft := soft_before - self._table.counts().soft[side]:
            self._book.count_dropped(Harmless.AMBIGUOUS, soft)
            fold.doubt = Doubt(Cause.FOLDED_SOFT)
        return part.count

    def shed_all_if_balanced(self, fold: Fold) -> None:
        """When the bus comes to rest, the open copies may be just what the fold lacks.

        They then need not wait until they are overdue.
        """
        facts = self._facts
        sends, receipts = self._table.counts().open
        if self._tried_all or fold.net.count + sends != receipts:
            return
        if facts.keyed and facts.horizon < self.last_seen:
            return  # a fold has no ids, so a copy's own half must not be on its way
        self._tried_all = True
        if (fold.net * facts.open_copies(SENT) / facts.open_copies(RECEIVED)).empty:
            self.shed(SENT, math.inf, sends)
            self.shed(RECEIVED, math.inf, receipts)

    def may_balance_by_chance(self, fold: Fold) -> bool:
        """Whether a fold that balances must wait for the rest of the halves of its time.

        A probe folds payloads without their ids. So one heartbeat may have cancelled another's
        half, and what is left over would be reported under the wrong id.
        """
        facts = self._facts
        if not (facts.keyed and fold.net.empty and fold.has_unread):
            return False
        _, end = fold.reach(facts.deadline)
        return facts.horizon < min(end, facts.cutoff) or self._table.earliest() <= end

    def is_overdue(self, fold: Fold, *, is_live: bool) -> bool:
        """Whether every half that could join the fold has done so."""
        facts = self._facts
        if facts.horizon < fold.handover or self._table.earliest() <= fold.handover:
            return False
        if not facts.deadlines.all_have_started(fold.latest):
            return False
        if fold.net.count > 0 and self._has_receipt_from_backlog(fold):
            return False
        # On a live bus, the other half of a recurring payload can match a later copy, and so can
        # that copy's, for ever. Two more deadlines show whether any payload recurs.
        return not is_live or facts.horizon >= fold.handover + 2 * facts.deadline

    def _has_receipt_from_backlog(self, fold: Fold) -> bool:
        """Whether a receipt is still open whose send may have waited since the fold's time."""
        oldest = self._table.oldest(RECEIVED, math.inf, 1)
        sent_after = self._facts.half(RECEIVED, oldest[0]).sent_after if oldest else None
        return sent_after is not None and sent_after <= fold.latest

    def doubt_about(self, fold: Fold, *, is_live: bool) -> Doubt | None:
        """Why an overdue fold may lack halves though nothing went wrong."""
        facts, recurs_after = self._facts, self._table.recurs_after
        if is_live and recurs_after(facts.horizon - facts.deadline):
            return Doubt(Cause.FOLDED_RECURRING)
        if any(side.spans for side in facts.coverage) and recurs_after(fold.first):
            return Doubt(Cause.FOLDED_EXCUSE)
        if fold.has_old_receipts and fold.net.count <= 0:
            return Doubt(Cause.QUEUED_BEFORE)
        return None
