"""One tap: a SUB or PULL socket on one endpoint, and what is known of its peers."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import zmq

from auditd.daemon.clock import Clock
from auditd.daemon.pump import Drained
from auditd.daemon.sockets import Context, Watched
from auditd.rules import Raw

# One batch: a few milliseconds of work.
_BATCH = 2_048
_BATCH_BYTES = 8 << 20
# Longer than any pause that the daemon makes by choice.
_NEGLECT = 0.25
# libzmq reports its next try at once. If it has not by now, it has given the peer up.
_REDIAL_AFTER = 0.3
_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_ACCEPTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)
_NOBLOCK = int(zmq.NOBLOCK)


class TapSpec(NamedTuple):
    flow: str
    point: str
    endpoint: str
    bind: bool
    socket: str
    queue: int
    max_message: int


class Tap:
    # Takes a batch, the time now, and a time before its messages were queued.
    deliver: Callable[[list[Raw], float, float], None]

    def __init__(self, context: Context, spec: TapSpec, clock: Clock, setting: str) -> None:
        self.spec = spec
        self.read = 0  # messages so far
        self.last_empty = clock.now()
        # Since they were last taken: why messages may have been missed, and the sizes refused.
        self.incidents: list[str] = []
        self.oversized: list[int | None] = []
        self._clock = clock
        self._read_when_empty = 0
        self._visited, self._neglected = self.last_empty, False
        self._connections: dict[int, bool] = {}  # FD -> whether its handshake succeeded
        self._dropped: float | None = None
        self._wrong_peer = False
        self._watched = Watched(context, zmq.SUB if spec.socket == "sub" else zmq.PULL, _EVENTS)
        self._socket = socket = self._watched.socket
        socket.rcvhwm = spec.queue
        # Tripping this costs the connection, so it only guards against absurd allocations.
        socket.maxmsgsize = max(4 * spec.max_message, 16 << 20)
        if spec.socket == "sub":
            socket.subscribe(b"")
        self.endpoint = self._watched.attach(spec.endpoint, bind=spec.bind, setting=setting)
        self.fd: int = socket.fileno()

    @property
    def peers(self) -> int:
        return sum(self._connections.values())

    @property
    def absence(self) -> str:
        """Why there is no peer."""
        if self._wrong_peer:
            expected = "PUB" if self.spec.socket == "sub" else "PUSH"
            return f"the peer at {self.endpoint} is not a plain ZeroMQ {expected} socket"
        return f"nobody is connected at {self.endpoint}"

    def drain(self) -> Drained:
        messages: list[Raw] = []
        recv, append = self._socket.recv, messages.append
        started, drained = self._clock.now(), Drained.SOME
        # A message past the limit spends the whole budget, so only the last one needs checking.
        budget = min(_BATCH_BYTES, self.spec.max_message)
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
                        if size <= self.spec.max_message:
                            frames.append(frame.bytes)
                    append(frames)
                else:
                    append(data)
                budget -= size
                if budget < 0:
                    break
        except zmq.Again:
            drained = Drained.ALL if messages else Drained.NOTHING
        self.read += len(messages)
        if budget < 0 and size > self.spec.max_message:
            messages.pop()
            self.oversized = [*self.oversized[-9:], size]
            self._note(f"a message at {self.endpoint} was over max_message")
        # libzmq frees room half a queue at a time, so one that lay unread may be full at half.
        self._neglected |= started - self._visited > _NEGLECT
        self._visited, room = started, self.spec.queue / (2 if self._neglected else 1)
        if self.spec.socket == "sub" and self.read - self._read_when_empty >= room:
            self._note(f"the queue of the tap at {self.endpoint} may have overflowed")
        if messages:
            self.deliver(messages, self._clock.now(), self.last_empty)
        if drained is not Drained.SOME:
            self.last_empty, self._read_when_empty = started, self.read
            self._neglected = False
        return drained

    def _note(self, incident: str) -> None:
        if incident not in self.incidents:
            self.incidents.append(incident)

    def watch(self, now: float) -> None:
        """Catch up with the monitor."""
        for event, fd in self._watched.events():
            if event in (zmq.EVENT_CONNECTED, zmq.EVENT_ACCEPTED):
                self._connections[fd] = False
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                # The event names no FD. Strangers linger unanswered, so it is the newest.
                waiting = [fd for fd, shaken in self._connections.items() if not shaken]
                self._connections.update(dict.fromkeys(waiting[-1:], True))
                self._wrong_peer = False
                if self.spec.bind and self.spec.socket == "sub":
                    # A PUB drops what it is given until the subscription has reached it.
                    self._note(f"a new peer at {self.endpoint} had yet to be subscribed to")
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped = None
            else:
                if self._connections.pop(fd, False):
                    self._note(f"a peer at {self.endpoint} disconnected")
                else:
                    self._wrong_peer = True
                self._dropped = None if self.spec.bind else now
        if self._dropped is not None and now - self._dropped > _REDIAL_AFTER:
            self._dropped = None
            if not self._wrong_peer:
                self.oversized.append(None)
                self._note(f"the peer at {self.endpoint} sent a frame far over max_message")
            with contextlib.suppress(zmq.ZMQError):
                self._socket.disconnect(self.endpoint)
            self._socket.connect(self.endpoint)

    def close(self) -> None:
        self._watched.close()
