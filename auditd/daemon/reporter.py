"""From the ledgers' reports to stored findings, the board and log lines, in that order."""

import time
from collections.abc import Iterable, Mapping
from functools import partial

import msgspec

from auditd.daemon.board import Board
from auditd.daemon.clock import Clock, iso, to_unix
from auditd.daemon.flow import FlowAudit
from auditd.daemon.keeper import Keeper
from auditd.daemon.lines import Line, listing, shortened
from auditd.daemon.log import Log
from auditd.daemon.store import StoredFinding, Writer
from auditd.ledger import STATUSES, Finding, Named, Report

_STATUS_LEVELS = {"mismatch": "error", "inconclusive": "warning"}
SIDES = ("sent", "received")
_HINT = (
    "to see which messages these are, set id (--id json:order.id) or preview (--preview 80), "
    "or pass id= to a probe"
)


class Reporter:
    def __init__(self, clock: Clock, keeper: Keeper, log: Log, board: Board) -> None:
        self.retention = 0.0
        self.last_finding = 0
        self._clock, self._keeper, self._log, self._board = clock, keeper, log, board
        self._hinted = self._delivered = False
        self._overall: dict[tuple[str, str], str] = {}

    def checkpoint(self, flows: Iterable[FlowAudit]) -> "partial[None]":
        """The change that stores the flows as they are now. Submit it before anything else."""
        self._keeper.journal_bytes = 0
        saved = {flow.name: flow.save() for flow in flows} if self._keeper.path else {}
        return partial(
            Writer.checkpoint, clock=(self._clock.now(), self._clock.runs()), flows=saved
        )

    async def report(self, flows: Mapping[str, FlowAudit]) -> None:
        """Close every ledger's interval."""
        now, runs, unix = self._clock.now(), self._clock.runs(), time.time()
        reports, stored = [], []
        for flow in flows.values():
            for point, ledger in flow.ledgers.items():
                report, findings = ledger.report(now), []
                for finding in report.findings:
                    line = _finding_line(flow, point, finding, runs, unix)
                    self.last_finding += 1
                    findings.append((self.last_finding, shortened(line, flow.flow.max_named)))
                    if self._keeper.path is not None:
                        where = self.last_finding, unix, flow.name, point, finding.kind
                        stored.append(StoredFinding(*where, msgspec.json.encode(line)))
                reports.append((_report_line(flow, point, report, unix), report, findings))
        checkpoint, retention = self.checkpoint(flows.values()), self.retention

        def change(writer: Writer) -> None:
            checkpoint(writer)
            writer.add_findings(stored, retention)

        # Nothing is said before it is stored, so no crash can make a total fall.
        await self._keeper.write(change)
        self._log.confess()
        for line, report, findings in reports:
            self._board.publish(line, [finding for _, finding in findings], report.latency)
            for number, finding_line in findings:
                self.log_finding(number, finding_line)
            self._log.emit(line["level"], "report", line)
            self._overall[line["flow"], line["point"]] = report.overall
            self._delivered |= report.counts["delivered"] > 0

    @property
    def verdict(self) -> str:
        """The worst overall status in this run, of flows that have been removed too."""
        worst = max(self._overall.values(), key=STATUSES.index)
        # A stored match says nothing of a run that saw no delivery.
        return "idle" if worst == "match" and not self._delivered else worst

    def log_finding(self, number: int, line: Line) -> None:
        anonymous = all(m["id"] is None and "preview" not in m for m in line["messages"])
        if line["messages"] and anonymous and not self._hinted:
            self._hinted, line = True, line | {"hint": _HINT}
        logged = partial(self._keeper.submit, partial(Writer.mark_logged, number=number))
        self._log.emit(line["level"], "finding", line, logged)


def _head(event: str, level: str, unix: float, flow: FlowAudit, point: str) -> Line:
    line = {"event": event, "level": level, "timestamp": iso(unix)}
    return line | {"flow": flow.name, "point": point, "after": flow.flow.points[point].after}


def _report_line(flow: FlowAudit, point: str, report: Report, unix: float) -> Line:
    line = _head("report", _STATUS_LEVELS.get(report.status, "info"), unix, flow, point)
    line |= {"status": report.status, "overall": report.overall}
    if report.reason is not None:
        line["reason"] = report.reason
    line |= report.counts | {"in_flight": report.in_flight}
    if (latency := report.latency) is not None:
        figures = latency.quantile(0.5), latency.quantile(0.99), latency.longest
        line["latency"] = {
            n: round(f, 6) for n, f in zip(("p50", "p99", "max"), figures, strict=True)
        }
    line["evidence"] = flow.evidence(point)
    return line | {
        "fingerprints": dict(zip(SIDES, report.tags, strict=True)),
        "totals": report.totals,
    }


def _finding_line(
    flow: FlowAudit, point: str, finding: Finding, runs: list[tuple[float, float]], unix: float
) -> Line:
    def message(named: Named) -> Line:
        line: Line = {"id": named.id, "copies": named.copies, "size": named.size}
        line |= {"seen": iso(to_unix(runs, named.seen)), "side": SIDES[named.side]}
        if named.window is not None:
            line["window"] = named.window
        if named.preview is not None:
            line["preview"] = named.preview
        return line

    allowed = finding.kind == "duplicated" and flow.flow.duplicates == "allow"
    level = "info" if allowed or finding.kind == "late" else "error"
    line = _head("finding", "warning" if finding.kind == "unverified" else level, unix, flow, point)
    line |= {"kind": finding.kind, "evidence": flow.evidence(point), "count": finding.count}
    if finding.net is not None:
        line["net"] = finding.net
    if finding.reason is not None:
        line["reason"] = finding.reason
    return listing(line, list(map(message, finding.messages)))
