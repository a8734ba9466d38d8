"""What the ledgers of messages and of windows share: fingerprints, the fold, and the report.

Each side has a running fingerprint of all that it has seen. For a report, what is still open is
divided out and the two are compared. Whatever became a finding is then divided out for good.

The *fold* bounds memory. Past `max_tracked`, the oldest open items are multiplied (sends) and
divided (receipts) into one fingerprint and forgotten. Their other halves later find no partner, so
overdue items that could be such halves join the fold and are no findings. A fold that returns to
1 proves that everything in it was delivered. One that has not, once no more halves can come, is
`unbalanced`.
"""

import math
from abc import ABC, abstractmethod

from msgspec import Struct, field

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.ledger.coverage import Coverage, Span
from auditd.ledger.events import RECEIVED, SENT, STATUSES, Report, Side
from auditd.ledger.latency import Latency
from auditd.ledger.tally import Tally

_FAULTS = ("lost", "corrupted", "unexpected", "reordered", "unbalanced")


class Fold(Struct):
    earliest: float  # when its oldest item was seen
    opened: float
    overloaded: float  # the last time that something had to be folded for want of room
    sends: int = 0
    # Why it might not balance even though nothing went wrong.
    doubt: str | None = None


class BaseState(Struct):
    """The part of a stored ledger that `BaseLedger` owns."""

    tally: Tally
    fingerprints: list[bytes]
    fold: Fold | None
    in_flight: int
    coverage: list[Coverage] = field(name="sights")


