"""The fates of the messages that some windows lack, once the probes have named them.

The rules are those of a single overdue half. The halves all become known at once here, so they go
through the rules in three rounds: first what is no new fault, then changed messages, then the rest.
"""

from collections import Counter

from msgspec import Struct

from auditd.kernel.table.records import NO_TAG
from auditd.ledger.balance import fingerprint_of
from auditd.ledger.book import Book
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import RECEIVED, SENT
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Dropped, Harmless, Wait
from auditd.ledger.halves import Half
from auditd.ledger.revisions import Revisions
from auditd.ledger.rules import explain_difference
from auditd.ledger.rules.partners import changed
from auditd.ledger.rules.verdict import finding_for
from auditd.ledger.window import Window


class Difference(Struct):
    """A message that some windows have more of on one side."""

    residue: bytes
    # Its sends, less its receipts. It is 0 for a receipt that was `unexpected`, and has been sent.
    copies: int
    label: int
    id: str | None = None
    size: int = 0
    source: str | None = None
    # For extra receipts: the payload was sent, or had been received before.
    known: bool = False
    # Some probes on both sides could not say whether it was, so it may be a duplicate all the same.
    may_be_known: bool = False
    # It is no receipt, but takes back a send of an earlier window.
    retraction: bool = False


def judge_differences(
    group: list[Window],
    differences: list[Difference],
    facts: Facts,
    book: Book,
    revisions: Revisions,
) -> None:
    windows = {window.label: window for window in group}
    differences = [difference for difference in differences if difference.copies]
    unconfirmed = Counter(each for it in group for each in _unconfirmed(it, differences, facts))

    halves = []
    for difference in differences:
        half = _half(difference, windows[difference.label], facts)
        if half.side is SENT and unconfirmed:
            half.soft = unconfirmed[difference.residue]
        half = _explain(half, facts, book, revisions)
        if half.side is SENT and unconfirmed:
            unconfirmed[difference.residue] = half.soft  # for the same payload with another id
        # A payload is `known` if any other receipt or send of it was seen. The rules above were
        # not told, as they would have taken the late receipt of a lost send for a duplicate.
        half.delivered_before, half.soft = difference.known, 0
        if half.copies:
            halves.append(half)

    for half in _pair_by_id(halves, facts, book):
        book.apply(finding_for(half, facts))


def _half(difference: Difference, window: Window, facts: Facts) -> Half:
    half = Half(
        difference.residue + NO_TAG,
        SENT if difference.copies > 0 else RECEIVED,
        window.earliest,
        window.latest,
        abs(difference.copies),
        difference.size,
        difference.id,
        difference.source,
        label=window.label,
        retraction=difference.retraction,
    )
    if difference.retraction:
        half.doubt = Doubt(Cause.UNRECORDED)
    elif facts.allows_duplicates and difference.may_be_known and not difference.known:
        half.doubt = Doubt(Cause.PROBES_GONE)
    return half


def _unconfirmed(window: Window, differences: list[Difference], facts: Facts) -> list[bytes]:
    """A window's unconfirmed sends, unless its other differences show that they all arrived."""
    if not (unsure := set(window.unconfirmed)):
        return []
    rest = window.net.copy()
    for difference in differences:
        if difference.label == window.label and difference.residue not in unsure:
            rest /= fingerprint_of(facts.fingerprint_key, difference.residue, difference.copies)
    return [] if rest.empty else window.unconfirmed


def _explain(half: Half, facts: Facts, book: Book, revisions: Revisions) -> Half:
    """Settle those of its copies that are no new fault. Returns a half with the rest."""
    has_met_receipt = False
    while half.copies and (fate := revisions.ask(explain_difference, half, facts)):
        assert not isinstance(fate, Wait)
        half = half.with_copies(half.copies - fate.half.copies)
        book.apply(fate)
        if not isinstance(fate, Dropped):
            has_met_receipt = half.side is SENT
        elif fate.reason is Harmless.UNCONFIRMED_IN_WINDOW:
            half.soft -= fate.half.copies
    if has_met_receipt:
        revisions.note_send(half.key)
    return half


def _pair_by_id(halves: list[Half], facts: Facts, book: Book) -> list[Half]:
    """Report the sends and receipts that share an id as `corrupted`. Returns the rest."""
    sends: dict[str | None, list[int]] = {}
    for at, half in enumerate(halves):
        if half.side is SENT and half.id is not None:
            sends.setdefault(half.id, []).append(at)
    for at, half in enumerate(halves):
        if half.side is SENT or half.delivered_before:
            continue
        for send_at in sends.get(half.id, ()):
            receipt, send = halves[at], halves[send_at]
            if receipt.copies and send.copies and (fate := changed(receipt, send, facts)):
                halves[at] = receipt.with_copies(receipt.copies - fate.half.copies)
                halves[send_at] = send.with_copies(send.copies - fate.half.copies)
                book.apply(fate)
    return [half for half in halves if half.copies]
