"""Joins a forwarder to a daemon on the network, with a connection for each ring."""

import math
import time
from collections.abc import Callable, Sequence

import zmq

from auditd.forwarder.folder import Folder
from auditd.forwarder.forwarder import Dial, Forwarder, HangUp, Problem, Send
from auditd.forwarder.source import Source
from auditd.kernel.native import Lock
from auditd.probe.channel import Change, Channel, SharedContext
from auditd.probe.daemons import Addresses
from auditd.protocol import wire
from auditd.protocol.keyfile import Credentials

# A socket for each try of each ring would take a whole core while a cluster is down. So at a daemon
# that was unreachable this recently, one ring tries for all, this often.
_DEAD_FOR, _TRY_PERIOD = 1.0, 0.05


class Agent:
    def __init__(
        self,
        folder: Folder,
        endpoints: Sequence[str],
        credentials: Credentials,
        report: Callable[[Problem], None],
    ) -> None:
        self.forwarder = Forwarder(
            folder, credentials.key, time.monotonic(), files_each=6, daemons=len(endpoints)
        )
        self.heard = time.monotonic()  # from the daemon
        self.has_connected = False  # ever, to any daemon
        self._addresses, self._credentials, self._report = Addresses(endpoints), credentials, report
        self._channels: dict[Source, tuple[Channel, list[int]]] = {}
        # Asking libzmq about each socket would cost more than all the rest, so its descriptors are
        # polled. They signal only changes, so a socket that has been used is looked at regardless.
        self._poller, self._sources = zmq.Poller(), dict[int, Source]()
        self._used: set[Source] = set()
        # By a daemon's index in the list: when it was last unreachable, and last dialled.
        self._dead: dict[int, float] = {}
        self._dialled: dict[int, float] = {}

    def run(self, done: Callable[[], bool]) -> None:
        """`done` is asked after each tick."""
        (sleep := Lock()).acquire()
        with SharedContext() as self._context:
            try:
                while True:
                    self._listen()
                    due = self.forwarder.tick(time.monotonic(), time.time())
                    self._act()
                    if done():
                        return
                    sleep.acquire(timeout=max(0.0, due - time.monotonic()))
            finally:
                for source in list(self._channels):
                    self._hang_up(source)

    def _listen(self) -> None:
        signalled = {fd for fd, _ in self._poller.poll(0)}
        sources, self._used = {self._sources[fd] for fd in signalled} | self._used, set()
        for source in sources & self._channels.keys():
            channel, (_, monitor) = self._channels[source]
            try:
                self._read(source, channel, monitor in signalled or not source.session.welcome)
            except (zmq.ZMQError, wire.ProtocolError) as error:
                self.forwarder.disconnected(source, time.monotonic(), error)
            self._act()

    def _read(self, source: Source, channel: Channel, monitor: bool) -> None:
        while (message := channel.receive()) is not None:
            self.heard = time.monotonic()
            self.forwarder.receive(source, message, self.heard)
            self._act()
            if source not in self._channels:
                return
        for change in channel.changes() if monitor else ():
            if change is Change.UNREACHABLE:
                self._dead[source.session.index] = now = time.monotonic()
                return self.forwarder.unreachable(source, now)
            self._dead.pop(source.session.index, None)
            if change is Change.DISCONNECTED:
                return self.forwarder.disconnected(source, time.monotonic())
            self.has_connected = True
            self.forwarder.connected(source, time.monotonic())

    def _act(self) -> None:
        while actions := self.forwarder.take_actions():
            for action in actions:
                if isinstance(action, Problem):
                    self._report(action)
                    continue
                try:
                    self._carry_out(action)
                except zmq.ZMQError as error:
                    self._hang_up(action.source)
                    self.forwarder.disconnected(action.source, time.monotonic(), error)

    def _carry_out(self, action: Dial | HangUp | Send) -> None:
        source = action.source
        self._used.add(source)
        if isinstance(action, HangUp):
            self._hang_up(source)
        elif isinstance(action, Dial):
            if (endpoint := self._worth_dialling(source.session.index)) is None:
                return self.forwarder.unreachable(source, time.monotonic())
            hurried = self._addresses.several
            channel = Channel(self._context, endpoint, self._credentials, hurried=hurried)
            self._channels[source] = channel, (fds := [channel.socket.FD, channel.monitor.FD])
            for fd in fds:
                self._sources[fd] = source
                self._poller.register(fd, zmq.POLLIN)
        elif source in self._channels:
            self._channels[source][0].send(action.message)

    def _worth_dialling(self, index: int) -> str | None:
        now = time.monotonic()
        dead = now < self._dead.get(index, -math.inf) + _DEAD_FOR
        if dead and now < self._dialled[index] + _TRY_PERIOD:
            return None
        self._dialled[index] = now
        return self._addresses.find(index)

    def _hang_up(self, source: Source) -> None:
        if source in self._channels:
            channel, fds = self._channels.pop(source)
            for fd in fds:
                del self._sources[fd]
                self._poller.unregister(fd)
            channel.close()
