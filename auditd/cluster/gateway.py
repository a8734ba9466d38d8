"""Takes any probe, and passes its frames to the daemon that has its flow.

A connection belongs to one *epoch* of its flow. When that is over, the probe is told to say hello
again, but only once the flow has another. Until then it gets no answer, and keeps its evidence.

A new probe may end while it waits, and take its evidence along. So its hello is kept, and given to
the next owner, which then misses it as it would any other.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from msgspec import structs

from auditd.audit.sessions import no_such_flow
from auditd.cluster.mesh import Mesh
from auditd.cluster.messages import Frame, Reply
from auditd.cluster.owned import OwnedFlow
from auditd.daemon.listener import Listener
from auditd.log.logger import Log
from auditd.protocol import wire

# A probe speaks each second, and hangs up after 10 s without an answer.
_IDLE_SECONDS = 30.0
MAX_CONNECTIONS = 100_000
# Hellos that are kept: half of the probes that a point may have.
MAX_UNMET = 5_000
_AGAIN = wire.encode(wire.Refusal("say hello first", again=True))
# In the audit, a route starts with its gateway's id, and with how often that link had a gap.
_ID, _HEAD = 16, 20
# Starts the route of a hello that was kept. Those that ZeroMQ gives out start with 0.
_KEPT = b"kept"

Target: TypeAlias = tuple[str, int]  # a daemon, and the epoch there


@dataclass(slots=True)
class _Connection:
    flow: str
    target: Target | None
    probe: bytes
    heard: float = 0.0


class Gateway:
    def __init__(
        self, mesh: Mesh, log: Log, owned: Mapping[str, OwnedFlow], flows: Callable[[], list[str]]
    ) -> None:
        self.listener: Listener | None = None
        self._mesh, self._log, self._owned, self._flows = mesh, log, owned, flows
        self._targets: dict[str, Target] = {}
        self._connections: dict[bytes, _Connection] = {}
        self._unmet: dict[bytes, tuple[wire.Hello, float]] = {}  # by probe, with when it came
        self._gaps: dict[str, int] = {}
        self._fed: dict[OwnedFlow, None] = {}  # in this round
        self._swept = time.monotonic()

    # For the probes that are connected here

    @property
    def congested(self) -> bool:
        return self._mesh.congested

    def take_frame(self, route: bytes, frame: bytes | None) -> None:
        if (connection := self._connections.get(route) or self._admit(route, frame)) is None:
            return
        connection.heard = time.monotonic()
        if connection.target is not None:
            daemon, epoch = connection.target
            self._pass_on(daemon, Frame(connection.flow, epoch, route, frame))

    def _pass_on(self, daemon: str, message: Frame) -> None:
        if daemon == self._mesh.id:
            self.feed(daemon, message)
        else:
            self._mesh.send(daemon, message, len(message.frame or b""))

    def _admit(self, route: bytes, frame: bytes | None) -> _Connection | None:
        try:
            if frame is None:
                raise wire.ProtocolError("a message has more than one frame")
            if not isinstance(hello := wire.from_probe(frame), wire.Hello):
                self.answer(route, _AGAIN)
                return None
            if hello.flow not in self._targets and hello.flow not in (flows := self._flows()):
                raise no_such_flow(hello.flow, flows)
            if len(self._connections) >= MAX_CONNECTIONS:
                raise wire.ProtocolError(f"a daemon has at most {MAX_CONNECTIONS} connections")
        except wire.ProtocolError as error:
            self.refuse_stranger(str(error))
            self.answer(route, wire.encode(wire.Refusal(str(error))))
            return None
        if not hello.welcomed and len(self._unmet) < MAX_UNMET:
            self._unmet[hello.probe] = hello, time.monotonic()
        connection = _Connection(hello.flow, self._targets.get(hello.flow), hello.probe)
        self._connections[route] = connection
        return connection

    def refuse_stranger(self, reason: str, peer: str | None = None) -> None:
        self._log.limited("probe_refused", extra={"peer": peer} if peer else {}, reason=reason)
        for flow in self._owned.values():
            if flow.driver is not None:
                flow.driver.audit.note_stranger(reason, peer, flow.driver.clock.now())

    def answer(self, route: bytes, frame: bytes) -> None:
        if self._unmet and (connection := self._connections.get(route)):
            self._unmet.pop(connection.probe, None)
        if self.listener is not None and not route.startswith(_KEPT):
            self.listener.send(route, frame)

    def aim(self, targets: dict[str, Target]) -> None:
        """Where each flow now takes frames."""
        now = time.monotonic()
        if targets == self._targets and now < self._swept + _IDLE_SECONDS:
            return
        before, self._targets, self._swept = self._targets, targets, now
        for probe, (hello, came) in list(self._unmet.items()):
            if (target := targets.get(hello.flow)) and target != before.get(hello.flow):
                frame = wire.encode(structs.replace(hello, age=hello.age + now - came))
                self._pass_on(target[0], Frame(hello.flow, target[1], _KEPT + probe, frame, probe))
                del self._unmet[probe]
        self.end_round()
        for route, connection in list(self._connections.items()):
            if now - connection.heard > _IDLE_SECONDS:
                del self._connections[route]
            elif (target := targets.get(connection.flow)) is None:
                connection.target = None
            elif target != connection.target:
                self._restart(route)

    def _restart(self, route: bytes) -> None:
        del self._connections[route]
        self.answer(route, _AGAIN)

    def note_gap(self, daemon: str) -> None:
        """Frames or replies from it were lost, so every session that passes between us ends."""
        self._gaps[daemon] = self._gaps.pop(daemon, 0) + 1
        if len(self._gaps) > MAX_CONNECTIONS:
            del self._gaps[next(iter(self._gaps))]
        for route, connection in list(self._connections.items()):
            if connection.target is not None and connection.target[0] == daemon:
                self._restart(route)

    # For the flows that are audited here

    def feed(self, gateway: str, message: Frame) -> None:
        flow = self._owned.get(message.flow)
        if flow is not None and flow.epoch == message.epoch and flow.driver is not None:
            if message.unless_known and flow.driver.audit.knows(message.unless_known):
                return
            route = gateway.encode() + self._gaps.get(gateway, 0).to_bytes(_HEAD - _ID)
            flow.driver.take_frame(route + message.route, message.frame)
            self._fed[flow] = None

    def end_round(self) -> None:
        fed, self._fed = self._fed, {}
        for flow in fed:
            if flow.driver is not None:
                flow.driver.end_round()

    def reply(self, route: bytes, message: wire.FromDaemon) -> None:
        gateway, frame = route[:_ID].decode(), wire.encode(message)
        if gateway == self._mesh.id:
            self.answer(route[_HEAD:], frame)
        else:
            self._mesh.send(gateway, Reply(route[_HEAD:], frame), len(frame))
