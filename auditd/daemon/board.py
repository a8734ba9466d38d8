"""What the HTTP routes show. The audit's thread writes it, and the server's thread reads it."""

from collections.abc import Mapping
from typing import Any

from auditd.config import Settings
from auditd.ledger.latency import Latency


class Board:
    def configure(
        self, settings: Settings, totals: Mapping[tuple[str, str], Mapping[str, int]]
    ) -> None:
        """At the start and after each reload. `totals` has each (flow, point) but "sent"."""

    def publish(
        self, report: dict[str, Any], findings: list[dict[str, Any]], latency: Latency | None
    ) -> None:
        """One point's log lines for an interval."""
