"""Log lines as dictionaries, which the log, the store, the routes and `findings` share."""

import hashlib
import math
from collections.abc import Callable
from datetime import datetime
from typing import Any

from auditd.audit.actions import PointReport
from auditd.audit.history import Event
from auditd.dates import iso, to_unix
from auditd.ledger import COUNTS, Named, ReportedFinding, Resolution
from auditd.ledger.events import SIDE_COUNTS

Line = dict[str, Any]

_STATUS_LEVELS = {"mismatch": "error", "inconclusive": "warning"}


def listing(finding: Line, messages: list[Line]) -> Line:
    """A finding that lists these messages, and counts the rest as omitted."""
    listed = sum(message["copies"] for message in messages)
    return finding | {"omitted": finding["count"] - listed, "messages": messages}


def shown(stored: Line, most: int | None = None) -> Line:
    """A stored line with its first messages, and without what ties it to its outcomes."""
    messages = [{k: v for k, v in m.items() if k != "ref"} for m in stored["messages"][:most]]
    return listing({k: v for k, v in stored.items() if k != "serial"}, messages)


def _as_of(report: Line, unix: float) -> Line:
    verified = datetime.fromisoformat(report["verified_until"]).timestamp()
    return report | {"timestamp": iso(unix), "lag": round(max(0.0, unix - verified), 3)}


def _doubted(report: Line, reason: str) -> Line:
    overall = "mismatch" if report["overall"] == "mismatch" else "inconclusive"
    doubt = {"level": "warning", "status": "inconclusive", "overall": overall, "reason": reason}
    return report | doubt


def inconclusive(last: Line, reason: str, unix: float) -> Line:
    """A report in place of one that cannot be stored. It counts nothing, as a later one will."""
    line = {name: value for name, value in last.items() if name != "latency"}
    return _doubted(_as_of(line, unix), reason) | dict.fromkeys(COUNTS, 0)


def delayed(report: Line, unix: float, max_lag: float) -> Line:
    """A report that had to wait for the store until this time."""
    report = _as_of(report, unix)
    if report["lag"] > max_lag and report["status"] in ("match", "idle"):
        return _doubted(report, "this report had to wait until it could be stored")
    return report


def _ref(secret: bytes) -> str:
    return hashlib.blake2s(secret, digest_size=6).hexdigest() if secret else ""


class Lines:
    """The lines of one point's report."""

    def __init__(self, reported: PointReport, runs: list[tuple[float, float]], unix: float) -> None:
        self._reported, self._report, self._unix = reported, reported.report, unix
        self._date: Callable[[float], str] = lambda time: iso(to_unix(runs, time))

    def _head(self, event: str, level: str) -> Line:
        flow, point, settings = self._reported.flow, self._reported.point, self._reported.settings
        line = {"event": event, "level": level, "timestamp": iso(self._unix)}
        return line | {"flow": flow, "point": point, "after": settings.points[point].after}

    def report(self) -> Line:
        report = self._report
        line = self._head("report", _STATUS_LEVELS.get(report.status, "info"))
        line |= {"status": report.status, "overall": report.overall}
        if report.reason is not None:
            line["reason"] = report.reason
        line |= report.counts | {"in_flight": report.in_flight}
        line |= {"missing": report.missing, "unresolved": report.unresolved}
        line |= {"verified_until": self._date(report.verified_until), "lag": round(report.lag, 3)}
        if self._reported.settings.patience:
            line |= {"behind": round(report.behind, 3), "stalled": round(report.stalled, 3)}
        if (latency := report.latency) is not None:
            figures = latency.quantile(0.5), latency.quantile(0.99), latency.longest
            names = "p50", "p99", "max"
            line["latency"] = {n: round(f, 6) for n, f in zip(names, figures, strict=True)}
        line["evidence"] = self._reported.settings.evidence(self._reported.point)
        tags = dict(zip(SIDE_COUNTS, report.tags, strict=True))
        return line | {"fingerprints": tags, "totals": report.totals}

    def findings(self) -> list[Line]:
        """As they are stored: with all of their messages."""
        return list(map(self._finding, self._report.findings))

    def _finding(self, finding: ReportedFinding) -> Line:
        settings, kind = self._reported.settings, finding.kind
        harmless = kind in ("late", "discarded") or (
            kind == "duplicated" and settings.duplicates == "allow"
        )
        level = "info" if harmless else "warning" if kind == "unverified" else "error"
        line = self._head("finding", level)
        line |= {"kind": kind, "evidence": settings.evidence(self._reported.point)}
        line |= {"count": finding.count, "serial": self._report.serial}
        if finding.net is not None:
            line["net"] = finding.net
        if finding.reason is not None:
            line["reason"] = finding.reason
        line["events"] = list(map(self._event, self._reported.events[kind]))
        messages = [self._message(m) | {"ref": _ref(ref)} for ref, m in finding.messages.items()]
        return listing(line, messages)

    def resolutions(self, most: int | None) -> list[Line]:
        return [self._resolution(resolution, most) for resolution in self._report.resolutions]

    def _resolution(self, resolution: Resolution, most: int | None) -> Line:
        line = self._head("resolved", "info") | {"kind": resolution.kind}
        line |= {"outcome": resolution.outcome, "count": resolution.count}
        return listing(line, list(map(self._message, resolution.messages[:most])))

    def outcomes(self) -> list[tuple[int | None, str, str, str | None, int, str]]:
        """As `outcomes.py` reads them back."""
        return [
            (it.serial, it.kind, _ref(it.ref), it.id, it.copies, it.outcome)
            for it in self._report.outcomes
        ]

    def _message(self, named: Named) -> Line:
        line: Line = {"id": named.id, "copies": named.copies, "size": named.size}
        if math.isfinite(named.seen):
            line["seen"] = self._date(named.seen)
        line["side"] = SIDE_COUNTS[named.side]
        optional = {"source": named.source, "window": named.window, "preview": named.preview}
        optional["reason"] = named.reason
        return line | {name: value for name, value in optional.items() if value is not None}

    def _event(self, event: Event) -> Line:
        line: Line = {"event": event.name, "time": self._date(event.first)}
        if event.last > event.first:
            line["until"] = self._date(event.last)
        optional = {"point": event.point, "probe": event.probe, "reason": event.reason}
        line |= {name: value for name, value in optional.items() if value is not None}
        return line | ({"count": event.count} if event.count > 1 else {})
