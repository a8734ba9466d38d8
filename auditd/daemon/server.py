"""The socket that probes connect to: sessions, exactly-once batches, and refusals."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import count
from typing import Any, NamedTuple

import zmq

from auditd import wire
from auditd.config import Settings, values
from auditd.daemon.clock import Clock
from auditd.daemon.flow import FlowAudit
from auditd.daemon.gate import Gate
from auditd.daemon.keeper import Keeper
from auditd.daemon.log import Log
from auditd.daemon.pump import Drained, Pump
from auditd.daemon.roster import Roster
from auditd.daemon.sockets import Context, Watched
from auditd.daemon.store import Entry
from auditd.fingerprint import Fingerprint
from auditd.keyfile import Credentials

# Frames a second from one connection. A probe that flushes in a tight loop sends under 1,000.
MAX_RATE = 5_000
# One round of reading, after which taps and reports get their turn.
_ROUND = 0.01
_MORE = int(zmq.SNDMORE)


class Gone(Exception):
    """A probe cannot be asked, or did not answer."""


class _Session(NamedTuple):
    identity: bytes
    roster: Roster


class ProbeServer:
    def __init__(
        self,
        context: Context,
        settings: Settings,
        credentials: Credentials,
        flows: Mapping[str, FlowAudit],
        clock: Clock,
        pump: Pump,
        keeper: Keeper,
        log: Log,
    ) -> None:
        assert settings.probes is not None
        self.timeout = settings.probes.timeout
        self._flows, self._clock, self._pump = flows, clock, pump
        self._keeper, self._log = keeper, log
        self._key_tag = Fingerprint(credentials.key).tag()
        self._sessions: dict[bytes, _Session] = {}  # by route
        self._routes: dict[bytes, bytes] = {}  # by probe
        self._rates: Counter[bytes] = Counter()
        self._second = 0
        self._requests = count(1)
        self._asked: dict[tuple[bytes, int], asyncio.Future[wire.Answer]] = {}
        # This round's frames to store, and the replies that must wait until they are.
        self._entries: list[Entry] = []
        self._replies: list[Callable[[], None]] = []

        self._gate = Gate(context, credentials.peer, log)
        self._watched = Watched(context, zmq.ROUTER, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        self._socket = socket = self._watched.socket
        socket.curve_server, socket.curve_secretkey = True, credentials.secret
        socket.zap_domain = b"bus-auditd"
        socket.rcvhwm = 2 * wire.MAX_UNACKED
        socket.backlog = 4096
        # Between the protocol's limit and this, a probe is told why. Past it, it is cut off.
        socket.maxmsgsize = 2 * wire.MAX_FRAME
        where = settings.where("probes", "bind")
        self.endpoint = self._watched.attach(settings.probes.bind, bind=True, setting=where)
        self.fd: int = socket.fileno()
        pump.visit(self._gate)
        pump.visit(self)

    def drain(self) -> Drained:
        if self._keeper.congested:
            return Drained.ALL  # so that the pump comes back
        drained, end = Drained.NOTHING, time.monotonic() + _ROUND
        if int(end) != self._second:
            self._second = int(end)
            self._rates.clear()
        while drained is not Drained.SOME:
            try:
                route = self._socket.recv(zmq.NOBLOCK)
            except zmq.Again:
                break
            frame = last = self._socket.recv(copy=False)
            while last.more:
                last = self._socket.recv(copy=False)
            self._receive(route, frame.bytes if last is frame else None)
            drained = Drained.SOME if time.monotonic() > end else Drained.ALL
        if replies := self._replies:
            entries, self._entries, self._replies = self._entries, [], []
            self._keeper.journal(entries, lambda: self._release(replies))
        return drained

    def _release(self, replies: list[Callable[[], None]]) -> None:
        if not self._socket.closed:
            for reply in replies:
                reply()

    def _receive(self, route: bytes, frame: bytes | None) -> None:
        self._rates[route] += 1
        if self._rates[route] > MAX_RATE + 1:
            return
        try:
            if self._rates[route] > MAX_RATE:
                raise wire.ProtocolError(f"flooding: over {MAX_RATE} frames a second")
            if frame is None:
                raise wire.ProtocolError("a message has more than one frame")
            message = wire.from_probe(frame)
            if isinstance(message, wire.Hello):
                self._greet(route, message, frame)
            elif (session := self._sessions.get(route)) is None:
                self._send(route, wire.Refusal("say hello first", again=True))
            elif isinstance(message, wire.Batch | wire.Heartbeat):
                self._advance(route, session, message, frame)
            elif (asked := self._asked.get((route, message.request))) and not asked.done():
                asked.set_result(message)
        except wire.ProtocolError as error:
            self._log.limited("probe_refused", reason=str(error), **self._where(route))
            self._end_session(route)
            self._send(route, wire.Refusal(str(error)))

    def _where(self, route: bytes) -> dict[str, Any]:
        session = self._sessions.get(route)
        return place(session.roster) if session else {}

    def _greet(self, route: bytes, hello: wire.Hello, frame: bytes) -> None:
        if (flow := self._flows.get(hello.flow)) is None:
            hint = values.suggestion(hello.flow, list(self._flows)[:20])
            raise wire.ProtocolError(f'there is no flow "{hello.flow}"; {hint}')
        if hello.point not in flow.flow.points:
            hint = values.suggestion(hello.point, flow.flow.points)
            raise wire.ProtocolError(f'flow "{hello.flow}" has no point "{hello.point}"; {hint}')
        if (roster := flow.rosters.get(hello.point)) is None:
            raise wire.ProtocolError(f'"{hello.flow}" taps "{hello.point}", so it takes no probes')
        if hello.key != self._key_tag:
            raise wire.ProtocolError("the probe's fingerprint key is not the daemon's")
        session = _Session(hello.probe, roster)
        if self._sessions.get(route, session) != session:
            raise wire.ProtocolError("a connection carries one probe")
        now, known = self._clock.now(), hello.probe in roster.state.live
        member = roster.join(hello, now)
        self._entries.append(Entry(now, hello.flow, hello.point, frame))
        self._end_session(self._routes.get(hello.probe))
        if not member.said_goodbye:
            self._sessions[route], self._routes[hello.probe] = session, route
            if not known:
                self._log.limited("probe_joined", "info", {"probe": member.name}, **place(roster))
        # Often enough to notice death in time, and for the horizon to keep up with the deadline.
        beat = min(1.0, self.timeout / 5, max(0.1, flow.flow.deadline / 2))
        rules, stamp, seq = roster.view.rules, roster.stamp, member.seq
        self._replies.append(
            lambda: self._send(
                route, wire.Welcome(rules, stamp, seq, self._clock.now(), beat, self.timeout)
            )
        )

    def _advance(
        self, route: bytes, session: _Session, message: wire.Batch | wire.Heartbeat, frame: bytes
    ) -> None:
        roster, now, error = session.roster, self._clock.now(), None
        if message.probe != session.identity:
            raise wire.ProtocolError("a frame names another probe than its hello did")
        member = roster.state.live[session.identity]
        if isinstance(message, wire.Heartbeat) or message.seq <= member.seq:
            roster.beat(member, message.seq, message.until, now)
        elif message.seq > member.seq + 1:
            raise wire.ProtocolError("a batch is out of sequence")
        else:
            if error := roster.take(message, now):
                self._log.limited("probe_refused", "error", reason=error, **place(roster))
            self._entries.append(Entry(now, roster.view.flow_name, roster.view.name, frame))
            if message.goodbye:
                self._end_session(route)
                self._log.limited("probe_left", "info", {"probe": member.name}, **place(roster))
        seq = member.seq
        self._replies.append(lambda: self._send(route, wire.Ack(seq, self._clock.now(), error)))

    def _send(self, route: bytes, message: wire.FromDaemon) -> None:
        # A ROUTER drops what a peer has no room for, so this never blocks.
        self._socket.send(route, _MORE)
        self._socket.send(wire.encode(message))
        self._pump.visit(self)

    def _end_session(self, route: bytes | None) -> None:
        if route is not None and (session := self._sessions.pop(route, None)):
            del self._routes[session.identity]

    def end_sessions(self, ended: Callable[[bytes, Roster], bool]) -> None:
        """Make some probes say hello again."""
        for route, session in list(self._sessions.items()):
            if ended(*session):
                self._end_session(route)

    def watch(self) -> None:
        for _ in self._watched.events():
            reason = "a handshake failed: the peer is no probe, or has a key from another keygen"
            self._log.limited("probe_refused", reason=reason)

    async def ask(
        self, roster: Roster, identity: bytes, make: Callable[[int], wire.Question]
    ) -> wire.Answer:
        """Put a question to a probe, again on each new connection, for as long as it lives."""
        request, patience = next(self._requests), self._clock.now() + 2 * self.timeout
        answer: asyncio.Future[wire.Answer] = asyncio.get_running_loop().create_future()
        routes: list[bytes] = []
        try:
            while not answer.done():
                if identity not in roster.state.live:
                    raise Gone("a probe is gone")
                if self._clock.now() > patience:
                    raise Gone("a probe did not answer")
                if (route := self._routes.get(identity)) is not None and route not in routes:
                    routes.append(route)
                    self._asked[route, request] = answer
                    self._send(route, make(request))
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(asyncio.shield(answer), 0.2)
            return answer.result()
        finally:
            for route in routes:
                del self._asked[route, request]

    def close(self) -> None:
        self._pump.remove(self)
        self._pump.remove(self._gate)
        self._watched.close()
        self._gate.close()


def place(roster: Roster) -> dict[str, Any]:
    return {"flow": roster.view.flow_name, "point": roster.view.name}
