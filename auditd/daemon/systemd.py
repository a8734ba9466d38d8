"""Notifications to systemd, when it started the daemon."""

import contextlib
import os
import socket
import time


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        period, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
        ours = period.isdecimal() and pid in (None, str(os.getpid()))
        # Three times a period, so that one late tick is forgiven.
        self._feed_every = int(period) / 3e6 if ours else None
        self._fed = -float("inf")

    def tell(self, *assignments: str) -> None:
        if self._address:
            with (
                contextlib.suppress(OSError),
                socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as s,
            ):
                s.setblocking(False)
                s.sendto("\n".join(assignments).encode(), self._address)

    def reloading(self) -> None:
        self.tell("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def feed_watchdog(self) -> None:
        if self._feed_every is not None and time.monotonic() - self._fed >= self._feed_every:
            self._fed = time.monotonic()
            self.tell("WATCHDOG=1")
