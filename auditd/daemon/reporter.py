"""From the audit's reports to stored findings, the status routes and log lines, in that order."""

import json
import time
from functools import partial

import msgspec

from auditd.audit.actions import Checkpoint, PointReport
from auditd.config import Flow
from auditd.daemon.driver import Driver
from auditd.log.fitting import in_parts
from auditd.log.lines import Line, Lines, delayed, shown
from auditd.log.logger import Log
from auditd.state.interface import OUTCOMES, RESOLVED, StoredFinding
from auditd.web.cache import StatusCache

# A report that has waited this long for the store is dated anew, as is one that was overtaken.
_LONG_WAIT = 1.0
_HINT = (
    "to see which messages these are, set id (--id json:order.id) or preview (--preview 80), "
    "or pass id= to a probe"
)


class Reporter:
    def __init__(self, driver: Driver, log: Log, cache: StatusCache, last_finding: int) -> None:
        self._driver, self._log, self._cache = driver, log, cache
        self._last_row = last_finding
        self._hinted = False

    async def report(self) -> None:
        await self._driver.gather()
        await self.publish(self._driver.audit.report(self._driver.clock.now()))

    async def acknowledge(self, names: list[str]) -> None:
        await self._driver.gather()
        audit = self._driver.audit
        for name in names:
            audit.acknowledge(name)
        self._log.info("acknowledged", flows=names)
        flows = [audit.flows[name] for name in names]
        await self.publish(audit.report(self._driver.clock.now(), flows))

    async def publish(self, checkpoint: Checkpoint) -> None:
        store, runs, unix = self._driver.store, self._driver.clock.runs(), time.time()
        rows: list[StoredFinding] = []

        def row(reported: PointReport, kind: str, content: object) -> int:
            self._last_row += 1
            if store.keeps:
                where = self._last_row, unix, reported.flow, reported.point, kind
                rows.append(StoredFinding(*where, msgspec.json.encode(content)))
            return self._last_row

        reports = []
        for reported in checkpoint.reports:
            lines, most = Lines(reported, runs, unix), reported.settings.max_named
            news = [(row(reported, f["kind"], f), shown(f, most)) for f in lines.findings()]
            news += [(row(reported, RESOLVED, line), line) for line in lines.resolutions(most)]
            if store.keeps and reported.report.outcomes:
                row(reported, OUTCOMES, lines.outcomes())
            reports.append((lines.report(), reported.report.latency, news))
        self._driver.save(checkpoint, rows)
        # Nothing is said before it is stored, so no crash can make a total fall.
        await store.synced()
        self._log.report_dropped()
        stored = time.time()
        for reported, (report, latency, news) in zip(checkpoint.reports, reports, strict=True):
            if stored - unix > _LONG_WAIT or self._cache.last_doubt >= unix:
                report = delayed(report, stored, reported.settings.max_lag)
            self._cache.publish(report, [line for _, line in news], latency)
            for number, line in news:
                self._log_row(number, line)
            self._log.emit(report["level"], "report", report)

    def replay(self, unlogged: list[StoredFinding]) -> None:
        """Log the stored findings and resolutions that the last run may not have."""
        while unlogged:
            row = unlogged.pop(0)
            flow = self._driver.audit.settings.flows.get(row.flow, Flow({}))
            self._log_row(row.id, shown(json.loads(row.line), flow.max_named) | {"replayed": True})

    def _log_row(self, number: int, line: Line) -> None:
        anonymous = all(m["id"] is None and "preview" not in m for m in line["messages"])
        if line["event"] == "finding" and line["messages"] and anonymous and not self._hinted:
            self._hinted, line = True, line | {"hint": _HINT}
        logged = partial(self._driver.store.mark_logged, number)
        parts = in_parts(line)
        for part in parts:
            self._log.emit(
                line["level"], line["event"], part, logged if part is parts[-1] else None
            )
