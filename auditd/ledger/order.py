"""Which messages were overtaken by ones that were sent later, in a flow that is `ordered`.

Each side has a queue of what it has seen, and equal fronts leave together (`arrivals.py`). Say that
A, B were sent and B, A were received. The fronts are then A and B. But they would also be if A had
been lost, or B duplicated, and only time can tell which.

So a payload at a front is *trusted* once it has been quiet for a deadline with as many receipts as
sends, or was sent just once and has arrived. When both fronts are trusted, the front send was
overtaken. Any other payload is *left out*, since its copies cannot be paired for certain. Its loss
or duplicate is the business of the other rules.
"""

import math

from auditd.kernel.residues import RESIDUE_BYTES
from auditd.kernel.table.records import NO_TAG, Copy, When
from auditd.ledger import stored
from auditd.ledger.arrivals import Arrivals, Queued
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import RECEIVED, SENT, SIDES, Evidence, Side
from auditd.ledger.halves import Half, without_id
from auditd.ledger.table_facts import TableFacts

# A queued copy takes some 120 bytes.
MAX_QUEUED = 500_000
# To queue one again takes some 5 µs, so the switch to ids waits for a longer backlog to drain.
_MAX_REQUEUED = 10_000
# So many copies are a send, its receipt and a duplicate.
_FEW = 3
# The table counts the copies of a payload up to this.
_MAX_SEEN = 255


