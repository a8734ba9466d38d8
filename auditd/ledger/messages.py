"""The ledger of one pair of points, message by message.

It has no sockets and no clock: evidence and the time go in, and reports come out.

A copy that finds its other half open is delivered at once. Otherwise it stays open, whichever side
it came from, until `overdue.py` decides it.
"""

import math
from collections import deque
from collections.abc import Mapping

from msgspec import Struct, structs

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel import table as kernel
from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.kernel.table.records import NO_TAG, PLACED, RETRACTION, TIMED, Copy, Counts, When
from auditd.ledger.base import CATCHING_UP, BaseLedger, BaseState
from auditd.ledger.events import RECEIVED, SENT, SIDES, Evidence, Side
from auditd.ledger.fold import Fold
from auditd.ledger.halves import Half
from auditd.ledger.latency import BOUNDS, Latency
from auditd.ledger.naming import Describer, Description, Sources
from auditd.ledger.order import Order, OrderState
from auditd.ledger.overdue import QUEUED, STEP, Overdue, OverdueState
from auditd.ledger.pieces import OpenCopies, Pieces, settled_pieces
from auditd.protocol.marks import UNKNOWN

# Evidence that is older than this when it arrives says nothing about latency.
MAX_TIMED_AGE = 0.25
# Late pairs that wait for the rest of their time's evidence. More are judged at once.
MAX_LATE = 100_000
# One in this many places of a full table may go to receipts whose sends have yet to be reported.
# Were they all folded, a receiver that has skipped a whole table would never be seen to move.
_FRESH_SHARE = 10

_RECURRED = "a payload that has recurred since a blind span may have been folded"


class LatePair(Struct, array_like=True):
    time: float  # of the match
    send: Half


class LedgerState(Struct, tag="messages"):
    """A stored ledger, apart from its histories."""

    base: BaseState
    last_seen: float
    overdue: OverdueState
    late: list[LatePair] = []
    fold_mark: float | None = None
    ordered: bool = False  # or else a history of the queues is a stale one
    ordered_by_id: bool = False
    # Before format 3, open copies and the queues were here, and had no histories.
    items: bytes = b""
    copies: bytes = b""
    details: list[Description] = []
    order: OrderState | None = None


