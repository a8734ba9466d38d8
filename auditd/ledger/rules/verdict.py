"""The last rule: what a half is reported as, when nothing else explains it.

It is a fault only if the evidence is complete. If its other half could be hidden anywhere, it is
`unverified`, and the doubt says where.
"""

from auditd.ledger.coverage import Span
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import RECEIVED, SENT
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Finding, Overturn
from auditd.ledger.halves import Half
from auditd.ledger.rules.unnamed import unnamed_finding_for


def finding_for(half: Half, facts: Facts) -> Finding:
    """The finding for a half that has no other half."""
    return changes_finding(half, facts) or verdict(half, facts)


def verdict(half: Half, facts: Facts) -> Finding:
    """The finding for a half on its own. The first of these cases that applies decides."""
    # At-least-once delivery allows a second receipt, whatever else may be in doubt.
    if is_redelivery(half, facts):
        return Finding(half, "duplicated", affects_overall=False)

    # Its other half may be among messages that were reported without names.
    if whole := unnamed_finding_for(half, facts):
        return Finding(half, "unverified", Doubt(Cause.PART_OF_UNNAMED), part_of=whole)

    # Its other half may have passed while the other point was blind.
    if span := facts.excuse(half):
        doubt, flaw = Doubt(Cause.BLIND, span.reason), not _predates_audit(half, span, facts)
        return Finding(half, "unverified", doubt, affects_overall=flaw, rests_on_span=True)

    # Something about the half itself leaves room for doubt (`doubts.py`).
    if half.doubt is not None:
        flaw = half.delivered_before or not half.doubt.forgiven
        return Finding(half, "unverified", half.doubt, affects_overall=flaw)

    # It is a send, and may be among discards that there was no room to keep.
    if half.side is SENT and facts.discards.forgot(half.earliest):
        return Finding(half, "unverified", Doubt(Cause.DISCARDS_FORGOTTEN))

    # There is no doubt left, so it is a fault.
    if half.side is SENT:
        return Finding(half, "lost")
    if half.delivered_before and not half.retraction:
        return Finding(half, "duplicated", affects_overall=not facts.allows_duplicates)
    return Finding(half, "unexpected")


def late_verdict(send: Half, facts: Facts, doubt: Doubt | None = None) -> Finding:
    """The finding for a send that has a receipt, but one from past the deadline.

    It was `lost` at its deadline, unless an earlier copy may have arrived in time unseen.
    """
    span = facts.excuse(send)
    if span is None and doubt is None:
        return Finding(send, "lost", arrived_late=True)
    return Finding(
        send,
        "unverified",
        Doubt(Cause.BLIND, span.reason) if span else doubt,
        affects_overall=not (span and span.forgiven and send.latest <= span.end),
        rests_on_span=doubt is None,
        arrived_late=True,
    )


def is_redelivery(half: Half, facts: Facts) -> bool:
    """Whether it is one more receipt of a message, under at-least-once delivery."""
    if not facts.at_least_once or half.side is SENT or half.retraction:
        return False
    # The first receipt was either delivered, or has a finding because it had no send.
    return half.delivered_before or any(
        finding.half.side is RECEIVED
        and finding.half is not half
        and finding.kind != "duplicated"
        and not finding.half.retraction
        for finding in facts.findings.of(half.key)
    )


def _predates_audit(half: Half, span: Span, facts: Facts) -> bool:
    """Whether the span is the audit's start, and the message was sent before that was over."""
    if not span.forgiven:
        return False
    if half.side is SENT:
        return half.latest <= span.end
    if half.latest <= span.end + facts.deadline:
        return True
    # It may have been in a queue since then. But if its payload has been delivered during the
    # audit, it may as well be a duplicate, and that is not forgiven.
    return half.sent_after is not None and half.sent_after <= span.end and not half.delivered_before


def changes_finding(half: Half, facts: Facts) -> Finding | None:
    """A finding of its own time has its id with another payload, so the two are one change.

    That finding was made before the evidence of this half came, or the two would have been
    paired while both were open.
    """
    if half.id is None or half.id_is_number or half.delivered_before or half.retraction:
        return None
    if not facts.bears_on_findings(half.side, half.earliest):
        return None
    kinds = ("lost" if half.side is RECEIVED else "unexpected", "unverified")
    for finding in facts.findings.called((half.side.other, half.id)):
        other = finding.half
        if finding.kind not in kinds or finding.link or other.copies < half.copies:
            continue
        if other.id_is_number or other.delivered_before or other.retraction:
            continue
        if not facts.near(other, half.earliest, half.latest):
            continue
        if facts.excuse(half) and facts.excuse(other):
            return None  # each may have had another half that was not seen
        outcome = "superseded" if finding.kind == "unverified" else "withdrawn"
        return Finding(half, "corrupted", overturns=Overturn(finding, outcome))
    return None
