"""The socket that probes connect to."""

import time
from collections.abc import Iterator

import zmq

from auditd.config import Settings
from auditd.daemon import endpoints
from auditd.daemon.sockets import Context, MonitoredSocket
from auditd.protocol import wire
from auditd.protocol.keyfile import Credentials

# One round of reading, after which taps and reports get their turn.
_ROUND = 0.01
_MORE = int(zmq.SNDMORE)


class ProbeSocket:
    def __init__(self, context: Context, settings: Settings, credentials: Credentials) -> None:
        assert settings.probes is not None
        self.emptied = True  # by the last round
        self._monitored = MonitoredSocket(context, zmq.ROUTER, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        self._socket = socket = self._monitored.socket
        socket.curve_server, socket.curve_secretkey = True, credentials.secret
        socket.zap_domain = b"bus-auditd"
        socket.rcvhwm = 2 * wire.MAX_UNACKED
        socket.backlog = 4096
        # Between the protocol's limit and this, a probe is told why. Past it, it is cut off.
        socket.maxmsgsize = 2 * wire.MAX_FRAME
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = (
            endpoints.KEEPALIVE.values()
        )
        socket.ipv6 = "[" in settings.probes.bind
        with endpoints.binding(settings.probes.bind, settings.where("probes", "bind")):
            socket.bind(settings.probes.bind)
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.fd: int = socket.fileno()

    def round(self) -> Iterator[tuple[bytes, bytes | None]]:
        """Routes and frames, for a bounded time. None stands for a message of several frames."""
        end, self.emptied = time.monotonic() + _ROUND, False
        while time.monotonic() <= end:
            try:
                route = self._socket.recv(zmq.NOBLOCK)
            except zmq.Again:
                self.emptied = True
                return
            frame = last = self._socket.recv(copy=False)
            while last.more:
                last = self._socket.recv(copy=False)
            yield route, frame.bytes if last is frame else None

    def send(self, route: bytes, frame: bytes) -> None:
        # A ROUTER drops what a peer has no room for, so this never blocks.
        self._socket.send(route, _MORE)
        self._socket.send(frame)

    def failed_handshakes(self) -> int:
        """Since the last call."""
        return sum(1 for _ in self._monitored.events())

    def close(self) -> None:
        self._monitored.close()
