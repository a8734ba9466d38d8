"""Decides the open copies of a by-message ledger, once their other halves are overdue.

A copy is *overdue* when the other side's horizon is a deadline past its arrival. The first of these
that applies then decides it:

1. It is the other half of an earlier finding.
2. The other side has its payload open, and one of the two has no given id. They are a delivery.
3. A send was discarded, or is a repeat under at-least-once delivery. It is no fault.
4. With patience, a send waits until its deadline has started and passed (`progress.py`).
5. What may be a proxy's subscription, or a send that was never made, is `ambiguous`. The receipt
   of such a send is a delivery, and so is that of one that was taken for discarded.
6. What may be the other half of something folded joins the fold.
7. A send that the tap did not see, and a receipt with its number, are a delivery (`unseen.py`).
8. If the other side has an open copy with the same id, wait until that is overdue too. The pair
   is `corrupted`, unless blind spans excuse both.
9. It has no other half, and `verdicts.py` says what that makes it.
"""

import math
from collections.abc import Callable

from msgspec import Struct, field

from auditd.config import Flow
from auditd.kernel import table as kernel
from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.kernel.table.records import NO_TAG, RETRACTION, SOFT, Copy, When
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import RECEIVED, SENT, SIDE_COUNTS, SIDES, Evidence, Side
from auditd.ledger.halves import UNRECORDED, Half
from auditd.ledger.naming import Describer, IdIndex, Sources
from auditd.ledger.progress import Progress
from auditd.ledger.unseen import Unseen
from auditd.ledger.verdicts import Verdicts
from auditd.protocol import marks

# Copies judged in one call: about 20 ms, so that reading and reports get their turns.
STEP = 1_000
# Leads that are remembered. Each is shorter and later than the one before.
_MAX_LEADS = 64

_LATE_CURSOR = 1
_TAKEN = "an unconfirmed send of the same payload may have taken its receipt"
QUEUED = "these may have been queued before the audit began"
_REPLAYED = "these may be replays of messages that are no longer remembered (max_tracked)"
_RESENT = "these were sent again after a discard, and the broker may have dropped them as repeats"
_NO_ID = "these have no ids, and may be allowed duplicates of messages that have"


class Lead(Struct, array_like=True):
    """A send that arrived at this time trailed its own receipt, and so did those before it."""

    time: float
    seconds: float


class OverdueState(Struct):
    gives_ids: list[bool] = field(default_factory=lambda: [False, False])  # by side
    sources: Sources = field(default_factory=Sources)
    leads: list[Lead] = []
    progress: Progress = field(default_factory=Progress)
    # Deliveries have been forgotten, or were folded.
    forgetful: bool = False
    # A message has had a given id on one side alone, though both sides give ids.
    uneven_ids: bool = False


