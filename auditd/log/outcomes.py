"""Joins stored findings to what became of their messages."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from auditd.log.lines import Line, listing


class Outcome(NamedTuple):
    serial: int | None  # of the finding's report; 0 if that is from format 1, None if not known
    kind: str
    ref: str
    id: str | None
    copies: int
    outcome: str


class Outcomes:
    """Those of one point. Apply them to its findings, oldest first."""

    def __init__(self) -> None:
        # For a report and a kind: copies by message and outcome.
        self._known: defaultdict[tuple[int | None, str], defaultdict[object, Counter[str]]]
        self._known = defaultdict(lambda: defaultdict(Counter))

    def add(self, outcomes: Iterable[Outcome]) -> None:
        for it in outcomes:
            message = ("id", it.id) if it.serial == 0 else it.ref
            self._known[it.serial, it.kind][message][it.outcome] += it.copies

    def add_late(self, finding: Line) -> None:
        """Format 1 stored no outcomes, but its `late` findings say as much."""
        if "serial" not in finding:
            self.add(
                Outcome(0, "lost", "", m["id"], m["copies"], "late") for m in finding["messages"]
            )

    def apply(self, finding: Line) -> Line:
        """Each resolved message gets its `outcome`, and the finding counts them in `outcomes`."""
        serial, kind = finding.get("serial", 0), finding["kind"]
        own, unplaced = self._known[serial, kind], self._known[None, kind]
        messages, totals = [], Counter[str]()
        for message in finding["messages"]:
            name, left = message.get("ref", ("id", message["id"])), message["copies"]
            for known in filter(None, (own.get(name), unplaced.get(name))):
                for outcome, copies in known.items():
                    if copies := min(copies, left):
                        known[outcome] -= copies
                        left -= copies
                        totals[outcome] += copies
                        messages.append(message | {"copies": copies, "outcome": outcome})
            if left:
                messages.append(message | {"copies": left})
        if serial:  # what is left is of messages that had no names, or that it had no room for
            totals = sum(self._known.pop((serial, kind)).values(), totals)
        return listing(finding | ({"outcomes": dict(totals)} if totals else {}), messages)


def still_open(finding: Line) -> Line | None:
    """What is still missing, faulty or unverified of a finding that has its outcomes."""
    count = finding["count"] - sum(finding.get("outcomes", {}).values())
    if count <= 0 or finding["level"] == "info":
        return None
    line = {name: value for name, value in finding.items() if name != "outcomes"}
    return listing(line | {"count": count}, [m for m in finding["messages"] if "outcome" not in m])
