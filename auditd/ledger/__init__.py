"""Verdicts. No sockets and no clock: evidence and the time go in, and reports come out."""

from auditd.ledger.events import (
    COUNTS,
    KINDS,
    RECEIVED,
    SENT,
    STATUSES,
    Evidence,
    Finding,
    Named,
    Outcome,
    Report,
    Resolution,
    Side,
)
from auditd.ledger.messages import Ledger
from auditd.ledger.windows import WindowLedger

__all__ = [
    "COUNTS",
    "KINDS",
    "RECEIVED",
    "SENT",
    "STATUSES",
    "Evidence",
    "Finding",
    "Ledger",
    "Named",
    "Outcome",
    "Report",
    "Resolution",
    "Side",
    "WindowLedger",
]
