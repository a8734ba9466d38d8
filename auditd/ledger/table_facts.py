"""What the rules may ask of a ledger that matches single messages in a table.

The table knows each open copy. It also remembers recent payloads: how often each side has seen
one, and whether it was delivered. `kernel/table/table_py.py` says how.
"""

import math
from collections.abc import Callable

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel import table as kernel
from auditd.kernel.table.records import NO_TAG, RETRACTION, SOFT, Copy
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.deadlines import deadlines_for
from auditd.ledger.doubt import Cause
from auditd.ledger.events import RECEIVED, SENT, SIDES, Side
from auditd.ledger.facts import Facts
from auditd.ledger.halves import Half, without_id
from auditd.ledger.latency import BOUNDS
from auditd.ledger.leads import Leads
from auditd.ledger.naming import Describer, IdIndex, Sources
from auditd.ledger.out_of_turn import OutOfTurn
from auditd.protocol import marks

# So many copies are a send, its receipt and a duplicate.
_FEW = 3


class TableFacts(Facts):
    def __init__(self, key: Key, flow: Flow) -> None:
        super().__init__(key, flow)
        # In a backlog, a payload recurs for as long as an earlier copy may still be waiting.
        self.table = kernel.Table(flow.max_tracked, flow.deadline + flow.patience, BOUNDS)
        self.describer, self.sources, self.leads = Describer(flow), Sources(), Leads()
        self.open_by_id = [IdIndex(self.table, side, self.describer) for side in SIDES]
        self.deadlines = deadlines_for(flow, self.table, self.coverage)
        self.out_of_turn = OutOfTurn(self.describer, flow.deadline)

        # Whether the application has given ids on each side. While the table is `keyed`, copies of
        # one payload with different ids are different messages (`given_ids.py`).
        self.gives_ids, self.keyed = [False, False], False
        # Whether each side has yet to report anything that was read by the present rules.
        self.silent = [True, True]
        # It is keyed or has been, so findings and discards may have ids in their keys.
        self.has_keyed = False
        # The modulus of given ids' residues. It is None while they get old keys (`records.py`).
        self.id_prime: int | None = key.p
        # Until this time it matched copies whatever their ids, as one side had yet to give any.
        self.ignored_ids_until = -math.inf
        # The last copy without an id arrived by this time.
        self.last_without_id = -math.inf
        # A message has had an id on one side alone, though both sides give ids.
        self.uneven_ids = False
        # The table has forgotten some deliveries, or they happened inside a fold.
        self.forgetful = False
        # A tap that follows sequence numbers sets this. Given a receipt's mark and times, it says
        # why the tap may have missed the send though no gap in the numbers has shown.
        self.missed_by_tap: Callable[[str, float, float], Cause | None] | None = None

    def lacks_id(self, key: bytes) -> bool:
        return self.keyed and key.endswith(NO_TAG)

    def matches_any_id(self, key: bytes) -> bool:
        return self.has_keyed and key.endswith(NO_TAG)

    def may_have_open_without_id(self, side: Side) -> bool:
        """Whether the table is keyed, and may yet hold copies of a side that have no ids."""
        return self.keyed and bool(self.table.oldest(side, self.last_without_id, 1))

    def key_of(self, residue: bytes, given_id: object) -> bytes:
        return self.table.key(residue, given_id if self.keyed else None)

    def is_accounted_for(self, key: bytes) -> bool:
        return self.table.facts(key).delivered

    def has_open_send(self, key: bytes) -> bool:
        return key != without_id(key) and self.table.head(SENT, key) is not None

    def last_seen(self, key: bytes) -> float:
        payload = self.table.facts(key)
        return payload.last if any(payload.seen) else -math.inf

    def account_for(self, key: bytes, seen: float) -> None:
        """Remember a message as delivered or discarded, so that one more receipt is a duplicate.

        This is the one method here that changes anything, and no rule calls it.
        """
        self.table.amend(key, SENT, 0, True, seen)

    def open_copies(self, side: Side) -> Fingerprint:
        """The fingerprint of all of a side's open copies."""
        product = Fingerprint(self.fingerprint_key)
        self.table.feed(side, product.add_residues)
        return product

    def overdue_until(self, side: Side) -> float:
        """The copies of a side whose evidence arrived by this time are overdue."""
        return min(self.coverage[side.other].overdue(self.deadline), self.cutoff)

    def may_yet_match(self, side: Side, copy: Copy) -> bool:
        """Whether the true other half of an open copy may still be reported."""
        ending = self.horizon >= self.cutoff
        return not ending and copy.time > self.coverage[side.other].horizon - self.deadline

    def half(self, side: Side, copy: Copy, known_id: str | None = None) -> Half:
        """All that is known of an open copy. With `known_id`, the id need not be read again."""
        key, arrived, earliest, latest, size, flags, source, detail = copy
        if side is SENT and self.leads.recent:
            earliest -= self.leads.at(arrived)
        half = Half(key, side, earliest, latest, 1, size, known_id)
        half.copy = copy
        if known_id is None or self.flow.preview:
            self.name(half, detail)
        if source:
            half.source = self.sources.name(source)
        if flags & SOFT:
            half.soft = 1

        payload = self.table.facts(key)
        half.delivered_before = payload.delivered
        if sum(payload.seen) > 1:
            # This copy has no other half, so a second sighting means that the payload repeats.
            half.recurs_until = min(arrived, payload.last)
            half.inherits_excuse = payload.credit[side] > 0 and not (
                sum(payload.seen) <= _FEW and self._has_credit_from_fold(half)
            )
        if self.keyed:
            self._allow_for_copies_without_ids(half, arrived)
        if flags & RETRACTION:
            half.retraction = True
        elif side is RECEIVED and half.delivered_before:
            # An `early` payload may have had one more send, in a blind span.
            half.sent_once = payload.seen[SENT] == 1 and not payload.early
        self.deadlines.allow_for_backlog(half)
        return half

    def _has_credit_from_fold(self, half: Half) -> bool:
        """Whether its credit can only be from a fold that has balanced, and so hidden nothing."""
        if not self.forgetful:
            return False
        since = half.earliest - _FEW * (self.deadline + self.patience)
        span = self.coverage[half.side.other].span_between(since, math.inf, recurring=True)
        return not (span or self.fold or any(self.findings.unnamed(None)))

    def _allow_for_copies_without_ids(self, half: Half, arrived: float) -> None:
        """A copy without an id may have been any message with this payload, even this one."""
        own, bare = self.table.facts(half.key), self.table.facts(without_id(half.key))
        reach = ALLOWANCE if half.side is SENT else ALLOWANCE + self.deadline
        if bare.delivered:
            # A receipt under a new id is no sure redelivery if its own send may have been folded.
            has_folded = self.fold is not None or any(self.findings.unnamed(None))
            half.delivered_before |= not (half.side is RECEIVED and has_folded)
            half.inherits_excuse |= bare.credit[half.side] > 0
            # Before the table was keyed, copies that did have ids were noted under this key too.
            half.mixed_up = half.earliest <= min(bare.last, self.last_without_id) + reach
            # Or its own receipt has been taken for that of a reported send without an id.
            is_lent = half.side is SENT and own.delivered and not own.seen[RECEIVED]
            half.mixed_up |= is_lent and half.key not in self.discards.waiting
            if half.mixed_up:
                half.recurs_until = max(half.deadline_from, min(arrived, bare.last))
        elif self.forgetful:  # the table may have had such copies, and forgotten them
            half.mixed_up = half.earliest <= self.ignored_ids_until + reach
        if half.side is SENT and self.discards.was_lent(half.key):
            half.mixed_up = True

    def name(self, half: Half, detail: object) -> None:
        """Fill in a half's id, preview and mark from what its evidence had."""
        half.id, half.preview, mark = self.describer.read(detail)
        if mark is None:
            return
        # A send that the tap saw is matched by its payload, so its mark would serve no purpose.
        if half.side is RECEIVED or mark.startswith(marks.UNSEEN):
            half.mark = mark
        if half.id is None and (half.unseen or not self.flow.id):
            half.id, half.id_is_number = marks.number_in(mark), True
