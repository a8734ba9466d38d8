"""The rules that give an overdue half its fate.

Every function in this package is pure: it reads a half and the facts, and changes neither. A rule
returns a fate, or None if it does not apply.

A fault is the last resort. A send is `lost` only if no rule in `classify` has found it another half
or a harmless reason, and then only if `verdict.py` has no doubt about it. With a doubt, it is
`unverified`.
"""

from auditd.ledger.doubt import Doubt
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Dropped, Fate, Harmless, Settled
from auditd.ledger.halves import Half
from auditd.ledger.rules.doubts import with_any_doubt
from auditd.ledger.rules.earlier import (
    completes_finding,
    completes_finding_of_other_id,
    completes_in_time,
)
from auditd.ledger.rules.harmless import (
    awaits_deadline,
    belongs_in_fold,
    is_repeated_send,
    may_be_no_message,
    revives_send,
    was_discarded,
)
from auditd.ledger.rules.numbers import may_fill_gap, pairs_by_number
from auditd.ledger.rules.partners import open_with_same_payload, pairs_by_id, pairs_by_payload
from auditd.ledger.rules.verdict import finding_for
from auditd.ledger.table_facts import TableFacts


def classify(half: Half, facts: TableFacts) -> Fate:
    """The fate of an overdue half. The first rule that applies decides.

    The surest explanations come first: the same payload, then the application's own word, and only
    then a sequence number, a fold or an id. Each comment says what a rule needs in order to apply,
    so a plain lost message goes straight to the last line.
    """
    return (
        meets_finding(half, facts)  # an earlier finding with its payload
        or pairs_by_payload(half, facts)  # given ids on only some copies
        or was_discarded(half, facts)  # a discard
        or is_repeated_send(half, facts)  # at-least-once delivery
        or awaits_deadline(half, facts)  # patience
        or completes_finding_of_other_id(half, facts)  # given ids on only some copies
        or may_be_no_message(half)  # a soft copy
        or revives_send(half, facts)  # a discard, or an unconfirmed send
        or pairs_by_number(half, facts)  # sequence numbers
        or belongs_in_fold(half, facts)  # a fold
        or pairs_by_id(half, facts)  # its id on the other side
        or finding_for(with_any_doubt(half, facts), facts)  # a fault, or `unverified`
    )


def meets_finding(half: Half, facts: TableFacts) -> Fate | None:
    """It completes a finding. A receipt is not late while it may be in time for another send."""
    if may_fill_gap(half, facts) or open_with_same_payload(half, facts):
        return completes_in_time(half, facts)
    return completes_finding(half, facts)


def explain_difference(half: Half, facts: Facts) -> Fate | None:
    """Those of the same rules that need no table, for a message that a window lacks.

    The fate may be for only some of the half's copies. What these rules leave unexplained goes on
    to `changed` and `finding_for`, once the window's other differences have been through them too.
    """
    return (
        completes_finding(half, facts)
        or was_discarded(half, facts)
        or may_be_no_message(half)
        or revives_send(half, facts)
    )


def classify_at_end(half: Half, doubt: Doubt, facts: TableFacts) -> Settled:
    """The fate of a half that is still open when the audit stops waiting for evidence."""
    assert half.copy is not None
    if half.copy.earliest > facts.end:
        return Dropped(half, Harmless.AFTER_THE_END)
    return may_be_no_message(half) or finding_for(half.with_doubt(doubt), facts)