class Ledger(BaseLedger):
    def __init__(self, key: Key, flow: Flow, now: float = 0.0, *, room: int | None = None) -> None:
        super().__init__(key, flow, now, room=room)
        # In a backlog, a payload recurs for as long as an earlier copy may still be waiting.
        self._table = kernel.Table(flow.max_tracked, flow.deadline + flow.patience, BOUNDS)
        self._describer = Describer(flow)
        self._overdue = Overdue(
            flow, self._table, self._describer, self._verdicts, self._fold_admits, self._shed
        )
        self._copies = OpenCopies(self._table, self._describer)
        self._order = None
        if flow.ordered:
            self._order = Order(flow, self._table, self._describer, self._sources)
        self.unseen = self._overdue.unseen
        self._last_seen = self._last_unseen = -math.inf
        self._late: deque[LatePair] = deque()
        self._fold_mark: float | None = None
        self._fold_tried = False
        self._spans_changed()

    # Evidence

    def add(self, side: Side, evidence: Evidence, when: When) -> None:
        self._arrive(when)
        if self.unseen.hidden and side is RECEIVED and not evidence.raw:
            evidence = _with_marks(evidence)
        if evidence.given:
            self._overdue.note_ids(side, evidence)
        self._count(side, len(evidence))
        self._balance.seen[side].add_residues(evidence.residues)
        if self._order is not None:
            self._order.use_ids(self._overdue.ids_agree)
            self._order.add(side, evidence, when)
        if self._verdicts.may_resolve(side, when.earliest):
            evidence = self._overdue.overturn(side, evidence, when)
        flags = TIMED if when.time - when.earliest <= MAX_TIMED_AGE else 0
        before, after = self._enter(side, evidence, when, flags)
        # What may be a subscription is counted only once it has matched.
        if before.soft != after.soft:
            for each in SIDES:
                self._count(each, before.soft[each] - after.soft[each])
        if (lead := self._table.lead()) > 0:
            self._overdue.note_lead(when.time, lead)
        for send in self._table.take_late():
            self._late.append(LatePair(when.time, self._overdue.half(SENT, send)))
            if len(self._late) > MAX_LATE:
                self._judge_late(self._late.popleft())
        self._make_room(after, when.time)

    def add_unconfirmed(self, side: Side, evidence: Evidence, when: When) -> None:
        """Copies that count if they match, and are otherwise `ambiguous`. They must be `soft`."""
        self.add(side, evidence, when)
        if side is SENT:
            self._verdicts.unconfirmed.add(evidence.residues)

    def add_unseen(self, evidence: Evidence, when: When) -> None:
        """Sends that are known only by their numbers. Their details have their marks."""
        self._arrive(when)
        self._count(SENT, len(evidence))
        self._balance.seen[SENT].add_residues(evidence.residues)
        self._last_unseen, evidence = when.time, self.unseen.overturn(evidence, when)
        self._make_room(self._enter(SENT, evidence, when, 0)[1], when.time)

    def cancel_unseen(self, evidence: Evidence, when: When) -> None:
        """Take back those of them that no receipt has shown to be real."""
        keys = [residue + NO_TAG for residue in split(evidence.residues)]
        findings = self._verdicts.findings
        stand = [bool(self._table.head(SENT, k) or findings.find(k, SENT, None)) for k in keys]
        self.retract(SENT, evidence.select(bytes(stand)), when)

    def retract(self, side: Side, evidence: Evidence, when: When) -> None:
        """Take back copies that a side reported. Each cancels one, as its other half would."""
        self._arrive(when)
        self._balance.seen[side.other].add_residues(evidence.residues)
        self._count(side, 0, len(evidence))
        if self._verdicts.findings:
            evidence = self._overdue.overturn(side.other, evidence, when, retraction=True)
        before, after = self._enter(side.other, evidence, when, RETRACTION)
        if self._fold is not None:
            self._fold.sends -= after.open[side.other] - before.open[side.other]
        self._make_room(after, when.time)

    def open_copies(self, side: Side, until: float) -> list[Copy]:
        """Those that arrived by this time, the oldest first."""
        return self._table.oldest(side, until, self._table.counts().open[side])

    def take_out(self, side: Side, copies: list[Copy]) -> None:
        """Give open copies no verdict. They stay in the count of their side."""
        for copy in copies:
            self._table.write_off(copy.key)
        self._balance.seen[side].remove_residues(b"".join(c.key[:RESIDUE_BYTES] for c in copies))

    def source_name(self, number: int) -> str | None:
        return self._sources().name(number)

    def _sources(self) -> Sources:
        return self._overdue.state.sources

    def _enter(
        self, side: Side, evidence: Evidence, when: When, flags: int
    ) -> tuple[Counts, Counts]:
        table, (details, raw) = self._table, self._copies.details(evidence)
        before = table.counts()
        table.set_horizon(self.horizon + self.flow.usual_wait)
        columns = evidence.residues, evidence.sizes, details, evidence.soft, evidence.given
        source = self._sources().number(evidence.source) if evidence.source else 0
        flags |= raw | (PLACED if self.flow.patience else 0)
        self.tally.counts["delivered"] += table.add(side, *columns, when, flags, source)
        if flags & PLACED:
            progress = self._overdue.state.progress
            progress.note(table.reached(), when.time, self.flow.deadline)
            if side is SENT and not flags & RETRACTION:
                progress.last_sent = max(progress.last_sent, when.earliest)
        self._last_seen, self._fold_tried = when.time, False
        return before, table.counts()

    def _spans_changed(self) -> None:
        self._fold_mark = self._fold.mark if self._fold else self._fold_mark
        extra = [] if self._fold_mark is None else [self._fold_mark]
        sent, received = (sorted([s.mark for s in side.spans] + extra) for side in self.coverage)
        # The table would call a delivery late by the deadline alone.
        durable = self.flow.patience or self.flow.at_least_once
        began = math.inf if durable else self.coverage[RECEIVED].deadlines_from
        self._table.set_marks(sent, received, began)

    def _key_of(self, residue: bytes, given: str | None) -> bytes:
        return self._table.key(residue, given)

    def _note_accounted(self, key: bytes, time: float) -> None:
        self._table.amend(key, SENT, 0, True, time)

    def _was_received(self, key: bytes) -> bool:
        return self._table.facts(key).delivered

    # Judging

    def _judge(self) -> bool:
        if self._overdue.collect_late(self.cutoff):
            return True
        more, deadline, closing = False, self.flow.deadline, self.horizon >= self.cutoff
        for side in SIDES:
            until = min(self.coverage[side.other].overdue(deadline), self.cutoff)
            if self._fold is not None and self.flow.patience:
                more |= side is RECEIVED and self._shed_backlog(until, 100 * STEP) == 100 * STEP
            elif self._fold is not None:
                reach = self._fold.reach(deadline)
                more |= self._shed(side, until, 100 * STEP, *reach) == 100 * STEP
            more |= self._overdue.judge(side, until, closing)
        if self._late:
            more |= self._judge_late_pairs()
        if self._fold is not None and not more:
            self._judge_fold()
        if self._order is not None:
            more |= self._judge_order(self._order)
        return more

    def _judge_late_pairs(self) -> bool:
        for _ in range(STEP):
            if not self._late or self._late[0].time > self.horizon:
                return False
            if self._fold_admits(self._late[0].send):  # an earlier copy may be in it
                return False
            self._judge_late(self._late.popleft())
        return True

    def _judge_late(self, pair: LatePair) -> None:
        """If the payload has recurred, the receipt may be that of another copy."""
        send = pair.send
        sends, receipts = self._table.facts(send.key).seen
        if sends > 1:
            self.tally.counts["delivered"] += 1
            return
        if receipts <= 1:  # its own receipt is no recurrence
            send.recurs_until = None
        folded = self._fold_admits(send)
        self._verdicts.late(send, "an earlier copy may have been folded" if folded else None)

    def forget_order(self, reason: str | None) -> None:
        """What has been seen so far says nothing about order."""
        if self._order is not None:
            self._order.clear()
            if reason is not None:
                self.tally.doubt(reason)

    def _judge_order(self, order: Order) -> bool:
        closing = self.horizon >= self.cutoff and not self._copies_by(self.cutoff)
        order.use_ids(self._overdue.ids_agree)
        overtaken, more = order.judge(self.coverage, self.cutoff, closing, STEP)
        for send in overtaken:
            self._verdicts.report(send)
        if order.take_overflow():
            self.tally.doubt("more messages are open than can be checked for order (max_tracked)")
        return more

    def _abandon(self, reason: str) -> None:
        self._overdue.abandon(reason, self.cutoff, self._end)
        while self._late:
            self._judge_late(self._late.popleft())

    # The fold

    def _make_room(self, counts: Counts, now: float) -> None:
        excess = sum(counts.open) - self.flow.max_tracked
        if excess > 0 and self.flow.patience:
            excess -= self._shed_backlog(self.coverage[SENT].horizon, excess)
            fresh = self._table.counts().open[RECEIVED] - self.flow.max_tracked // _FRESH_SHARE
            excess -= self._shed_backlog(math.inf, min(excess, fresh))
        while excess > 0:
            heads = [self._table.oldest(side, math.inf, 1) for side in SIDES]
            times = [head[0].time if head else math.inf for head in heads]
            side = Side(times.index(min(times)))
            excess -= self._shed(side, times[side.other], excess, overload=now)

    def _shed_backlog(self, until: float, limit: int) -> int:
        """While the fold lacks receipts, those that match nothing are likely to be its own."""
        if self._fold is None or (limit := min(limit, self._folded.count)) <= 0:
            return 0
        if shed := self._shed(RECEIVED, until, limit):
            self._overdue.state.progress.moved = self._last_seen
        return shed

    def _shed(
        self,
        side: Side,
        until: float,
        limit: int,
        start: float = -math.inf,
        end: float = math.inf,
        *,
        overload: float | None = None,
    ) -> int:
        """Move the oldest copies into the fold: as its other halves, or for want of room."""
        soft = self._table.counts().soft[side]
        shed, part = self._table.shed(side, until, limit, start, end), Fingerprint(self.key)
        if overload is not None:
            self._widen_fold(When(overload, shed.earliest, shed.latest))
        assert self._fold is not None
        part.add_residues(shed.residues)
        self._overdue.state.forgetful = True
        self._into_fold(side, part)
        self._fold.include(shed.earliest, shed.latest)
        if self.flow.patience and side is RECEIVED and part.count:
            progress = self._overdue.state.progress
            self._fold.old |= progress.may_be_old(shed.earliest, self.flow.deadline)
            if self.coverage[SENT].horizon < shed.latest:
                self._fold.preempt(self.coverage[SENT].horizon, shed.latest)
        if shed.credited and self.coverage[side.other].spans:
            self._fold.doubt = _RECURRED
        if part.count and shed.earliest - self.flow.deadline <= self._last_unseen:
            self._fold.doubt = "a fold cannot match sends that are known only by their numbers"
        if soft := soft - self._table.counts().soft[side]:
            self.tally.counts["ambiguous"] += soft
            self._fold.doubt = (
                "a fold cannot leave out subscriptions, or sends that are unconfirmed"
            )
        return part.count

    def _fold_admits(self, half: Half) -> bool:
        fold = self._fold
        if self.flow.at_least_once and half.side is RECEIVED and half.repeat:
            return False
        return fold is not None and fold.admits(half, self._folded.count, self.flow.deadline)

    def _judge_fold(self) -> None:
        assert self._fold is not None
        sends, receipts = self._table.counts().open
        # When the bus comes to rest, the open copies are the fold's other halves: no need to wait.
        # A fold has no ids, so where they matter, a copy's own half must not be on its way.
        at_rest = not self._overdue.keyed or self.horizon >= self._last_seen
        if self._folded.count + sends == receipts and at_rest and not self._fold_tried:
            self._fold_tried = True
            if (self._folded * self._open(SENT) / self._open(RECEIVED)).empty:
                self._shed(SENT, math.inf, sends)
                self._shed(RECEIVED, math.inf, receipts)
        mark, deadline = self._fold.mark, self.flow.deadline
        if self._fold_balances() or self.horizon < mark or self._table.earliest() <= mark:
            return
        if self._fold_waits(self._fold):
            return
        doubt = QUEUED if self._fold.old and self._folded.count <= 0 else None
        if any(side.spans for side in self.coverage) and self._table.recurs_after(self._fold.first):
            doubt = _RECURRED
        if self.horizon < self._last_seen + deadline or self._copies_by(math.inf):
            # On a live bus, the other half of a recurring payload can match a later copy and roll
            # on for ever. Two more deadlines show whether any payload recurs.
            if self.horizon < mark + 2 * deadline:
                return
            if self._table.recurs_after(self.horizon - deadline):
                doubt = "a payload that keeps recurring may have been folded (max_tracked)"
        self._drop_fold(doubt)

    def _fold_waits(self, fold: Fold) -> bool:
        """Whether a receiver that is behind may yet come to what is in it."""
        if not self.flow.patience or self._overdue.state.progress.is_past(fold.latest):
            return False
        overdue = self.coverage[RECEIVED].overdue(self.flow.deadline)
        return fold.latest + self.flow.patience > overdue

    # For the report

    def _backlog(self, now: float) -> tuple[float, float]:
        if not self.flow.patience:
            return 0.0, 0.0
        times = [send.latest for send in self._table.oldest(SENT, math.inf, 1)]
        if self._fold is not None:
            times.append(max(self._began, self._fold.first))
        if (age := now - min(times, default=now)) <= self.flow.deadline:
            return 0.0, 0.0
        return age, min(age, now - self._overdue.state.progress.moved)

    @property
    def in_flight(self) -> int:
        counts = self._table.counts()
        sends, receipts = counts.open
        if self._fold is not None:  # an open copy may be the other half of a folded one
            return abs(self._folded.count + sends - receipts) or 1
        return sends + receipts - sum(counts.soft) + len(self._late)

    def _open(self, side: Side) -> Fingerprint:
        product = Fingerprint(self.key)
        self._table.feed(side, product.add_residues)
        return product

    def _open_by(self, time: float) -> bool:
        return self._copies_by(time) or (self._order is not None and self._order.open_by(time))

    def _overdue_by(self, time: float) -> bool:
        return self._table.earliest() <= time

    def _copies_by(self, time: float) -> bool:
        if self._late and self._late[0].send.earliest <= min(time, self._end):
            return True
        return any(self._table.oldest(side, time, 1) for side in SIDES)

    def _oldest_open(self) -> tuple[float, str]:
        late = (pair.send.earliest for pair in self._late)
        order = self._order.earliest() if self._order is not None else math.inf
        oldest = min(self._table.earliest(), order, min(late, default=math.inf))
        return oldest, CATCHING_UP

    def _latency(self) -> Latency | None:
        latency = Latency(*self._table.take_latency())
        return latency if any(latency.counts) else None

    # Storing

    def state(self) -> LedgerState:
        """All but the histories. It shares objects with the ledger, so encode it at once."""
        return LedgerState(
            self._base_state(),
            self._last_seen,
            self._overdue.state,
            list(self._late),
            self._fold_mark,
            self._order is not None,
            self._order is not None and self._order.by_id,
        )

    def histories(self) -> dict[str, Pieces]:
        own = {"settled": settled_pieces(self._table), "open": self._copies.pieces}
        return super().histories() | own | ({"queued": self._order.pieces} if self._order else {})

    def restore(self, state: LedgerState, histories: Mapping[str, list[bytes]]) -> None:
        self._fold_mark = state.fold_mark
        self._restore_base(state.base, histories)
        self._table.load_open(b"", state.items, state.copies, state.details)
        self._copies.load(histories.get("open", []))
        for piece in histories.get("settled", []):
            self._table.load_settled(piece)
        self._overdue.state, self._last_seen = state.overdue, state.last_seen
        self._overdue.use_ids()
        self._late = deque(state.late)
        if self._order is not None:
            queued = histories.get("queued", []) if state.ordered else []
            self._order.restore(queued, state.order, state.ordered_by_id)


def _with_marks(evidence: Evidence) -> Evidence:
    """A probe's evidence, described as a tap's would be. A tap gives no ids to compare."""
    count = len(evidence)
    ids, marks = evidence.details or [None] * count, evidence.marks or [UNKNOWN] * count
    details = [(found, None, mark) for found, mark in zip(ids, marks, strict=True)]
    return structs.replace(evidence, details=details, given=None)
