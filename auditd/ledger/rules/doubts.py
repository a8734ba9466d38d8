"""Doubts about one half that have nothing to do with blind spans.

Such a doubt is worked out once, when the half is overdue, and then stays with it. Blind spans can
change afterwards, so `verdict.py` looks at those anew each time that it judges the half.
"""

from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import SENT
from auditd.ledger.halves import Half, without_id
from auditd.ledger.rules.harmless import follows_discard
from auditd.ledger.rules.numbers import missed_by_tap
from auditd.ledger.rules.partners import open_with_same_id
from auditd.ledger.table_facts import TableFacts


def with_any_doubt(half: Half, facts: TableFacts) -> Half:
    """The half, with its doubt if there is one."""
    if half.retraction and not half.delivered_before:
        cause: Cause | None = Cause.UNRECORDED
    elif half.side is SENT:
        cause = _about_send(half, facts)
    else:
        cause = _about_receipt(half, facts)
    return half if cause is None else half.with_doubt(Doubt(cause))


def _about_send(send: Half, facts: TableFacts) -> Cause | None:
    if send.recurs and facts.unconfirmed.may_have_matched(send):
        # If that send was never made, it took a later copy's receipt, and left this one without.
        return Cause.RECEIPT_TAKEN
    if follows_discard(send, facts):
        return Cause.RESENT_AFTER_DISCARD
    if facts.at_least_once and _may_repeat_one_without_id(send, facts):
        return Cause.RETRY_WITH_ID
    return None


def _may_repeat_one_without_id(send: Half, facts: TableFacts) -> bool:
    """Whether a send may try again a message that was delivered before it had an id."""
    earlier = facts.table.facts(without_id(send.key))
    if not earlier.delivered or send.key == without_id(send.key):
        return False
    if send.earliest <= earlier.last + facts.deadline:
        return True
    # A retry may come much later. But a payload that was sent many times is a heartbeat, and one
    # that was sent once had only one id.
    others = (finding.half.doubt for finding in facts.findings.called(send.residue))
    return earlier.seen[SENT] <= 1 and Doubt(Cause.RETRY_WITH_ID) not in others


def _was_seen_sent(receipt: Half, facts: TableFacts) -> bool:
    """Whether its id shows that it was sent during the audit. An equal payload does not."""
    has_id = receipt.key != without_id(receipt.key)
    return (has_id and receipt.delivered_before) or open_with_same_id(receipt, facts) is not None


def _about_receipt(receipt: Half, facts: TableFacts) -> Cause | None:
    if facts.deadlines.may_be_old(receipt.earliest) and not _was_seen_sent(receipt, facts):
        return Cause.QUEUED_BEFORE
    if cause := missed_by_tap(receipt, facts):
        return cause
    if receipt.delivered_before:
        return None  # its send is known, so it is a duplicate
    if facts.allows_duplicates and facts.lacks_id(receipt.key):
        return Cause.DUPLICATE_WITHOUT_ID
    if facts.at_least_once and facts.forgetful:
        return Cause.FORGOTTEN_REPLAY
    return None
