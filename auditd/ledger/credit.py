"""How an excuse moves along a payload that recurs, such as a heartbeat.

Copies of one payload cannot be told apart, so the table matches the oldest first. Say that the
beats S1, S2 and S3 are sent, and that all three arrive, but the receiving point is blind while the
first receipt passes:

    sent      S1    S2    S3
    received  ..    R2    R3        S1 matches R2, S2 matches R3, and S3 is left alone.

S1 had an excuse, but is counted as delivered. S3 has none, and would be called `lost`. So whenever
a copy from before a blind span's *handover* matches one from after it, its payload earns one
*credit*. A later copy that is left alone *inherits* the excuse, and spends that credit. If a beat
is really lost as well, two are left alone: one is `unverified`, and the other is `lost`.

A real loss moves along in the same way. After one beat is lost, each send waits one period for the
next beat's receipt, and after three are lost it waits three periods. So nothing is overdue until
that wait is longer than the deadline, or the beats pause. The finding then has the time of a later
copy. Given ids tell the copies apart, and avoid all of this.

The table earns credit by itself for the matches that it makes. These functions do the same for the
matches that the rules make.
"""

from auditd.ledger.events import SENT
from auditd.ledger.fates import Delivered, Dropped, Harmless, Settled
from auditd.ledger.halves import Half, without_id
from auditd.ledger.table_facts import TableFacts


def remember(fate: Settled, facts: TableFacts) -> None:
    """Tell the table what later copies of the payload must know about a half that is settled."""
    half, is_delivery = fate.half, not isinstance(fate, Dropped)
    other = fate.overturns.finding.half if fate.overturns else fate.partner
    if other is None:
        # It has no other half here: it is a discarded send, or the receipt of one that was dropped.
        is_discard = isinstance(fate, Dropped) and fate.reason is Harmless.DISCARDED
        if is_discard or isinstance(fate, Delivered):
            facts.account_for(half.key, half.latest)
    elif other.residue != half.residue:
        # They were matched by their marks, and the send's payload is made up.
        receipt = other if half.side is SENT else half
        facts.account_for(receipt.key, half.latest)
    elif fate.partner is not None:
        # Only one of the two has an id, so it is the bare payload that has been delivered.
        facts.uneven_ids |= is_delivery
        key, latest = without_id(half.key), max(half.latest, other.latest)
        for each in (half, other):
            _earn(key, each, latest, facts)
        if is_delivery:
            facts.account_for(key, latest)
    elif is_delivery:
        # It has overturned a finding, whose key may lack the id that its own has.
        for each in (half, other):
            _earn(half.key, each, half.latest, facts)
        if _has_inherited(other, facts):  # it was reported on a credit, which it no longer needs
            facts.table.amend(other.key, other.side, 1, False, half.latest)
        facts.account_for(half.key, half.latest)
        if other.key != half.key:
            facts.account_for(other.key, other.latest)


def _earn(key: bytes, matched: Half, latest: float, facts: TableFacts) -> None:
    """A half that had an excuse, and matched all the same, earns its payload a credit."""
    credit = int(facts.own_excuse(matched) is not None)
    facts.table.amend(key, matched.side, credit, False, latest)


def _has_inherited(half: Half, facts: TableFacts) -> bool:
    return half.inherits_excuse and facts.own_excuse(half) is None


def spend(half: Half, facts: TableFacts) -> None:
    """A half is being reported alone. If its excuse is an inherited one, that is now used up."""
    if _has_inherited(half, facts):
        has_own = facts.table.facts(half.key).credit[half.side]
        key = half.key if has_own else without_id(half.key)
        facts.table.amend(key, half.side, -1, False, half.latest)
