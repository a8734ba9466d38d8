"""A half whose other half is open too, though the table could not match the two by their keys."""

from msgspec import structs

from auditd.kernel.table.records import NO_TAG, Copy
from auditd.ledger.events import RECEIVED, SENT
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Awaited, Delivered, Dropped, Fate, Finding, Harmless, Wait
from auditd.ledger.halves import Half, without_id
from auditd.ledger.rules.earlier import (
    completes_finding,
    completes_in_time,
    was_received_late,
)
from auditd.ledger.rules.harmless import is_repeated_send
from auditd.ledger.rules.verdict import late_verdict
from auditd.ledger.table_facts import TableFacts


def pairs_by_payload(half: Half, facts: TableFacts) -> Fate | None:
    """The other side has the same payload, and ids cannot tell the two apart."""
    other_side = half.side.other
    if (other := open_with_same_payload(half, facts)) is None:
        return None
    partner = facts.half(other_side, other)
    send, receipt = (half, partner) if half.side is SENT else (partner, half)
    if receipt.mixed_up and completes_in_time(
        structs.replace(receipt, key=without_id(receipt.key)), facts
    ):
        return None  # an older send lacks that receipt, and this one may yet get its own
    if not other.key.endswith(NO_TAG) and facts.may_yet_match(other_side, other):
        return Wait(Awaited.PARTNER)
    if half.retraction or partner.retraction:
        return Dropped(half, Harmless.RETRACTED, partner)
    if not send.recurs and was_received_late(send, receipt, facts):
        return structs.replace(late_verdict(send, facts), partner=receipt)
    return Delivered(half, partner)


def open_with_same_payload(half: Half, facts: TableFacts) -> Copy | None:
    if not facts.keyed:
        return None
    other_side = half.side.other
    if half.key.endswith(NO_TAG):
        return facts.open_by_id[other_side].with_given_id(half.residue)
    if other := facts.table.head(other_side, without_id(half.key)):
        return other
    # Both have ids, and those differ. That proves nothing if the send is mixed up.
    if not (half.delivered_before or half.mixed_up):
        return None
    if (other := facts.open_by_id[other_side].with_given_id(half.residue)) is None:
        return None
    return other if (half if half.side is SENT else facts.half(SENT, other)).mixed_up else None


def pairs_by_id(half: Half, facts: TableFacts) -> Fate | None:
    """The other side has the same id with another payload, so the message was changed."""
    if (other := open_with_same_id(half, facts)) is None:
        return None
    other_side = half.side.other
    if facts.may_yet_match(other_side, other):
        return Wait(Awaited.PARTNER)
    partner = facts.half(other_side, other, half.id)
    if completes_finding(partner, facts) or facts.may_be_in_fold(partner):
        return None  # it has another half of its own, with the same payload
    if is_repeated_send(partner, facts):
        return None  # its message has a verdict already
    return changed(half, partner, facts)


def open_with_same_id(half: Half, facts: TableFacts) -> Copy | None:
    """The oldest open copy on the other side with this id, if their times allow one message."""
    if half.id is None or half.id_is_number or half.retraction:
        return None
    if half.side is RECEIVED and half.delivered_before:
        return None  # its payload was really sent, so it is a duplicate and not a change
    if (other := facts.open_by_id[half.side.other].same_id(half.id)) is None:
        return None
    assert half.copy is not None
    send, receipt = (half.copy, other) if half.side is SENT else (other, half.copy)
    too_late = receipt.earliest > send.latest + facts.deadline + facts.patience
    too_early = send.earliest > receipt.latest + facts.deadline
    return None if too_late or too_early else other


def changed(half: Half, partner: Half, facts: Facts) -> Finding | None:
    """Two halves with one id are one `corrupted` message, unless each has an excuse of its own."""
    if facts.excuse(half) and facts.excuse(partner):
        return None
    copies = min(half.copies, partner.copies)
    return Finding(half.with_copies(copies), "corrupted", partner=partner.with_copies(copies))
