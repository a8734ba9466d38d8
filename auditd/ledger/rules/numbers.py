"""Sends that the tap did not see, and that are known only by a gap in the sender's numbers.

If the tap sees the numbers 29 and 31, then 30 was sent too. The ledger gets an *unseen* send for
it, whose payload is made up, and whose mark has that number and its topic. A receipt with the same
mark is its other half. If none comes, it is lost like any other send.
"""

from itertools import islice

from auditd.kernel.table.records import Copy
from auditd.ledger.doubt import Cause
from auditd.ledger.events import RECEIVED, SENT
from auditd.ledger.fates import Awaited, Delivered, Fate, Wait
from auditd.ledger.findings import NamedFinding
from auditd.ledger.halves import Half
from auditd.ledger.rules.earlier import completes_as, completes_finding, may_complete_finding
from auditd.ledger.rules.partners import open_with_same_id
from auditd.ledger.rules.verdict import changes_finding
from auditd.ledger.table_facts import TableFacts
from auditd.protocol import marks

# Each publisher counts for itself, so several halves can have one mark. So many are looked at.
_MAX_ALIKE = 64


def pairs_by_number(half: Half, facts: TableFacts) -> Fate | None:
    """It is an unseen send or a receipt, and the other side has the same mark."""
    if not has_usable_mark(half):
        return None
    assert half.mark is not None
    yields = half.side is RECEIVED and _leaves_gap_to_another(half.key, half.mark.encode(), facts)
    if yields and (fate := completes_finding(half, facts)):
        return fate
    names = marks.counterparts(half.mark)
    for name in names:
        if fate := (
            completes_by_number(half, name, facts)
            or _meets_open(half, name, facts)
            or completes_by_number(half, name, facts, excused=True)
        ):
            return fate
    fate = completes_finding(half, facts)  # `may_fill_gap` has kept it from this until now
    if fate and not (_is_late_for_unverified(fate) and missed_by_tap(half, facts)):
        return fate
    if half.side is SENT or half.mark == marks.UNKNOWN or missed_by_tap(half, facts):
        return None
    if _has_just_been_received(half, facts):
        return None
    if open_with_same_id(half, facts) or changes_finding(half, facts):
        return None  # its own send was seen, with another payload
    # No send of its own time has its number, so it is the late receipt of an earlier one.
    for name in names:
        for finding in _findings_marked(half, name, facts):
            if finding.half.earliest <= half.latest and (
                fate := completes_as(half, finding.half.key, facts)
            ):
                return fate
    return None


def _is_late_for_unverified(fate: Fate) -> bool:
    """Such a send may have arrived unseen, so it needs the receipt less than a gap would."""
    overturn = fate.overturns if isinstance(fate, Delivered) and fate.late else None
    return overturn is not None and overturn.finding.kind == "unverified"


def may_fill_gap(half: Half, facts: TableFacts) -> bool:
    """Whether a receipt may be of an unseen send, which is likelier than that it is a late one."""
    return facts.missed_by_tap is not None and half.side is RECEIVED and has_usable_mark(half)


def has_usable_mark(half: Half) -> bool:
    if half.mark is None or half.retraction:
        return False
    # A sender that counts again may repeat its payloads too, so any receipt can fill a gap.
    return half.side is RECEIVED or half.unseen


def missed_by_tap(half: Half, facts: TableFacts) -> Cause | None:
    """Why the tap may have missed a receipt's send, though no gap in the numbers has shown."""
    if facts.missed_by_tap is None or half.side is SENT or not has_usable_mark(half):
        return None
    if _has_just_been_received(half, facts):
        return None
    assert half.mark is not None
    return facts.missed_by_tap(half.mark, half.earliest, half.latest)


def _has_just_been_received(receipt: Half, facts: TableFacts) -> bool:
    """It is then a duplicate, and no message of another count that has the same number."""
    return receipt.delivered_before and facts.table.facts(receipt.key).seen[RECEIVED] > 1


def completes_by_number(
    half: Half, name: bytes, facts: TableFacts, *, excused: bool = False
) -> Fate | None:
    """A finding of its own time has a mark with this name, and lacks just this half.

    A receipt that a blind span has `excused` needs no send, so it is the last to be given one.
    """
    for finding in _findings_marked(half, name, facts):
        if excused != (finding.rests_on_span and half.side is SENT):
            continue
        if _are_near(half, finding.half, facts) and (
            fate := completes_as(half, finding.half.key, facts)
        ):
            return fate
    return None


def _meets_open(half: Half, name: bytes, facts: TableFacts) -> Fate | None:
    other_side = half.side.other
    for other in facts.open_by_id[other_side].marked(name, _MAX_ALIKE):
        if not _are_near(half, other, facts):
            continue
        if half.side is SENT and _leaves_gap_to_another(other.key, name, facts):
            continue
        if half.side is SENT and facts.may_yet_match(other_side, other):
            return Wait(Awaited.PARTNER)  # another publisher's send of that number may yet be seen
        return Delivered(half, facts.half(other_side, other))
    return None


def _leaves_gap_to_another(key: bytes, name: bytes, facts: TableFacts) -> bool:
    """Whether a receipt has a reported send with its payload, and a rival for the gap has none.

    Two publishers can reach the same number. The receipt is then the late one of that send.
    """
    if not may_complete_finding(key, RECEIVED, facts):
        return False
    rivals = facts.open_by_id[RECEIVED].marked(name, _MAX_ALIKE)
    return any(not may_complete_finding(rival.key, RECEIVED, facts) for rival in rivals)


def _findings_marked(half: Half, name: bytes, facts: TableFacts) -> list[NamedFinding]:
    """The findings on the other side that could be its other half, the oldest first."""
    if not facts.findings:
        return []
    newest = list(islice(reversed(facts.findings.called(name)), _MAX_ALIKE))
    return [
        finding
        for finding in reversed(newest)
        if finding.half.side is not half.side
        and finding.kind in ("lost", "unverified", "unexpected", "duplicated")
    ]


def _are_near(half: Half, other: Copy | Half, facts: TableFacts) -> bool:
    reach = facts.deadline + facts.patience
    return other.earliest <= half.latest + reach and half.earliest <= other.latest + reach
