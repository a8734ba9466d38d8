"""Log lines as dictionaries, which the log, the store, the routes and `findings` share."""

from typing import Any

from auditd.audit.actions import PointReport
from auditd.dates import iso, to_unix
from auditd.ledger import Finding, Named

Line = dict[str, Any]

_STATUS_LEVELS = {"mismatch": "error", "inconclusive": "warning"}
_SIDES = ("sent", "received")


def listing(finding: Line, messages: list[Line]) -> Line:
    """A finding that lists these messages, and counts the rest as omitted."""
    listed = sum(message["copies"] for message in messages)
    return finding | {"omitted": finding["count"] - listed, "messages": messages}


def shortened(finding: Line, most: int) -> Line:
    return listing(finding, finding["messages"][:most])


def _head(event: str, level: str, unix: float, reported: PointReport) -> Line:
    line = {"event": event, "level": level, "timestamp": iso(unix)}
    after = reported.settings.points[reported.point].after
    return line | {"flow": reported.flow, "point": reported.point, "after": after}


def report_line(reported: PointReport, unix: float) -> Line:
    report = reported.report
    line = _head("report", _STATUS_LEVELS.get(report.status, "info"), unix, reported)
    line |= {"status": report.status, "overall": report.overall}
    if report.reason is not None:
        line["reason"] = report.reason
    line |= report.counts | {"in_flight": report.in_flight}
    if (latency := report.latency) is not None:
        figures = latency.quantile(0.5), latency.quantile(0.99), latency.longest
        line["latency"] = {
            n: round(f, 6) for n, f in zip(("p50", "p99", "max"), figures, strict=True)
        }
    line["evidence"] = reported.settings.evidence(reported.point)
    return line | {
        "fingerprints": dict(zip(_SIDES, report.tags, strict=True)),
        "totals": report.totals,
    }


def finding_line(
    reported: PointReport, finding: Finding, runs: list[tuple[float, float]], unix: float
) -> Line:
    def message(named: Named) -> Line:
        line: Line = {"id": named.id, "copies": named.copies, "size": named.size}
        line |= {"seen": iso(to_unix(runs, named.seen)), "side": _SIDES[named.side]}
        if named.window is not None:
            line["window"] = named.window
        if named.preview is not None:
            line["preview"] = named.preview
        return line

    allowed = finding.kind == "duplicated" and reported.settings.duplicates == "allow"
    level = "info" if allowed or finding.kind == "late" else "error"
    line = _head("finding", "warning" if finding.kind == "unverified" else level, unix, reported)
    line |= {
        "kind": finding.kind,
        "evidence": reported.settings.evidence(reported.point),
        "count": finding.count,
    }
    if finding.net is not None:
        line["net"] = finding.net
    if finding.reason is not None:
        line["reason"] = finding.reason
    return listing(line, list(map(message, finding.messages)))