class Order:
    def __init__(self, facts: TableFacts) -> None:
        self._facts, self._arrivals = facts, Arrivals(facts)
        self._limit = min(MAX_QUEUED, 2 * facts.flow.max_tracked)
        self._overflowed = False
        # Whether each side has given ids. Batches can reach the queues later than the table.
        self._gives_ids = [False, False]
        # The latest time at which a copy passed that was left out.
        self.left_out_until = -math.inf
        # Receipts that passed by this time may have come after their sends had left the queue.
        self.outdated_until = -math.inf
        self._latest = -math.inf  # when the newest copy passed
        self.pieces, self.follow_prime = self._arrivals.copies.pieces, self._arrivals.follow_prime

    @property
    def by_id(self) -> bool:
        return self._arrivals.by_id

    def add(self, side: Side, evidence: Evidence, when: When) -> None:
        self._gives_ids[side] = self._gives_ids[side] or evidence.gives_ids
        self._follow_ids()
        self._latest = max(self._latest, when.latest)
        self._arrivals.append(side, evidence, when)
        self._arrivals.strip()
        if sum(self._arrivals.lengths()) > self._limit:
            self._overflowed = True
            self.clear()

    def clear(self) -> None:
        if any(self._arrivals.lengths()):
            self.outdated_until = max(self.outdated_until, self._latest + self._facts.deadline)
        self._arrivals.clear()

    def note_old_evidence(self, since: float) -> bool:
        """Evidence from this time on is coming. True if its other halves may have been left out."""
        if is_outdated := since < (until := self.left_out_until + self._facts.deadline):
            self.outdated_until = max(self.outdated_until, until)
        return is_outdated

    def take_overflow(self) -> bool:
        """Whether the queues have been cleared for want of room since the last call."""
        overflowed, self._overflowed = self._overflowed, False
        return overflowed

    def _follow_ids(self) -> None:
        """Go by ids for as long as a message that has one on one side has it on the other too."""
        by_id = all(self._gives_ids) and not self._facts.uneven_ids
        if by_id == self.by_id:
            return
        if by_id and any(map(self._facts.may_have_open_without_id, SIDES)):
            return  # the other half of such a copy may come with an id
        lengths = self._arrivals.lengths()
        # With copies in both queues, the switch could part a receipt from its send.
        if not by_id or not (all(lengths) or sum(lengths) > _MAX_REQUEUED):
            self._arrivals.requeue(by_id=by_id)

    def judge(self, is_ending: bool, limit: int) -> tuple[list[Half], bool]:
        """The sends that are found overtaken, and whether there is more to do at once."""
        self._follow_ids()
        facts, arrivals = self._facts, self._arrivals
        # A payload whose last copy arrived by this time has been quiet for a deadline.
        quiet = math.inf if is_ending else facts.horizon - facts.deadline
        overtaken: list[Half] = []
        for _ in range(limit):
            arrivals.strip()
            fronts = arrivals.fronts()
            if not any(copy.time <= min(quiet, facts.cutoff) for _, copy in fronts):
                return overtaken, False
            trust = {side: self._trust(copy, quiet) for side, copy in fronts}
            if left_out := [side for side, is_trusted in trust.items() if is_trusted is False]:
                self.left_out_until = max(self.left_out_until, dict(fronts)[left_out[0]].latest)
                arrivals.pop(left_out[0])
            elif trust == {SENT: True, RECEIVED: True}:
                _, send = fronts[SENT]
                arrivals.note(send.key, spent=1)
                arrivals.pop(SENT)
                overtaken.append(self._half(send))
            else:
                return overtaken, False
        return overtaken, True

    def _trust(self, front: Copy, quiet: float) -> bool | None:
        """Whether a front's payload is trusted or left out. None if it is too early to say."""
        queued = self._arrivals.queued(front.key)
        if queued.left_out:
            return False
        is_quiet = queued.last <= quiet
        # A payload that is still recurring after two deadlines may never come to rest. One with
        # only a few copies is not recurring: the evidence of one side was merely slow.
        recurs = queued.sends + queued.receipts > _FEW
        if not is_quiet and not (recurs and front.time + self._facts.deadline <= quiet):
            return None
        # Nor has one that is only cut off by the audit's end, with copies still on their way.
        is_cut_off = recurs and queued.last > self._facts.horizon - self._facts.deadline
        is_trusted = is_quiet and not is_cut_off and self._pairs_up(front, queued)
        if not is_trusted:
            self._arrivals.note(front.key, left_out=True)
        return is_trusted

    def _pairs_up(self, front: Copy, queued: Queued) -> bool:
        """Whether each send of a quiet payload is sure to have a receipt of its own."""
        deadline, (sending, receiving) = self._facts.deadline, self._facts.coverage
        sends, receipts = queued.sends, queued.receipts - queued.spent
        if self._may_be_shifted(front):
            return False
        start, end = front.earliest, queued.last + deadline
        just_after = queued.last + min(ALLOWANCE, deadline)
        # A send that was not seen may happen to cancel a loss, or a receipt that was not seen.
        if sending.span_between(start - deadline, just_after):
            return sends == receipts == 1 and not receiving.span_between(start, end)
        # That does no harm if both came after all that is queued.
        if sending.span_between(just_after, end):
            return sends == receipts and not receiving.span_between(start, just_after)
        return sends == receipts or (1 == sends < receipts and self._was_sent_once(front, queued))

    def _may_be_shifted(self, front: Copy) -> bool:
        """Whether a receipt may be of a send that was not seen, or a send's receipt was not.

        Each later copy is then paired with the wrong one, and a real fault can even out the counts.
        """
        payload = self._facts.table.facts(without_id(front.key))
        if any(payload.credit) and payload.seen[SENT] > 1:
            return True
        send, receipt = (self._arrivals.first(side, front.key) for side in SIDES)
        if send is None or receipt is None:
            return False
        if receipt.earliest <= self.outdated_until and payload.seen[SENT] != 1:
            return True
        if receipt.latest + ALLOWANCE >= send.earliest:
            return False
        if self._facts.missed_by_tap is not None:
            return True
        since = receipt.earliest - self._facts.deadline
        return self._facts.coverage[SENT].span_between(since, receipt.latest) is not None

    def _was_sent_once(self, front: Copy, queued: Queued) -> bool:
        """Whether a payload with one queued send had no other, so that the first receipt is its."""
        table, send = self._facts.table, self._arrivals.first(SENT, front.key)
        assert send is not None
        keys = {without_id(send.key), table.key(send.key[:RESIDUE_BYTES], send.detail)}
        seen = [table.facts(key).seen for key in keys]
        sends, receipts = (sum(each[side] for each in seen) for side in SIDES)
        # If the queue has more receipts than that, the rest have other ids, and so other sends.
        if sends != 1 or receipts < min(_MAX_SEEN, queued.receipts):
            return False
        # An extra receipt that was not reported as such was the late one of an earlier send.
        findings = self._facts.findings
        return any(table.head(RECEIVED, k) or findings.find(k, RECEIVED, None) for k in keys)

    def _half(self, send: Copy) -> Half:
        half = Half(without_id(send.key), SENT, send.earliest, send.latest, size=send.size)
        half.source = self._facts.sources.name(send.source)
        self._facts.name(half, send.detail)
        return half

    def earliest(self) -> float:
        """When the messages at the fronts passed."""
        return min((copy.earliest for _, copy in self._arrivals.fronts()), default=math.inf)

    def arrived_by(self, time: float) -> bool:
        return self._arrivals.arrived_by(time)

    def restore(self, pieces: list[bytes], old: stored.OldOrder | None, by_id: bool) -> None:
        self._arrivals.copies.load(pieces)
        self._arrivals.by_id, self._gives_ids = by_id, list(self._facts.gives_ids)
        if old is None:
            return
        for side, queue in zip(SIDES, old.queues, strict=True):
            for residue, batch, size, detail in queue:
                given = bytes([isinstance(detail, str) and self._facts.flow.id is None])
                sizes = size.to_bytes(4, "little")
                one = Evidence(residue, sizes, [detail], given=given, source=batch.source)
                self._arrivals.append(side, one, When(batch.time, batch.earliest, batch.latest))
        for residue, (spent, left_out) in old.payloads.items():
            self._arrivals.note(residue + NO_TAG, spent=spent, left_out=left_out)
