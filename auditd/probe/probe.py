"""The probe, as an application sees it."""

import os
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, SupportsFloat, TypeVar

from auditd.fingerprint import Message
from auditd.kernel import intake
from auditd.kernel.frames import frame_bytes
from auditd.kernel.intake.intake_py import BARE, TAGGED
from auditd.kernel.native import RLock, get_ident
from auditd.kernel.ring.entries import DISCARDED, RETRACTED, Entry, Raw
from auditd.probe.arguments import id_text, label, sendable
from auditd.probe.process import CLOSE_TIMEOUT, process
from auditd.probe.sink import ProbeSink
from auditd.probe.spool import files

if TYPE_CHECKING:
    from auditd.probe.link import Link
    from auditd.probe.route import Route
    from auditd.probe.spool.writer import SpoolWriter

_Socket = TypeVar("_Socket")

DEFAULT_BUFFER = 64 << 20
DEFAULT_RING = 64 << 20
# Each time that this much has been recorded, the thread is woken.
_STRIDE = 1 << 20
# Threads that have recorded are remembered. Past this many, those that have ended are dropped.
_MANY_THREADS = 256


class Probe(intake.Intake):
    """Tells the daemon what an application sends or receives at one point of a flow.

    With `endpoint` and `key`, a background thread sends residues, sizes and ids. With `spool`, or
    BUS_AUDITD_SPOOL, messages go to a ring in that folder, which outlives the process. No call
    waits for the daemon except `flush` and `close`, and none raises because of it.

    `endpoint` may be a list of a cluster's daemons. The probe uses one that works, and moves to the
    next when that fails.

    `buffer` bounds the bytes held while the daemon is away. Past it, a probe with a key folds
    messages into one fingerprint: still counted, but not named. `ring` bounds what a windowed flow
    keeps for naming.
    """

    def __init__(
        self,
        endpoint: str | list[str] | tuple[str, ...] | None = None,
        flow: str | None = None,
        point: str | None = None,
        key: str | os.PathLike[str] | None = None,
        *,
        buffer: int = DEFAULT_BUFFER,
        ring: int = DEFAULT_RING,
        spool: str | os.PathLike[str] | None = None,
    ) -> None:
        # ZeroMQ and msgspec are slow to import, so only a program that makes a probe pays for them.
        from auditd.probe.routes import Routes

        process.notice_fork()
        self._routes = routes = Routes(endpoint, flow, point, key, buffer, ring, spool)
        self.flow, self.point = routes.place
        self._stride = min(_STRIDE, routes.half)
        self._sink = ProbeSink(self, routes.warn)
        self._closed, self._delivered = False, True
        self._route: Route | None = None
        self._forget()
        self._open()
        process.probes.add(self)

    # Its route

    def _forget(self) -> object:
        """Start with nothing. After a fork, what was recorded is the parent's to report."""
        if (route := self._route) is not None:
            route.disown()
        self._inbox: list[Entry] = []
        self._threads: set[int] = set()
        self._lock = RLock()
        self._leave_route()
        return route

    def _leave_route(self) -> None:
        self._append, self._sink.entering = _refuse, not self._closed
        self._route = self._sink.ring = None
        self._link: Link | None = None
        self._writer: SpoolWriter | None = None

    def _open(self) -> "Route | None":
        """None once the probe is closed, or if the interpreter's end leaves no way."""
        with self._lock:
            if self._route is None and not self._closed:
                self._route, self._link, self._writer = self._routes.open(self._inbox)
                self._sink.entering = self._link is None
                if self._link is not None:
                    self._room, self._append = self._stride, None
                elif self._writer is not None and not process.exiting:
                    self._append, self._sink.ring = self._writer.ring.record, self._writer.ring
            return self._route

    # Recording

    def retract(
        self,
        message: Message,
        id: str | int | bytes | None = None,
        window: SupportsFloat | None = None,
    ) -> None:
        """Take back a message that was recorded, because its send failed."""
        self._note_caller()
        self._enter(message, id, window, RETRACTED)

    def discard(
        self, message: Message, id: str | int | bytes | None = None, reason: str = "discarded"
    ) -> None:
        """Give a message up on purpose, recorded or not. It is no loss, here or further on."""
        if not isinstance(reason, str):
            raise TypeError(f"a reason is a str, not {type(reason).__name__}")
        frames = message if isinstance(message, list | tuple) else [message]
        self._note_caller()
        self._enter([(sendable(reason) or "").encode(), *frames], id, None, DISCARDED)

    def _note_caller(self) -> None:
        process.notice_fork()
        if len(self._threads) > _MANY_THREADS:
            self._threads &= sys._current_frames().keys()
        self._threads.add(get_ident())

    def _enter(self, message: Message, id: object, window: object, counts: int) -> None:
        raw: Raw  # a copy where need be, as the application may reuse its buffer
        if isinstance(message, list | tuple):
            raw = [frame if type(frame) is bytes else frame_bytes(frame) for frame in message]
            size = sum(map(len, raw)) + BARE * len(raw)
        else:
            raw = message if type(message) is bytes else frame_bytes(message)
            size = len(raw)
        given = None if id is None else id_text(id)
        number = None if window is None else label(window)
        if self._route is None and self._open() is None:
            self._routes.warn("is closed, so what it records now is dropped")
        elif (writer := self._writer) is not None:
            writer.put(raw, given, number, counts)
        else:
            self._inbox.append((raw, given, number, counts))
            self._room = room = self._room - size - TAGGED
            if room < 0:
                self._make_room()

    def _make_room(self) -> None:
        if (link := self._link) is None:
            return
        link.outbox.backlog += self._stride - self._room
        self._room = self._stride
        if link.outbox.backlog + self._stride > self._routes.half:
            # The thread is behind, or the daemon has never answered.
            link.outbox.collect(time.monotonic())
        link.wake()

    def _begin_send(
        self, kind: int, message: Raw, id: str | None, window: int | None
    ) -> list[object] | None:
        writer = self._writer
        if writer is None or not (position := writer.ring.append(kind, message, id, window)):
            process.notice_fork()
            self._open()
            writer = self._writer
            if writer is None or not (position := writer.append(kind, message, id, window)):
                return None
        return [writer, writer.serial, position]

    def wrap(
        self,
        socket: _Socket,
        *,
        id: Callable[[Any], str | int | bytes | None] | None = None,
        window: Callable[[Any], SupportsFloat] | None = None,
        timestamp: bool = False,
    ) -> _Socket:
        """A pyzmq socket that records what it sends at "sent", and what it receives elsewhere.

        `id` and `window` are given each message: bytes for one frame, a list for several. With
        `timestamp`, the sender adds a last frame with the window, and the receiver strips it.
        """
        from auditd.probe.sockets import Recorder, wrap

        recorder = Recorder(self._sink, self.point == "sent", id, window, timestamp)
        return wrap(socket, recorder)

    # Ending

    def flush(self, timeout: float | None = 5.0) -> bool:
        """Wait until the daemon has all that was recorded. False if it has not, or refuses it."""
        process.notice_fork()
        route = self._route if process.exiting else self._open()
        return self._delivered if route is None else route.flush(timeout)

    def close(self, timeout: float = CLOSE_TIMEOUT) -> bool:
        """Flush and say goodbye, which leaves the daemon certain that it has missed nothing."""
        process.notice_fork()
        with self._lock:
            route, self._closed = self._route, True
        if route is not None:
            route.leave(in_hand=self._others_record())
            self._delivered = route.await_leaving(timeout, alone=process.exiting)
            self._leave_route()
            route.close()
        self._append = _refuse
        process.probes.discard(self)
        return self._delivered

    def _others_record(self) -> bool:
        return not (self._threads - {get_ident()}).isdisjoint(sys._current_frames())

    def _begin_exit(self) -> Callable[[float], object]:
        """Returns what waits for the daemon. Threads and finalizers may record to the very end."""
        self._guard_calls()
        with self._lock:
            route, link = self._route, self._link
            self._routes.in_hand = in_hand = self._others_record()
            self._append = _refuse
            if link is not None:
                self._leave_route()
        if route is not None:
            route.leave(in_hand=in_hand)

        def wait(timeout: float) -> None:
            # A private spool may end with this process, as in a container.
            if route is not None and self._routes.spool is None:
                self._delivered = route.await_leaving(timeout, alone=True)
            if link is not None:
                link.close()

        return wait

    def _guard_calls(self) -> None:
        """Have each call first put right what the interpreter's end takes away."""
        finalizing, restore_modules = sys.is_finalizing, process.restore_modules
        kept: list[object] = []

        def guarded(method: Callable[..., object]) -> Callable[..., object]:
            def call(*arguments: object, **options: object) -> object:
                if finalizing():
                    restore_modules()
                    # The other threads are stopped for good, with any lock that they had.
                    if not kept:
                        kept.append(self._route)
                        self._lock, files.no_forks = RLock(), RLock()
                        if self._writer is None or not self._writer.idle:
                            self._leave_route()
                return method(*arguments, **options)

            return call

        for name in ("record", "_note_caller", "_enter", "_begin_send", "flush", "close"):
            setattr(self, name, guarded(getattr(self, name)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Probe {self._routes.where}>"


def _refuse(*_: object) -> bool:
    """In place of a ring's `record`, this sends each message the slow way."""
    return False
