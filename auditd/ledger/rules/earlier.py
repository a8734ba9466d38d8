"""A half that comes after the other half of its message has been reported as a finding.

For example, a receiver's probe is cut off for a minute, and its sends are reported meanwhile. When
the receipts come, each overturns one of those findings. If it passed within the deadline, only its
evidence was slow, and the finding is `withdrawn`. If not, the message was `late`.
"""

from msgspec import structs

from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import RECEIVED, SENT, Side
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Awaited, Delivered, Dropped, Fate, Harmless, Overturn, Settled, Wait
from auditd.ledger.findings import REPLACED, NamedFinding
from auditd.ledger.halves import Half, without_id
from auditd.ledger.rules.verdict import late_verdict
from auditd.protocol import marks


def completes_finding(half: Half, facts: Facts) -> Fate | None:
    """It is the half that an earlier finding lacks."""
    if not may_complete_finding(half.key, half.side, facts):
        return None
    return completes_in_time(half, facts) or _completes_late(half, facts)


def completes_finding_of_other_id(half: Half, facts: Facts) -> Fate | None:
    """Copies without ids passed at its time (`Half.mixed_up`), so its own id is ignored."""
    return completes_as(half, without_id(half.key), facts) if half.mixed_up else None


def completes_as(half: Half, key: bytes, facts: Facts) -> Fate | None:
    """The fate that `completes_finding` would give it if it had this key."""
    fate = completes_finding(structs.replace(half, key=key), facts)
    return fate if fate is None or isinstance(fate, Wait) else structs.replace(fate, half=half)


def may_complete_finding(key: bytes, side: Side, facts: Facts) -> bool:
    """A quick test, which is False for nearly every message."""
    return facts.findings.has(key, side.other, facts.matches_any_id(key))


def completes_in_time(half: Half, facts: Facts) -> Settled | None:
    """It passed within a deadline of the finding's half, so that finding was wrong."""
    if (finding := _finding_of_its_time(half, facts)) is None:
        return None
    other, overturn = finding.half, Overturn(finding, "withdrawn")
    half = half.with_copies(min(half.copies, other.copies))
    if half.retraction or other.retraction:
        return Dropped(half, Harmless.RETRACTED, overturns=overturn)
    if half.side is SENT and was_received_late(half, other, facts):
        return structs.replace(late_verdict(half, facts), overturns=overturn)
    return Delivered(half, overturns=overturn)


def _finding_of_its_time(half: Half, facts: Facts) -> NamedFinding | None:
    since = half.earliest - facts.deadline
    # A retraction has no deadline. Under at-least-once delivery a message has none either, though
    # a send that repeats a delivered one can only be the half of a receipt of its own time.
    has_no_deadline = half.retraction or (
        facts.at_least_once and (half.side is RECEIVED or not half.delivered_before)
    )
    finding = _find(half, None if has_no_deadline else since, facts)
    if finding is not None and facts.at_least_once and _is_of_other_id(finding.half, half):
        return _find(half, since, facts)
    return finding


def _is_of_other_id(receipt: Half, send: Half) -> bool:
    """Whether a receipt from before ids told copies apart had another id than this send."""
    if send.side is not SENT or send.retraction:
        return False
    return receipt.key != send.key and receipt.id not in (None, send.id)


def was_received_late(send: Half, receipt: Half, facts: Facts) -> bool:
    """Whether the times of a send and its receipt show that to have been late."""
    if facts.at_least_once or receipt.delivered_before or receipt.recurs:
        return False
    start = max(send.latest, facts.coverage[RECEIVED].deadlines_from) + facts.patience
    return receipt.earliest > start + facts.deadline + ALLOWANCE


def _completes_late(receipt: Half, facts: Facts) -> Fate | None:
    """It is the receipt of a send whose deadline had run out."""
    if receipt.side is SENT or (finding := _find(receipt, None, facts)) is None:
        return None
    send = finding.half
    if send.key != receipt.key and _has_arrived_under_its_id(receipt, facts):
        return None  # it is a duplicate, and no receipt of a send without an id
    recurs = receipt.recurs or send.recurs
    if (recurs or finding.kind == REPLACED) and facts.excuse(receipt):
        return None  # it may as well belong to a later send of this payload that was not seen
    if _is_stale(finding, facts):
        return Wait(Awaited.REVISION, finding)
    if (recurs or finding.kind == "unverified") and facts.may_be_in_fold(receipt):
        return None  # or to a later send that was folded, and the fold would then lack it
    if finding.kind == "unverified" and receipt.delivered_before:
        return None  # that send may have arrived unseen, and then this receipt is a duplicate
    receipt = receipt.with_copies(min(receipt.copies, send.copies))
    overturn = Overturn(finding, "late")
    if receipt.retraction or send.retraction:
        return Dropped(receipt, Harmless.RETRACTED, overturns=overturn)
    return Delivered(receipt, overturns=overturn, late=True)


def _has_arrived_under_its_id(receipt: Half, facts: Facts) -> bool:
    has_id = receipt.key != without_id(receipt.key)
    return has_id and not receipt.mixed_up and facts.is_accounted_for(receipt.key)


def _is_stale(finding: NamedFinding, facts: Facts) -> bool:
    """Whether a send is `unverified` for a blind span that has been taken back since."""
    send = finding.half
    if (
        not finding.rests_on_span
        or facts.coverage[RECEIVED].horizon < send.deadline_from + facts.deadline
    ):
        return False
    return facts.excuse(send) is None


def _find(half: Half, since: float | None, facts: Facts) -> NamedFinding | None:
    """The oldest finding that it could complete. One that needs no other half comes last."""

    def is_excused(finding: NamedFinding) -> bool:
        if finding.kind != "unverified":
            return False
        return not finding.rests_on_span or facts.excuse(finding.half) is not None

    def was_sent_before(send: Half) -> bool:
        """No message arrives before it is sent. But one copy of a payload may stand for another."""
        is_single = not send.recurs and send.label is None and not facts.at_least_once
        return not is_single or send.earliest <= half.latest + facts.deadline

    return facts.findings.find(
        half.key,
        half.side.other,
        since,
        any_id=facts.matches_any_id(half.key),
        fits=was_sent_before if half.side is RECEIVED and not half.retraction else None,
        excused=is_excused,
    )


def finding_discarded(discard: Half, facts: Facts) -> NamedFinding | None:
    """The finding of a send that this discard shows to have been given up on purpose."""
    if not facts.findings:
        return None
    finding = facts.findings.find(discard.key, SENT, None, any_id=facts.matches_any_id(discard.key))
    if finding is None and discard.key != without_id(discard.key):
        others = facts.findings.called(discard.residue)
        finding = next((it for it in others if it.half.side is SENT and it.half.mixed_up), None)
    if finding is None and discard.mark is not None:  # the tap may have missed its send
        names = marks.counterparts(discard.mark)
        finding = next((it for name in names for it in reversed(facts.findings.called(name))), None)
    if finding is None or finding.kind == REPLACED or finding.half.earliest > discard.latest:
        return None
    if (
        finding.kind == "unverified"
        and facts.last_seen(discard.key) > finding.half.deadline_from + facts.deadline
    ):
        return None  # that send may have arrived unseen, and the discard be of a later one
    return finding
