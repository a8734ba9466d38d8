"""The latest findings as the page lists them, and what has become of each.

Lines are replaced and never changed, as the server's thread may be reading them.
"""

from collections.abc import Container
from datetime import datetime
from operator import itemgetter

from auditd.log.lines import Line, listing

# Lines kept of each sort, so that a stream of harmless ones cannot push a fault out.
MAX_FINDINGS = {"error": 20, "warning": 5, "info": 5, "resolved": 10}
# Messages kept of a line. The log and the store have the rest.
MAX_MESSAGES = 8

# Fields are listed, so that one which holds payload, such as `preview`, is never kept.
_FIELDS = ("timestamp", "level", "flow", "point", "kind", "evidence", "count", "reason", "outcome")
_MESSAGE_FIELDS = ("id", "copies", "size", "seen", "source")
_EVENT_FIELDS = ("event", "time", "until", "point", "probe", "reason", "count")
# Each report turns times into dates anew, so two dates of one moment differ by their rounding.
_SAME_MOMENT = 0.005


class LatestFindings:
    def __init__(self) -> None:
        self._lines: list[Line] = []  # oldest first
        self._numbered = 0

    def newest_first(self) -> list[Line]:
        return self._lines[::-1]

    def keep_only(self, places: Container[tuple[str, str]]) -> None:
        self._lines = [line for line in self._lines if _place(line) in places]

    def of(self, flow: str) -> list[Line]:
        return [line for line in self._lines if line["flow"] == flow]

    def replace(self, flow: str, lines: list[Line]) -> None:
        """With those of a flow that another daemon audits."""
        if lines == self.of(flow):
            return
        merged = [line for line in self._lines if line["flow"] != flow] + lines
        self._lines = []
        for line in sorted(merged, key=itemgetter("timestamp")):
            self._keep(line)

    def _keep(self, line: Line) -> None:
        self._lines.append(line)
        alike = [kept for kept in self._lines if _sort(kept) == _sort(line)]
        if len(alike) > MAX_FINDINGS[_sort(line)]:
            self._lines.remove(alike[0])

    def add(self, report: Line, news: list[Line]) -> None:
        """One point's report, with its `finding` and `resolved` lines."""
        arrived = any(line.get("outcome") == "late" and line["kind"] == "lost" for line in news)
        for line in news:
            if arrived and line["kind"] == "late":
                continue  # the `resolved` line has the same messages, and two would read as twice
            if "outcome" in line:
                self._resolve(line)
            self._numbered += 1
            self._keep(_brief(line, self._numbered))
        for at, line in enumerate(self._lines):
            if line["open"] and _place(line) == _place(report) and _none_open(line, report):
                self._lines[at] = line | {"open": False}

    def _resolve(self, resolved: Line) -> None:
        """Give the messages that it names their outcome, in the findings that list them."""
        unplaced = [dict(message) for message in resolved["messages"]]
        for at, line in enumerate(self._lines):
            alike = _place(line) == _place(resolved) and line["kind"] == resolved["kind"]
            if alike and "outcome" not in line:
                self._lines[at] = _marked(line, unplaced, resolved["outcome"])


def _place(line: Line) -> tuple[str, str]:
    return line["flow"], line["point"]


def _sort(line: Line) -> str:
    return "resolved" if "outcome" in line else str(line["level"])


def _only(line: Line, fields: tuple[str, ...]) -> Line:
    return {name: line[name] for name in fields if name in line}


def _brief(line: Line, number: int) -> Line:
    messages = [_only(message, _MESSAGE_FIELDS) for message in line["messages"][:MAX_MESSAGES]]
    events = [_only(event, _EVENT_FIELDS) for event in line.get("events", ())]
    own = {"number": number, "open": line["level"] != "info", "events": events}
    return listing(_only(line, _FIELDS) | own, messages)


def _none_open(finding: Line, report: Line) -> bool:
    """This tells of what no `resolved` line names: the unlisted, and the acknowledged."""
    if finding["kind"] == "unverified":
        return not report["unresolved"]
    return report["overall"] != "mismatch" or (finding["kind"] == "lost" and not report["missing"])


def _same(one: Line, other: Line) -> bool:
    if any(one.get(name) != other.get(name) for name in ("id", "size", "source")):
        return False
    if "seen" not in one or "seen" not in other:
        return one["id"] is not None
    # An id may recur, and the time tells which finding is meant.
    apart = datetime.fromisoformat(one["seen"]) - datetime.fromisoformat(other["seen"])
    return abs(apart.total_seconds()) <= _SAME_MOMENT


def _marked(finding: Line, unplaced: list[Line], outcome: str) -> Line:
    """It takes the copies that it uses off `unplaced`."""
    messages = []
    for message in finding["messages"]:
        left = message["copies"]
        for other in () if "outcome" in message else unplaced:
            if _same(message, other):
                copies = min(left, other["copies"])
                left, other["copies"] = left - copies, other["copies"] - copies
        if left < message["copies"]:
            messages.append(message | {"copies": message["copies"] - left, "outcome": outcome})
        if left:
            messages.append(message | {"copies": left})
    resolved = sum(message["copies"] for message in messages if "outcome" in message)
    return finding | {"messages": messages, "open": finding["open"] and resolved < finding["count"]}
