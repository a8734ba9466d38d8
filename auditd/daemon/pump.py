"""Reads ZeroMQ sockets in bounded batches, from the event loop.

A quiet socket is watched by the loop. One that has just had traffic is instead visited again after
a short pause, so that messages are read many at a time and libzmq need not signal each.
"""

import asyncio
import time
from enum import Enum
from typing import Protocol

# The pause between rounds grows with the busy sockets, as each costs a fixed overhead a round.
_PAUSE = 0.002
_PAUSE_FOR_EACH = 0.0004
_LONGEST_PAUSE = 0.08
# Timers, and so reports, get a turn at least this often.
_SLICE = 0.01


class Drained(Enum):
    NOTHING = "there was nothing to read"
    ALL = "the socket was read empty"
    SOME = "more is waiting"


class Source(Protocol):
    fd: int

    def drain(self) -> Drained:
        """Read a bounded batch. The FD is edge-triggered, so only EAGAIN may end it as empty."""


class Pump:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._busy: dict[Source, None] = {}
        self._wake = asyncio.Event()

    def remove(self, source: Source) -> None:
        self._busy.pop(source, None)
        self._loop.remove_reader(source.fd)

    def visit(self, source: Source) -> None:
        """Read a source soon. Any use of a socket can swallow its signal, so call this after."""
        if source not in self._busy:
            self._loop.remove_reader(source.fd)
            self._busy[source] = None
            self._wake.set()

    def read_now(self, source: Source) -> None:
        """Read a quiet source at once. A busy one is being read anyway."""
        if source not in self._busy and source.drain() is not Drained.NOTHING:
            self.visit(source)

    async def run(self) -> None:
        turn = 0.0
        while True:
            if not self._busy:
                self._wake.clear()
                await self._wake.wait()
                turn = time.monotonic() + _SLICE
            behind = False
            for source in list(self._busy):
                if source not in self._busy:
                    continue
                drained = source.drain()
                if drained is Drained.NOTHING:
                    del self._busy[source]
                    self._loop.add_reader(source.fd, self.visit, source)
                behind |= drained is Drained.SOME
                if time.monotonic() > turn:
                    await asyncio.sleep(0)
                    turn = time.monotonic() + _SLICE
            if not behind:
                pause = min(_LONGEST_PAUSE, max(_PAUSE, _PAUSE_FOR_EACH * len(self._busy)))
                await asyncio.sleep(pause if self._busy else 0)
                turn = time.monotonic() + _SLICE
