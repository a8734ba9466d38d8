"""The verdict on a fold or a window that does not balance, and whose messages have no names.

Only its fingerprint is known. That is first held against the earlier findings, since their halves
may be just what it lacks. If they are not, it becomes one finding, with a net count. Halves that
come later and may belong to it are its *parts*. It is resolved if it balances with them.
"""

from collections.abc import Sequence

from msgspec import structs

from auditd.fingerprint import Fingerprint
from auditd.ledger.balance import fingerprint_of
from auditd.ledger.coverage import Span
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import RECEIVED, SENT
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Balanced, Unbalanced
from auditd.ledger.findings import MAYBE_LATE, REPLACED, NamedFinding, OpenFinding, UnnamedFinding
from auditd.ledger.halves import Half, Unnamed


def classify_unnamed(
    whole: Unnamed, why: str, doubt: Doubt | None, unread: tuple[float, float], facts: Facts
) -> Balanced | Unbalanced:
    """`why` says why it has no names.

    Its evidence from between the two `unread` times has never been held against the findings.
    """
    related = [it for it in facts.findings.sharing(whole.label) if _stands_alone(it, facts)]
    near = [it for it in related if facts.near(it.subject, *unread) or _waited(it, unread, facts)]
    if balanced := _balances_with_findings(whole, related, near, facts):
        return balanced
    # The rest of a window may have been folded.
    folds = [it for it in facts.findings.unnamed(None) if whole.label is not None]
    if folds and (balanced := _balances_with_findings(whole, [*related, *folds], near, facts)):
        return balanced
    # The findings of its own time cannot be told from it, so it takes their place.
    whole = _absorb(whole, near, facts)
    missing = sum(max(0, _net_count(it)) for it in related)
    if doubt is None and not near and 0 < -whole.net.count <= missing:
        doubt = Doubt(Cause.UNNAMED_LATE, why)
    elif doubt is None and facts.at_least_once:
        doubt = Doubt(Cause.UNNAMED_REPEATS, why)
    elif doubt is None and facts.allows_duplicates and whole.net.count < 0:
        doubt = Doubt(Cause.UNNAMED_DUPLICATES, why)
    elif doubt is None and any(it.kind == "unverified" and not it.rests_on_span for it in near):
        doubt = Doubt(Cause.UNNAMED_IN_DOUBT, why)
    return structs.replace(unnamed_verdict(whole, why, doubt, facts), absorbs=tuple(near))


def _waited(finding: OpenFinding, sent: tuple[float, float], facts: Facts) -> bool:
    """Whether it is a receipt without a send, and may have been in a queue since these times."""
    if not (isinstance(finding, NamedFinding) and finding.kind == "unexpected"):
        return False
    receipt, (first, last) = finding.half, sent
    was_queued = receipt.sent_after is not None and receipt.sent_after <= last
    return first <= receipt.latest and (was_queued or facts.at_least_once)


def unnamed_verdict(whole: Unnamed, why: str, doubt: Doubt | None, facts: Facts) -> Unbalanced:
    """It is one fault, or as many `unverified` messages as it differs by if there is a doubt."""
    span, net = unnamed_excuse(whole, facts), whole.net.count
    doubt = doubt or facts.discards.doubt(whole.earliest)
    told = Doubt(Cause.BLIND, span.reason) if span else doubt
    if told is None:
        return Unbalanced(structs.replace(whole, copies=1), "unbalanced", why, True, False)
    # Receipts are from before the audit if their sends were, up to a deadline earlier. But if it
    # holds sends too, a later one of those may be lost, whatever the net count says.
    reach = facts.deadline if net < 0 and whole.sends <= 0 else 0.0
    return Unbalanced(
        structs.replace(whole, copies=abs(net) or 1),
        "unverified",
        told.sentence,
        affects_overall=not (span and span.forgiven and whole.latest <= span.end + reach),
        rests_on_span=doubt is None,
    )


def unnamed_excuse(whole: Unnamed, facts: Facts) -> Span | None:
    """The blind span that could hide what it lacks. With as many of each, both sides need one."""
    latest, longest = whole.latest + facts.deadline, facts.deadline + facts.patience
    hides_receipts = facts.coverage[RECEIVED].span_between(whole.earliest, latest + facts.patience)
    hides_sends = facts.coverage[SENT].span_between(whole.earliest - longest, latest)
    if whole.net.count > 0:
        return hides_receipts
    return hides_sends if whole.net.count < 0 else hides_receipts and hides_sends


def unnamed_finding_for(half: Half, facts: Facts) -> UnnamedFinding | None:
    """The newest finding without names that may hold the other half."""
    for finding in facts.findings.unnamed(half.label):
        earliest = half.earliest
        if half.sent_after is not None and not half.delivered_before:
            earliest = half.sent_after  # its send may have waited in a backlog since then
        if facts.near(finding.whole, earliest, half.deadline_from):
            return finding
        # A window cannot tell whether a payload recurs, so it must assume that it does.
        whole = finding.whole
        was_folded = whole.label is None and half.earliest <= whole.latest + facts.deadline
        is_of_its_window = half.label is not None and (half.label == whole.label or was_folded)
        if (is_of_its_window or _may_be_of_any_time(half)) and _may_lack(finding, half):
            return finding
    return None


