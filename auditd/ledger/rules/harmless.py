"""Reasons why a half may lack its other half without any fault, for now or for good."""

from itertools import islice

from auditd.ledger.events import RECEIVED, SENT
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Awaited, Delivered, Dropped, Harmless, Wait
from auditd.ledger.halves import Half, without_id
from auditd.ledger.table_facts import TableFacts

# Findings of one payload with different ids that are looked at.
_MAX_ALIKE = 64


def was_discarded(half: Half, facts: Facts) -> Dropped | None:
    """It is a send, and the application has said that it gave the message up."""
    if half.side is RECEIVED or half.retraction or half.soft:
        return None
    copies = facts.discards.covering(half)
    return Dropped(half.with_copies(copies), Harmless.DISCARDED) if copies else None


def is_repeated_send(half: Half, facts: TableFacts) -> Dropped | None:
    """Delivery is at least once, and this send repeats one that arrived or has its finding."""
    if not facts.at_least_once or half.side is RECEIVED or half.retraction:
        return None
    keys = {half.key, without_id(half.key)}
    earlier = [finding for key in keys for finding in facts.findings.of(key)]
    if facts.matches_any_id(half.key):
        earlier += islice(reversed(facts.findings.called(half.residue)), _MAX_ALIKE)
    reported = any(it.half.side is SENT and it.half.id == half.id for it in earlier)
    arrived = facts.is_accounted_for(half.key) and not follows_discard(half, facts)
    if not (reported or arrived):
        return None
    return Dropped(half, Harmless.AMBIGUOUS if half.soft else Harmless.REPEATED)


def follows_discard(send: Half, facts: TableFacts) -> bool:
    """Whether a send tries again a message that was discarded, and has never been received."""
    if not (facts.at_least_once and facts.discards.precede(send)):
        return False
    return not facts.table.facts(send.key).seen[RECEIVED]


def awaits_deadline(half: Half, facts: TableFacts) -> Wait | None:
    """It is a send that may still be in a durable queue."""
    if not facts.patience or half.side is RECEIVED or half.retraction:
        return None
    assert half.copy is not None
    has_run_out = facts.deadlines.started_by(half.copy, facts.overdue_until(SENT))
    return None if has_run_out else Wait(Awaited.DEADLINE)


def may_be_no_message(half: Half) -> Dropped | None:
    """It is soft: it would have counted if it had matched, but alone it proves nothing."""
    if not half.soft:
        return None
    if half.label is not None:
        unconfirmed = half.with_copies(min(half.copies, half.soft))
        return Dropped(unconfirmed, Harmless.UNCONFIRMED_IN_WINDOW)
    # Only a probe has unconfirmed sends, and only a tap, which is no source, sees subscriptions.
    is_unconfirmed = half.side is SENT and half.source is not None
    return Dropped(half, Harmless.UNCONFIRMED if is_unconfirmed else Harmless.AMBIGUOUS)


def revives_send(half: Half, facts: Facts) -> Delivered | None:
    """It is the receipt of a send that was dropped as unconfirmed or as discarded."""
    if half.side is SENT or half.retraction:
        return None
    if copies := facts.unconfirmed.awaiting(half):
        return Delivered(half.with_copies(copies), revives=Harmless.UNCONFIRMED)
    if copies := facts.discards.awaiting(half, facts.longest_wait):
        return Delivered(half.with_copies(copies), revives=Harmless.DISCARDED)
    return None


def belongs_in_fold(half: Half, facts: TableFacts) -> Wait | None:
    """Its other half may have been folded for want of room, and then only the fold can tell."""
    return Wait(Awaited.FOLD) if facts.may_be_in_fold(half) else None
