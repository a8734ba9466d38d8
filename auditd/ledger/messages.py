"""The ledger of one pair of points, message by message.

Each batch of evidence goes into the kernel's table. A copy that finds its other half there is
delivered at once. Any other stays open, whichever side it came from, until `judge.py` takes it to
the rules.
"""

import math
from collections.abc import Callable, Mapping

from msgspec import structs

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.kernel.table.records import NO_TAG, RETRACTION, TIMED, Copy, Counts, When
from auditd.ledger import stored, storing
from auditd.ledger.base import CATCHING_UP, BaseLedger
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import RECEIVED, SENT, SIDES, Evidence, Side
from auditd.ledger.fold import Fold
from auditd.ledger.given_ids import GivenIds
from auditd.ledger.halves import Half
from auditd.ledger.judge import STEP, Judge
from auditd.ledger.late_pairs import LatePair, LatePairs
from auditd.ledger.latency import Latency
from auditd.ledger.order import Order
from auditd.ledger.pieces import OpenCopies, Pieces, settled_pieces
from auditd.ledger.retries import Retries
from auditd.ledger.shedding import Shedding
from auditd.ledger.table_facts import TableFacts
from auditd.protocol import marks

# Evidence that is older than this many seconds when it arrives says nothing about latency.
MAX_TIMED_AGE = 0.25


