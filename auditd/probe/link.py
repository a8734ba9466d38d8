"""The probe's background thread: it joins the session to a real socket and a real clock."""

import _socket
import contextlib
import math
import time
from collections.abc import Callable

import zmq

from auditd.fingerprint import Fingerprint
from auditd.kernel.native import start_thread
from auditd.probe.channel import Change, Channel, SharedContext
from auditd.probe.daemons import Addresses
from auditd.probe.outbox import Outbox
from auditd.probe.session import Redial, Session, Warn
from auditd.probe.spool.family import Family
from auditd.probe.waiting import wait_until
from auditd.protocol import wire
from auditd.protocol.spool import Place

# How often a probe that is leaving looks whether the daemon has met its children.
_LEAVING_PERIOD = 0.02


class Link:
    def __init__(
        self,
        family: Family,
        place: Place,
        name: str,
        outbox: Outbox,
        context: SharedContext,
        warn: Callable[[str], None],
    ) -> None:
        self.outbox = outbox
        self._family, self._context, self._warn = family, context, warn
        tag = Fingerprint(family.credentials.key).tag()
        hello = wire.Hello(outbox.identity, *place, tag, name)
        self._session = Session(hello, outbox, len(family.endpoints))
        self._addresses = Addresses(family.endpoints)
        self._bell, self._ringer = _socket.socketpair()  # `socket` may be gevent's
        self._ringer.setblocking(False)
        self._leaving = self._stopped = self._ended = False
        start_thread(self._run, ())

    # For the application's threads

    def wake(self) -> None:
        with contextlib.suppress(OSError):  # the bell is already ringing, or the link has ended
            self._ringer.send(b"!")

    def flush(self, timeout: float | None) -> bool:
        wanted, session = time.monotonic(), self._session
        session.wanted_until = max(session.wanted_until, wanted)
        self.wake()

        def stored() -> bool:
            return session.stored_until >= wanted and self._family.children.delivered()

        wait_until(lambda: session.refused or self._stopped or stored(), timeout)
        if not (done := stored()) and not session.refused:
            self._warn("the daemon has not acknowledged everything yet")
        return done and not session.rejected

    def leave(self, *, in_hand: bool) -> None:
        self.outbox.in_hand, self._leaving = in_hand, True
        self.wake()

    def await_leaving(self, timeout: float, *, alone: bool) -> bool:
        session = self._session

        def over() -> bool:
            return session.refused or (self._stopped and self._family.children.delivered())

        wait_until(over, timeout, alone=alone)
        if not session.parted:
            self._warn("closed before the daemon had everything; the rest is dropped")
        return session.parted and not session.rejected

    def close(self) -> None:
        self._stopped = True
        self.wake()
        wait_until(lambda: self._ended, 0.1, alone=True)

    def disown(self) -> None:
        """Its thread is not in this process."""

    # The thread

    def _run(self) -> None:
        try:
            with self._context as context:
                while not self._stopped:
                    try:
                        redial = self._dial(context)
                    except (zmq.ZMQError, wire.ProtocolError) as error:
                        self._session.failed(error)
                        redial = self._act(None)
                    wait_until(lambda: self._stopped, redial.pause if redial else 0, alone=True)
        finally:
            self._stopped = self._ended = True
            self._bell.close()
            self._ringer.close()

    def _dial(self, context: "zmq.Context[zmq.Socket[bytes]]") -> Redial | None:
        session, addresses = self._session, self._addresses
        endpoint = addresses.find(session.index)
        session.dial(time.monotonic())
        if endpoint is None:
            session.unreachable()
            return self._act(None)
        channel = Channel(context, endpoint, self._family.credentials, hurried=addresses.several)
        with contextlib.closing(channel):
            return self._talk(channel)

    def _talk(self, channel: Channel) -> Redial | None:
        """One session, until it asks for another or the link stops."""
        session, poller = self._session, zmq.Poller()
        for source in (channel.socket, channel.monitor, self._bell.fileno()):
            poller.register(source, zmq.POLLIN)
        due = time.monotonic()
        while not self._stopped:
            ready = dict(poller.poll(math.ceil(1000 * max(0.0, due - time.monotonic()))))
            if self._bell.fileno() in ready:
                self._bell.recv(4096)
                if session.welcomed:
                    self.outbox.collect(time.monotonic())
            while channel.socket in ready and (message := channel.receive()) is not None:
                session.receive(message, time.monotonic())
                if redial := self._act(channel):
                    return redial
            for change in channel.changes() if channel.monitor in ready else ():
                if change is Change.UNREACHABLE:
                    session.unreachable()
                    return self._act(None)
                if change is Change.DISCONNECTED:
                    session.disconnected()
                    return self._act(None)
                session.connected(time.monotonic())
            session.ceiling = self._family.children.unmet_since(now := time.monotonic())
            session.closing = self._leaving and session.ceiling == math.inf
            due = session.tick(now)
            if self._leaving and not session.closing:
                due = min(due, now + _LEAVING_PERIOD)
            if redial := self._act(channel):
                return redial
        return None

    def _act(self, channel: Channel | None) -> Redial | None:
        """Carry out what the session has asked for."""
        redial = None
        for action in self._session.take_actions():
            if isinstance(action, Warn):
                self._warn(action.problem)
            elif isinstance(action, Redial):
                redial = action
            elif channel is not None:
                channel.send(action)
        if self._session.parted:
            self._stopped = True
        return redial
