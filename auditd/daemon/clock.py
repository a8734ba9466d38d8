"""The audit's clock: one timeline, which goes on while the daemon is down."""

import contextlib
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from auditd.state.interface import StoredClock

# Where there is one, use the clock that also runs while the machine sleeps, so that sleep is seen.
uptime = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME)
    if hasattr(time, "CLOCK_BOOTTIME")
    else time.monotonic
)
# Runs of the daemon whose times can still be turned into dates.
_MAX_RUNS = 64


def boot() -> str | None:
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None


class Clock:
    """Seconds since the audit began. It is monotonic, also from one run to the next."""

    def __init__(self, stored: StoredClock | None = None, skews: Mapping[str, float] = {}) -> None:
        """`skews` has what to add to this machine's uptime to get that of other boots."""
        stored, self._boot = stored or StoredClock(0.0, []), boot()
        # Downtime is measured by the machine's own clock. Only after a reboot must the date do.
        if self._boot and stored.boot == self._boot and uptime() + stored.offset >= stored.now:
            self._offset = stored.offset
        elif stored.boot is not None and stored.boot != self._boot and stored.boot in skews:
            self._offset = max(stored.offset + skews[stored.boot], stored.now - uptime())
        else:
            by_date = time.time() - stored.runs[-1][1] if stored.runs else 0.0
            self._offset = max(stored.now, by_date) - uptime()
        self._start = self.now()
        self._earlier = stored.runs[-_MAX_RUNS:]

    def now(self) -> float:
        return uptime() + self._offset

    def runs(self) -> list[tuple[float, float]]:
        """For each run: when it began on this clock, and what to add to get Unix time."""
        return [*self._earlier, (self._start, round(time.time() - self.now(), 3))]

    def stored(self, now: float) -> StoredClock:
        return StoredClock(now, self.runs(), self._boot, self._offset)
