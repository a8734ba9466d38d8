"""One tap's socket: a SUB or PULL on one endpoint."""

import contextlib
from collections.abc import Callable, Iterator

import zmq

from auditd.audit.events import PeerEvent, TapRead, TapSpec
from auditd.daemon.clock import Clock
from auditd.daemon.pump import Drained
from auditd.daemon.sockets import Context, MonitoredSocket
from auditd.protocol.rules import Raw

# One batch: a few milliseconds of work.
_BATCH = 2_048
_BATCH_BYTES = 8 << 20
_EVENTS: dict[int, PeerEvent] = {
    zmq.EVENT_CONNECTED: PeerEvent.OPENED,
    zmq.EVENT_ACCEPTED: PeerEvent.OPENED,
    zmq.EVENT_HANDSHAKE_SUCCEEDED: PeerEvent.HANDSHAKE,
    zmq.EVENT_DISCONNECTED: PeerEvent.CLOSED,
    zmq.EVENT_CONNECT_RETRIED: PeerEvent.RETRIED,
}
_NOBLOCK = int(zmq.NOBLOCK)


class TapSocket:
    def __init__(
        self,
        context: Context,
        spec: TapSpec,
        clock: Clock,
        setting: str,
        deliver: Callable[[TapSpec, TapRead], None],
    ) -> None:
        self._spec, self._clock, self._deliver = spec, clock, deliver
        kind = zmq.SUB if spec.socket == "sub" else zmq.PULL
        self._monitored = MonitoredSocket(context, kind, sum(_EVENTS))
        self._socket = socket = self._monitored.socket
        socket.rcvhwm = spec.queue
        # Tripping this costs the connection, so it only guards against absurd allocations.
        socket.maxmsgsize = max(4 * spec.max_message, 16 << 20)
        if spec.socket == "sub":
            socket.subscribe(b"")
        self.endpoint = self._monitored.attach(spec.endpoint, bind=spec.bind, setting=setting)
        self.fd: int = socket.fileno()

    def drain(self) -> Drained:
        messages: list[Raw] = []
        recv, append, limit = self._socket.recv, messages.append, self._spec.max_message
        started, drained, oversized = self._clock.now(), Drained.SOME, None
        # A message past the limit spends the whole budget, so only the last one needs checking.
        budget = min(_BATCH_BYTES, limit)
        try:
            for _ in range(_BATCH):
                frame = recv(_NOBLOCK, False)
                data = frame.bytes
                size = len(data)
                if frame.more:
                    frames = [data]
                    while frame.more:
                        frame = recv(_NOBLOCK, False)
                        size += len(frame) or 1
                        if size <= limit:
                            frames.append(frame.bytes)
                    append(frames)
                else:
                    append(data)
                budget -= size
                if budget < 0:
                    break
        except zmq.Again:
            drained = Drained.ALL if messages else Drained.NOTHING
        if budget < 0 and size > limit:
            messages.pop()
            oversized = size
        emptied = drained is not Drained.SOME
        self._deliver(self._spec, TapRead(messages, started, self._clock.now(), emptied, oversized))
        return drained

    def peer_events(self) -> Iterator[tuple[PeerEvent, int]]:
        """Each waiting event, with its connection's FD."""
        for event, fd in self._monitored.events():
            yield _EVENTS[event], fd

    def redial(self) -> None:
        with contextlib.suppress(zmq.ZMQError):
            self._socket.disconnect(self.endpoint)
        self._socket.connect(self.endpoint)

    def close(self) -> None:
        self._monitored.close()
