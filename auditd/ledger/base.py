"""What the ledger of messages and the ledger of windows share.

That is everything but the matching itself: blind spans, discards, the fold, the audit's end, the
report, and the stored state.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

from auditd.fingerprint import Fingerprint
from auditd.kernel.residues import split
from auditd.kernel.table.records import NO_TAG, When
from auditd.ledger import status, stored, storing
from auditd.ledger.book import Book
from auditd.ledger.coverage import ALLOWANCE, Coverage, Span
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import RECEIVED, SENT, SIDES, Evidence, Report, Side
from auditd.ledger.facts import Facts
from auditd.ledger.folding import Folding
from auditd.ledger.halves import Half
from auditd.ledger.latency import Latency
from auditd.ledger.pieces import Pieces, settled_pieces
from auditd.ledger.revisions import Revision, Revisions
from auditd.ledger.tally import Tally, add_reason

CATCHING_UP = "evidence from some time ago has only just come, and is being judged"
_OVERLOADED = "more messages are open than can be tracked (max_tracked, or a probe's buffer)"
# With patience, the table gives each copy of a batch a time of its own, to keep them in order.
# Those times all lie within this many seconds after the batch's arrival.
_BATCH_SPREAD = 0.01


class BaseLedger(ABC):
    def __init__(self, facts: Facts, now: float, room: int | None) -> None:
        """`room` is how many messages a finding may list, if that is not `max_named`."""
        self.key, self.flow, self.coverage = facts.fingerprint_key, facts.flow, facts.coverage
        self._facts, self._began = facts, now
        self._book = Book(facts, now, facts.flow.max_named if room is None else room)
        self._revisions = Revisions(facts, self._book)
        self._folding = Folding(facts, self._book, self._spans_changed)
        # The audit was abandoned, and what passed after this time may have got no verdict.
        self._abandoned_from = math.inf

    @property
    def tally(self) -> Tally:
        return self._book.tally

    @property
    def horizon(self) -> float:
        return self._facts.horizon

    # What each kind of ledger supplies

    @property
    @abstractmethod
    def in_flight(self) -> int: ...

    @abstractmethod
    def _judge_due(self) -> bool:
        """Give what is overdue its fate. True means that there is more to do at once."""

    @abstractmethod
    def _open(self, side: Side) -> Fingerprint:
        """What must be divided out of a side's running fingerprint because it is in flight."""

    @abstractmethod
    def _arrived_by(self, time: float) -> bool:
        """Whether anything awaits its verdict whose evidence arrived by this time."""

    @abstractmethod
    def _passed_by(self, time: float) -> bool:
        """Whether anything awaits its verdict that had passed by this time."""

    @abstractmethod
    def _oldest_open(self) -> tuple[float, str]:
        """When the oldest open message outside the fold passed, and why it still waits."""

    @abstractmethod
    def _abandon(self, doubt: Doubt) -> None:
        """Count as unverified what is open, and passed by the end."""

    def _key_of(self, residue: bytes, given_id: str | None) -> bytes:
        return residue + NO_TAG

    def _latency(self) -> Latency | None:
        return None

    def _backlog(self, now: float) -> tuple[float, float]:
        """For how many seconds the receiver is behind, and for how many it has taken nothing."""
        return 0.0, 0.0

    def _note_discarded(self, discard: Half) -> None:  # noqa: B027
        """A discard has withdrawn the finding of its send."""

    def _spans_changed(self) -> None:  # noqa: B027
        """A blind span or the fold has come, gone or changed its times."""

    # Evidence

    def _arrive(self, when: When) -> None:
        """This comes before any evidence is taken in."""
        facts = self._facts
        self._notice_spans(when.time)
        self._revisions.note_evidence(when.earliest)
        time = when.time + (_BATCH_SPREAD if facts.patience else 0.0)
        if time > facts.cutoff and when.earliest <= facts.end:
            facts.cutoff = time

    def add_fold(self, side: Side, added: Fingerprint, taken: Fingerprint, when: When) -> None:
        """Take in what a probe with a full buffer has recorded, and what it has retracted."""
        self._arrive(when)
        if self.flow.ordered:
            self.doubt(Doubt(Cause.ORDER_FOLDED))
        kept = added / taken
        self._book.count_seen(side, added.count)
        self._book.count_retracted(side, taken.count)
        self._book.balance.seen[side] *= kept
        fold = self._folding.widen(when)
        fold.include_unread(when.earliest, when.latest)
        fold.retracts |= taken.count > 0
        self._folding.move_in(side, kept)

    def discard(self, evidence: Evidence, reasons: list[str] | None, when: When) -> None:
        """Take in messages that were given up on purpose.

        Without `reasons` that happened at the sending point, whose own report lists them.
        """
        self._arrive(when)
        discards, sizes = self._facts.discards, memoryview(evidence.sizes).cast("I")
        for at, residue in enumerate(split(evidence.residues)):
            name = evidence.details[at] if evidence.details else None
            key = self._key_of(residue, name if evidence.given and evidence.given[at] else None)
            half = Half(
                key, RECEIVED, when.earliest, when.latest, 1, sizes[at], name, evidence.source
            )
            half.mark = evidence.marks[at] if evidence.marks else None
            if reasons is not None:
                self._book.report_once(half, "discarded", reasons[at] if reasons else None)
            discards.add(key, when.latest, upstream=reasons is None, mark=half.mark)
            if self._revisions.note_discard(half):
                self._note_discarded(half)
        discards.trim()

    def forget_discards(self, when: When) -> None:
        """A probe had no room for some discards of this time."""
        self._facts.discards.forget_until(when.latest)

    def doubt(self, doubt: Doubt) -> None:
        """Make the next report inconclusive, and `overall` until it is acknowledged."""
        self._book.doubt(doubt)

    # Judging

    def judge(self, now: float) -> bool:
        """Turn what is overdue into findings. True means that there is more to do at once."""
        self._notice_spans(now)
        if self._revisions.step(self._is_judged) or self._judge_due():
            return True
        # Those verdicts may have made a revision due, and the next report must not go without it.
        return self._revisions.step(self._is_judged)

    def _is_judged(self, time: float) -> bool:
        return self.horizon >= time and self._oldest()[0] > time

    def _oldest(self) -> tuple[float, str]:
        """The same as `_oldest_open`, with the fold."""
        oldest, fold = self._oldest_open(), self._facts.fold
        return (fold.first, _OVERLOADED) if fold and fold.first <= oldest[0] else oldest

    def _notice_spans(self, now: float) -> None:
        """If the points have changed their blind spans, the findings of that time may be wrong."""
        sent, received = self.coverage
        if sent.changed is None and received.changed is None:
            return
        for side in SIDES:
            if (since := self.coverage[side].changed) is not None:
                self.coverage[side].changed = None
                self._spans_changed()
                if self._facts.bears_on_findings(side, since):
                    self._revisions.schedule(since, now)

    # The audit's start and end

    def end_start_up(self, now: float, *, ready: bool = False) -> None:
        """Stop forgiving blindness once both points can see, or at the latest when `ready`."""
        if not self.coverage[SENT].starting:
            return
        if ready or not any(span.end > now for side in self.coverage for span in side.spans):
            for side in self.coverage:
                side.end_start_up(now)

    def end_at(self, time: float, now: float) -> None:
        """Judge only the messages that pass by this time."""
        facts = self._facts
        if facts.end == math.inf:
            # After a reload the end may be past already, with evidence of it that came later.
            facts.end, facts.cutoff = time, now if now > time >= self._oldest()[0] else time

    @property
    def finished(self) -> bool:
        """Whether all that passed by the end has its verdict."""
        cutoff = self._facts.cutoff
        return self.horizon >= cutoff and not (self._is_end_folded() or self._arrived_by(cutoff))

    def _is_end_folded(self) -> bool:
        return self._facts.fold is not None and self._facts.fold.first <= self._facts.end

    def abandon(self, reason: str) -> None:
        """Stop waiting for evidence of what passed by the end."""
        if self.finished:
            return
        doubt = Doubt(Cause.ENDED, reason)
        self._abandon(doubt)
        self._abandoned_from = self._facts.end
        if self._is_end_folded():
            self._folding.give_up(self._oldest_open()[0], doubt)
        if self.horizon < self._facts.end:
            self.doubt(doubt)

    # The report

    def acknowledge(self) -> None:
        """Clear what has been reported from the record. A point that is still blind stays on it."""
        self.tally.acknowledge()
        self._facts.findings.compacted.acknowledge(self.tally.acknowledged)
        for coverage in self.coverage:
            coverage.acknowledge()

    def report(self, now: float) -> Report:
        """Close the interval. Call `judge` first."""
        tally, flow, in_flight = self.tally, self.flow, self.in_flight
        self._revisions.revise_unnamed()
        open_prints = [self._open(side) for side in SIDES]
        self._book.check_balance(open_prints, now)
        behind, stalled = self._backlog(now)
        verified_until, waits = self._progress(now, behind)
        reasons = self._reasons(waits)

        baseline = status.baseline_status(tally.counts, in_flight)
        fault = status.has_fault(tally.counts, flow)
        due = min(self._facts.end, now - flow.deadline - flow.usual_wait)
        waiting = behind > 0 or self._passed_by(due)
        interval = status.interval_status(
            baseline, fault=fault, doubt=bool(reasons), waiting=waiting
        )
        if behind and interval == "pending":
            reasons.append(f"the receiver is {in_flight:,} messages and {behind:,.1f} s behind")
        show_found = fault or tally.counts["unverified"] > 0
        tags = self._book.balance.close(open_prints, show_found=show_found)

        serial, outcomes = tally.serial, tally.outcomes
        counts, findings, resolutions = tally.close(now, baseline)
        doubt = bool(waits) or any(span.affects_overall for span in self._spans())
        return Report(
            serial=serial,
            status=interval,
            overall=status.overall_status(tally.baseline, tally.standing, doubt=doubt),
            reason="; ".join(reasons) or None,
            counts=counts,
            totals=tally.totals,
            in_flight=in_flight,
            verified_until=verified_until,
            lag=now - verified_until,
            missing=tally.standing.missing,
            unresolved=tally.standing.unresolved,
            behind=behind,
            stalled=stalled,
            tags=tags,
            latency=self._latency(),
            findings=findings,
            resolutions=resolutions,
            outcomes=outcomes,
        )

    def _progress(self, now: float, behind: float) -> tuple[float, list[str]]:
        """The time by which all that passed has its verdict, and what is awaited beyond the usual.

        A wait makes the report inconclusive, but leaves no trace in `overall` once it is over.
        """
        oldest, why = self._oldest()
        # What has no time at all is from before the audit began.
        until = min(now, *(self._began if t == -math.inf else t for t in (oldest, self.horizon)))
        waits = [side.awaited for side in self.coverage if side.incomplete]
        # A backlog holds the verdicts back by design, but the evidence must still be recent.
        is_patient = 0 < behind <= self.flow.patience + self.flow.max_lag
        lag = now - (self.horizon if is_patient else until)
        if not waits and lag > self.flow.max_lag and not self.finished:
            slowest = min(self.coverage, key=lambda side: side.horizon)
            is_slow = slowest.horizon <= oldest or now - slowest.horizon > self.flow.usual_wait
            waits = [slowest.awaited if is_slow and slowest.awaited else why]
        waits += [span.reason for span in self._spans() if span.forgiven and span.end > now]
        # Blindness after the audit's end is not reported, so nothing is claimed for that time.
        spans = (span for side in self.coverage for span in side.spans)
        unreported = (span.start for span in spans if span.start > self._facts.end)
        return min(until, self._abandoned_from, *unreported), [reason for reason in waits if reason]

    def _reasons(self, waits: list[str]) -> list[str]:
        """Everything that keeps this interval from being a `match`, other than faults."""
        tally, reasons = self.tally, list[str]()
        blind = [s.reason for s in self._spans() if not s.forgiven and s.handover > tally.since]
        unverified = tally.findings["unverified"].reasons if tally.counts["unverified"] else []
        for reason in (*waits, *blind, *unverified, *tally.doubts):
            add_reason(reasons, reason)
        return reasons

    def _spans(self) -> Iterator[Span]:
        for coverage in self.coverage:
            yield from (span for span in coverage.spans if span.start <= self._facts.end)

    # Storing

    def histories(self) -> dict[str, Pieces]:
        """The parts that are too large to store whole each time, by their stored names."""
        findings = self._facts.findings
        return {
            "findings": Pieces(lambda anew: storing.encode_findings(findings.take_changes(anew))),
            "compacted": settled_pieces(findings.compacted.table),
        }

    def _base_state(self) -> stored.BaseState:
        book, revision = self._book, self._revisions.pending
        prints = [*book.balance.seen, *book.balance.found]
        state = storing.base_state(self._facts, book.tally, prints, self.in_flight, self._began)
        state.revision = storing.convert(revision, stored.Revision) if revision else None
        return state

    def _restore_base(self, state: stored.BaseState, histories: Mapping[str, list[bytes]]) -> None:
        self._adopt_record(state)
        balance = self._book.balance
        prints = storing.restore_facts(self._facts, state, histories)
        balance.seen, balance.found = prints[:2], prints[2:]
        if state.revision is not None:
            self._revisions.pending = storing.convert(state.revision, Revision)
        self._spans_changed()

    def _adopt_record(self, state: stored.BaseState) -> None:
        """Take over what holds under any settings: the tally and the blind spans."""
        self._began = state.began
        self.coverage[:] = storing.convert(state.coverage, list[Coverage])
        self._book.tally = storing.convert(state.tally, Tally)
        self._facts.findings.compacted.acknowledged = state.tally.acknowledged

    def inherit(self, state: stored.BaseState, now: float) -> None:
        """Carry the record over from a ledger whose messages were read by other rules."""
        self._adopt_record(state)
        doubt = Doubt(Cause.SETTINGS_CHANGED)
        if state.in_flight:
            self._book.report_forgotten(state.in_flight, now, doubt)
        # On a quiet flow no message straddles the change, so the span alone is no gap.
        end = now + ALLOWANCE
        for coverage in self.coverage:
            span = Span(
                -math.inf, end, doubt.sentence, end, coverage.starting, affects_overall=False
            )
            coverage.add_blind_span(span)
