"""What a report says of its interval, and of the whole audit so far."""

from auditd.config import Flow
from auditd.ledger.events import FAULTS, STATUSES
from auditd.ledger.tally import Standing


def baseline_status(counts: dict[str, int], in_flight: int) -> str:
    """The status of an interval against which nothing can be said."""
    if counts["delivered"]:
        return "match"
    return "pending" if in_flight else "idle"


def has_fault(counts: dict[str, int], flow: Flow) -> bool:
    allowed = ("duplicated",) if flow.duplicates == "allow" else ()
    return any(counts[kind] for kind in FAULTS if kind not in allowed)


def interval_status(baseline: str, *, fault: bool, doubt: bool, waiting: bool) -> str:
    """`waiting` means that some message is past its time, and has no verdict yet."""
    if fault:
        return "mismatch"
    if doubt:
        return "inconclusive"
    return "pending" if waiting else baseline


def overall_status(baseline: str, standing: Standing, *, doubt: bool) -> str:
    """`baseline` is the status if nothing stands against it. `doubt` is one that will pass."""
    against = (
        "mismatch" if standing.faults else "inconclusive" if doubt or standing.doubts else baseline
    )
    return max(against, baseline, key=STATUSES.index)
