"""What the next report will say: counts and findings since the last one, and what still stands."""

import math

from msgspec import Struct, field, structs

from auditd.ledger.events import (
    COUNTS,
    FAULTS,
    KINDS,
    STATUSES,
    Named,
    Outcome,
    ReportedFinding,
    Resolution,
)
from auditd.ledger.findings import COMPACTED, NamedFinding, OpenFinding
from auditd.ledger.halves import Half

# A report gives this many distinct reasons at most, so that its line stays readable.
MAX_REASONS = 4


def _zeros() -> dict[str, int]:
    return dict.fromkeys(COUNTS, 0)


def add_reason(reasons: list[str], reason: str) -> None:
    if len(reasons) < MAX_REASONS and reason not in reasons:
        reasons.append(reason)


class Listing(Struct):
    """One line of the next report: the findings of one kind, or their resolutions."""

    count: int = 0
    messages: dict[bytes, Named] = {}  # by their `ref`
    reasons: list[str] = []
    net: int | None = None  # sends less receipts, of what has no names
    earliest: float = math.inf
    latest: float = -math.inf

    def name(self, half: Half, copies: int, room: int, discarded_for: str | None = None) -> None:
        """List more copies of a message, or fewer. No more than `room` messages are listed."""
        is_full = len(self.messages) >= room
        if copies > 0 and is_full and not half.recurs:
            return  # it cannot be in the list already
        ref = half.ref
        if (listed := self.messages.get(ref)) is None:
            if copies > 0 and not is_full:
                self.messages[ref] = Named(
                    half.id,
                    copies,
                    half.size,
                    half.latest,
                    half.side,
                    half.preview,
                    half.label,
                    half.source,
                    discarded_for,
                )
        elif listed.copies + copies > 0:
            self.messages[ref] = structs.replace(listed, copies=listed.copies + copies)
        else:
            del self.messages[ref]

    def add_net(self, net: int) -> None:
        self.net = (self.net or 0) + net

    def as_finding(self, kind: str) -> ReportedFinding:
        reason = "; ".join(self.reasons) or None
        return ReportedFinding(
            kind, self.count, self.messages, reason, self.net, self.earliest, self.latest
        )


class Standing(Struct):
    """What has been found, and has been neither resolved nor acknowledged."""

    # These two decide `overall`.
    faults: int = 0
    doubts: int = 0
    # The messages that are `lost`, and those that are `unverified`.
    missing: int = 0
    unresolved: int = 0

    def add(self, kind: str, copies: int, affects_overall: bool) -> None:
        if kind == "unverified":
            self.unresolved += copies
            self.doubts += copies if affects_overall else 0
        elif kind in FAULTS:
            self.faults += copies if affects_overall else 0
            self.missing += copies if kind == "lost" else 0


