"""One encrypted connection to the daemon."""

import enum
import os
import struct
from collections.abc import Iterator

import zmq

from auditd.kernel.native import Lock
from auditd.protocol import wire
from auditd.protocol.keyfile import Credentials

# Three sockets a probe.
_MAX_SOCKETS = 30_000
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
_HANDSHAKE_FAILED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_WATCHED = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _HANDSHAKE_FAILED


class Change(enum.Enum):
    CONNECTED = enum.auto()  # the handshake has succeeded
    DISCONNECTED = enum.auto()  # or it has failed
    UNREACHABLE = enum.auto()


_CHANGES = {
    int(zmq.EVENT_HANDSHAKE_SUCCEEDED): Change.CONNECTED,
    int(zmq.EVENT_CONNECT_RETRIED): Change.UNREACHABLE,
}


class SharedContext:
    """The probes' own ZeroMQ context, so that ending the application's does not end them."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._users = 0

    def __enter__(self) -> "zmq.Context[zmq.Socket[bytes]]":
        with self._lock:
            if not self._users:
                self._context = zmq.Context()
                self._context.set(zmq.MAX_SOCKETS, _MAX_SOCKETS)
            self._users += 1
            return self._context

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._context.destroy(linger=0)


class Channel:
    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        endpoint: str,
        credentials: Credentials,
        *,
        hurried: bool = False,
    ) -> None:
        """One that is `hurried` tells when the daemon is unreachable. Others just try again."""
        watched = _WATCHED | zmq.EVENT_CONNECT_RETRIED if hurried else _WATCHED
        self.socket = socket = context.socket(zmq.DEALER)
        try:
            socket.linger = 0
            socket.zap_domain = b"bus-auditd"  # the preloaded library then leaves it out
            socket.ipv6 = "[" in endpoint
            # The daemon waits for its probes for longer than this after a restart.
            socket.reconnect_ivl, socket.reconnect_ivl_max = 50, 400
            socket.maxmsgsize = 2 * wire.MAX_FRAME
            socket.curve_secretkey = credentials.secret
            socket.curve_publickey = credentials.public
            socket.curve_serverkey = credentials.peer
            self.monitor = socket.get_monitor_socket(watched, f"inproc://{os.urandom(8).hex()}")
        except zmq.ZMQError:
            socket.close()
            raise
        try:
            socket.connect(endpoint)
        except zmq.ZMQError:
            self.close()
            raise

    def changes(self) -> Iterator[Change]:
        while self.monitor.poll(0):
            (event,) = struct.unpack_from("=H", self.monitor.recv_multipart()[0])
            yield _CHANGES.get(event, Change.DISCONNECTED)

    def send(self, message: wire.FromProbe) -> None:
        """Raises zmq.Again if the daemon has long stopped reading."""
        self.socket.send(wire.encode(message), zmq.NOBLOCK)

    def receive(self) -> wire.FromDaemon | None:
        # Asking costs a fraction of the exception that an empty socket would raise.
        if not self.socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
            return None
        return wire.from_daemon(self.socket.recv(zmq.NOBLOCK))

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(linger=0)
        self.socket.close()
