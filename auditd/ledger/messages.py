"""The ledger of one pair of points, message by message.

It has no sockets and no clock: evidence and the time go in, and reports come out.

A copy that finds its other half open is delivered at once. Otherwise it stays open, whichever side
it came from, and is *overdue* when the other side's horizon has passed its deadline. The first of
these rules that applies then decides it:

1. A receipt of something that was written off pays that debt. If it was lost, it is `late`.
2. What may be a proxy's subscription is `ambiguous`.
3. What may be the other half of something folded joins the fold.
4. If the other side has an open copy with the same id, wait until that is overdue too. The pair
   is `corrupted`, unless blind spans excuse both.
5. If a blind span on the other side could hide its other half, it is `unverified`. The span may
   lie anywhere in the run of a recurring payload.
6. A send is `lost`. A receipt is `duplicated` if its payload was delivered, or else `unexpected`.
"""

import math

from msgspec import Struct, field

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel import table as kernel
from auditd.kernel.records import RAW, RETRACTION, SOFT, TIMED, Copy, Counts
from auditd.ledger.base import BaseLedger, BaseState
from auditd.ledger.coverage import ALLOWANCE, Span
from auditd.ledger.events import RECEIVED, SENT, Evidence, Side
from auditd.ledger.latency import BOUNDS, Latency
from auditd.ledger.naming import MAX_HELD, Describer, Description, IdIndex
from auditd.ledger.order import Order, OrderState

# Copies judged in one call: about 10 ms, so that reading and reports get their turns.
STEP = 1_000
# Evidence that is older than this when it arrives says nothing about latency.
MAX_TIMED_AGE = 0.25

_LATE_CURSOR = 1


class LedgerState(Struct, tag="messages"):
    """A stored ledger, apart from its history."""

    base: BaseState = field(name="book")
    items: bytes
    copies: bytes
    details: list[Description]
    owed: int
    unnamed: int
    last_seen: float
    order: OrderState | None


