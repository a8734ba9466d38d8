"""One run of the daemon: when it is ready, when its duration is over, and its verdict."""

import math
from collections.abc import Iterable

from auditd.audit.actions import PointReport
from auditd.audit.tapped import TappedPoint
from auditd.config import Settings
from auditd.ledger import STATUSES, Ledger, WindowLedger

# `ready` trails the end of start-up by more than the age of a probe's fresh evidence.
_READY_MARGIN = 0.1
# With a duration: the least wait for `ready`, and how long past the last deadline evidence may
# take. Probes report each second, and windows then have to be named.
_READY_PATIENCE = 5.0
_TAP_SLACK = 1.0
_PROBE_SLACK = 5.0


class Run:
    def __init__(self, started: float, duration: float | None) -> None:
        self.over = False
        self._started, self._duration = started, duration
        self._ready_at = math.inf
        self._delivered = False
        self._overall: dict[tuple[str, str], str] = {}

    def becomes_ready(self, now: float, points: Iterable[TappedPoint]) -> bool:
        if self._ready_at < math.inf or any(now < p.seen_at + _READY_MARGIN for p in points):
            return False
        self._ready_at = now
        return True

    def check_duration(
        self, now: float, settings: Settings, ledgers: list[Ledger | WindowLedger]
    ) -> None:
        if self._duration is None:
            return
        deadline = max(flow.deadline for flow in settings.flows.values())
        if self._ready_at == math.inf:
            self.over = now - self._started > max(self._duration, deadline, _READY_PATIENCE)
            return
        cutoff = self._ready_at + self._duration
        for ledger in ledgers:
            ledger.end_at(cutoff, now)
        slack = _TAP_SLACK if settings.probes is None else _PROBE_SLACK
        self.over = now > cutoff + deadline + slack or all(ledger.finished for ledger in ledgers)

    def note(self, reported: PointReport) -> None:
        self._overall[reported.flow, reported.point] = reported.report.overall
        self._delivered |= reported.report.counts["delivered"] > 0

    @property
    def verdict(self) -> str:
        """The worst overall status in this run, of flows that have been removed too."""
        statuses = [*self._overall.values()]
        if self._ready_at == math.inf:
            statuses.append("inconclusive")
        worst = max(statuses, key=STATUSES.index)
        # A stored match says nothing of a run that saw no delivery.
        return "idle" if worst == "match" and not self._delivered else worst
