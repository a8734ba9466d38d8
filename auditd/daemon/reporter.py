"""From the audit's reports to stored findings, the status routes and log lines, in that order."""

import json
import time
from functools import partial

import msgspec

from auditd.audit.actions import Checkpoint
from auditd.config import Flow
from auditd.daemon.driver import Driver
from auditd.log.lines import Line, finding_line, report_line, shortened
from auditd.log.logger import Log
from auditd.state.store import StoredFinding, Writer
from auditd.web.cache import StatusCache

_HINT = (
    "to see which messages these are, set id (--id json:order.id) or preview (--preview 80), "
    "or pass id= to a probe"
)


class Reporter:
    def __init__(self, driver: Driver, log: Log, cache: StatusCache) -> None:
        self._driver, self._log, self._cache = driver, log, cache
        self._last_finding = driver.last_finding
        self._hinted = False

    def store(self, checkpoint: Checkpoint) -> None:
        """Have a checkpoint with no reports stored, without waiting for it."""
        self._driver.writer.submit(self._change(checkpoint))

    def _change(self, checkpoint: Checkpoint) -> "partial[None]":
        self._driver.writer.journal_bytes = 0
        clock = checkpoint.time, self._driver.clock.runs()
        return partial(Writer.checkpoint, clock=clock, flows=checkpoint.flows)

    async def publish(self, checkpoint: Checkpoint) -> None:
        writer, runs, unix = self._driver.writer, self._driver.clock.runs(), time.time()
        reports, stored = [], []
        for reported in checkpoint.reports:
            findings = []
            for finding in reported.report.findings:
                line = finding_line(reported, finding, runs, unix)
                self._last_finding += 1
                findings.append((self._last_finding, shortened(line, reported.settings.max_named)))
                if writer.path is not None:
                    where = self._last_finding, unix, reported.flow, reported.point, finding.kind
                    stored.append(StoredFinding(*where, msgspec.json.encode(line)))
            reports.append((report_line(reported, unix), reported.report.latency, findings))
        save, retention = self._change(checkpoint), self._driver.audit.settings.retention

        def change(state: Writer) -> None:
            save(state)
            state.add_findings(stored, retention)

        # Nothing is said before it is stored, so no crash can make a total fall.
        await writer.write(change)
        self._log.report_dropped()
        for line, latency, findings in reports:
            self._cache.publish(line, [finding for _, finding in findings], latency)
            for number, shown in findings:
                self._log_finding(number, shown)
            self._log.emit(line["level"], "report", line)

    def replay(self) -> None:
        """Log the stored findings that the last run may not have."""
        while self._driver.unlogged:
            finding = self._driver.unlogged.pop(0)
            flow = self._driver.audit.settings.flows.get(finding.flow, Flow({}))
            line = shortened(json.loads(finding.line), flow.max_named)
            self._log_finding(finding.id, line | {"replayed": True})

    def _log_finding(self, number: int, line: Line) -> None:
        anonymous = all(m["id"] is None and "preview" not in m for m in line["messages"])
        if line["messages"] and anonymous and not self._hinted:
            self._hinted, line = True, line | {"hint": _HINT}
        logged = partial(self._driver.writer.submit, partial(Writer.mark_logged, number=number))
        self._log.emit(line["level"], "finding", line, logged)