class Ledger(BaseLedger):
    _facts: TableFacts

    def __init__(self, key: Key, flow: Flow, now: float = 0.0, *, room: int | None = None) -> None:
        super().__init__(facts := TableFacts(key, flow), now, room)
        self._table = facts.table
        self._copies = OpenCopies(facts.table, facts.describer)
        self._shedding = Shedding(facts, self._book, self._folding)
        self._ids, self._retries = GivenIds(facts, self._book), Retries(facts)
        self._judging = Judge(facts, self._book, self._revisions, self._ids, self._shedding.shed)
        self._late = LatePairs(facts, self._book)
        self._order = Order(facts) if flow.ordered else None
        # The handover of the newest fold, which the table needs even after that has closed.
        self._fold_handover: float | None = None
        self._spans_changed()

    # Evidence

    def add(self, side: Side, evidence: Evidence, when: When, *, in_turn: bool = True) -> None:
        """Take in a batch of sends or of receipts.

        If it is not `in_turn`, its order is checked only once it is given to `add_to_order`.
        """
        facts, book = self._facts, self._book
        self._arrive(when)
        if facts.missed_by_tap and side is RECEIVED and not evidence.raw:
            evidence = _with_marks(evidence)
        if facts.missed_by_tap and side is RECEIVED and self._order is not None:
            facts.out_of_turn.note(evidence, when.latest)
        book.count_seen(side, len(evidence))
        self._ids.note(side, evidence, when)
        book.balance.seen[side].add_residues(evidence.residues)
        if self._order is not None and in_turn:
            self._order.add(side, evidence, when)
        if facts.bears_on_findings(side, when.earliest):
            evidence = self._judging.overturn(side, evidence, when)

        is_fresh = when.time - when.earliest <= MAX_TIMED_AGE
        before, after = self._enter(side, evidence, when, TIMED if is_fresh else 0)
        if before.soft != after.soft:  # a soft copy is not counted while it is open
            for each in SIDES:
                book.count_seen(each, before.soft[each] - after.soft[each])
        if (lead := self._table.lead()) > 0:
            facts.leads.note(when.time, lead)
        self._late.collect(when.time)
        self._shedding.make_room(after, when.time)

    def add_unconfirmed(self, side: Side, evidence: Evidence, when: When) -> None:
        """Take in copies that may never have been made. They must be marked as `soft`."""
        # A probe reports them after later sends, so they have no place in the order.
        self.add(side, evidence, when, in_turn=False)
        if side is SENT:
            self._facts.unconfirmed.add(evidence.residues)

    def retract(self, side: Side, evidence: Evidence, when: When) -> None:
        """Take back copies that a side reported. Each cancels one, just as its other half would."""
        self._arrive(when)
        self._book.balance.seen[side.other].add_residues(evidence.residues)
        self._book.count_retracted(side, len(evidence))
        if self._facts.findings:
            evidence = self._judging.overturn(side.other, evidence, when, retraction=True)
        before, after = self._enter(side.other, evidence, when, RETRACTION)
        if after.open[side.other] > before.open[side.other]:
            self._shedding.last_retraction = when.time
        if (fold := self._facts.fold) is not None:
            # Those that found nothing to cancel here are taken to cancel sends in the fold.
            fold.sends -= after.open[side.other] - before.open[side.other]
        self._shedding.make_room(after, when.time)

    def _enter(
        self, side: Side, evidence: Evidence, when: When, flags: int
    ) -> tuple[Counts, Counts]:
        """Put a batch into the table. Returns the table's counts from before and after."""
        facts, table = self._facts, self._table
        details, raw_flag = self._copies.details(evidence)
        given, given_flag = self._ids.for_table(evidence)
        columns = evidence.residues, evidence.sizes, details, evidence.soft, given
        source = facts.sources.number(evidence.source) if evidence.source else 0
        before = table.counts()
        table.set_horizon(self._runs_may_end_by())
        all_flags = flags | raw_flag | given_flag
        if not (facts.at_least_once and self._retries.note(side, evidence)):
            all_flags |= facts.deadlines.table_flags
        self._book.count_delivered(table.add(side, *columns, when, all_flags, source))
        has_sends = side is SENT and not flags & RETRACTION and len(evidence) > 0
        facts.deadlines.note_batch(when, sends=has_sends)
        if has_sends and facts.fold is not None:
            facts.fold.note_sends(when)
        self._shedding.note_evidence(when.time)
        return before, table.counts()

    def _runs_may_end_by(self) -> float:
        """A payload that has been quiet for a deadline by this time has come to rest."""
        if self._late.waiting:
            return -math.inf  # a late pair's verdict needs the count of its payload's sends
        return self._facts.complete_until + self.flow.usual_wait

    def _spans_changed(self) -> None:
        facts = self._facts
        if facts.fold is not None:
            self._fold_handover = facts.fold.handover
        of_fold = [] if self._fold_handover is None else [self._fold_handover]
        sent, received = (
            sorted([span.handover for span in side.spans] + of_fold) for side in self.coverage
        )
        # The table calls a delivery late by the deadline alone, which is wrong for a durable queue.
        is_durable = facts.patience or facts.at_least_once
        deadlines_from = math.inf if is_durable else self.coverage[RECEIVED].deadlines_from
        self._table.set_handovers(sent, received, deadlines_from)

    def _key_of(self, residue: bytes, given_id: str | None) -> bytes:
        if given_id is not None:
            self._ids.expect()
        return self._facts.key_of(residue, given_id)

    def _note_discarded(self, discard: Half) -> None:
        self._facts.account_for(discard.key, discard.latest)

    # For a tap that follows sequence numbers. `rules/numbers.py` says what unseen sends are.

    def follow_numbers(self, missed_by_tap: Callable[[str, float, float], Cause | None]) -> None:
        self._facts.missed_by_tap = missed_by_tap

    def add_unseen(self, evidence: Evidence, when: When) -> None:
        """Take in sends that are known only by their numbers. Their details have their marks."""
        self._arrive(when)
        self._book.count_seen(SENT, len(evidence))
        self._book.balance.seen[SENT].add_residues(evidence.residues)
        self._shedding.last_unseen = when.time
        _, after = self._enter(SENT, self._judging.overturn_by_number(evidence, when), when, 0)
        self._shedding.make_room(after, when.time)

    def cancel_unseen(self, evidence: Evidence, when: When) -> None:
        """Take back those of them that no receipt has shown to be real."""
        findings = self._facts.findings
        keys = [residue + NO_TAG for residue in split(evidence.residues)]
        alone = [bool(self._table.head(SENT, k) or findings.find(k, SENT, None)) for k in keys]
        self.retract(SENT, evidence.select(bytes(alone)), when)

    def claim_receipt(self, mark: str) -> bool:
        """Whether a receipt with this mark is `unverified` because the tap had not got that far.

        If so, the caller will add its unseen send, and no other publisher can claim it as well.
        """
        findings = self._facts.findings
        for finding in findings.called(mark.encode()) if findings else ():
            if finding.half.doubt == Doubt(Cause.AHEAD_OF_TAP):
                finding.half.doubt = Doubt(Cause.BEFORE_TAP)
                findings.touch(finding)
                return True
        return False

    # For `watch`, which moves open copies between ledgers as it learns of sockets

    def open_copies(self, side: Side, until: float) -> list[Copy]:
        """Those that arrived by this time, the oldest first."""
        return self._table.oldest(side, until, self._table.counts().open[side])

    def take_out(self, side: Side, copies: list[Copy]) -> None:
        """Close open copies without a fate. They stay in the count of their side."""
        for copy in copies:
            self._table.write_off(copy.key)
        residues = b"".join(copy.key[:RESIDUE_BYTES] for copy in copies)
        self._book.balance.seen[side].remove_residues(residues)

    def source_name(self, number: int) -> str | None:
        return self._facts.sources.name(number)

    # Judging

    def _judge_due(self) -> bool:
        if self._judging.collect_late():
            return True
        more = False
        for side in SIDES:
            more |= self._shedding.shed_overdue(side)
            more |= self._judging.judge_overdue(side)
        more |= self._late.judge(STEP)
        if self._facts.fold is not None and not more:
            self._judge_fold(self._facts.fold)
        if self._order is not None:
            more |= self._judge_order(self._order)
        return more

    def _judge_fold(self, fold: Fold) -> None:
        shedding = self._shedding
        shedding.shed_all_if_balanced(fold)
        if shedding.may_balance_by_chance(fold) or self._folding.close_if_balanced():
            return
        is_quiet = self.horizon >= shedding.last_seen + self.flow.deadline
        is_live = not is_quiet or self._copies_arrived_by(math.inf)
        if shedding.is_overdue(fold, is_live=is_live):
            doubt = shedding.doubt_about(fold, is_live=is_live)
            self._folding.give_up(self._oldest_open()[0], doubt)

    def _judge_order(self, order: Order) -> bool:
        cutoff = self._facts.cutoff
        is_ending = self.horizon >= cutoff and not self._copies_arrived_by(cutoff)
        overtaken, more = order.judge(is_ending, STEP)
        for send in overtaken:
            self._book.report_once(send, "reordered")
        if order.take_overflow():
            self.doubt(Doubt(Cause.ORDER_OVERFLOW))
        return more

    def add_to_order(self, side: Side, evidence: Evidence, when: When) -> None:
        """A batch that has been added already comes next in its side's order."""
        if self._order is not None:
            self._arrive(when)
            self._order.add(side, evidence, when)

    def doubt_order_since(self, time: float) -> None:
        """Evidence from this time on is coming after all, too late for the check of order."""
        if self._order is not None and self._order.note_old_evidence(time):
            self.doubt(Doubt(Cause.ORDER_OUTDATED))

    def forget_order(self, doubt: Doubt | None) -> None:
        """What has been seen so far says nothing about order."""
        if self._order is not None:
            self._order.clear()
            if doubt is not None:
                self.doubt(doubt)

    def _abandon(self, doubt: Doubt) -> None:
        self._judging.abandon(doubt)
        self._late.abandon()

    # For the report

    @property
    def in_flight(self) -> int:
        counts = self._table.counts()
        sends, receipts = counts.open
        if (fold := self._facts.fold) is not None:
            # An open copy may be the other half of a folded one, so only the difference is known.
            return abs(fold.net.count + sends - receipts) or 1
        return sends + receipts - sum(counts.soft) + len(self._late.waiting)

    def _open(self, side: Side) -> Fingerprint:
        return self._facts.open_copies(side)

    def _arrived_by(self, time: float) -> bool:
        is_queued = self._order is not None and self._order.arrived_by(time)
        return is_queued or self._copies_arrived_by(time)

    def _copies_arrived_by(self, time: float) -> bool:
        late = self._late.waiting
        if late and late[0].send.earliest <= min(time, self._facts.end):
            return True
        return any(self._table.oldest(side, time, 1) for side in SIDES)

    def _passed_by(self, time: float) -> bool:
        return self._table.earliest() <= time

    def _oldest_open(self) -> tuple[float, str]:
        of_order = self._order.earliest() if self._order is not None else math.inf
        return min(self._table.earliest(), self._late.earliest(), of_order), CATCHING_UP

    def _backlog(self, now: float) -> tuple[float, float]:
        times = [send.latest for send in self._table.oldest(SENT, math.inf, 1)]
        if (fold := self._facts.fold) is not None:
            times.append(max(self._began, fold.first))
        return self._facts.deadlines.backlog(min(times, default=now), now)

    def _latency(self) -> Latency | None:
        latency = Latency(*self._table.take_latency())
        return latency if any(latency.counts) else None

    # Storing

    def use_old_keys(self, old: bool) -> None:
        """Choose the form of the keys that given ids get. There is no way back from new ones."""
        if self.may_have_new_keys:
            return
        facts = self._facts
        facts.id_prime = None if old else self.key.p
        if facts.has_keyed:
            self._table.use_prime(facts.id_prime)
        if self._order is not None:
            self._order.follow_prime()

    @property
    def may_have_new_keys(self) -> bool:
        """Whether its state needs format 4."""
        return self._facts.has_keyed and self._facts.id_prime is not None

    def state(self) -> stored.LedgerState:
        """All but the histories."""
        return stored.LedgerState(
            self._base_state(),
            self._shedding.last_seen,
            storing.table_facts(self._facts),
            [stored.LatePair(it.time, storing.stored_half(it.send)) for it in self._late.waiting],
            self._fold_handover,
            ordered=self._order is not None,
            ordered_by_id=self._order is not None and self._order.by_id,
            order_left_out_until=self._order.left_out_until if self._order else -math.inf,
            order_outdated_until=self._order.outdated_until if self._order else -math.inf,
        )

    def histories(self) -> dict[str, Pieces]:
        own = {"settled": settled_pieces(self._table), "open": self._copies.pieces}
        return super().histories() | own | ({"queued": self._order.pieces} if self._order else {})

    def restore(self, state: stored.LedgerState, histories: Mapping[str, list[bytes]]) -> None:
        self._fold_handover = state.fold_handover
        self._restore_base(state.base, histories)
        self._table.load_open(b"", state.items, state.copies, state.details)
        self._copies.load(histories.get("open", []))
        for piece in histories.get("settled", []):
            self._table.load_settled(piece)
        storing.restore_table_facts(self._facts, state.table_facts)
        self._ids.restore()
        self._shedding.last_seen = state.last_seen
        late = (LatePair(pair.time, storing.working_half(pair.send)) for pair in state.late)
        self._late.waiting.extend(late)
        if self._order is not None:
            # If the flow was not ordered when it was stored, any such history is an older one.
            queued = histories.get("queued", []) if state.ordered else []
            self._order.restore(queued, state.order, state.ordered_by_id)
            self._order.left_out_until = state.order_left_out_until
            self._order.outdated_until = state.order_outdated_until


def _with_marks(evidence: Evidence) -> Evidence:
    """A probe's receipts, described as a tap's would be. The tap gives no ids to compare."""
    count = len(evidence)
    ids, own_marks = evidence.details or [None] * count, evidence.marks or [marks.UNKNOWN] * count
    details = [(name, None, mark) for name, mark in zip(ids, own_marks, strict=True)]
    return structs.replace(evidence, details=details, given=None)
