"""The ledger of one pair of points, message by message.

It has no sockets and no clock: evidence and the time go in, and reports come out.

A copy that finds its other half open is delivered at once. Otherwise it stays open, whichever side
it came from. It is *overdue* when the other side's horizon is a deadline past its arrival. The
first of these that applies then decides it:

1. It is the other half of an earlier finding.
2. The other side has its payload open, and one of the two has no given id. They are a delivery.
3. What may be a proxy's subscription is `ambiguous`.
4. What may be the other half of something folded joins the fold.
5. If the other side has an open copy with the same id, wait until that is overdue too. The pair
   is `corrupted`, unless blind spans excuse both.
6. It has no other half, and `verdicts.py` says what that makes it.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping

from msgspec import Struct

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel import table as kernel
from auditd.kernel.records import NO_TAG, RAW, RETRACTION, SOFT, TIMED, Copy, Counts, When
from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.ledger.base import BaseLedger, BaseState
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import RECEIVED, SENT, Evidence, Side
from auditd.ledger.halves import UNRECORDED, Half
from auditd.ledger.latency import BOUNDS, Latency
from auditd.ledger.naming import MAX_HELD, Describer, Description, IdIndex, Sources
from auditd.ledger.order import Order, OrderState

# Copies judged in one call: about 10 ms, so that reading and reports get their turns.
STEP = 1_000
# Evidence that is older than this when it arrives says nothing about latency.
MAX_TIMED_AGE = 0.25
# Late pairs that wait for the rest of their time's evidence. More are judged at once.
MAX_LATE = 100_000
# Leads that are remembered. Each is shorter and later than the one before.
_MAX_LEADS = 64

_LATE_CURSOR = 1
_RECURRED = "a payload that has recurred since a blind span may have been folded"
_NO_ID = "these have no ids, and may be allowed duplicates of messages that have"


class Lead(Struct, array_like=True):
    """A send that arrived at this time trailed its own receipt, and so did those before it."""

    time: float
    seconds: float


class LatePair(Struct, array_like=True):
    time: float  # of the match
    send: Half
    preview: str | None


class LedgerState(Struct, tag="messages"):
    """A stored ledger, apart from its histories."""

    base: BaseState
    items: bytes
    copies: bytes
    details: list[Description]
    last_seen: float
    order: OrderState | None
    gives_ids: list[bool]
    sources: list[str] = []
    next_source: int = 0
    leads: list[Lead] = []
    late: list[LatePair] = []
    fold_mark: float | None = None


class Ledger(BaseLedger):
    def __init__(self, key: Key, flow: Flow, now: float = 0.0, *, room: int | None = None) -> None:
        super().__init__(key, flow, now, room=room)
        self._table = kernel.Table(flow.max_tracked, flow.deadline, BOUNDS)
        self._describer = Describer(flow)
        self._sources = Sources()
        self._by_id = [IdIndex(self._table, side, self._describer) for side in Side]
        self._order = Order(key, flow, self._table, self._describer) if flow.ordered else None
        self._gives_ids = [False, False]
        self._last_seen = -math.inf
        self._leads: list[Lead] = []
        self._late: deque[LatePair] = deque()
        self._fold_mark: float | None = None
        self._fold_tried = False

    # Evidence

    def add(self, side: Side, evidence: Evidence, when: When) -> None:
        self._arrive(when)
        self._note_ids(side, evidence)
        self._count(side, len(evidence))
        self._balance.seen[side].add_residues(evidence.residues)
        if self._order is not None:
            self._order.add(side, evidence, when)
        if self._verdicts.may_resolve(side, when.earliest):
            evidence = self._overturn(side, evidence, when)
        flags = TIMED if when.time - when.earliest <= MAX_TIMED_AGE else 0
        before, after = self._enter(side, evidence, when, flags)
        # What may be a subscription is counted only once it has matched.
        for each in Side:
            self._count(each, before.soft[each] - after.soft[each])
        if (lead := self._table.lead()) > 0:
            self._leads = [longer for longer in self._leads[-_MAX_LEADS:] if longer.seconds > lead]
            self._leads.append(Lead(when.time, lead))
        for send in self._table.take_late():
            self._late.append(LatePair(when.time, *self._half(SENT, send)))
        while len(self._late) > MAX_LATE:
            self._judge_late(self._late.popleft())
        self._make_room(after, when.time)

    def retract(self, side: Side, evidence: Evidence, when: When) -> None:
        """Take back copies that a side reported. Each cancels one, as its other half would."""
        self._arrive(when)
        self._balance.seen[side.other].add_residues(evidence.residues)
        self._count(side, 0, len(evidence))
        if self._verdicts.findings:
            evidence = self._overturn(side.other, evidence, when, retraction=True)
        before, after = self._enter(side.other, evidence, when, RETRACTION)
        if self._fold is not None:
            self._fold.sends -= after.open[side.other] - before.open[side.other]
        self._make_room(after, when.time)

    def _note_ids(self, side: Side, evidence: Evidence) -> None:
        if not self._gives_ids[side] and evidence.gives_ids:
            self._gives_ids[side] = True
            if all(self._gives_ids):
                self._table.use_ids()
                for index in self._by_id:
                    index.clear()

    def _overturn(
        self, side: Side, evidence: Evidence, when: When, *, retraction: bool = False
    ) -> Evidence:
        """Let old evidence meet the findings of its time, before fresh copies can take it."""
        kept = bytearray(b"\1" * len(evidence))
        for at, residue in enumerate(split(evidence.residues)):
            given = evidence.given and evidence.given[at] and evidence.details
            key = self._table.key(residue, given[at] if given else None)
            half = Half(key, side, earliest=when.earliest, latest=when.latest)
            if retraction and self._table.head(side.other, key):
                continue  # it takes that copy back
            half.retraction = retraction
            if self._verdicts.findings.find(key, side.other, None, any_id=self._lacks_id(key)):
                detail = evidence.details[at] if evidence.details else None
                half.id, preview = self._describer.id_and_preview(detail)
                half.size, half.source = memoryview(evidence.sizes).cast("I")[at], evidence.source
                self._resolve(half, preview, late=False)
            kept[at] = half.copies
        return evidence.select(bytes(kept))

    def _enter(
        self, side: Side, evidence: Evidence, when: When, flags: int
    ) -> tuple[Counts, Counts]:
        table, details = self._table, evidence.details
        before = table.counts()
        if evidence.raw and details is not None:
            if before.held < MAX_HELD:
                flags |= RAW
            else:
                details = [self._describer.describe(message) for message in details]
        columns = evidence.residues, evidence.sizes, details, evidence.soft, evidence.given
        source = self._sources.number(evidence.source)
        self.tally.counts["delivered"] += table.add(side, *columns, when, flags, source)
        self._last_seen, self._fold_tried = when.time, False
        return before, table.counts()

    def _spans_changed(self) -> None:
        self._fold_mark = self._fold.mark if self._fold else self._fold_mark
        extra = [] if self._fold_mark is None else [self._fold_mark]
        sent, received = (sorted([s.mark for s in side.spans] + extra) for side in self.coverage)
        self._table.set_marks(sent, received, self.coverage[RECEIVED].deadlines_from)

    # Judging

    def _judge(self) -> bool:
        # A payload that recurs may have a new send on the way, so give that time to show.
        lead = self._leads[0].seconds if self._leads else 0.0
        patience = min(self.flow.deadline, ALLOWANCE + lead)
        if self._collect_late(min(self.coverage[SENT].horizon - patience, self.cutoff)):
            return True
        more = False
        for side in Side:
            self._by_id[side].prune()
            until = min(self.coverage[side.other].overdue(self.flow.deadline), self.cutoff)
            if self._fold is not None:
                more |= self._shed(side, until, 100 * STEP, *self._fold_range()) == 100 * STEP
            if overdue := self._table.oldest(side, until, STEP):
                if not self._by_id[side.other].catch_up(4 * STEP):
                    more = True
                elif all(self._decide(side, copy) for copy in overdue):
                    more |= len(overdue) == STEP
        for _ in range(STEP):
            if not self._late or self._late[0].time > self.horizon:
                break
            self._judge_late(self._late.popleft())
        else:
            more = True
        if self._leads and not self._table.oldest(SENT, self._leads[0].time, 1):
            del self._leads[0]
        if self._fold is not None and not more:
            self._judge_fold()
        if self._order is not None:
            more |= self._judge_order(self._order)
        return more

    def _collect_late(self, until: float) -> bool:
        """Rule 1, early: a late receipt need not wait out a deadline of its own."""
        if not self._verdicts.findings:
            return False
        receipts = self._table.scan(RECEIVED, _LATE_CURSOR, until, STEP)
        for copy in receipts:
            half, preview = self._half(RECEIVED, copy)
            self._resolve(half, preview)
            if not half.copies:
                self._close(RECEIVED, copy)
        return len(receipts) == STEP

    def _half(self, side: Side, copy: Copy) -> tuple[Half, str | None]:
        """What the verdicts need to know of a copy, and its preview."""
        facts, earliest = self._table.facts(copy.key), copy.earliest
        if self._leads and side is SENT:
            earliest -= next((lead.seconds for lead in self._leads if lead.time >= copy.time), 0.0)
        found, preview = self._describer.id_and_preview(copy.detail)
        half = Half(copy.key, side, 1, found, copy.size, earliest=earliest, latest=copy.latest)
        if copy.source:
            half.source = self._sources.name(copy.source)
        half.repeat, credit = facts.delivered, facts.credit[side]
        if sum(facts.seen) > 1:
            half.recurs_until, half.credited = copy.time, credit > 0
        if (plain := _plain(copy.key)) != copy.key and (
            shared := self._table.facts(plain)
        ).delivered:
            half.repeat, half.credited = True, half.credited or shared.credit[side] > 0
        if copy.flags & RETRACTION:
            half.retraction, half.doubt = True, None if half.repeat else UNRECORDED
        elif side is RECEIVED and half.repeat:
            half.sent_once = facts.seen[SENT] == 1 and not facts.early
        elif side is RECEIVED and self.flow.duplicates == "allow" and self._lacks_id(copy.key):
            half.doubt = _NO_ID
        return half, preview

    def _lacks_id(self, key: bytes) -> bool:
        return key.endswith(NO_TAG) and all(self._gives_ids)

    def _resolve(self, half: Half, preview: str | None = None, *, late: bool = True) -> None:
        if self._verdicts.resolve(half, preview, late=late, any_id=self._lacks_id(half.key)):
            self._table.amend(half.key, half.side, 0, True)

    def _close(self, side: Side, copy: Copy) -> None:
        self._table.write_off(copy.key)
        if copy.flags & SOFT:  # it has turned out to be a message
            self._count(side, 1)

    def _decide(self, side: Side, copy: Copy) -> bool:
        """Apply the rules to an overdue copy. False means that it must wait for another."""
        half, preview = self._half(side, copy)
        if self._verdicts.findings:
            self._resolve(half, preview)
            if not half.copies:
                self._close(side, copy)
                return True
        if all(self._gives_ids) and (other := self._by_id[side.other].same_payload(copy.key)):
            if not (other.key.endswith(NO_TAG) or self._is_overdue(side.other, other)):
                return False  # its own half may still come
            self._pair(half, copy, other)
        elif copy.flags & SOFT:
            self._drop_ambiguous(side, copy)
        elif self._may_be_folded(half):
            self._shed(side, copy.time, 1)
        elif other := self._same_id(half, copy):
            if not self._is_overdue(side.other, other):
                return False
            self._compare(half, preview, other)
        else:
            self._write_off(half, preview)
        return True

    def _is_overdue(self, side: Side, copy: Copy) -> bool:
        horizon = self.coverage[side.other].horizon
        return horizon >= copy.time + self.flow.deadline or self.horizon >= self.cutoff

    def _pair(self, half: Half, copy: Copy, other: Copy) -> None:
        """Rule 2. Its excuse is handed on, as the table does for copies with one key."""
        delivered = not (copy.flags | other.flags) & RETRACTION
        self.tally.counts["delivered"] += delivered
        excused = self._verdicts.own_excuse(half) is not None
        self._table.amend(_plain(copy.key), half.side, excused, delivered)
        self._close(half.side, copy)
        self._close(half.side.other, other)

    def _drop_ambiguous(self, side: Side, copy: Copy) -> None:
        self.tally.counts["ambiguous"] += 1
        self._table.write_off(copy.key)
        self._balance.set_aside(side, copy.key[:RESIDUE_BYTES], 1)

    def _same_id(self, half: Half, copy: Copy) -> Copy | None:
        if half.id is None or (half.side is RECEIVED and half.repeat and not half.retraction):
            return None
        other = self._by_id[half.side.other].same_id(half.id)
        apart = other and max(other.earliest - copy.latest, copy.earliest - other.latest)
        return other if apart is not None and apart <= self.flow.deadline else None

    def _compare(self, half: Half, preview: str | None, other: Copy) -> None:
        """Rule 5."""
        partner, partner_preview = self._half(half.side.other, other)
        if self._verdicts.findings:
            self._resolve(partner)
        if not partner.copies:
            self._close(partner.side, other)
        excused = self._verdicts.excuse(half) and self._verdicts.excuse(partner)
        if not partner.copies or excused or self._may_be_folded(partner):
            return self._write_off(half, preview)
        self._table.write_off(half.key)
        self._close(partner.side, other)
        if half.side is SENT:
            self._verdicts.corrupted(half, partner, partner_preview)
        else:
            self._verdicts.corrupted(partner, half, preview)

    def _write_off(self, half: Half, preview: str | None) -> None:
        if half.credited and self._verdicts.own_excuse(half) is None:
            own = self._table.facts(half.key).credit[half.side]
            self._table.amend(half.key if own else _plain(half.key), half.side, -1, False)
        self._table.write_off(half.key)
        self._verdicts.decide(half, preview)

    def _judge_late(self, pair: LatePair) -> None:
        """The receipt may instead be that of another copy, if this one's went unseen."""
        recurs = self._table.facts(pair.send.key).seen[SENT] > 1
        if recurs or self._fold is not None or self._verdicts.excuse(pair.send):
            self.tally.counts["delivered"] += 1
        else:
            self._verdicts.late(pair.send, pair.preview)

    def forget_order(self, reason: str | None) -> None:
        """What has been seen so far says nothing about order."""
        if self._order is not None:
            self._order.clear()
            if reason is not None:
                self.tally.doubt(reason)

    def _judge_order(self, order: Order) -> bool:
        closing = self.horizon >= self.cutoff and not self._overdue_by(self.cutoff)
        overtaken, more = order.judge(self.coverage, self.cutoff, closing, STEP)
        for send, preview in overtaken:
            self._verdicts.report(send, None, preview)
        if order.take_overflow():
            self.tally.doubt("more messages are open than can be checked for order (max_tracked)")
        return more

    def _abandon(self, reason: str) -> None:
        for side in Side:
            while copies := self._table.oldest(side, self.cutoff, STEP):
                for copy in copies:
                    if copy.earliest > self._end:  # it was never to be judged
                        self._table.write_off(copy.key)
                        self._balance.set_aside(side, copy.key[:RESIDUE_BYTES], 1)
                    elif copy.flags & SOFT:
                        self._drop_ambiguous(side, copy)
                    else:
                        half, preview = self._half(side, copy)
                        half.doubt = reason
                        self._write_off(half, preview)
        while self._late:
            self._judge_late(self._late.popleft())

    # The fold

    def _make_room(self, counts: Counts, now: float) -> None:
        excess = sum(counts.open) - self.flow.max_tracked
        while excess > 0:
            heads = [self._table.oldest(side, math.inf, 1) for side in Side]
            times = [head[0].time if head else math.inf for head in heads]
            side = Side(times.index(min(times)))
            excess -= self._shed(side, times[side.other], excess, overload=now)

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
        self._into_fold(side, part)
        self._fold.include(shed.earliest, shed.latest)
        if shed.credited and self.coverage[side.other].spans:
            self._fold.doubt = _RECURRED
        if soft := soft - self._table.counts().soft[side]:
            self.tally.counts["ambiguous"] += soft
            self._fold.doubt = "a proxy's subscriptions cannot be told from messages in a fold"
        return part.count

    def _may_be_folded(self, half: Half) -> bool:
        if self._fold is None:
            return False
        start, end = self._fold_range()
        if half.recurs_until is not None:
            end = self._fold.mark + (0.0 if half.side is SENT else self.flow.deadline)
        overdue = half.side is RECEIVED and not half.repeat and self._folded.count > 0
        return overdue or half.credited or (half.last >= start and half.earliest <= end)

    def _judge_fold(self) -> None:
        assert self._fold is not None
        sends, receipts = self._table.counts().open
        # When the bus comes to rest, the open copies are the fold's other halves: no need to wait.
        # A fold has no ids, so where they matter, a copy's own half must not be on its way.
        at_rest = not all(self._gives_ids) or self.horizon >= self._last_seen
        if self._folded.count + sends == receipts and at_rest and not self._fold_tried:
            self._fold_tried = True
            if (self._folded * self._open(SENT) / self._open(RECEIVED)).empty:
                self._shed(SENT, math.inf, sends)
                self._shed(RECEIVED, math.inf, receipts)
        mark, deadline = self._fold.mark, self.flow.deadline
        if self._fold_balances() or self.horizon < mark or self._table.earliest() <= mark:
            return
        doubt = None
        if any(side.spans for side in self.coverage) and self._table.recurs_after(self._fold.first):
            doubt = _RECURRED
        if self.horizon < self._last_seen + deadline or self._overdue_by(math.inf):
            # On a live bus, the other half of a recurring payload can match a later copy and roll
            # on for ever. Two more deadlines show whether any payload recurs.
            if self.horizon < mark + 2 * deadline:
                return
            if self._table.recurs_after(self.horizon - deadline):
                doubt = "a payload that keeps recurring may have been folded (max_tracked)"
        self._drop_fold(doubt)

    # For the report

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
        return self._overdue_by(time) or (self._order is not None and self._order.open_by(time))

    def _overdue_by(self, time: float) -> bool:
        if self._late and self._late[0].send.earliest <= min(time, self._end):
            return True
        return any(self._table.oldest(side, time, 1) for side in Side)

    def _oldest_open(self) -> tuple[float, str]:
        late = (pair.send.earliest for pair in self._late)
        order = self._order.earliest() if self._order is not None else math.inf
        oldest = min(self._table.earliest(), order, min(late, default=math.inf))
        return oldest, "evidence from some time ago has only just come, and is being judged"

    def _latency(self) -> Latency | None:
        latency = Latency(*self._table.take_latency())
        return latency if any(latency.counts) else None

    # Storing

    def state(self) -> LedgerState:
        """All but the histories. It shares objects with the ledger, so encode it at once."""
        self._table.describe(self._describer.describe)
        return LedgerState(
            self._base_state(),
            *self._table.dump_open(),
            self._last_seen,
            self._order.state() if self._order is not None else None,
            self._gives_ids,
            self._sources.names,
            self._sources.next,
            self._leads,
            list(self._late),
            self._fold_mark,
        )

    def histories(self) -> dict[str, Callable[[bool], bytes]]:
        return super().histories() | {"settled": self._table.dump_settled}

    def restore(self, state: LedgerState, histories: Mapping[str, list[bytes]]) -> None:
        self._fold_mark = state.fold_mark
        self._restore_base(state.base, histories)
        for piece in histories.get("settled", []):
            self._table.load(piece, b"", [])
        self._table.load(state.items, state.copies, state.details)
        self._gives_ids, self._last_seen = state.gives_ids, state.last_seen
        if all(self._gives_ids):
            self._table.use_ids()
        self._sources = Sources(state.sources, state.next_source)
        self._leads, self._late = state.leads, deque(state.late)
        if self._order is not None and state.order is not None:
            self._order.restore(state.order)


def _plain(key: bytes) -> bytes:
    return key[:RESIDUE_BYTES] + NO_TAG
