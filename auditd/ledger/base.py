"""What the ledgers of messages and of windows share: verdicts, the fold and the report."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

from msgspec import Struct, field

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.kernel.table.records import NO_TAG, When
from auditd.ledger.balance import Balance
from auditd.ledger.coverage import ALLOWANCE, Coverage, Span
from auditd.ledger.discards import Discards
from auditd.ledger.events import (
    FAULTS,
    RECEIVED,
    SENT,
    SIDE_COUNTS,
    SIDES,
    STATUSES,
    Evidence,
    Report,
    Side,
)
from auditd.ledger.fold import Fold
from auditd.ledger.halves import Half, Unnamed
from auditd.ledger.latency import Latency
from auditd.ledger.open_findings import OpenFindingsState
from auditd.ledger.pieces import Pieces, settled_pieces
from auditd.ledger.tally import Tally, add_reason, serial_at
from auditd.ledger.unconfirmed import Unconfirmed
from auditd.ledger.verdicts import Verdicts

CATCHING_UP = "evidence from some time ago has only just come, and is being judged"
_OVERLOADED = "more messages are open than can be tracked (max_tracked, or a probe's buffer)"
_TOO_MANY = "too many messages were open to name them (max_tracked, or a probe's buffer)"
# The places of a batch's copies lie within this time of its arrival.
_PLACES = 0.01


class Revision(Struct):
    """Findings from `since` on are looked at again, once all up to `due` has its verdict."""

    since: float
    due: float


class BaseState(Struct):
    """The part of a stored ledger that `BaseLedger` owns."""

    began: float
    tally: Tally
    coverage: list[Coverage]
    fingerprints: list[bytes]
    fold: Fold | None
    in_flight: int
    findings: OpenFindingsState
    revision: Revision | None = None
    unconfirmed: Unconfirmed = field(default_factory=Unconfirmed)
    discards: Discards = field(default_factory=Discards)


class BaseLedger(ABC):
    def __init__(self, key: Key, flow: Flow, now: float = 0.0, *, room: int | None = None) -> None:
        """`room` is how many messages a finding may list, if that is not `max_named`."""
        self.key, self.flow = key, flow
        # What arrived after the cutoff is matched, but not judged: it passed after the end.
        self.cutoff = self._end = math.inf
        self._dropped_from = math.inf  # what passed after this may have been given no verdict
        self._began = now
        self._balance = Balance(key)
        self._folded = Fingerprint(key)
        self._fold: Fold | None = None
        self._revision: Revision | None = None
        self._revising: Iterator[None] | None = None
        self.tally, self.coverage = Tally(serial_at(now), now), [Coverage(), Coverage()]
        room = flow.max_named if room is None else room
        self._verdicts = Verdicts(flow, self.coverage, self.tally, self._balance, room)

    def _adopt(self, state: BaseState) -> None:
        self._began, self.coverage[:] = state.began, state.coverage
        self.tally = self._verdicts.tally = state.tally
        self._verdicts.findings.acknowledged = state.tally.acknowledged

    @abstractmethod
    def _judge(self) -> bool: ...

    @property
    @abstractmethod
    def in_flight(self) -> int: ...

    @abstractmethod
    def _open(self, side: Side) -> Fingerprint:
        """What must be divided out of a side because it is in flight."""

    @abstractmethod
    def _open_by(self, time: float) -> bool:
        """Whether anything that arrived by this time awaits its verdict."""

    @abstractmethod
    def _overdue_by(self, time: float) -> bool:
        """Whether something that awaits its verdict had passed by this time."""

    @abstractmethod
    def _oldest_open(self) -> tuple[float, str]:
        """Nothing that awaits its verdict passed before this time; and why that one waits."""

    @abstractmethod
    def _abandon(self, reason: str) -> None:
        """Count as unverified what is open and passed by the end."""

    def _latency(self) -> Latency | None:
        return None

    def _backlog(self, now: float) -> tuple[float, float]:
        """With patience: how far the receiver is behind, and for how long it has not moved."""
        return 0.0, 0.0

    def _spans_changed(self) -> None:  # noqa: B027
        """A subclass may have to know."""

    @property
    def horizon(self) -> float:
        return min(self.coverage[SENT].horizon, self.coverage[RECEIVED].horizon)

    def end_start_up(self, now: float, *, ready: bool = False) -> None:
        """Forgive no more once both points are seen, or at the latest once the daemon is ready."""
        if not self.coverage[SENT].starting:
            return
        if ready or not any(span.end > now for side in self.coverage for span in side.spans):
            for side in self.coverage:
                side.starting = False
                for span in side.open_spans:
                    if span.forgiven:
                        side.close_blind_spans(now)
                        side.open_blind_span(now, span.reason)

    def judge(self, now: float) -> bool:
        """Turn what is overdue into findings. True means that there is more to do at once."""
        self._notice_spans(now)
        revision = self._revision
        if self._revising is None and revision is not None and self._judged_by(revision.due):
            self._revising = self._verdicts.revise(revision.since)
        if self._revising is not None:
            for _ in self._revising:
                return True
            self._revising = self._revision = None
        return self._judge()

    def _judged_by(self, time: float) -> bool:
        return self.horizon >= time and self._oldest()[0] > time

    def _oldest(self) -> tuple[float, str]:
        oldest = self._oldest_open()
        if self._fold is not None and self._fold.first <= oldest[0]:
            return self._fold.first, _OVERLOADED
        return oldest

    def _notice_spans(self, now: float) -> None:
        sent, received = self.coverage
        if sent.changed is None and received.changed is None:
            return
        for side in SIDES:
            if (since := self.coverage[side].changed) is not None:
                self.coverage[side].changed = None
                self._spans_changed()
                if self._verdicts.may_resolve(side, since):
                    if self._revision is not None:
                        since = min(since, self._revision.since)
                    self._revision, self._revising = Revision(since, now), None

    @property
    def finished(self) -> bool:
        """Whether all that passed by the end has its verdict."""
        folded = self._fold is not None and self._fold.first <= self._end
        return self.horizon >= self.cutoff and not folded and not self._open_by(self.cutoff)

    def end_at(self, time: float, now: float) -> None:
        """Judge only the messages that pass by this time."""
        if self._end == math.inf:
            self._end = time
            # After a reload it may have passed already, with evidence of it that came later.
            self.cutoff = now if now > time >= self._oldest()[0] else time

    def _arrive(self, when: When) -> None:
        self._notice_spans(when.time)
        self._verdicts.unnamed.note_evidence(when.earliest)
        time = when.time + (_PLACES if self.flow.patience else 0.0)
        if time > self.cutoff and when.earliest <= self._end:
            self.cutoff = time

    def abandon(self, reason: str) -> None:
        """Stop waiting for what passed by the end."""
        if not self.finished:
            self._abandon(reason)
            self._dropped_from = self._end
            if self._fold is not None and self._fold.first <= self._end:
                self._drop_fold(reason)
            if self.horizon < self._end:
                self.tally.doubt(reason)

    def acknowledge(self) -> None:
        """Clear what has been reported from the record. A point that is still blind stays on it."""
        self.tally.acknowledge()
        self._verdicts.findings.acknowledge(self.tally.acknowledged)
        for coverage in self.coverage:
            for span in coverage.spans:
                span.gap &= span.end == math.inf

    def _count(self, side: Side, seen: int, retracted: int = 0) -> None:
        self.tally.counts[SIDE_COUNTS[side]] += seen
        if side is SENT:
            self.tally.counts["retracted"] += retracted

    # Discards

    def discard(self, evidence: Evidence, reasons: list[str] | None, when: When) -> None:
        """Messages that were given up on purpose. No reasons: that was at the sending point."""
        self._arrive(when)
        sizes = memoryview(evidence.sizes).cast("I")
        for at, residue in enumerate(split(evidence.residues)):
            name = evidence.details[at] if evidence.details else None
            key = self._key_of(residue, name if evidence.given and evidence.given[at] else None)
            half = Half(
                key,
                RECEIVED,
                1,
                name,
                sizes[at],
                evidence.source,
                earliest=when.earliest,
                latest=when.latest,
            )
            half.kind, half.doubt = "discarded", reasons[at] if reasons else None
            if self._verdicts.discard(half, listed=reasons is not None):
                self._note_accounted(key, when.latest)
        self._verdicts.discards.trim()

    def forget_discards(self, when: When) -> None:
        """A probe had no room for some of this time."""
        discards = self._verdicts.discards
        discards.forgotten = max(discards.forgotten, when.latest)

    def _key_of(self, residue: bytes, given: str | None) -> bytes:
        return residue + NO_TAG

    def _note_accounted(self, key: bytes, time: float) -> None:  # noqa: B027
        """A subclass may remember it, as it does a delivery."""

    def _was_received(self, key: bytes) -> bool:
        return False

    def _discards_balance_fold(self, since: float) -> bool:
        """If all that the fold lacks was discarded, close it."""
        assert self._fold is not None
        waiting, rest = self._verdicts.discards.waiting, self._folded.copy()
        keys = [k for k in self._verdicts.discards.unspent(since) if not self._was_received(k)]
        for key in keys:
            rest /= self._balance.of(key[:RESIDUE_BYTES], waiting[key].copies)
        if not rest.empty:
            return False
        for key in keys:
            discard = waiting.pop(key)
            self._fold.sends -= discard.copies
            self.tally.counts["retracted"] += discard.copies * discard.upstream
        self._folded = rest
        return self._fold_balances()

    # The fold

    def add_fold(self, side: Side, added: Fingerprint, taken: Fingerprint, when: When) -> None:
        """Take in what a probe with a full buffer recorded and retracted."""
        self._arrive(when)
        if self.flow.ordered:
            self.tally.doubt("a probe's buffer was full, so some messages have no known order")
        self._count(side, added.count, taken.count)
        kept = added / taken
        self._balance.seen[side] *= kept
        fold = self._widen_fold(when)
        fold.include_unread(when.earliest, when.latest)
        fold.retracts |= taken.count > 0
        self._into_fold(side, kept)

    def _widen_fold(self, when: When) -> Fold:
        self._fold = self._fold or Fold()
        self._fold.widen(when, self.flow.deadline)
        self._spans_changed()
        return self._fold

    def _into_fold(self, side: Side, part: Fingerprint, sends: int | None = None) -> None:
        assert self._fold is not None
        self._balance.seen[side] /= part
        if side is SENT:
            self._folded *= part
            self._fold.sends += part.count if sends is None else sends
        else:
            self._folded /= part

    def _fold_balances(self) -> bool:
        """If the fold has returned to 1, count its sends as delivered and close it."""
        if self._fold is not None and self._folded.empty:
            self.tally.counts["delivered"] += max(0, self._fold.sends)
            self._fold = None
        return self._fold is None

    def _drop_fold(self, doubt: str | None = None) -> None:
        """Give the verdict on a fold that will not balance."""
        fold, net = self._fold, self._folded
        assert fold is not None
        if unsure := self._verdicts.discards.doubt(fold.first):
            if self._discards_balance_fold(fold.first):
                return
            doubt = doubt or unsure
        self._folded, self._fold = Fingerprint(self.key), None
        self._balance.seen[SENT] *= net
        whole = Unnamed(net.to_bytes(), fold.sends, earliest=fold.first, latest=fold.last)
        whole.retracts, deadline = fold.retracts, self.flow.deadline
        # What is here, and has not joined it, is no part of it.
        if self._oldest_open()[0] <= fold.last + deadline:
            whole.horizon = self.horizon
            whole.until = max(fold.latest, min(fold.last, self.horizon - 2 * deadline - ALLOWANCE))
        self._verdicts.unnamed.decide(whole, _TOO_MANY, doubt or fold.doubt, fold.unread)

    # The report

    def _verified(self, now: float, *, behind: bool) -> tuple[float, str | None]:
        """All that passed by this time has its verdict; and what is awaited, if for too long."""
        oldest, why = self._oldest()
        # What has no time at all is from before the audit began.
        until = min(now, *(self._began if t == -math.inf else t for t in (oldest, self.horizon)))
        # A backlog holds the verdicts back by design, but the evidence must still be recent.
        if now - (self.horizon if behind else until) <= self.flow.max_lag or self.finished:
            return until, None
        slowest = min(self.coverage, key=lambda coverage: coverage.horizon)
        held_back = slowest.horizon <= oldest or now - slowest.horizon > self.flow.usual_wait
        return until, slowest.awaited if held_back and slowest.awaited else why

    def _spans(self) -> Iterator[Span]:
        for coverage in self.coverage:
            yield from (span for span in coverage.spans if span.start <= self._end)

    def _check_balance(self, now: float) -> list[Fingerprint]:
        """Returns what is in flight."""
        in_flight = [self._open(side) for side in SIDES]
        if not (net := self._balance.unexplained(in_flight)).empty:
            self._balance.found[SENT] *= net
            found = Unnamed(b"", 0, earliest=self.tally.since, latest=now, kind="unbalanced")
            listing = self.tally.find(
                found, "the fingerprints differ, and no open item explains it"
            )
            listing.net = (listing.net or 0) + net.count
        return in_flight

    def report(self, now: float) -> Report:
        """Close the interval. Call `judge` first."""
        tally, in_flight = self.tally, self.in_flight
        products = self._check_balance(now)
        behind, stalled = self._backlog(now)
        within_patience = 0 < behind <= self.flow.patience + self.flow.max_lag
        verified_until, awaited = self._verified(now, behind=within_patience)
        verified_until = min(verified_until, self._dropped_from)
        # These say nothing against `overall` once they are over.
        unmet = [coverage.awaited for coverage in self.coverage if coverage.incomplete]
        waits = [reason for reason in unmet or [awaited] if reason]
        waits += [span.reason for span in self._spans() if span.forgiven and span.end > now]
        reasons: list[str] = []
        for reason in (
            *waits,
            *(s.reason for s in self._spans() if not s.forgiven and s.mark > tally.since),
            *(tally.findings["unverified"].reasons if tally.counts["unverified"] else ()),
            *tally.doubts,
        ):
            add_reason(reasons, reason)

        counts, allowed = tally.counts, ("duplicated",) * (self.flow.duplicates == "allow")
        status = best = "match" if counts["delivered"] else "pending" if in_flight else "idle"
        overdue = min(self._end, now - self.flow.deadline - self.flow.usual_wait)
        if any(counts[kind] for kind in FAULTS if kind not in allowed):
            status = "mismatch"
        elif reasons:
            status = "inconclusive"
        elif behind:
            status = "pending"
            reasons.append(f"the receiver is {in_flight:,} messages and {behind:,.1f} s behind")
        elif self._overdue_by(overdue):
            status = "pending"
        tags = self._balance.close(products, show=status == "mismatch" or counts["unverified"] > 0)
        serial, outcomes, standing = tally.serial, tally.outcomes, tally.standing
        counts, findings, resolutions = tally.close(now, best)
        doubtful = waits or standing.doubts or any(span.gap for span in self._spans())
        overall = "mismatch" if standing.faults else "inconclusive" if doubtful else "idle"
        return Report(
            serial=serial,
            status=status,
            overall=max(overall, tally.best, key=STATUSES.index),
            reason="; ".join(reasons) or None,
            counts=counts,
            totals=tally.totals,
            in_flight=in_flight,
            verified_until=verified_until,
            lag=now - verified_until,
            missing=standing.missing,
            unresolved=standing.unresolved,
            behind=behind,
            stalled=stalled,
            tags=tags,
            latency=self._latency(),
            findings=findings,
            resolutions=resolutions,
            outcomes=outcomes,
        )

    # Storing

    def histories(self) -> dict[str, Pieces]:
        findings = self._verdicts.findings
        return {"findings": Pieces(findings.dump), "compacted": settled_pieces(findings.table)}

    def _base_state(self) -> BaseState:
        parts = (*self._balance.seen, *self._balance.found, self._folded)
        return BaseState(
            self._began,
            self.tally,
            self.coverage,
            [part.to_bytes() for part in parts],
            self._fold,
            self.in_flight,
            self._verdicts.findings.state,
            self._revision,
            self._verdicts.unconfirmed,
            self._verdicts.discards,
        )

    def _restore_base(self, state: BaseState, histories: Mapping[str, list[bytes]]) -> None:
        self._adopt(state)
        self._fold, self._revision = state.fold, state.revision
        self._verdicts.unconfirmed, self._verdicts.discards = state.unconfirmed, state.discards
        *sides, self._folded = (Fingerprint.from_bytes(self.key, f) for f in state.fingerprints)
        self._balance.seen, self._balance.found = sides[:2], sides[2:]
        pieces = histories.get("findings", []), histories.get("compacted", [])
        self._verdicts.findings.load(state.findings, *pieces)
        self._spans_changed()

    def inherit(self, state: BaseState, now: float) -> None:
        """Carry the record over from a ledger whose messages were read by other rules."""
        self._adopt(state)
        reason = "the flow's settings changed while messages were on their way"
        if state.in_flight:
            found = Unnamed(b"", 0, state.in_flight, earliest=now, latest=now, kind="unverified")
            self.tally.find(found, reason)
        # On a quiet flow nothing straddles the change, so the span alone is no gap.
        for coverage in self.coverage:
            end = now + ALLOWANCE
            coverage.add_blind_span(Span(-math.inf, end, reason, end, coverage.starting, gap=False))
