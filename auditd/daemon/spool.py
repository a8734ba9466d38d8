"""Joins a forwarder to the audit in the same process. Its frames need no socket and no keys."""

import asyncio
import contextlib
import itertools
import time
from collections import deque

from auditd.audit import Audit
from auditd.config import Settings
from auditd.daemon.clock import Clock
from auditd.errors import InputError
from auditd.forwarder.folder import Folder
from auditd.forwarder.forwarder import Dial, Forwarder, HangUp, Problem, Send
from auditd.forwarder.identity import identify
from auditd.forwarder.source import Source
from auditd.log.logger import Log
from auditd.protocol import wire
from auditd.protocol.spool import Place

# ZeroMQ's routes are shorter than this, so no peer can have one of these.
_ROUTE_BYTES = 256
# How often it makes sure that the folder has not been emptied, which visits every flow.
_IDENTITY_PERIOD = 0.1


def is_spooled(route: bytes) -> bool:
    return len(route) == _ROUTE_BYTES


class SpoolReader:
    def __init__(self, settings: Settings, audit: Audit, clock: Clock, log: Log) -> None:
        folder = Folder(str(settings.spool))
        try:
            folder.claim()
        except InputError as error:
            raise InputError(f"{settings.where('spool')}: {error}") from None
        self._forwarder = Forwarder(folder, audit.key, time.monotonic())
        self._audit, self._clock, self._log = audit, clock, log
        self._settings: Settings | None = None
        self._routes: dict[Source, bytes] = {}
        self._sources: dict[bytes, Source] = {}
        self._numbers = itertools.count()
        # At most a few for each ring, as each answers a frame or is a question that is awaited.
        self._replies: deque[tuple[bytes, wire.FromDaemon]] = deque()
        self._replied = asyncio.Event()
        self._due = 0.0
        # Only a daemon with a state can remember its spool from one run to the next.
        self._remembers, self._identity = settings.state_dir is not None, ""
        self._identity_due = 0.0
        self._check_identity()

    def _check_identity(self) -> None:
        if self._remembers:
            self._identity = identify(self._forwarder.folder.path, self._identity)
            self._audit.see_spool(self._identity, self._clock.now())

    def deliver(self, route: bytes, message: wire.FromDaemon) -> None:
        self._replies.append((route, message))
        self._replied.set()

    async def wait(self) -> None:
        await asyncio.sleep(0)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._due - time.monotonic()):
                await self._replied.wait()

    def step(self) -> None:
        """The audit then has actions to carry out."""
        self._replied.clear()
        while self._replies:
            route, message = self._replies.popleft()
            if source := self._sources.get(route):
                self._forwarder.receive(source, message, time.monotonic())
                self._act()
        if (now := time.monotonic()) >= self._due:
            self._follow_settings()
            if now >= self._identity_due:
                self._identity_due = now + _IDENTITY_PERIOD
                self._check_identity()
            self._due = self._forwarder.tick(now, time.time())
            self._act()
        self._audit.probes_read(self._clock.now())

    def _follow_settings(self) -> None:
        """Without `[probes]`, every point that has no tap depends on the folder."""
        if self._settings is not (settings := self._audit.settings) and settings.probes is None:
            self._settings, flows = settings, self._audit.flows
            self._forwarder.expected = [Place(n, p) for n in flows for p in flows[n].probed]

    def _act(self) -> None:
        while actions := self._forwarder.take_actions():
            for action in actions:
                match action:
                    case Dial(source):
                        route = next(self._numbers).to_bytes(_ROUTE_BYTES)
                        self._routes[source], self._sources[route] = route, source
                        self._forwarder.connected(source, time.monotonic())
                    case HangUp(source) if source in self._routes:
                        del self._sources[self._routes.pop(source)]
                    case Send(source, message) if source in self._routes:
                        frame = wire.encode(message)
                        self._audit.probe_frame(self._routes[source], frame, self._clock.now())
                    case Problem(reason, _, told=False):
                        self._log.limited("spool_failed", reason=reason)

    def close(self) -> None:
        self._forwarder.close()
