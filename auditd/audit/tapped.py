"""A point that is seen through taps: what they read goes to the ledgers, and so does each doubt."""

import math
from itertools import compress

from auditd.audit.actions import Notice
from auditd.audit.bursts import DEFAULT_HWM, BurstMeter
from auditd.audit.events import TapRead
from auditd.audit.gaps import GapFinder
from auditd.audit.history import Event
from auditd.audit.point import FlowParts, Point
from auditd.audit.tap import Tap
from auditd.config import ORIGIN
from auditd.kernel.table.records import When
from auditd.ledger import Evidence, Ledger
from auditd.ledger.coverage import ALLOWANCE
from auditd.protocol.rules import Raw

# While the process does not run, nothing reads its sockets, and publishers fill up and drop.
# A long stall is always a blind span. A short one is if a default high-water mark of messages
# comes in behind it.
_LONG_STALL = 0.5
_SHORT_STALL = 0.1
_BURST = (
    "a burst may have reached the default high-water mark of the PUB, and what it then drops for "
    "every subscriber cannot be seen here; raise its sndhwm, set `sequence`, or run it under `exec`"
)


class TappedPoint(Point):
    def __init__(
        self, flow: FlowParts, name: str, taps: list[Tap], before: "TappedPoint | None"
    ) -> None:
        """`before` is the same point as it was until a reload."""
        super().__init__(flow, name)
        self.taps = taps
        # When it was first seen.
        self.seen_at: float = before.seen_at if before else math.inf
        self._blind: bool = before is None or before._blind or before.taps != taps
        self._problem: str | None = None
        self._back: float | None = None  # since when nothing has been wrong
        self._seen_again = math.inf  # when its blind span ends
        self._read = sum(tap.read for tap in taps)
        self._suspect: tuple[float, float, int] | None = None  # a short stall: from, to, messages
        settings = flow.settings
        self._keep_messages = bool(settings.id or settings.preview or settings.sequence)
        self._gaps: GapFinder | None = None
        self._bursts: BurstMeter | None = None
        if name == ORIGIN and settings.sequence:
            alike = before is not None and before._numbered_by == self._numbered_by
            known = before._gaps.numbering if before and before._gaps and alike else None
            self._gaps = GapFinder(self, settings.sequence, known)
            self._gaps.numbering.keep_only(set[int]().union(*(tap.connections for tap in taps)))
        elif name == ORIGIN and self.settings.socket == "sub":
            self._bursts = before._bursts if before and before._bursts else BurstMeter()
        for coverage in self.coverage():
            coverage.start_deadlines(-math.inf)  # in case it had probes before
        if self._blind:
            # After a restart, the span begins where the stored evidence ends.
            for coverage in self.coverage():
                coverage.open_blind_span(coverage.horizon, self.explain("the taps are starting"))
            start = min(coverage.horizon for coverage in self.coverage())
            for tap in taps:
                if before is None or tap not in before.taps:
                    tap.troubled_since = start

    @property
    def _numbered_by(self) -> object:
        return self.flow.settings.sequence, self.rules.frames

    def take(self, tap: Tap, read: TapRead) -> None:
        if read.messages:
            earliest = tap.last_empty if tap.troubled_since is None else tap.troubled_since
            when = When(read.ended, min(earliest, tap.last_empty), read.ended)
            self._count(read.messages, when)
            if self._gaps is not None:
                self._find_gaps(self._gaps, tap, read, when)
        for connection in read.gone if self._gaps else ():
            assert self._gaps is not None
            self._gaps.numbering.forget(connection, read.ended)
        tap.note_read(read)

    def _find_gaps(self, gaps: GapFinder, tap: Tap, read: TapRead, when: When) -> None:
        start = 0
        for connection, count in read.counts or [(id(tap), len(read.messages))]:
            messages, start = read.messages[start : start + count], start + count
            if self.settings.capture:
                messages = [m for m in messages if not _may_subscribe(m)]
            gaps.take(connection, self.rules.unwrap(messages), when, tap.endpoint)

    def _count(self, messages: list[Raw], when: When) -> None:
        rules, soft = self.rules, None
        if self.settings.capture:
            soft = bytes(map(_may_subscribe, messages))
        messages, kept = rules.select(messages)
        if soft is not None and kept is not None:
            soft = bytes(compress(soft, kept))
        residues, sizes = rules.digest(self.flow.key, messages)
        evidence = Evidence(residues, sizes, messages if self._keep_messages else None, True, soft)
        lanes = [evidence, *map(evidence.select, rules.picks(messages))]
        for feed in self.feeds:
            assert isinstance(feed.ledger, Ledger)
            feed.ledger.add(feed.side, lanes[feed.lane(rules) or 0], when)

    def tick(self, now: float, previous: float, stall: float) -> None:
        """`stall` is how long the process did not run since the `previous` tick."""
        if self.flow.settings.ordered and self.taps[0].peers > 1:
            self.forget_order()
        if self._gaps is not None:
            self._gaps.numbering.connections = sum(tap.peers for tap in self.taps)
        empty = min(tap.last_empty for tap in self.taps)
        start, incidents = min(previous, empty), []
        before, self._read = self._read, sum(tap.read for tap in self.taps)
        if self._bursts and (burst := self._bursts.add(self._read - before, previous, now)):
            fields = self.place | {"reason": _BURST}
            self.flow.actions.append(Notice("burst", fields, {"messages": burst}))
        if (stalled := self._stalled(now, previous, stall, before)) is not None:
            start = min(start, stalled)
            incidents.append("the daemon was stopped or stalled")
        behind = now - empty > max(self.flow.settings.deadline, _LONG_STALL) + now - previous
        if behind:
            incidents.append("the daemon has not kept up with the taps for a whole deadline")
        everywhere = bool(incidents)
        for tap in self.taps:
            start, tap.incidents_since = min(start, tap.incidents_since), math.inf
            own = self._take_incidents(tap, now)
            tap.note_trouble(start if everywhere or own or not tap.peers else None, now)
            incidents = own + incidents

        absence = self._absence()
        if problem := "; ".join(filter(None, [absence, *incidents[:1]])):
            if incidents or self._problem is None or not self._problem.startswith(problem):
                self._problem = problem  # a passing incident is told for as long as the absence
            self.open_blind_span(start, self._problem)
            self._blind, self._back, self._seen_again = True, None, math.inf
        elif self._blind:
            self._recover(now, empty)
        # libzmq's own thread may hold what has arrived, so the horizon stays one tick behind.
        horizon = previous if behind else min(previous, empty)
        self.advance(horizon, "the daemon is behind with the taps")

    def _take_incidents(self, tap: Tap, now: float) -> list[str]:
        while tap.oversized:
            fields = self.place | {"endpoint": tap.endpoint, "limit": tap.spec.max_message}
            self.flow.actions.append(Notice("oversized", fields, {"size": tap.oversized.pop()}))
        while tap.peer_events:
            self.note(Event(tap.peer_events.pop(0), now, now, reason=f"at {tap.endpoint}"))
        incidents, tap.incidents = tap.incidents, []
        return incidents

    def _stalled(self, now: float, previous: float, stall: float, before: int) -> float | None:
        """When a stall began that may have cost messages. `before` were read by the last tick."""
        if stall > _LONG_STALL:
            return previous
        if stall > _SHORT_STALL and self.settings.socket == "sub" and self._suspect is None:
            self._suspect = previous, now, before
        if self._suspect is not None:
            start, end, before = self._suspect
            if self._read - before >= DEFAULT_HWM:
                self._suspect = None
                return start
            if now > end + 2 * _SHORT_STALL:
                self._suspect = None
        return None

    def _absence(self) -> str | None:
        peers, sources = sum(tap.peers for tap in self.taps), self.settings.sources
        for tap in self.taps:
            if not tap.peers and not (tap.spec.bind and peers):
                return tap.absence
        return f"{peers} of {sources} sources are connected" if peers < sources else None

    def _recover(self, now: float, empty: float) -> None:
        if self.seen_at < math.inf:
            self.forget_order(None)  # the old connection's queue is read mixed with the new
        if self._back is None:
            self._back, self._problem = now, None
            for coverage in self.coverage() if self.seen_at == math.inf else ():
                why = (
                    "the audit was starting" if coverage.starting else "the daemon was not running"
                )
                coverage.open_blind_span(now, self.explain(why))
        if self._seen_again == math.inf and empty >= self._back - ALLOWANCE / 5:
            self._seen_again = now + ALLOWANCE
            self.close_blind_spans(now)
        if now >= self._seen_again:
            self._blind, self.seen_at = False, min(self.seen_at, now)


def _may_subscribe(message: Raw) -> bool:
    return type(message) is bytes and message[:1] in (b"\0", b"\1")
