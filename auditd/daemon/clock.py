"""The audit's clock."""

import time
from functools import partial

# Where there is one, use the clock that also runs while the machine sleeps, so that sleep is seen.
_tick = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME)
    if hasattr(time, "CLOCK_BOOTTIME")
    else time.monotonic
)
# Runs of the daemon whose times can still be turned into dates.
_MAX_RUNS = 64


class Clock:
    """Seconds for which the audit has run.

    It is monotonic, and after a restart it goes on from where the stored state left off, so that
    downtime uses up no deadline.
    """

    def __init__(self, start: float = 0.0, runs: list[tuple[float, float]] | None = None) -> None:
        self._offset = start - _tick()
        self._start = start
        self._earlier = (runs or [])[-_MAX_RUNS:]

    def now(self) -> float:
        return _tick() + self._offset

    def runs(self) -> list[tuple[float, float]]:
        """For each run: when it began on this clock, and what to add to get Unix time."""
        return [*self._earlier, (self._start, round(time.time() - self.now(), 3))]
