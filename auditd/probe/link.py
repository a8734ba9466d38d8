"""The probe's background thread: it joins the session to a real socket and a real clock."""

import contextlib
import math
import os
import socket
import threading
import time

import zmq

from auditd.fingerprint import Fingerprint
from auditd.probe.channel import Channel, SharedContext
from auditd.probe.outbox import Outbox
from auditd.probe.session import Redial, Session, Warn
from auditd.protocol import wire
from auditd.protocol.keyfile import Credentials
from auditd.text import printable

# One warning of each kind in this many seconds.
_WARNING_GAP = 60.0


class Link:
    def __init__(
        self,
        endpoint: str,
        flow: str,
        point: str,
        credentials: Credentials,
        outbox: Outbox,
        context: SharedContext,
    ) -> None:
        self.outbox = outbox
        self._endpoint = endpoint
        self._credentials = credentials
        self._context = context
        name = f"{socket.gethostname()}:{os.getpid()}"
        tag = Fingerprint(credentials.key).tag()
        self._session = Session(wire.Hello(outbox.identity, flow, point, tag, name), outbox)
        self._where = f"{flow}/{point} at {endpoint}"
        self._warned: dict[str, float] = {}
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._changed = threading.Condition()
        self._stopped = False
        self._thread = threading.Thread(target=self._run, name="bus-auditd probe", daemon=True)
        self._thread.start()

    # For the application's threads

    def wake(self) -> None:
        with contextlib.suppress(OSError):  # the bell is already ringing, or the link has ended
            self._ringer.send(b"!")

    def flush(self, timeout: float | None) -> bool:
        wanted = time.monotonic()
        with self._changed:
            self._session.wanted_until = max(self._session.wanted_until, wanted)
            self.wake()
            self._changed.wait_for(
                lambda: (
                    self._session.stored_until >= wanted or self._session.refused or self._stopped
                ),
                timeout,
            )
        if self._session.stored_until < wanted and not self._session.refused:
            self.warn("the daemon has not acknowledged everything yet")
        return self._session.stored_until >= wanted and not self._session.rejected

    def say_goodbye(self) -> None:
        self._session.closing = True
        self.wake()

    def close(self, timeout: float) -> bool:
        self.say_goodbye()
        with self._changed:
            self._changed.wait_for(lambda: self._stopped or self._session.refused, timeout)
            self._stopped = True
        self.wake()
        self._thread.join(0.1)
        if not self._session.parted:
            self.warn("closed before the daemon had everything; the rest is dropped")
        return self._session.parted and not self._session.rejected

    def warn(self, problem: str) -> None:
        import logging  # it is slow to import, and most probes never need it

        now = time.monotonic()
        if now - self._warned.get(problem, -math.inf) >= _WARNING_GAP:
            self._warned = {p: t for p, t in self._warned.items() if now - t < _WARNING_GAP}
            self._warned[problem] = now
            logging.getLogger("auditd.probe").warning(
                "bus-auditd probe for %s: %s", printable(self._where), printable(problem)
            )

    # The thread

    def _run(self) -> None:
        try:
            with self._context as context:
                while not self._stopped:
                    try:
                        channel = Channel(context, self._endpoint, self._credentials)
                        with contextlib.closing(channel):
                            redial = self._talk(channel)
                    except (zmq.ZMQError, wire.ProtocolError) as error:
                        self._session.failed(error)
                        redial = self._act(None)
                    with self._changed:
                        self._changed.wait_for(lambda: self._stopped, redial.pause if redial else 0)
        finally:
            with self._changed:
                self._stopped = True
                self._changed.notify_all()
            self._bell.close()
            self._ringer.close()

    def _talk(self, channel: Channel) -> Redial | None:
        """One session, until it asks for another or the link stops."""
        session, poller = self._session, zmq.Poller()
        for source in (channel.socket, channel.monitor, self._bell.fileno()):
            poller.register(source, zmq.POLLIN)
        session.dial(due := time.monotonic())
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
            for connected in channel.changes() if channel.monitor in ready else ():
                if not connected:
                    session.disconnected()
                    return self._act(None)
                session.connected(time.monotonic())
            due = session.tick(time.monotonic())
            if redial := self._act(channel):
                return redial
        return None

    def _act(self, channel: Channel | None) -> Redial | None:
        """Carry out what the session has asked for, and tell those who wait for it."""
        redial = None
        for action in self._session.take_actions():
            if isinstance(action, Warn):
                self.warn(action.problem)
            elif isinstance(action, Redial):
                redial = action
            elif channel is not None:
                channel.send(action)
        with self._changed:
            self._stopped |= self._session.parted
            self._changed.notify_all()
        return redial