class Tally(Struct):
    # The number of the next report. It follows the clock, so that a pair which is removed and
    # added again uses no number twice.
    serial: int
    since: float  # the time of the last report
    counts: dict[str, int] = field(default_factory=_zeros)
    totals: dict[str, int] = field(default_factory=_zeros)  # up to the last report
    findings: dict[str, Listing] = {}  # by kind
    resolutions: dict[str, dict[str, Listing]] = {}  # by kind, and then by outcome
    outcomes: list[Outcome] = []
    # The sentences of the doubts that make the next report inconclusive.
    doubts: list[str] = []
    standing: Standing = field(default_factory=Standing)
    # The part of `standing` that no report has had yet, and that nobody can have acknowledged.
    unreported: Standing = field(default_factory=Standing)
    # The findings of the reports before this serial have been acknowledged.
    acknowledged: int = 0
    # What `overall` is if nothing stands against it.
    baseline: str = "idle"

    def __post_init__(self) -> None:
        # A tally that an earlier release stored lacks the newer counts.
        self.counts, self.totals = _zeros() | self.counts, _zeros() | self.totals

    def doubt(self, sentence: str) -> None:
        """Make the next report inconclusive, and `overall` until it is acknowledged."""
        if sentence not in self.doubts:
            self.standing.doubts += 1
            self.unreported.doubts += 1
        self.remark(sentence)

    def remark(self, sentence: str) -> None:
        """Make only the next report inconclusive."""
        add_reason(self.doubts, sentence)

    def find(self, finding: OpenFinding, reason: str | None = None) -> Listing:
        """Count a finding for the next report. Returns its line there."""
        kind, found = finding.kind, finding.subject
        finding.serial = self.serial
        self.counts[kind] += found.copies
        self.standing.add(kind, found.copies, finding.affects_overall)
        self.unreported.add(kind, found.copies, finding.affects_overall)
        listing = self.findings.get(kind) or self.findings.setdefault(kind, Listing())
        listing.count += found.copies
        if found.earliest < listing.earliest:
            listing.earliest = found.earliest
        if found.latest > listing.latest:
            listing.latest = found.latest
        if reason is not None:
            add_reason(listing.reasons, reason)
        return listing

    def resolve(self, finding: OpenFinding, copies: int, outcome: str, room: int) -> None:
        """So many copies of a finding are "withdrawn", "late", or "superseded" by a new one."""
        kind, serial = finding.kind, None if finding.number == COMPACTED else finding.serial
        # A late message is no longer missing, but it was still a fault.
        clears_overall = finding.affects_overall and outcome != "late"
        if finding.serial >= self.acknowledged:
            self.standing.add(kind, -copies, clears_overall)
        if serial == self.serial:
            self.unreported.add(kind, -copies, clears_overall)
            if outcome != "late" and kind in self.findings:
                self._cancel(finding, copies)
                if finding.supersedes and outcome == "withdrawn":
                    # What the reader knows of is the `unverified` finding that this one replaced.
                    self._tell(finding, "unverified", copies, outcome, room)
                return
        half = finding.half if isinstance(finding, NamedFinding) else None
        ref, name = (half.ref, half.id) if half else (b"", None)
        self.outcomes.append(Outcome(serial, kind, ref, name, copies, outcome))
        if outcome != "superseded":  # the new finding says that
            self._tell(finding, kind, copies, outcome, room)

    def _tell(self, finding: OpenFinding, kind: str, copies: int, outcome: str, room: int) -> None:
        listing = self.resolutions.setdefault(kind, {}).setdefault(outcome, Listing())
        listing.count += copies
        if isinstance(finding, NamedFinding):
            listing.name(finding.half, copies, room)
        if outcome == "withdrawn":
            self.counts["withdrawn"] += copies

    def _cancel(self, finding: OpenFinding, copies: int) -> None:
        """No report has had the finding yet, so it is simply left out of the next."""
        listing = self.findings[finding.kind]
        listing.count -= copies
        self.counts[finding.kind] -= copies
        if isinstance(finding, NamedFinding):
            listing.name(finding.half, -copies, 0)
        elif listing.net is not None:
            listing.net -= finding.reported_net
        if not listing.count:
            del self.findings[finding.kind]

    def acknowledge(self) -> None:
        """Clear all that has been reported."""
        self.acknowledged, self.baseline = self.serial, "idle"
        self.standing = structs.replace(self.unreported)

    def close(
        self, now: float, baseline: str
    ) -> tuple[dict[str, int], list[ReportedFinding], list[Resolution]]:
        """End an interval. `baseline` is what its status would be with nothing against it."""
        self.baseline = max(self.baseline, baseline, key=STATUSES.index)
        counts = self.counts
        findings = [self.findings[kind].as_finding(kind) for kind in KINDS if kind in self.findings]
        resolutions = [
            Resolution(kind, outcome, listing.count, list(listing.messages.values()))
            for kind, outcomes in self.resolutions.items()
            for outcome, listing in outcomes.items()
        ]
        self.totals = {name: self.totals[name] + counts[name] for name in COUNTS}
        self.counts, self.findings, self.resolutions = _zeros(), {}, {}
        self.outcomes, self.doubts, self.unreported = [], [], Standing()
        self.serial, self.since = max(self.serial + 1, serial_at(now)), now
        return counts, findings, resolutions


def serial_at(time: float) -> int:
    return 1 + int(1000 * time)