def _may_be_of_any_time(half: Half) -> bool:
    """A first receipt may be late, and a copy of a recurring payload may stand for an older one."""
    if half.inherits_excuse or (half.side is RECEIVED and not half.delivered_before):
        return True
    return half.recurs and not half.sent_once


def _may_lack(finding: UnnamedFinding, half: Half) -> bool:
    if half.retraction or (half.inherits_excuse and finding.kind == "unverified"):
        return True
    net = finding.whole.net.count
    return net < 0 if half.side is SENT else net > 0


def balanced_by_parts(finding: UnnamedFinding, facts: Facts) -> Balanced | None:
    """Whether all that an unnamed finding lacked has now come."""
    if not finding.whole.net.empty:
        return None
    if finding.whole.late:
        return _balanced([finding], [], 0, facts)
    return _balanced([], [finding], 0, facts)


def balanced_with_others(finding: UnnamedFinding, facts: Facts) -> Balanced | None:
    """Whether other findings have all that an unnamed one still lacks."""
    whole = finding.whole
    others = (it for it in facts.findings.sharing(whole.label) if it is not finding)
    related = [it for it in others if _stands_alone(it, facts)]
    near = [it for it in related if facts.near(it.subject, whole.earliest, whole.latest)]
    if (balanced := _balances_with_findings(whole, related, near, facts)) is None:
        return None
    if whole.late and not facts.at_least_once:
        return Balanced(0, [finding, *balanced.late], balanced.withdrawn)
    return structs.replace(balanced, withdrawn=[finding, *balanced.withdrawn])


def _balances_with_findings(
    whole: Unnamed, related: list[OpenFinding], near: list[OpenFinding], facts: Facts
) -> Balanced | None:
    """Try the likely sets of findings. A fingerprint can confirm a set, but cannot suggest one."""
    is_near = set(near).__contains__
    # An earlier fold may have taken receipts of a recurring payload, and left later sends without.
    spare = [
        it
        for it in related
        if isinstance(it, UnnamedFinding) and it.kind == "unverified" and _net_count(it) < 0
        if not is_near(it)
    ]

    def is_in_time(finding: OpenFinding) -> bool:
        """What the whole holds for an older send is its late receipt, or else its retraction."""
        if whole.retracts or is_near(finding) or finding in spare:
            return True
        # Its messages have been held against the named findings, but could not be against these.
        is_unnamed = isinstance(finding, UnnamedFinding)
        return is_unnamed and facts.near(finding.subject, whole.earliest, whole.latest)

    near_sends = [it for it in near if _net_count(it) > 0]
    near_receipts = [it for it in near if _net_count(it) < 0]
    all_sends = [it for it in related if _net_count(it) > 0]
    near_and_sends = list(dict.fromkeys(near + all_sends))
    for group in (near, near_sends, near_receipts, all_sends, near_and_sends, near + spare):
        if group and _product(whole.net, group, facts).empty:
            late = [it for it in group if not is_in_time(it)]
            return _balanced(late, list(filter(is_in_time, group)), whole.sends, facts)
    # A retraction may come at any time after its send, which then does not count as delivered.
    retractions = [
        it
        for it in related
        if isinstance(it, NamedFinding) and it.half.retraction and not is_near(it)
    ]
    if retractions and _product(whole.net, [*near, *retractions], facts).empty:
        retracted = sum(it.half.copies for it in retractions)
        return _balanced([], [*near, *retractions], whole.sends - retracted, facts)
    return None


def _balanced(
    late: list[OpenFinding], in_time: list[OpenFinding], sends: int, facts: Facts
) -> Balanced:
    delivered = max(0, sends + sum(map(_sends_in, in_time)))
    if facts.at_least_once:  # a message that arrives at all is then no fault
        return Balanced(delivered + max(0, sum(map(_sends_in, late))), [], late + in_time)
    return Balanced(delivered, late, in_time)


def _absorb(whole: Unnamed, findings: list[OpenFinding], facts: Facts) -> Unnamed:
    whole = structs.replace(whole, net=_product(whole.net, findings, facts))
    for found in (finding.subject for finding in findings):
        whole.earliest = min(whole.earliest, found.earliest)
        whole.latest = max(whole.latest, found.deadline_from)
        whole.until = max(whole.deadline_from, found.deadline_from)
    return whole


def _stands_alone(finding: OpenFinding, facts: Facts) -> bool:
    """Whether it still lacks a half: it is not one of a changed pair, or a part of another."""
    if finding.kind in (REPLACED, MAYBE_LATE, "corrupted"):
        return False
    return not (isinstance(finding, NamedFinding) and facts.findings.get(finding.link))


def _net_count(finding: OpenFinding) -> int:
    """Its sends, less its receipts."""
    if isinstance(finding, UnnamedFinding):
        return finding.whole.net.count
    return finding.half.copies if finding.half.side is SENT else -finding.half.copies


def _sends_in(finding: OpenFinding) -> int:
    if isinstance(finding, UnnamedFinding):
        return finding.whole.sends
    return finding.half.copies if finding.half.side is SENT else 0


def _product(net: Fingerprint, findings: Sequence[OpenFinding], facts: Facts) -> Fingerprint:
    net = net.copy()
    for finding in findings:
        if isinstance(finding, UnnamedFinding):
            net *= finding.whole.net
        else:
            net *= fingerprint_of(facts.fingerprint_key, finding.half.residue, _net_count(finding))
    return net
