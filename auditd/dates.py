"""From the audit's times to dates."""

from datetime import UTC, datetime
from functools import lru_cache


def to_unix(runs: list[tuple[float, float]], moment: float) -> float:
    return moment + next((shift for start, shift in reversed(runs) if start < moment), runs[0][1])


@lru_cache(maxsize=256)
def iso(unix: float) -> str:
    return datetime.fromtimestamp(unix, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
