"""Publishers and subscribers. Each subscriber is a link, of all that it asked for when it was sent.

A subscription takes a moment to reach its publisher, and so does its end. What is published in such
a moment, and was not asked for, is *spare*: it counts if it arrives.
"""

import math
from collections import Counter, deque
from typing import NamedTuple

from auditd.config import Flow
from auditd.fingerprint import Key
from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.kernel.ring.entries import Raw
from auditd.kernel.table.records import RAW, Copy, When
from auditd.ledger import RECEIVED, SENT, Evidence, Report
from auditd.protocol.rules import pick
from auditd.watch.link import Link
from auditd.watch.sockets import WELCOME, Attachment, Socket

_MOMENT = 1.0
MAX_SPARE = 200_000
# What a publisher may still have queued for a subscriber that has gone.
_MAX_QUEUED = 50_000
# A message that has not come this long after it was sent, to a reader that has none, is not coming.
_TRANSIT = 0.1


class _Batch(NamedTuple):
    latest: float
    residues: bytes


class Subscriber(Link):
    def __init__(self, key: Key, flow: Flow, socket: Socket, now: float) -> None:
        super().__init__(key, flow)
        self.socket = socket
        self.join(RECEIVED, socket, now)
        self.connections = Counter[Publisher]()
        # For each publisher: how many sends its log had at each new connection or subscription.
        self.joins: dict[Socket, list[int]] = {}
        self.connected_twice = False
        self._changed = -math.inf
        self._spare = Counter[bytes]()

    def note_change(self, time: float, *, more: bool) -> None:
        """`more` says that it asks for more than before."""
        self._changed = time
        for publisher in self.connections if more else ():
            logged = len(self.logs.get(publisher.socket, b"")) // RESIDUE_BYTES
            if (joins := self.joins.setdefault(publisher.socket, []))[-1:] != [logged]:
                joins.append(logged)
            self._add_spare(publisher.since(time))

    def connect(self, publisher: "Publisher", bind: Attachment, time: float) -> None:
        self.join(SENT, publisher.socket, time)
        self.endpoints[bind.endpoint] = publisher.subscribers[self] = None
        self.connections[publisher] += 1
        self.connected_twice |= self.connections[publisher] > 1
        self.note_change(time, more=True)
        if bind.socket is self.socket:  # a publisher that connects keeps its queue for a successor
            self._add_spare(bytes(publisher.latest))
        if welcome := publisher.socket.options.get(WELCOME):
            self._spare[self._key.digest([welcome])[0]] = MAX_SPARE  # one for each reconnection

    def disconnect(self, publisher: "Publisher", time: float) -> None:
        self.connections[publisher] = max(0, self.connections[publisher] - 1)
        self.note_change(time, more=False)

    def _add_spare(self, residues: bytes) -> None:
        if len(self._spare) < MAX_SPARE:
            self._spare.update(split(residues))

    def offer(self, publisher: "Publisher", evidence: Evidence, when: When) -> bytes:
        """Returns which of the messages it had asked for."""
        listening = self.connections[publisher] and self.socket.ended == math.inf
        prefixes = self.socket.prefixes if listening else ()
        if b"" in prefixes or not prefixes:
            picked = bytes([bool(prefixes)]) * len(evidence)
        else:
            picked = pick(evidence.details or [], prefixes)
        if 1 in picked:
            self.add(SENT, publisher.socket, evidence.select(picked), when)
        if when.earliest < self._changed + _MOMENT:
            if 0 in picked:
                self._add_spare(evidence.select(picked.translate(b"\1" + bytes(255))).residues)
        elif not listening:
            del publisher.subscribers[self]
        return picked

    def unsubscribe(self, time: float) -> None:
        """libzmq drops what waits to be read, and no longer matches. That is no loss."""
        self.note_change(time, more=False)
        if self._ledger is None or not (copies := self._ledger.open_copies(SENT, math.inf)):
            return
        unmatched, waiting = Counter(copy.key[:RESIDUE_BYTES] for copy in copies), Counter[bytes]()
        for log in self.logs.values():  # what came before a delivery is not waiting, but lost
            for end in range(len(log), 0, -RESIDUE_BYTES):
                if unmatched[residue := bytes(log[end - RESIDUE_BYTES : end])] <= waiting[residue]:
                    break
                waiting[residue] += 1
        dropped = []
        for copy in reversed(copies):
            if copy.latest < self.socket.starved - _TRANSIT:
                break
            if waiting[residue := copy.key[:RESIDUE_BYTES]] and not self._wants(copy):
                waiting[residue] -= 1
                dropped.append(copy)
        self._ledger.take_out(SENT, dropped)
        self._spare.update(copy.key[:RESIDUE_BYTES] for copy in dropped)
        self.counts.update(sent=-len(dropped), unsubscribed=len(dropped))

    def _wants(self, copy: Copy) -> bool:
        message: Raw = copy.detail if copy.flags & RAW else b""
        return pick([message], self.socket.prefixes) == b"\1"

    def judge(self, now: float, sent_until: float, *, ending: bool = False) -> Report | None:
        if self._spare and self._ledger is not None:
            came = []
            # Its own send may still be in its publisher's hand.
            for copy in self._ledger.open_copies(RECEIVED, math.inf if ending else sent_until):
                if self._spare[residue := copy.key[:RESIDUE_BYTES]] > 0:
                    self._spare[residue] -= 1
                    came.append(copy)
            self._ledger.take_out(RECEIVED, came)
            self.counts.update(sent=len(came), delivered=len(came))
            if publisher := max(self.connections, key=lambda it: it.unheard, default=None):
                publisher.unheard = max(0, publisher.unheard - len(came))
        return super().judge(now, sent_until, ending=ending)


class Publisher:
    def __init__(self, socket: Socket) -> None:
        self.socket = socket
        self.subscribers: dict[Subscriber, None] = {}
        self.unheard = 0  # published while no subscriber that is seen had asked for it
        self.latest = bytearray()  # the residues of its last sends
        self._recent: deque[_Batch] = deque()

    def publish(self, evidence: Evidence, when: When) -> list[Subscriber]:
        """Returns those that had asked for some of it."""
        heard, takers = 0, []
        for subscriber in list(self.subscribers):
            if picked := int.from_bytes(subscriber.offer(self, evidence, when)):
                heard |= picked
                takers.append(subscriber)
        self.unheard += 0 if evidence.soft else len(evidence) - heard.bit_count()
        self.latest += evidence.residues
        del self.latest[: -RESIDUE_BYTES * _MAX_QUEUED]
        self._recent.append(_Batch(when.latest, evidence.residues))
        while self._recent[0].latest < when.latest - _MOMENT:
            self._recent.popleft()
        return takers

    def since(self, time: float) -> bytes:
        """What it may have sent after a time, of what has been offered: also the one in hand."""
        later = [batch.residues for batch in self._recent if batch.latest > time]
        earlier = [batch.residues for batch in self._recent if batch.latest <= time]
        return b"".join([*(residues[-RESIDUE_BYTES:] for residues in earlier[-1:]), *later])
