"""A point that is seen through taps: what they read goes to the ledgers, and so does each doubt."""

import math
from itertools import compress

from auditd.audit.actions import Notice, Redial
from auditd.audit.events import TapRead
from auditd.audit.point import FlowParts, Point
from auditd.audit.tap import Tap
from auditd.ledger import Evidence, Ledger
from auditd.ledger.coverage import ALLOWANCE
from auditd.protocol.rules import Raw

# While the process does not run, nothing reads its sockets, and publishers fill up and drop.
# A long stall is always a blind span. A short one is if a default high-water mark of messages
# comes in behind it.
_LONG_STALL = 0.5
_SHORT_STALL = 0.1
_DEFAULT_HWM = 1_000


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
        self._back: float | None = None  # since when nothing has been wrong
        self._drained: float | None = None  # when the queues were first read empty after that
        self._read = sum(tap.read for tap in taps)
        self._suspect: tuple[float, float, int] | None = None  # a short stall: from, to, messages
        self._keep_messages = bool(self.flow.settings.id or self.flow.settings.preview)
        if self._blind:
            # After a restart, the span begins where the stored evidence ends.
            start = min(coverage.horizon for coverage in self.coverage())
            self.open_blind_span(start, "the taps are starting", startup=self.seen_at == math.inf)

    def take(self, tap: Tap, read: TapRead) -> None:
        if read.messages:
            self._count(read.messages, read.ended, tap.last_empty)
        tap.note_read(read)

    def _count(self, messages: list[Raw], now: float, since: float) -> None:
        rules, soft = self.rules, None
        if self.settings.capture:
            soft = bytes([type(m) is bytes and m[:1] in (b"\0", b"\1") for m in messages])
        messages, kept = rules.select(messages)
        if soft is not None and kept is not None:
            soft = bytes(compress(soft, kept))
        residues, sizes = rules.digest(self.flow.key, messages)
        evidence = Evidence(residues, sizes, messages if self._keep_messages else None, True, soft)
        lanes = [evidence, *map(evidence.select, rules.picks(messages))]
        for ledger, side, lane in self.feeds:
            assert isinstance(ledger, Ledger)
            ledger.add(side, lanes[lane], now, since)

    def tick(self, now: float, previous: float, stall: float) -> None:
        """One tick. `stall` is how long the process did not run since the `previous` one."""
        incidents: list[str] = []
        for tap in self.taps:
            if tap.take_redial(now):
                self.flow.actions.append(Redial(tap.spec))
            incidents += tap.incidents
            tap.incidents = []
            while tap.oversized:
                fields = self.place | {"endpoint": tap.endpoint, "limit": tap.spec.max_message}
                self.flow.actions.append(Notice("oversized", fields, {"size": tap.oversized.pop()}))
        if self.flow.settings.ordered and self.taps[0].peers > 1:
            self.forget_order()
        empty = min(tap.last_empty for tap in self.taps)
        start = min(previous, empty)
        if (stalled := self._stalled(now, previous, stall)) is not None:
            start = min(start, stalled)
            incidents.append("the daemon was stopped or stalled")
        behind = now - empty > max(self.flow.settings.deadline, _LONG_STALL) + now - previous
        if behind:
            incidents.append("the daemon has not kept up with the taps for a whole deadline")

        absence, startup = self._absence(), self.seen_at == math.inf
        if absence and incidents:  # the span will bear the lasting reason, so say the other now
            self.add_blind_span(start, now, incidents[0], startup=startup)
        if problem := absence or next(iter(incidents), None):
            self.open_blind_span(start, problem, startup=startup)
            self._blind, self._back, self._drained = True, None, None
        elif self._blind:
            self._recover(now, empty)
        # libzmq's own thread may hold what has arrived, so the horizon stays one tick behind.
        self.advance(previous if behind else min(previous, empty))

    def _stalled(self, now: float, previous: float, stall: float) -> float | None:
        """When a stall began that may have cost messages."""
        before, self._read = self._read, sum(tap.read for tap in self.taps)
        if stall > _LONG_STALL:
            return previous
        if stall > _SHORT_STALL and self.settings.socket == "sub" and self._suspect is None:
            self._suspect = previous, now, before
        if self._suspect is not None:
            start, end, before = self._suspect
            if self._read - before >= _DEFAULT_HWM:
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
            self._back = now
            if self.seen_at == math.inf:
                self.open_blind_span(now, "the audit was starting", startup=True)
        if self._drained is None and empty >= self._back - ALLOWANCE / 5:
            self._drained = now
        if self._drained is not None and now >= self._drained + ALLOWANCE:
            self.close_blind_span(now)
            self._blind, self.seen_at = False, min(self.seen_at, now)
