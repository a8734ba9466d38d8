"""Measures for how long at a stretch the process has not been running."""

import threading
import time

from auditd.daemon.clock import Clock

_PULSE = 0.04


class StallMeter:
    """A thread that only sleeps. Time that it oversleeps, and nobody computes, is a stall.

    The event loop's own lateness would not do: on a busy machine a long piece of work is spread
    thin, though libzmq's thread goes on reading the sockets all the while.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._last = clock.now(), time.process_time()
        self._longest = 0.0
        threading.Thread(target=self._run, name="stalls", daemon=True).start()

    def _run(self) -> None:
        while True:
            time.sleep(_PULSE)
            with self._lock:
                self._pulse()

    def _pulse(self) -> None:
        then, cpu_then = self._last
        self._last = now, cpu = self._clock.now(), time.process_time()
        self._longest = max(self._longest, now - then - max(_PULSE, cpu - cpu_then))

    def peek(self) -> float:
        """The longest stall since the last `take`, in seconds."""
        with self._lock:
            self._pulse()
            return self._longest

    def take(self) -> float:
        """The longest stall since the last call, in seconds."""
        with self._lock:
            self._pulse()  # the thread may not have woken yet
            longest, self._longest = self._longest, 0.0
        return longest
