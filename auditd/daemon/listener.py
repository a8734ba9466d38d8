"""Admits probes, and reads their frames in rounds."""

from typing import Protocol

from auditd.config import Settings
from auditd.daemon.pump import Drained, Pump
from auditd.daemon.server import ProbeSocket
from auditd.daemon.sockets import Context
from auditd.daemon.zap import ZapHandler
from auditd.protocol.keyfile import Credentials

_BAD_HANDSHAKE = "a handshake failed: the peer is no probe, or has a key from another keygen"


class Inbox(Protocol):
    @property
    def congested(self) -> bool:
        """It can take no frames for now."""

    def take_frame(self, route: bytes, frame: bytes | None) -> None:
        """None stands for a message of several frames."""

    def end_round(self) -> None: ...

    def refuse_stranger(self, reason: str, peer: str | None = None) -> None: ...


class Listener:
    def __init__(
        self,
        context: Context,
        pump: Pump,
        settings: Settings,
        credentials: Credentials,
        inbox: Inbox,
    ) -> None:
        self._pump, self._inbox = pump, inbox
        self._zap = ZapHandler(context, credentials.peer, inbox.refuse_stranger)
        self._socket = ProbeSocket(context, settings, credentials)
        self.fd, self.endpoint = self._socket.fd, self._socket.endpoint
        self._closed = False
        pump.visit(self._zap)
        pump.visit(self)

    def drain(self) -> Drained:
        if self._inbox.congested:
            return Drained.ALL  # so that the pump comes back
        drained = Drained.NOTHING
        for route, frame in self._socket.round():
            self._inbox.take_frame(route, frame)
            drained = Drained.ALL
        self._inbox.end_round()
        return drained if self._socket.emptied else Drained.SOME

    def send(self, route: bytes, frame: bytes) -> None:
        if not self._closed:
            self._socket.send(route, frame)
            self._pump.visit(self)

    def tick(self) -> None:
        for _ in range(self._socket.failed_handshakes()):
            self._inbox.refuse_stranger(_BAD_HANDSHAKE)

    def close(self) -> None:
        self._closed = True
        self._pump.remove(self)
        self._pump.remove(self._zap)
        self._socket.close()
        self._zap.close()
