"""Opening ZeroMQ sockets, with their traps avoided and their errors explained."""

import errno
import socket as plain
import struct
from collections.abc import Iterator
from itertools import count
from typing import TypeAlias

import zmq

from auditd.errors import InputError

Context: TypeAlias = "zmq.Context[zmq.Socket[bytes]]"
Socket: TypeAlias = "zmq.Socket[bytes]"

_MENDS = {
    errno.EADDRINUSE: "stop what is using it, or choose another",
    errno.EACCES: "choose a port above 1023, or a folder that this user may write to",
    errno.ENOENT: "create its folder",
    errno.ENODEV: "bind to an address or interface of this machine, or to *",
    errno.EADDRNOTAVAIL: "bind to an address or interface of this machine, or to *",
    errno.EMFILE: "raise the limit on open files",
}
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
_monitors = count()


class MonitoredSocket:
    """A socket and its monitor, which must be read often or libzmq's I/O thread hangs."""

    def __init__(self, context: Context, kind: int, events: int) -> None:
        self.socket: Socket = context.socket(kind)
        self.socket.linger = 0
        # A dead link shows within about 4 s. ZMTP heartbeats can abort a process that is behind.
        self.socket.tcp_keepalive = self.socket.tcp_keepalive_idle = 1
        self.socket.tcp_keepalive_intvl, self.socket.tcp_keepalive_cnt = 1, 3
        self._monitor = self.socket.get_monitor_socket(events, f"inproc://watch{next(_monitors)}")

    def attach(self, endpoint: str, *, bind: bool, setting: str) -> str:
        """Bind or connect. Returns the endpoint with any port that the system chose."""
        # With this on, "localhost" would mean ::1 and miss a peer that listens on IPv4.
        self.socket.ipv6 = "[" in endpoint
        try:
            if not bind:
                self.socket.connect(endpoint)
                return endpoint
            if endpoint.startswith("ipc://") and _listening(endpoint.removeprefix("ipc://")):
                raise zmq.ZMQError(errno.EADDRINUSE)  # libzmq would take the path over silently
            self.socket.bind(endpoint)
            return self.socket.getsockopt_string(zmq.LAST_ENDPOINT)
        except zmq.ZMQError as error:
            self.close()
            number = error.errno or errno.EINVAL
            raise InputError(
                f"{setting}: cannot {'bind' if bind else 'connect to'} {endpoint}: "
                f"{zmq.strerror(number)}; {_MENDS.get(number, 'check the endpoint')}"
            ) from None

    def events(self) -> Iterator[tuple[int, int]]:
        """Each waiting event, with its value."""
        while self._monitor.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
            yield struct.unpack("=HI", self._monitor.recv_multipart()[0])

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self._monitor.close(linger=0)
            self.socket.close()


def _listening(path: str) -> bool:
    with plain.socket(plain.AF_UNIX) as knock:
        knock.setblocking(False)
        return knock.connect_ex(path) in (0, errno.EAGAIN)
