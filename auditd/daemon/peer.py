"""The queue of one of a tap's peers: a ZeroMQ socket that its relay fills."""

from array import array
from collections import deque

import zmq

from auditd.audit.events import TapSpec
from auditd.daemon.relay import IN_TRANSIT
from auditd.daemon.sockets import Context, MonitoredSocket
from auditd.kernel import batch
from auditd.kernel.relay.gauge import CARRIED, COST, LIMIT, STOPS
from auditd.protocol.certificates import CurveKeys
from auditd.protocol.rules import Raw

# One batch: a few milliseconds of work.
BATCH = 2_048
BATCH_BYTES = 8 << 20
# The relay makes each connection anew, so libzmq never should. Forbidden to, it drops its queue.
_NEVER_MS = 2**29
# Bytes a second that a peer may send without a message coming of them: heartbeats.
_CHATTER = 4_096


class Backlog:
    """How many messages may have waited at once in a queue, since it was last read empty.

    The relay counts only bytes. So each read notes how far the relay had come, and the messages
    that it takes to get that far were the most that can have been waiting.
    """

    def __init__(self, enough: int) -> None:
        """It stops counting at `enough`, which bounds its notes."""
        self.longest, self._enough = 0, enough
        self._read = self._read_before = 0
        self._notes: deque[tuple[int, int]] = deque()  # a cost, and the messages read before it

    def note_read(self, messages: int, cost: int, released: int) -> None:
        """The gauge had this `cost` before the read, and this much was `released` after it."""
        if self.longest >= self._enough:
            return
        # What came since the last note may have waited behind all that the last read took.
        self._notes.append((cost, self._read_before))
        self._read_before, self._read = self._read, self._read + messages
        self.longest = max(self.longest, self._read - self._notes[0][1])
        while self._notes and self._notes[0][0] + IN_TRANSIT <= released:
            self._notes.popleft()

    def clear(self) -> None:
        self.longest = self._read = self._read_before = 0
        self._notes.clear()


class Peer:
    """Its relay's thread makes it. From then on, only the event loop touches the socket."""

    def __init__(
        self, context: Context, spec: TapSpec, keys: CurveKeys | None, number: int, now: float
    ) -> None:
        self.number, self.gauge = number, array("q", bytes(32))
        self.emptied = True  # by the last read
        # Whether the queue may have been full since it was last empty. libzmq frees room half a
        # queue at a time, so half is enough.
        self.crowded, self._half = False, spec.queue // 2
        self._backlog = Backlog(self._half)
        self._stops = 0
        self._largest, self._limit = max(4 * spec.max_message, 16 << 20), spec.max_message
        self._released = 0  # of the gauge's cost
        self._resumed = False  # the next message may have been released already
        self._unfinished, self._carried, self._checked = 0.0, 0, now
        kind = zmq.SUB if spec.socket == "sub" else zmq.PULL
        self._monitored = MonitoredSocket(context, kind, zmq.EVENT_CONNECT_RETRIED)
        self.socket = socket = self._monitored.socket
        socket.rcvhwm, socket.reconnect_ivl = spec.queue, _NEVER_MS
        # Tripping this costs the connection, so it only guards against absurd allocations.
        socket.maxmsgsize = self._largest
        if keys is not None:
            socket.curve_serverkey, socket.curve_secretkey = keys
            socket.curve_publickey = zmq.curve_public(keys.secret)
        if spec.socket == "sub":
            socket.subscribe(b"")
        self.fd: int = socket.fileno()

    def read(self, most: int, budget: int) -> tuple[list[Raw], int, int | None]:
        """Messages, their bytes, and the size of a last one that was over `max_message`."""
        limit, cost = self._limit, self.gauge[COST]
        # A message past the limit spends the whole budget, so only the last one needs checking.
        messages, total, size, self.emptied = batch.receive(
            self.socket, most, min(budget, limit), limit
        )
        if messages:
            self._unfinished, self._carried = 0.0, self.gauge[CARRIED]
            self._released += total - self._resumed * _size(messages[0])
            self._resumed = False
        self._backlog.note_read(len(messages), cost, self._released)
        self.crowded = self._backlog.longest >= self._half
        if self.emptied:  # all but a message that has yet to end, and what framing has cost
            self._backlog.clear()
            self._released, self._resumed = max(cost, self._released), True
        self._released = min(self._released, self.gauge[COST])
        if size > limit:
            messages.pop()
            return messages, total, size
        return messages, total, None

    def allow(self, waiting: int) -> None:
        """Let this many bytes wait."""
        self.gauge[LIMIT] = self._released + waiting

    def take_overflow(self) -> bool:
        """Whether the relay has had to stop, since the last call."""
        before, self._stops = self._stops, self.gauge[STOPS]
        return self._stops > before

    def is_endless(self, now: float) -> bool:
        """Whether frames keep coming of a message that is far too large. libzmq holds them all."""
        before, self._carried = self._carried, self.gauge[CARRIED]
        chatter, self._checked = _CHATTER * (now - self._checked), now
        self._unfinished = max(0.0, self._unfinished + self._carried - before - chatter)
        return self._unfinished > self._largest + (1 << 20)

    def would_reconnect(self) -> bool:
        """Soon after it has hung up, libzmq says so, unless that was for a bad frame."""
        return any(self._monitored.events())

    def close(self) -> None:
        self._monitored.close()


def _size(message: Raw) -> int:
    return len(message) if isinstance(message, bytes) else sum(map(len, message))
