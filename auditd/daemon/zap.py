"""The ZAP handler. Without one, a CURVE server admits anyone who knows its public key."""

from collections.abc import Callable

import zmq
from zmq.utils import z85

from auditd.daemon.pump import Drained
from auditd.daemon.sockets import Context

_BATCH = 64


class ZapHandler:
    def __init__(
        self, context: Context, admitted: bytes, refused: Callable[[str, str], None]
    ) -> None:
        self._admitted = z85.decode(admitted)
        self._refused = refused
        self._socket = context.socket(zmq.REP)
        self._socket.linger = 0
        self._socket.bind("inproc://zeromq.zap.01")
        self.fd: int = self._socket.fileno()

    def drain(self) -> Drained:
        for count in range(_BATCH):
            try:
                request = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return Drained.ALL if count else Drained.NOTHING
            version, number, _domain, address, _identity, mechanism, *credentials = request
            admit = mechanism == b"CURVE" and credentials == [self._admitted]
            self._socket.send_multipart(
                [version, number, b"200" if admit else b"400", b"", b"", b""]
            )
            if not admit:
                reason = "its key is not the probe.key that was made with this daemon.key"
                self._refused(reason, address.decode())
        return Drained.SOME

    def close(self) -> None:
        self._socket.close()