class Ledger(BaseLedger):
    def __init__(self, key: Key, flow: Flow, *, room: int | None = None) -> None:
        super().__init__(key, flow, room=room)
        self._table = kernel.Table(flow.max_tracked, flow.deadline, BOUNDS)
        self._describer = Describer(flow)
        self._by_id = [IdIndex(self._table, side, self._describer) for side in Side]
        self._order = Order(key, flow, self._table, self._describer) if flow.ordered else None
        self._owed = 0  # sends counted as lost, whose receipts may yet come
        self._unnamed = 0  # the same, of folds that did not balance
        self._last_seen = -math.inf
        self._lead = 0.0  # the longest that a receipt has come ahead of its send
        self._fold_tried = False

    def add(self, side: Side, evidence: Evidence, now: float, since: float | None = None) -> None:
        """Take in evidence that arrives now, of messages that passed no earlier than `since`."""
        since = now if since is None else since
        flags = TIMED if now - since <= MAX_TIMED_AGE else 0
        self._running[side].add_residues(evidence.residues)
        before, after = self._enter(side, evidence, now, flags)
        # A send is no younger than its receipt, and neither are the sends that came before it.
        lead = self._table.lead()
        self._arrive(side, min(since, now - lead), now)
        self._lead = max(self._lead, lead)
        # What may be a subscription is counted only once it has matched.
        self._count(side, len(evidence) + before.soft[side] - after.soft[side])
        if matched := before.soft[side.other] - after.soft[side.other]:
            self._count(side.other, matched)
        if self._order is not None:
            self._order.add(side, evidence, now)
        self._make_room(after, now)

    def retract(self, side: Side, evidence: Evidence, now: float) -> None:
        """Take back copies that a side reported. Each cancels one, as its other half would."""
        self._running[side.other].add_residues(evidence.residues)
        before, after = self._enter(side.other, evidence, now, RETRACTION)
        self._count(side, 0, len(evidence))
        if self._fold is not None:
            self._fold.sends -= after.open[side.other] - before.open[side.other]
        self._make_room(after, now)

    def _enter(
        self, side: Side, evidence: Evidence, now: float, flags: int
    ) -> tuple[Counts, Counts]:
        table, details = self._table, evidence.details
        before = table.counts()
        if evidence.raw and details is not None:
            if before.held < MAX_HELD:
                flags |= RAW
            else:
                details = [self._describer.describe(message) for message in details]
        self.tally.counts["delivered"] += table.add(
            side, evidence.residues, evidence.sizes, details, evidence.soft, now, flags
        )
        self._last_seen, self._fold_tried = now, False
        return before, table.counts()

    def _make_room(self, counts: Counts, now: float) -> None:
        excess = sum(counts.open) - self.flow.max_tracked
        while excess > 0:
            heads = [self._table.oldest(side, math.inf, 1) for side in Side]
            times = [head[0].time if head else math.inf for head in heads]
            side = Side(times.index(min(times)))
            self._overload(times[side], now)
            excess -= self._shed(side, times[side.other], excess)

    def _overload(self, earliest: float, now: float) -> None:
        if self._fold is None:
            # A payload that has recurred since a blind span brings its excuse into the fold.
            for side in Side:
                coverage = self.coverage[side]
                end = coverage.last_end + (self.flow.deadline if side is SENT else 0)
                if coverage.spans and self._table.recurs_across(end):
                    earliest = min(earliest, end)
        super()._overload(earliest, now)

    def _shed(self, side: Side, until: float, limit: int) -> int:
        assert self._fold is not None
        soft = self._table.counts().soft[side]
        part = Fingerprint(self.key)
        part.add_residues(self._table.shed(side, until, limit))
        self._into_fold(side, part)
        # A folded payload's run is forgotten, so its excuse passes to the copies that follow.
        earliest, reach = self._fold.earliest, self._last_seen + self.flow.deadline
        self.coverage[RECEIVED].extend_for_fold(earliest, reach)
        self.coverage[SENT].extend_for_fold(earliest - self.flow.deadline, reach)
        if soft := soft - self._table.counts().soft[side]:
            self.tally.counts["ambiguous"] += soft
            self._fold.doubt = "a proxy's subscriptions cannot be told from messages in a fold"
        return part.count

    @property
    def in_flight(self) -> int:
        counts = self._table.counts()
        sends, receipts = counts.open
        if self._fold is not None:  # an open copy may be the other half of a folded one
            return abs(self._folded.count + sends - receipts) or 1
        return sends + receipts - sum(counts.soft)

    def _open(self, side: Side) -> Fingerprint:
        product = Fingerprint(self.key)
        self._table.feed(side, product.add_residues)
        return product

    def _open_by(self, time: float) -> bool:
        if self._order is not None and self._order.open_by(time):
            return True
        return self._copies_by(time)

    def _copies_by(self, time: float) -> bool:
        return any(self._table.oldest(side, time, 1) for side in Side)

    def _latency(self) -> Latency | None:
        latency = Latency(*self._table.take_latency())
        return latency if any(latency.counts) else None

    def judge(self) -> bool:
        more = self._owed > 0 and self._collect_debts()
        for side in Side:
            self._by_id[side].prune()
            until = min(self.coverage[side.other].horizon - self.flow.deadline, self.cutoff)
            if self._fold is not None:
                more |= self._shed(side, min(until, self._fold_reach), 100 * STEP) == 100 * STEP
            if overdue := self._table.oldest(side, until, STEP):
                if not self._by_id[side.other].catch_up(4 * STEP):
                    more = True
                elif all(self._decide(side, copy) for copy in overdue):
                    more |= len(overdue) == STEP
        if self._fold is not None and not more:
            self._judge_fold()
        if self._order is not None:
            more |= self._judge_order(self._order)
        return more

    def _collect_debts(self) -> bool:
        """Rule 1, early: a late receipt need not wait out a deadline of its own."""
        # A payload that recurs may have a new send on the way, so give that time to show.
        until = min(self.coverage[SENT].horizon - ALLOWANCE - self._lead, self.cutoff)
        receipts = self._table.scan(RECEIVED, _LATE_CURSOR, until, STEP)
        for copy in receipts:
            if lost := self._table.facts(copy.residue).lost:
                self._pay(copy, lost)
        return len(receipts) == STEP

    def _pay(self, receipt: Copy, lost: int) -> None:
        if lost:
            self._name("late", RECEIVED, receipt)
        self._write_off(RECEIVED, receipt, lost=-bool(lost), excused=-(not lost), found=False)

    def _decide(self, side: Side, copy: Copy) -> bool:
        """Apply the rules to an overdue copy. False means that it must wait for one with its id."""
        facts = self._table.facts(copy.residue)
        if side is RECEIVED and (facts.lost or facts.excused > 0):
            self._pay(copy, facts.lost)
            return True
        if copy.flags & SOFT:
            self.tally.counts["ambiguous"] += 1
            self._write_off(side, copy, found=False)
            return True
        if facts.first <= self._fold_reach:
            self._shed(side, copy.time, 1)
            return True

        span = self._excuse(side, facts.first, copy.time)
        repeat = side is RECEIVED and facts.delivered and not copy.flags & RETRACTION
        if not repeat and (other := self._same_id(side, copy)) is not None:
            closing = self.horizon >= self.cutoff
            if self.coverage[side].horizon < other.time + self.flow.deadline and not closing:
                return False
            if not (
                span
                and self._excuse(side.other, self._table.facts(other.residue).first, other.time)
            ):
                send, receipt = (copy, other) if side is SENT else (other, copy)
                self._name("corrupted", RECEIVED, receipt)
                self._write_off(RECEIVED, receipt)
                self._write_off(SENT, send, excused=1)
                return True

        # Start-up could hide an earlier send of any payload. Excusing one that was seen to be sent
        # just once, after the audit began, would hide every duplicate of the first deadline.
        sent_once = repeat and facts.sends == 1
        if span and span.startup and sent_once and not span.overlaps(facts.first, math.inf):
            span = None
        if span is None:
            self._accuse(side, copy, facts.delivered)
        elif side is SENT and facts.excused < 0:  # the other half of an unverified receipt
            self._write_off(side, copy, excused=1, found=False)
        else:
            self._write_off_unverified(
                side, copy, self._unverified(span, self._earliest_send(side, copy.time))
            )
        return True

    def _accuse(self, side: Side, copy: Copy, delivered: bool) -> None:
        retraction, doubt = copy.flags & RETRACTION, None
        if retraction and not delivered:
            doubt = "a probe retracted a message that it was not seen to record"
        elif side is RECEIVED and self._unnamed > 0 and not delivered:
            doubt = "these may be late arrivals from a fold, whose messages are not known"
            self._unnamed -= 1
        if doubt is not None:
            self.tally.doubt(doubt)
            self._name("unverified", side, copy, doubt)
            self._write_off(side, copy)
        elif side is SENT:
            self._name("lost", side, copy)
            self._write_off(side, copy, lost=1)
        elif delivered and not retraction:
            self._name("duplicated", side, copy)
            self._write_off(side, copy, found=self.flow.duplicates == "fault")
        else:
            self._name("unexpected", side, copy)
            self._write_off(side, copy)

    def _excuse(self, side: Side, first: float, time: float) -> Span | None:
        earliest = self._earliest_send(side, first)
        return self.coverage[side.other].excuse(earliest, time + self.flow.deadline)

    def _earliest_send(self, side: Side, time: float) -> float:
        """When a message that was seen at this time may have been sent."""
        return time if side is SENT else time - self.flow.deadline

    def _write_off_unverified(self, side: Side, copy: Copy, reason: str) -> None:
        self._name("unverified", side, copy, reason)
        self._write_off(side, copy, excused=1 if side is SENT else -1)

    def _same_id(self, side: Side, copy: Copy) -> Copy | None:
        others = self._by_id[side.other]
        if not others or (wanted := self._describer.id_of(copy.detail)) is None:
            return None
        other = others.oldest(wanted)
        if other is None or abs(other.time - copy.time) > self.flow.deadline:
            return None
        return other

    def _name(self, kind: str, side: Side, copy: Copy, reason: str | None = None) -> None:
        finding = self.tally.find(kind, 1, reason)
        key = copy.residue + copy.detail.encode() if isinstance(copy.detail, str) else copy.residue
        self.tally.name(finding, key, 1, self._room, lambda: self._describer.named(side, copy))

    def _write_off(
        self, side: Side, copy: Copy, *, lost: int = 0, excused: int = 0, found: bool = True
    ) -> None:
        """Close a copy. What is `found` shows in the next report's fingerprints."""
        self._table.write_off(copy.residue, lost, excused)
        self._owed += lost
        if found:
            self._found[side].add_residues(copy.residue)
        else:
            self._running[side].remove_residues(copy.residue)

    def _judge_fold(self) -> None:
        sends, receipts = self._table.counts().open
        # When the bus comes to rest, the open copies are the fold's other halves: no need to wait.
        if self._folded.count + sends == receipts and not self._fold_tried:
            self._fold_tried = True
            if (self._folded * self._open(SENT) / self._open(RECEIVED)).empty:
                self._shed(SENT, math.inf, sends)
                self._shed(RECEIVED, math.inf, receipts)
        if self._fold_balances():
            return
        reach = self._fold_reach
        if self.horizon < reach or self._copies_by(reach):
            return
        doubt, deadline = None, self.flow.deadline
        if self.horizon < self._last_seen + deadline or self._copies_by(math.inf):
            # On a live bus, the other half of a recurring payload can match a later copy and roll
            # on for ever. Two more deadlines show whether any payload recurs.
            if self.horizon < reach + 2 * deadline:
                return
            if self._table.recurs_across(reach):
                doubt = "a payload that keeps recurring may have been folded (max_tracked)"
                for coverage in self.coverage:
                    coverage.add_blind_span(reach, reach, doubt)
        self._unnamed += max(0, self._drop_fold(doubt))

    def forget_order(self, reason: str | None) -> None:
        """What has been seen so far says nothing about order."""
        if self._order is not None:
            self._order.clear()
            if reason is not None:
                self.tally.doubt(reason)

    def _judge_order(self, order: Order) -> bool:
        closing = self.horizon >= self.cutoff and not self._copies_by(self.cutoff)
        overtaken, more = order.judge(self.coverage, self.cutoff, closing, STEP)
        for copy in overtaken:
            self._name("reordered", SENT, copy)
        if order.take_overflow():
            self.tally.doubt("more messages are open than can be checked for order (max_tracked)")
        return more

    def _abandon(self, reason: str) -> None:
        for side in Side:
            while copies := self._table.oldest(side, self.cutoff, STEP):
                for copy in copies:
                    if copy.flags & SOFT:
                        self.tally.counts["ambiguous"] += 1
                        self._write_off(side, copy, found=False)
                    else:
                        self.tally.doubt(reason)
                        self._write_off_unverified(side, copy, reason)

    def state(self) -> LedgerState:
        """All but the history. It shares objects with the ledger, so encode it at once."""
        self._table.describe(self._describer.describe)
        items, copies, details = self._table.dump_open()
        order = self._order.state() if self._order is not None else None
        return LedgerState(
            self._base_state(),
            items,
            copies,
            details,
            self._owed,
            self._unnamed,
            self._last_seen,
            order,
        )

    def history(self, everything: bool) -> bytes:
        """The settled items: all, or those that changed since the last call."""
        return self._table.dump_settled(everything)

    def restore(self, state: LedgerState, history: list[bytes]) -> None:
        self._restore_base(state.base)
        for part in history:
            self._table.load(part, b"", [])
        self._table.load(state.items, state.copies, state.details)
        self._owed, self._unnamed, self._last_seen = state.owed, state.unnamed, state.last_seen
        if self._order is not None and state.order is not None:
            self._order.restore(state.order)
