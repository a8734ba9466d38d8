"""Counts, findings and doubts since the last report, and the totals before it."""

from collections.abc import Callable

from msgspec import Struct, field, structs

from auditd.ledger.events import COUNTS, KINDS, STATUSES, Finding, Named

# A report gives this many distinct reasons at most.
MAX_REASONS = 4


def _zeros() -> dict[str, int]:
    return dict.fromkeys(COUNTS, 0)


def _add_reason(reasons: list[str], reason: str) -> None:
    if len(reasons) < MAX_REASONS and reason not in reasons:
        reasons.append(reason)


class OpenFinding(Struct):
    """A finding that is still growing."""

    messages: dict[bytes, Named] = {}
    reasons: list[str] = []
    net: int | None = None


class Tally(Struct):
    counts: dict[str, int] = field(default_factory=_zeros)
    totals: dict[str, int] = field(default_factory=_zeros)
    findings: dict[str, OpenFinding] = field(default_factory=dict, name="drafts")
    doubts: list[str] = []
    # Some doubt since the last report is not owed to start-up.
    grave: bool = False
    overall: str = "idle"

    def doubt(self, reason: str, *, grave: bool = True) -> None:
        """Make the next report inconclusive."""
        _add_reason(self.doubts, reason)
        self.grave |= grave

    def find(self, kind: str, count: int, reason: str | None = None) -> OpenFinding:
        self.counts[kind] += count
        finding = self.findings.get(kind) or self.findings.setdefault(kind, OpenFinding())
        if reason is not None:
            _add_reason(finding.reasons, reason)
        return finding

    def find_unnamed(self, kind: str, count: int, net: int, reason: str) -> None:
        finding = self.find(kind, count, reason)
        finding.net = (finding.net or 0) + net

    @staticmethod
    def name(
        finding: OpenFinding, key: bytes, copies: int, room: int, make: Callable[[], Named]
    ) -> None:
        """List a message. `make` may have to parse it, so it runs only if there is room."""
        if (listed := finding.messages.get(key)) is not None:
            finding.messages[key] = structs.replace(listed, copies=listed.copies + copies)
        elif len(finding.messages) < room:
            finding.messages[key] = make()

    def close(self, lasting: str) -> tuple[dict[str, int], list[Finding]]:
        """End an interval. `lasting` is its status, as far as `overall` is concerned."""
        self.overall = max(self.overall, lasting, key=STATUSES.index)
        counts, growing = self.counts, self.findings
        self.totals = {name: self.totals.get(name, 0) + counts[name] for name in COUNTS}
        self.counts, self.findings, self.doubts, self.grave = _zeros(), {}, [], False
        findings = [
            Finding(
                kind,
                counts[kind],
                list(finding.messages.values()),
                "; ".join(finding.reasons) or None,
                finding.net,
            )
            for kind in KINDS
            if (finding := growing.get(kind)) is not None
        ]
        return counts, findings