class Overdue:
    def __init__(
        self,
        flow: Flow,
        table: kernel.Table,
        describer: Describer,
        verdicts: Verdicts,
        fold_admits: Callable[[Half], bool],
        fold: Callable[[Side, float, int], object],
    ) -> None:
        """`fold` moves a side's oldest copies into the fold: up to an arrival, and a number."""
        self.state, self.keyed = OverdueState(), False
        self._flow, self._table, self._describer, self._verdicts = flow, table, describer, verdicts
        self._fold_admits, self._fold = fold_admits, fold
        self._by_id = [IdIndex(table, side, describer) for side in SIDES]
        self.unseen = Unseen(table, verdicts, flow.deadline + flow.patience)

    def note_ids(self, side: Side, evidence: Evidence) -> None:
        if not self.state.gives_ids[side] and evidence.gives_ids:
            self.state.gives_ids[side] = True
            self.use_ids()

    def use_ids(self) -> None:
        """Tell the copies of a payload apart, if both sides have given ids."""
        if all(self.state.gives_ids):
            self.keyed = True
            self._table.use_ids()
            for index in self._by_id:
                index.clear()

    @property
    def ids_agree(self) -> bool:
        """Whether a message that has a given id on one side can be expected to on the other."""
        return self.keyed and not self.state.uneven_ids

    def note_lead(self, time: float, seconds: float) -> None:
        longer = [lead for lead in self.state.leads[-_MAX_LEADS:] if lead.seconds > seconds]
        self.state.leads = [*longer, Lead(time, seconds)]

    def half(self, side: Side, copy: Copy, known_id: str | None = None) -> Half:
        """What the verdicts need to know of a copy."""
        key, time, earliest, latest, size, flags, source, detail = copy
        facts, state = self._table.facts(key), self.state
        if state.leads and side is SENT:
            earliest -= next((lead.seconds for lead in state.leads if lead.time >= time), 0.0)
        half = Half(key, side, 1, known_id, size, earliest=earliest, latest=latest)
        if known_id is None or self._flow.preview:
            self._name(half, detail)
        if source:
            half.source = state.sources.name(source)
        half.repeat = facts.delivered
        if facts.seen[SENT] + facts.seen[RECEIVED] > 1:
            half.recurs_until, half.credited = min(time, facts.last), facts.credit[side] > 0
        if self.keyed and (shared := self._table.facts(_plain(key))).delivered:
            half.repeat, half.credited = True, half.credited or shared.credit[side] > 0
        if flags & RETRACTION:
            half.retraction, half.doubt = True, None if half.repeat else UNRECORDED
        elif side is RECEIVED and half.repeat:
            half.sent_once = facts.seen[SENT] == 1 and not facts.early
        elif side is RECEIVED and self._lacks_id(key) and self._flow.duplicates == "allow":
            half.doubt = _NO_ID
        elif side is RECEIVED and self._flow.at_least_once and state.forgetful:
            half.doubt = _REPLAYED
        if self._flow.patience:
            self._allow_for_backlog(half, copy)
        return half

    def _allow_for_backlog(self, half: Half, copy: Copy) -> None:
        progress, deadline, patience = self.state.progress, self._flow.deadline, self._flow.patience
        if half.side is SENT:
            overdue = self._verdicts.coverage[RECEIVED].overdue(deadline)
            half.waited_until = min(overdue, copy.latest + patience)
            return
        # The table credits all receipts within the patience of a span, but few payloads recur.
        seen = self._table.facts(copy.key).seen
        half.credited &= seen[SENT] != 1
        if seen == (1, 1):  # its own send is no recurrence
            half.recurs_until = None
        position = progress.position(half.earliest - deadline)
        half.sent_after = max(position, half.earliest - patience) - deadline

    def waits(self, send: Copy, until: float) -> bool:
        """Whether a send's deadline had yet to start by this time."""
        progress = self.state.progress
        if send.latest + self._flow.patience <= until:
            return False
        if not progress.overtaken(send):
            return True
        if (facts := self._table.facts(send.key)).seen[SENT] < 2:
            return False
        if self._flow.at_least_once and not facts.delivered:
            # A publish that failed and was tried again has its place in the queue at the last try.
            return not progress.is_past(facts.last)
        # Copies match in the order of their evidence, so this one may stand for a later one.
        return progress.in_backlog

    def _name(self, half: Half, detail: object) -> None:
        half.id, half.preview, mark = self._describer.read(detail)
        if mark is not None:
            if half.side is RECEIVED or mark.startswith(marks.UNSEEN):
                half.mark = mark
            if half.id is None and (half.unseen or not self._flow.id):
                half.id, half.numbered = marks.number_in(mark), True

    def _lacks_id(self, key: bytes) -> bool:
        return self.keyed and key.endswith(NO_TAG)

    # Rule 1

    def _awaited(self, side: Side, key: bytes) -> bool:
        """Whether a finding lacks such a half. It is far cheaper than to make one."""
        return self._verdicts.findings.has(key, side.other, self.keyed and key.endswith(NO_TAG))

    def _resolve(self, half: Half, *, late: bool = True) -> None:
        resolved = self._verdicts.resolve(half, late=late, any_id=self._lacks_id(half.key))
        for side in SIDES if resolved.delivered else ():
            self._table.amend(half.key, side, resolved.credit[side], True, half.latest)

    def _resolves(self, half: Half, copy: Copy) -> bool:
        self._resolve(half)
        if not half.copies:
            self._close(half.side, copy)
        return not half.copies

    def overturn(
        self, side: Side, evidence: Evidence, when: When, *, retraction: bool = False
    ) -> Evidence:
        """Let evidence meet the findings of its time, before fresh copies can take it.

        Returns the rest.
        """
        if not self._verdicts.findings.has_any(evidence.residues, side.other, self.keyed):
            return evidence
        kept, sizes = bytearray(b"\1" * len(evidence)), memoryview(evidence.sizes).cast("I")
        for at, residue in enumerate(split(evidence.residues)):
            detail = evidence.details[at] if evidence.details else None
            key = self._table.key(
                residue, detail if evidence.given and evidence.given[at] else None
            )
            if self._awaited(side, key) and not (retraction and self._table.head(side.other, key)):
                half = Half(key, side, earliest=when.earliest, latest=when.latest)
                self._name(half, detail)
                half.size, half.source, half.retraction = sizes[at], evidence.source, retraction
                self._resolve(half, late=False)
                kept[at] = half.copies
        return evidence.select(bytes(kept))

    def collect_late(self, cutoff: float) -> bool:
        """A late receipt need not wait out a deadline of its own. True if there is more to do."""
        if not self._verdicts.findings:
            return False
        # A payload that recurs may have a new send on the way, so give that time to show.
        lead = self.state.leads[0].seconds if self.state.leads else 0.0
        until = self._verdicts.coverage[SENT].horizon - min(self._flow.deadline, ALLOWANCE + lead)
        receipts = self._table.scan(RECEIVED, _LATE_CURSOR, min(until, cutoff), STEP)
        for copy in receipts:
            if self._awaited(RECEIVED, copy.key):
                self._resolves(self.half(RECEIVED, copy), copy)
        return len(receipts) == STEP

    # The others

    def judge(self, side: Side, until: float, closing: bool) -> bool:
        """Decide copies that arrived by `until`. True if there is more to do at once.

        `closing` says that the audit is ending, so that nothing more is waited for.
        """
        self._by_id[side].prune()
        leads = self.state.leads
        if leads and not self._table.oldest(SENT, leads[0].time, 1):
            del leads[0]
        self.state.forgetful |= self._table.counts().settled >= self._flow.max_tracked
        if self._flow.patience and side is SENT:
            self.state.progress.advance(until, self._flow.deadline)
            self._age_discards(
                min(until, self._verdicts.coverage[SENT].overdue(self._flow.deadline))
            )
        if not (overdue := self._table.oldest(side, until, STEP)):
            return False
        if not self._by_id[side.other].catch_up(4 * STEP):
            return True
        horizon = self._verdicts.coverage[side].horizon
        others_until = math.inf if closing else horizon - self._flow.deadline
        for at, copy in enumerate(overdue):
            if not self._decide(side, copy, until, others_until):
                if self._flow.patience and side is SENT:
                    self._decide_skipped(overdue[at + 1 :], until, others_until)
                return False
        return len(overdue) == STEP

    def _age_discards(self, until: float) -> None:
        """To the table a payload recurs for all of the patience, which is too long for them."""

        def at_rest(key: bytes) -> bool:
            return self._table.facts(key).last < until and not self._table.head(SENT, key)

        self._verdicts.discards.stop_rolling(until, at_rest, STEP)

    def _decide_skipped(self, sends: list[Copy], until: float, others_until: float) -> None:
        """Evidence of several senders comes in any order, so these may be behind one that waits."""
        for send in sends:
            if self.waits(send, until) or self._table.head(SENT, send.key) != send:
                continue
            if not self._fold_admits(self.half(SENT, send)):  # a fold takes only the oldest
                self._decide(SENT, send, until, others_until)

    def _decide(self, side: Side, copy: Copy, until: float, others_until: float) -> bool:
        """False means that it must wait: for a backlog, or for a copy on the other side."""
        half, others = self.half(side, copy), self._by_id[side.other]
        if self._awaited(side, copy.key) and self._resolves(half, copy):
            return True
        if self.keyed and (other := others.same_payload(copy.key)):
            if other.time > others_until and not other.key.endswith(NO_TAG):
                return False
            self._pair(half, copy, other)
        elif side is SENT and not copy.flags & SOFT and self._verdicts.take_discarded(half):
            self._table.amend(copy.key, side, 0, True, half.latest)
            self._table.write_off(copy.key)
        elif self._is_repeated(half):
            self._verdicts.tally.counts["ambiguous" if copy.flags & SOFT else "repeated"] += 1
            self._drop(side, copy)
        elif (
            self._flow.patience and side is SENT and not half.retraction and self.waits(copy, until)
        ):
            return False
        elif copy.flags & SOFT:
            self._drop_ambiguous(side, copy)
        elif self._verdicts.receive_dropped(half):
            self._table.amend(copy.key, side, 0, True, half.latest)
            self._table.write_off(copy.key)
        elif self._fold_admits(half):
            self._fold(side, copy.time, 1)
        elif (settled := self.unseen.decide(half, others, others_until)) is not None:
            return settled
        elif other := self._same_id(half, copy, others):
            if other.time > others_until:
                return False
            self._compare(half, other)
        else:
            self._forgive_old_backlog(half, copy)
            self._write_off(half)
        return True

    def _is_repeated(self, half: Half) -> bool:
        """Whether it is one more send of a message that has arrived, or has its finding."""
        if not self._flow.at_least_once or half.side is RECEIVED or half.retraction:
            return False
        found = any(
            e.side is SENT and e.id == half.id for e in self._verdicts.findings.of(half.key)
        )
        return found or (self._table.facts(half.key).delivered and not self._is_resent(half))

    def _is_resent(self, send: Half) -> bool:
        """Whether it follows the discard of a message of which no copy has arrived."""
        if not (self._flow.at_least_once and self._verdicts.discards.precede(send)):
            return False
        facts = self._table.facts(send.key)
        return facts.delivered and not facts.seen[RECEIVED]

    def _forgive_old_backlog(self, half: Half, copy: Copy) -> None:
        progress = self.state.progress
        unknown = half.side is RECEIVED and not (half.repeat or half.retraction)
        if (
            self._flow.patience
            and unknown
            and progress.may_be_old(copy.earliest, self._flow.deadline)
        ):
            half.doubt, half.forgiven = QUEUED, True
            progress.moved = max(progress.moved, copy.time)
            progress.had_backlog = True

    def _close(self, side: Side, copy: Copy) -> None:
        self._table.write_off(copy.key)
        if copy.flags & SOFT:  # it has turned out to be a message
            self._verdicts.tally.counts[SIDE_COUNTS[side]] += 1

    def _pair(self, half: Half, copy: Copy, other: Copy) -> None:
        """Its excuse is handed on, as the table does for copies with one key."""
        delivered = not (copy.flags | other.flags) & RETRACTION
        self.state.uneven_ids |= delivered
        self._verdicts.tally.counts["delivered"] += delivered
        excused = self._verdicts.own_excuse(half) is not None
        self._table.amend(_plain(copy.key), half.side, excused, delivered, half.latest)
        self._close(half.side, copy)
        self._close(half.side.other, other)

    def _drop_ambiguous(self, side: Side, copy: Copy) -> None:
        self._verdicts.tally.counts["ambiguous"] += 1
        if side is SENT and copy.source:  # a subscription is seen by a tap, which has none
            self._verdicts.unconfirmed.drop(copy.key)
        self._drop(side, copy)

    def _drop(self, side: Side, copy: Copy) -> None:
        self._table.write_off(copy.key)
        self._verdicts.balance.set_aside(side, copy.key[:RESIDUE_BYTES], 1)

    def _same_id(self, half: Half, copy: Copy, others: IdIndex) -> Copy | None:
        if (
            half.id is None
            or half.retraction
            or half.numbered
            or (half.repeat and half.side is RECEIVED)
        ):
            return None
        other, deadline = others.same_id(half.id), self._flow.deadline
        if other is None:
            return None
        send, receipt = (copy, other) if half.side is SENT else (other, copy)
        too_late = receipt.earliest > send.latest + deadline + self._flow.patience
        return None if too_late or send.earliest > receipt.latest + deadline else other

    def _compare(self, half: Half, other: Copy) -> None:
        verdicts, partner = self._verdicts, self.half(half.side.other, other, half.id)
        if (
            (self._awaited(partner.side, other.key) and self._resolves(partner, other))
            or (verdicts.excuse(half) and verdicts.excuse(partner))
            or self._fold_admits(partner)
        ):
            return self._write_off(half)
        self._table.write_off(half.key)
        self._close(partner.side, other)
        verdicts.corrupted(*((half, partner) if half.side is SENT else (partner, half)))

    def _write_off(self, half: Half) -> None:
        recurs = half.recurs_until is not None and half.side is SENT
        if recurs and self._verdicts.unconfirmed.explains_loss(half.key):
            half.doubt = half.doubt or _TAKEN
        if half.side is SENT and self._is_resent(half):
            half.doubt = half.doubt or _RESENT
        if half.credited and self._verdicts.own_excuse(half) is None:
            own = self._table.facts(half.key).credit[half.side]
            self._table.amend(
                half.key if own else _plain(half.key), half.side, -1, False, half.latest
            )
        self._table.write_off(half.key)
        self._verdicts.decide(half)

    def abandon(self, reason: str, cutoff: float, end: float) -> None:
        """Count as unverified what arrived by the cutoff, and passed by the end."""
        for side in SIDES:
            while copies := self._table.oldest(side, cutoff, STEP):
                for copy in copies:
                    if copy.earliest > end:
                        self._drop(side, copy)
                    elif copy.flags & SOFT:
                        self._drop_ambiguous(side, copy)
                    else:
                        half = self.half(side, copy)
                        half.doubt, patience = reason, self._flow.patience
                        if patience and side is SENT and self.waits(copy, -math.inf):
                            half.waited_until = copy.latest + patience  # for a later run
                        self._write_off(half)


def _plain(key: bytes) -> bytes:
    return key[:RESIDUE_BYTES] + NO_TAG
