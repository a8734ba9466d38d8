"""Judging a finding again, when what it rested on has changed.

Blind spans change after the fact. A probe that was taken for dead comes back with all of its
evidence, so its span is taken back, and what that excused is now a fault. Or the daemon learns that
it was blind at a time for which it has reported faults, and those are now `unverified`.

Either way the old finding is undone, and a new one is recorded. The log shows this:

    from          to            the old finding   what the reader of the log sees
    a fault       unverified    "withdrawn"       a resolution, and then the new finding
    unverified    unverified    "withdrawn"       the same, if it is now so for another reason
    unverified    a fault       "superseded"      just the fault, whose reason is `REVISED`

A fault that `supersedes` remembers that the reader has seen an `unverified` finding. If the fault
is withdrawn before any report has had it, that earlier finding must be resolved in its place.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

from msgspec import Struct, structs

from auditd.ledger.book import REVISED, Book
from auditd.ledger.events import RECEIVED
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Delivered, Wait
from auditd.ledger.findings import MAYBE_LATE, NamedFinding, OpenFinding, UnnamedFinding
from auditd.ledger.halves import Half, Unnamed
from auditd.ledger.rules.earlier import completes_finding, finding_discarded
from auditd.ledger.rules.harmless import was_discarded
from auditd.ledger.rules.unnamed import balanced_with_others, unnamed_excuse, unnamed_verdict
from auditd.ledger.rules.verdict import finding_for, is_redelivery, late_verdict, verdict

# The faults that a blind span can excuse. A `corrupted` message was seen on both sides.
_EXCUSABLE = ("lost", "duplicated", "unexpected", "unbalanced")
# Findings that are looked at in one step, which then takes about 10 ms.
_STEP = 2_000

_Facts = TypeVar("_Facts", bound=Facts)
_Fate = TypeVar("_Fate")


class Revision(Struct):
    """The findings from `since` on are to be judged again.

    That waits until all that passed by `due` has its verdict, since the evidence that changed the
    spans may also hold the halves that those findings lack.
    """

    since: float
    due: float


class Revisions:
    def __init__(self, facts: Facts, book: Book) -> None:
        self._facts, self._book = facts, book
        self.pending: Revision | None = None
        self._steps: Iterator[bool] | None = None

    def schedule(self, since: float, now: float) -> None:
        if self.pending is not None:
            since = min(since, self.pending.since)
        self.pending, self._steps = Revision(since, now), None

    def step(self, is_judged: Callable[[float], bool]) -> bool:
        """Do some of the pending revision, if it is due. True means that there is more to do."""
        if self._steps is None:
            if self.pending is None or not is_judged(self.pending.due):
                return False
            self._steps = self._revise_since(self.pending.since)
        if next(self._steps, False):
            return True
        self.pending = self._steps = None
        return False

    def _revise_since(self, since: float) -> Iterator[bool]:
        findings, deadline = self._facts.findings, self._facts.deadline
        recent = [it for it in findings if _last_moment(it.subject) + deadline >= since]
        for count, finding in enumerate(recent, 1):
            if findings.is_kept(finding):  # or it has been resolved meanwhile
                self._revise(finding)
            if count % _STEP == 0:
                yield True  # there may be more

    def ask(self, rule: Callable[[Half, _Facts], _Fate], half: Half, facts: _Facts) -> _Fate:
        """What a rule says of a half, after any revision that it has to wait for."""
        while isinstance(fate := rule(half, facts), Wait) and fate.stale is not None:
            self._revise(fate.stale)
        return fate

    def _revise(self, finding: OpenFinding) -> None:
        facts, book = self._facts, self._book
        if isinstance(finding, UnnamedFinding):
            is_excused = unnamed_excuse(finding.whole, facts) is not None
        else:
            is_excused = facts.excuse(finding.half) is not None
        if not self._has_changed(finding, is_excused):
            return
        if not is_excused and isinstance(finding, NamedFinding) and self._is_explained(finding):
            return
        was_reported = finding.supersedes or finding.serial < book.tally.serial
        is_fault = not (is_excused or self._has_other_doubt(finding))
        supersedes = was_reported and is_fault
        book.undo(finding, finding.subject.copies, "superseded" if is_fault else "withdrawn")
        if isinstance(finding, UnnamedFinding):
            fate = unnamed_verdict(finding.whole, REVISED, None, facts)
            book.record_unnamed(fate, supersedes=supersedes)
        elif finding.kind == MAYBE_LATE:
            book.record(late_verdict(finding.half, facts))
        else:
            book.record(finding_for(finding.half, facts), revised=is_fault, supersedes=supersedes)

    def _has_other_doubt(self, finding: OpenFinding) -> bool:
        """Whether it stays `unverified` without its blind span."""
        if isinstance(finding, UnnamedFinding):
            return self._facts.discards.doubt(finding.whole.earliest) is not None
        is_alone = finding.kind != MAYBE_LATE
        return is_alone and finding_for(finding.half, self._facts).kind == "unverified"

    def _is_explained(self, finding: NamedFinding) -> bool:
        """While it had an excuse, a half took no lost send or discard that another might need.

        It may do so now. True means that this has settled it.
        """
        facts, half = self._facts, finding.half
        rule = completes_finding if half.side is RECEIVED else was_discarded
        while facts.findings.is_kept(finding):
            fate = self.ask(rule, structs.replace(half), facts)
            if fate is None or isinstance(fate, Wait):
                break
            self._book.undo(finding, fate.half.copies, "withdrawn")
            self._book.settle(fate)
            if isinstance(fate, Delivered):
                self.note_send(half.key)
        return not facts.findings.is_kept(finding)

    def _has_changed(self, finding: OpenFinding, is_excused: bool) -> bool:
        """Whether a fault has gained an excuse, or an `unverified` finding has lost its own."""
        if not is_excused:
            return finding.rests_on_span
        if isinstance(finding, NamedFinding) and is_redelivery(finding.half, self._facts):
            return False
        return finding.kind in _EXCUSABLE

    def note_send(self, key: bytes) -> None:
        """A send has met a receipt that was reported for lacking one. Any others are duplicates."""
        facts = self._facts
        for finding in facts.findings.of(key):
            receipt = finding.half
            if receipt.side is not RECEIVED or receipt.delivered_before or receipt.retraction:
                continue
            if not facts.findings.is_kept(finding):
                continue  # it was resolved along with an earlier one
            # Any doubt of its own was about whether the message had been sent.
            had_doubt = finding.kind == "unverified" and not (finding.rests_on_span or finding.link)
            receipt.delivered_before, receipt.doubt = True, None
            facts.findings.touch(finding)
            is_allowed = facts.at_least_once and finding.kind == "unverified"
            if finding.kind == "unexpected" or is_allowed or had_doubt:
                self._book.undo(finding, receipt.copies, "withdrawn")
                self._book.record(verdict(receipt, facts), supersedes=finding.supersedes)

    def note_discard(self, discard: Half) -> bool:
        """A discard may come after its send was reported. True if it has withdrawn that finding."""
        facts, book = self._facts, self._book
        if finding := finding_discarded(discard, facts):
            facts.discards.spend(finding.half.with_copies(1), discard.key)
            book.undo(finding, 1, "withdrawn")
            return True
        # It may be what a finding without names lacks, which is then no sure fault any more. A
        # discard has no deadline, so that may be a finding of any earlier time.
        for unnamed in facts.findings.all_unnamed():
            whole = unnamed.whole
            if unnamed.kind == "unbalanced" and facts.near(whole, -math.inf, discard.latest):
                book.undo(unnamed, whole.copies, "withdrawn")
                fate = unnamed_verdict(whole, REVISED, facts.discards.doubt(-math.inf), facts)
                book.record_unnamed(fate, supersedes=unnamed.supersedes)
        return False

    def revise_unnamed(self) -> None:
        """An unnamed finding that has got new parts may now lack just what other findings have.

        That takes a look at all of them, so it is done once for each report.
        """
        changed, self._book.have_new_parts = self._book.have_new_parts, set()
        for finding in sorted(changed, key=lambda finding: finding.number):
            is_open = self._facts.findings.is_kept(finding)
            if is_open and (balanced := balanced_with_others(finding, self._facts)):
                self._book.resolve_balanced(balanced)

    def note_evidence(self, earliest: float) -> None:
        """Evidence that a fold's verdict went without may be the other half of anything in it."""
        findings = self._facts.findings
        for finding in findings.unnamed(None):
            if finding.whole.until is not None and earliest < finding.whole.horizon:
                finding.whole.until = None
                findings.touch(finding)


def _last_moment(subject: Half | Unnamed) -> float:
    """A fold takes in halves after its deadline has started, so either time can be the later."""
    return max(subject.deadline_from, subject.latest)
