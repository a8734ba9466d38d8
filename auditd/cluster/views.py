"""What a daemon shows of the whole cluster, and says when a flow has no report to give."""

import math
from collections.abc import Container, Mapping

from auditd.cluster.messages import Held, View
from auditd.config import Settings
from auditd.daemon.process import Process
from auditd.state.jetstream.records import Position
from auditd.web.cache import STALE_SECONDS

_MOVING = "no daemon is auditing this flow at the moment"
_LOADING = "the flow has moved, and its state is being loaded"
_OVERDUE = "its report is overdue, as its daemon or NATS is slow"


class Views:
    def __init__(self, process: Process) -> None:
        self._cache, self._log = process.cache, process.log
        self._positions: dict[str, Position] = {}
        self._reported: dict[str, float] = {}
        self._patience = 0.0
        self._doubted: dict[str, tuple[str, float]] = {}

    def own(self, flow: str, position: Position, now: float) -> View:
        """After a report here."""
        self._note_report(flow, position, now)
        return View(flow, position, self._cache.view(flow))

    def hear(self, view: View, now: float) -> None:
        """An owner that was paused may tell of an old report."""
        if view.position >= self._positions.get(view.flow, Position()):
            self._note_report(view.flow, view.position, now)
            self._cache.show(view.flow, view.view)

    def _note_report(self, flow: str, position: Position, now: float) -> None:
        self._positions[flow], self._reported[flow] = position, now
        self._doubted.pop(flow, None)

    def review(
        self,
        settings: Settings,
        holders: Mapping[str, tuple[str, Held]],
        own: Container[str],
        problem: str | None,
        now: float,
    ) -> None:
        """No last report may go on saying `match`.

        What stands in for it is logged for the flows in `own`. `problem` is this daemon's.
        """
        patience = settings.interval + STALE_SECONDS
        if patience != self._patience:  # the wait so far was for a report that is no longer due
            self._patience, self._reported = patience, dict.fromkeys(self._reported, now)
        for flow in settings.flows:
            _, held = holders.get(flow, (None, None))
            if held is None or not held.loaded:
                reason = (held and held.problem) or problem or (_LOADING if held else _MOVING)
                self._reported[flow] = now
            elif held.problem is not None:
                reason = f"nothing can be stored or acknowledged: {held.problem}"
                self._reported[flow] = now
            elif now - self._reported.get(flow, now) > patience:
                reason = _OVERDUE
            else:
                continue
            before, since = self._doubted.get(flow, (None, -math.inf))
            if reason != before or now - since >= settings.interval:
                due = now - since >= settings.interval
                self._doubted[flow] = reason, now if due else since
                for report in self._cache.doubt(flow, reason):
                    if due and flow in own:
                        self._log.emit(report["level"], "report", report)
