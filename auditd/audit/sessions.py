"""The daemon's half of the probe protocol: sessions, exactly-once batches, and refusals."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from msgspec import structs

from auditd.audit.actions import Action, Journal, Notice, Send
from auditd.audit.flow import FlowAudit
from auditd.audit.history import Event, remember
from auditd.audit.probed import ProbedPoint
from auditd.audit.questions import Questions
from auditd.audit.stored import Entry
from auditd.config import values
from auditd.fingerprint import Fingerprint, Key
from auditd.protocol import wire

# Frames a second from one connection. A probe that flushes in a tight loop sends under 1,000.
MAX_RATE = 5_000


def no_such_flow(name: str, flows: Iterable[str]) -> wire.ProtocolError:
    hint = values.suggestion(name, list(flows)[:20])
    return wire.ProtocolError(f'there is no flow "{name}"; {hint}')


class _Session(NamedTuple):
    identity: bytes
    point: ProbedPoint


class Sessions:
    def __init__(
        self, flows: Mapping[str, FlowAudit], key: Key, timeout: float, actions: list[Action]
    ) -> None:
        self.timeout = timeout
        self._flows, self._actions = flows, actions
        self._key_tag = Fingerprint(key).tag()
        self._sessions: dict[bytes, _Session] = {}  # by route
        self._routes: dict[bytes, bytes] = {}  # by probe
        self.questions = Questions(self._routes, actions)
        self._rates: Counter[bytes] = Counter()
        self._second = 0
        self._round = Journal([], [])
        # Of probes whose flow is not known.
        self.refusals: list[Event] = []
        # The last tick. A frame that is read now left after it, unless the network was slow.
        self.listened = -math.inf

    def receive(self, route: bytes, frame: bytes | None, now: float) -> None:
        if int(now) != self._second:
            self._second = int(now)
            self._rates.clear()
        self._rates[route] += 1
        if self._rates[route] > MAX_RATE + 1:
            return
        message = None
        try:
            if self._rates[route] > MAX_RATE:
                raise wire.ProtocolError(f"flooding: over {MAX_RATE} frames a second")
            if frame is None:
                raise wire.ProtocolError("a message has more than one frame")
            message = wire.from_probe(frame)
            if isinstance(message, wire.Hello):
                self._greet(route, message, frame, now)
            elif (session := self._sessions.get(route)) is None:
                self._actions.append(Send(route, wire.Refusal("say hello first", again=True)))
            elif isinstance(message, wire.Batch | wire.Heartbeat):
                self._advance(route, session, message, frame, now)
            else:
                self.questions.take_answer(route, message)
        except wire.ProtocolError as error:
            self._note_refusal(route, message, str(error), now)
            self._end_session(route)
            self._actions.append(Send(route, wire.Refusal(str(error))))

    def _note_refusal(self, route: bytes, message: object, reason: str, now: float) -> None:
        event, place = Event("probe_refused", now, now, reason=reason), {}
        if session := self._sessions.get(route):
            place, probe = session.point.place, session.point.state.live.get(session.identity)
            event.probe = probe.name if probe else None
            session.point.note(event)
        elif isinstance(message, wire.Hello) and (flow := self._flows.get(message.flow)):
            event.probe = message.name
            event.point = message.point if message.point in flow.settings.points else None
            flow.note(event)
        elif isinstance(message, wire.Hello):
            event.probe = message.name
            remember(self.refusals, event)
        self._actions.append(Notice("probe_refused", {"reason": reason, **place}))

    def note_stranger(self, reason: str, peer: str | None, now: float) -> None:
        """A connection failed before it could say who it is."""
        remember(self.refusals, Event("probe_refused", now, now, probe=peer, reason=reason))

    def end_round(self) -> None:
        """Have the frames so far stored together, as the commit is what takes the time."""
        if self._round.replies:
            self._actions.append(self._round)
            self._round = Journal([], [])

    def release(self, journal: Journal, now: float) -> None:
        """Send the replies that waited for the disk, with the time at which they leave."""
        for reply in journal.replies:
            self._actions.append(Send(reply.route, structs.replace(reply.message, clock=now)))

    def _find_point(self, hello: wire.Hello) -> ProbedPoint:
        if (flow := self._flows.get(hello.flow)) is None:
            raise no_such_flow(hello.flow, self._flows)
        if hello.point not in flow.settings.points:
            hint = values.suggestion(hello.point, flow.settings.points)
            raise wire.ProtocolError(f'flow "{hello.flow}" has no point "{hello.point}"; {hint}')
        if (point := flow.probed.get(hello.point)) is None:
            raise wire.ProtocolError(f'"{hello.flow}" taps "{hello.point}", so it takes no probes')
        return point

    def _greet(self, route: bytes, hello: wire.Hello, frame: bytes, now: float) -> None:
        point = self._find_point(hello)
        if hello.key != self._key_tag:
            raise wire.ProtocolError("the probe's fingerprint key is not the daemon's")
        if point.rules.syntax not in ("prefix", *hello.syntaxes):
            raise wire.ProtocolError(
                f"the probe cannot read {point.rules.syntax} topics; upgrade it"
            )
        session = _Session(hello.probe, point)
        if self._sessions.get(route, session) != session:
            raise wire.ProtocolError("a connection carries one probe")
        known = hello.probe in point.state.live
        probe = point.join(hello, now, self.listened)
        self._round.entries.append(Entry(now, hello.flow, hello.point, frame))
        self._end_session(self._routes.get(hello.probe))
        if not probe.said_goodbye:
            self._sessions[route], self._routes[hello.probe] = session, route
            if not known:
                self._notice("probe_joined", point, probe.name)
        # Often enough to notice death in time, too.
        beat = min(self.timeout / 5, point.flow.settings.beat)
        welcome = wire.Welcome(point.rules, point.stamp, probe.seq, now, beat, self.timeout)
        welcome.closed = probe.said_goodbye
        self._round.replies.append(Send(route, welcome))

    def _advance(
        self,
        route: bytes,
        session: _Session,
        message: wire.Batch | wire.Heartbeat,
        frame: bytes,
        now: float,
    ) -> None:
        point, error = session.point, None
        if message.probe != session.identity:
            raise wire.ProtocolError("a frame names another probe than its hello did")
        probe = point.state.live[session.identity]
        if isinstance(message, wire.Heartbeat) or message.seq <= probe.seq:
            point.beat(probe, message.seq, message.until, now)
        elif message.seq > probe.seq + 1:
            raise wire.ProtocolError("a batch is out of sequence")
        else:
            if error := point.take(message, now):
                fields = {"reason": error, **point.place}
                self._actions.append(Notice("probe_refused", fields, level="error"))
            self._round.entries.append(Entry(now, point.flow.name, point.name, frame))
            if message.gap is not None:
                detail: dict[str, object] = {"skipped": message.skipped} if message.skipped else {}
                fields = {"reason": message.gap, **point.place}
                self._actions.append(Notice("spool_failed", fields, detail))
            if message.died:
                self._actions.append(Notice("probe_died", point.place | {"probe": probe.name}))
            if message.goodbye:
                self._end_session(route)
                if not probe.died:
                    self._notice("probe_left", point, probe.name)
        settled = max(point.settled, wire.EARLIEST) if point.flow.settings.windowed else None
        self._round.replies.append(Send(route, wire.Ack(probe.seq, now, error, settled)))

    def _notice(self, event: str, point: ProbedPoint, probe: str) -> None:
        self._actions.append(Notice(event, point.place | {"probe": probe}, level="info"))

    def _end_session(self, route: bytes | None) -> None:
        if route is not None and (session := self._sessions.pop(route, None)):
            del self._routes[session.identity]

    def end_sessions(self, ended: Callable[[bytes, ProbedPoint], bool]) -> None:
        """Make some probes say hello again."""
        for route, session in list(self._sessions.items()):
            if ended(*session):
                self._end_session(route)