class BaseLedger(ABC):
    def __init__(self, key: Key, flow: Flow, *, room: int | None = None) -> None:
        """`room` is how many messages a finding may list, if that is not `max_named`."""
        self.key = key
        self.flow = flow
        self.coverage = [Coverage(), Coverage()]
        self.tally = Tally()
        # What was seen after this time is matched, but not judged.
        self.cutoff = self._end = math.inf
        self._room = flow.max_named if room is None else room
        self._running = [Fingerprint(key), Fingerprint(key)]
        self._found = [Fingerprint(key), Fingerprint(key)]
        self._folded = Fingerprint(key)
        self._fold: Fold | None = None

    @abstractmethod
    def judge(self) -> bool:
        """Turn what is overdue into findings. True means that there is more to do at once."""

    @property
    @abstractmethod
    def in_flight(self) -> int: ...

    @abstractmethod
    def _open(self, side: Side) -> Fingerprint:
        """What must be divided out of a side because it is in flight."""

    @abstractmethod
    def _open_by(self, time: float) -> bool:
        """Whether anything that was seen by this time awaits its verdict."""

    @abstractmethod
    def _abandon(self, reason: str) -> None:
        """Count as unverified what is open and was seen by the cutoff."""

    def _latency(self) -> Latency | None:
        return None

    @property
    def horizon(self) -> float:
        return min(self.coverage[SENT].horizon, self.coverage[RECEIVED].horizon)

    @property
    def finished(self) -> bool:
        """Whether all that was seen by the cutoff has its verdict."""
        folded = self._fold is not None and self._fold.earliest <= self.cutoff
        return self.horizon >= self.cutoff and not folded and not self._open_by(self.cutoff)

    def end_at(self, time: float) -> None:
        """Judge only the messages that pass by this time."""
        if self._end == math.inf:
            self.cutoff = self._end = time

    def _arrive(self, side: Side, since: float, now: float) -> None:
        """Evidence comes now, of messages that passed no earlier than `since`."""
        self.coverage[side.other].extend_for_late_evidence(since, now)
        if since <= self._end:
            self.cutoff = max(self.cutoff, now)

    def abandon(self, reason: str) -> None:
        """Stop waiting for what was seen by the cutoff."""
        if not self.finished:
            self._abandon(reason)
            if self._fold is not None:
                self._drop_fold(reason)
            if self.horizon < self.cutoff:
                self.tally.doubt(reason)

    def add_fold(
        self, side: Side, added: Fingerprint, taken: Fingerprint, now: float, since: float
    ) -> None:
        """Take in what a probe with a full buffer recorded and retracted."""
        self._arrive(side, since, now)
        if self.flow.ordered:
            self.tally.doubt("a probe's buffer was full, so some messages have no known order")
        self._count(side, added.count, taken.count)
        kept = added / taken
        self._running[side] *= kept
        self._overload(now, now)
        self._into_fold(side, kept)

    def _count(self, side: Side, seen: int, retracted: int = 0) -> None:
        self.tally.counts["sent" if side is SENT else "received"] += seen
        if side is SENT:
            self.tally.counts["retracted"] += retracted

    def _unverified(self, span: Span, earliest: float) -> str:
        """Note a blind span as the reason for something unverified, and return the reason.

        Only what was itself on its way at start-up is forgiven.
        """
        forgiven = span.startup and earliest <= max(span.end, span.reach)
        self.tally.doubt(span.reason, grave=not forgiven)
        return span.reason

    def _excuse_net(self, net: int, earliest: float, latest: float) -> Span | None:
        """The blind span that could explain an unnamed difference of `net` more sends."""
        deadline = self.flow.deadline
        no_receipt = self.coverage[RECEIVED].excuse(earliest, latest + deadline)
        no_send = self.coverage[SENT].excuse(earliest - deadline, latest + deadline)
        return no_receipt if net > 0 else no_send if net < 0 else no_receipt and no_send

    def _allowed(self, net: int) -> str | None:
        """Why an unnamed difference of `net` more sends may be no fault, even in full sight."""
        if net < 0 and self.flow.duplicates == "allow":
            return "the extra messages have no names, and may be allowed duplicates"
        return None

    def _overload(self, earliest: float, now: float) -> None:
        if self._fold is None:
            self._fold = Fold(earliest, now, now)
        self._fold.earliest = min(self._fold.earliest, earliest)
        self._fold.overloaded = now

    @property
    def _fold_reach(self) -> float:
        """What was seen by this time may be the other half of something folded."""
        return -math.inf if self._fold is None else self._fold.overloaded + self.flow.deadline

    def _into_fold(self, side: Side, part: Fingerprint, sends: int | None = None) -> None:
        assert self._fold is not None
        self._running[side] /= part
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

    def _drop_fold(self, doubt: str | None = None) -> int:
        """Give the verdict on a fold that will not balance. Returns its net count."""
        fold, net = self._fold, self._folded.count
        assert fold is not None
        span = self._excuse_net(net, fold.earliest, self._fold_reach)
        if doubt := doubt or fold.doubt or (span.reason if span else self._allowed(net)):
            self.tally.doubt(doubt)
            self.tally.find_unnamed("unverified", abs(net) or 1, net, doubt)
        else:
            reason = "too many messages were open to name them (max_tracked, or a probe's buffer)"
            self.tally.find_unnamed("unbalanced", 1, net, reason)
        self._running[SENT] *= self._folded
        self._found[SENT] *= self._folded
        self._folded, self._fold = Fingerprint(self.key), None
        return net

    def _doubts(self, now: float) -> None:
        """Add the reasons that hold at the moment of a report."""
        for coverage in self.coverage:
            for span in (*coverage.recent, coverage.blind):
                if span is not None and span.start <= self.cutoff:
                    self.tally.doubt(span.reason, grave=not span.startup)
            coverage.recent = []
            if coverage.awaited is not None:
                self.tally.doubt(coverage.awaited, grave=False)
        fold, deadline = self._fold, self.flow.deadline
        if fold and (
            fold.overloaded - fold.opened > deadline or now - fold.overloaded > 3 * deadline
        ):
            self.tally.doubt("more messages are open than can be tracked, for over a deadline")

    def report(self, now: float) -> Report:
        """Close the interval. Call `judge` first."""
        tally = self.tally
        compared = [self._running[side] / self._open(side) for side in Side]
        # The fingerprints know nothing of the table, so they catch whatever it fails to explain.
        unexplained = (
            compared[SENT] / self._found[SENT] * self._found[RECEIVED] / compared[RECEIVED]
        )
        if not unexplained.empty:
            reason = "the fingerprints differ, and no open item explains it"
            tally.find_unnamed("unbalanced", 1, unexplained.count, reason)
            self._found[SENT] *= unexplained
        for side in Side:
            self._running[side] /= self._found[side]
            self._found[side] = Fingerprint(self.key)
        self._doubts(now)

        in_flight, counts = self.in_flight, tally.counts
        faults = (*_FAULTS, "duplicated") if self.flow.duplicates == "fault" else _FAULTS
        status = lasting = "match" if counts["delivered"] else "pending" if in_flight else "idle"
        if any(counts[kind] for kind in faults):
            status = lasting = "mismatch"
        elif tally.doubts:
            status = "inconclusive"
            lasting = status if tally.grave else lasting
        reason_given = "; ".join(tally.doubts) or None
        counts, findings = tally.close(lasting)
        # Until both points have been seen, nothing is known, but that need not stay on record.
        unseen = any(
            coverage.awaited or (coverage.blind and coverage.blind.startup)
            for coverage in self.coverage
        )
        overall = max(tally.overall, "inconclusive" if unseen else "idle", key=STATUSES.index)
        return Report(
            status,
            overall,
            reason_given,
            counts,
            tally.totals,
            in_flight,
            (compared[SENT].tag(), compared[RECEIVED].tag()),
            self._latency(),
            findings,
        )

    def _base_state(self) -> BaseState:
        fingerprints = [f.to_bytes() for f in (*self._running, *self._found, self._folded)]
        return BaseState(self.tally, fingerprints, self._fold, self.in_flight, self.coverage)

    def _restore_base(self, state: BaseState) -> None:
        self.tally, self.coverage, self._fold = state.tally, state.coverage, state.fold
        parts = [Fingerprint.from_bytes(self.key, data) for data in state.fingerprints]
        self._running, self._found, self._folded = parts[:2], parts[2:4], parts[4]

    def inherit(self, state: BaseState, now: float) -> None:
        """Carry the totals over from a ledger whose messages were read by other rules."""
        self.tally = state.tally
        reason = "the flow's settings changed while messages were on their way"
        if state.in_flight:
            self.tally.doubt(reason)
            self.tally.find("unverified", state.in_flight, reason)
        # On a quiet flow nothing straddles the change, and on a busy one this is all that can.
        for coverage in self.coverage:
            coverage.add_blind_span(-math.inf, now, reason, startup=True)
