"""What is known of one tap: its peers, its queue, and what it may have missed."""

import math

from auditd.audit.events import PeerEvent, TapRead, TapSpec
from auditd.ledger.coverage import ALLOWANCE

# Longer than any pause that the daemon makes by choice.
_NEGLECT = 0.25
# libzmq reports its next try at once. If it has not by now, it has given the peer up.
_REDIAL_AFTER = 0.3
# Oversized messages that wait to be logged.
_MAX_OVERSIZED = 10


class Tap:
    def __init__(self, spec: TapSpec, endpoint: str, now: float) -> None:
        """`endpoint` has any port that the system chose."""
        self.spec, self.endpoint = spec, endpoint
        self.read = 0  # messages so far
        self.last_empty = now
        # Since they were last taken: why messages may have been missed, and the sizes refused.
        self.incidents: list[str] = []
        self.oversized: list[int | None] = []
        self.peer_events: list[str] = []
        # While something is or was just wrong, what is read may have waited at its peer since then.
        self.troubled_since: float | None = -math.inf
        self._last_trouble = now
        self._read_when_empty = 0
        self._visited, self._neglected = now, False
        self._connections: dict[int, bool] = {}  # FD -> whether its handshake succeeded
        self._dropped: float | None = None
        self._wrong_peer = False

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

    def note_read(self, read: TapRead) -> None:
        self.read += len(read.messages)
        if read.oversized is not None:
            self.read += 1
            self.oversized = [*self.oversized, read.oversized][-_MAX_OVERSIZED:]
            self._note(f"a message at {self.endpoint} was over max_message")
        # libzmq frees room half a queue at a time, so one that lay unread may be full at half.
        self._neglected |= read.started - self._visited > _NEGLECT
        self._visited, room = read.started, self.spec.queue / (2 if self._neglected else 1)
        if self.spec.socket == "sub" and self.read - self._read_when_empty >= room:
            self._note(f"the queue of the tap at {self.endpoint} may have overflowed")
        if read.emptied:
            self.last_empty, self._read_when_empty = read.started, self.read
            self._neglected = False

    def note_peer(self, event: PeerEvent, fd: int, now: float) -> None:
        if event is PeerEvent.OPENED:
            self._connections[fd] = False
        elif event is PeerEvent.HANDSHAKE:
            # The event names no FD. Strangers linger unanswered, so it is the newest.
            waiting = [fd for fd, shaken in self._connections.items() if not shaken]
            self._connections.update(dict.fromkeys(waiting[-1:], True))
            self._wrong_peer = False
            self._note_peer("peer_joined")
            if self.spec.bind and self.spec.socket == "sub":
                # A PUB drops what it is given until the subscription has reached it.
                self._note(f"a new peer at {self.endpoint} had yet to be subscribed to")
        elif event is PeerEvent.RETRIED:
            self._dropped = None
        else:
            if self._connections.pop(fd, False):
                self._note(f"a peer at {self.endpoint} disconnected")
                self._note_peer("peer_left")
            else:
                self._wrong_peer = True
            self._dropped = None if self.spec.bind else now

    def note_trouble(self, start: float | None, now: float) -> None:
        """At each tick: something has been wrong since `start`, or nothing is."""
        if start is not None:
            self._last_trouble = now
            self.troubled_since = start if self.troubled_since is None else self.troubled_since
        elif self.last_empty >= self._last_trouble + ALLOWANCE:
            self.troubled_since = None

    def take_redial(self, now: float) -> bool:
        """Whether libzmq has given the peer up, so that the socket must connect again."""
        if self._dropped is None or now - self._dropped <= _REDIAL_AFTER:
            return False
        self._dropped = None
        if not self._wrong_peer:
            self.oversized.append(None)
            self._note(f"the peer at {self.endpoint} sent a frame far over max_message")
        return True

    def _note_peer(self, event: str) -> None:
        if event not in self.peer_events:
            self.peer_events.append(event)

    def _note(self, incident: str) -> None:
        if incident not in self.incidents:
            self.incidents.append(incident)
