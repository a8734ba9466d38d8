"""The probe, as an application sees it."""

import atexit
import operator
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

from auditd.fingerprint import Message
from auditd.kernel import intake
from auditd.kernel.frames import frame_bytes
from auditd.kernel.intake_py import BARE, TAGGED
from auditd.probe.arguments import id_text, label
from auditd.text import MAX_ID

if TYPE_CHECKING:
    import zmq

    from auditd.probe.channel import SharedContext
    from auditd.probe.draft import Entry
    from auditd.probe.link import Link
    from auditd.protocol.rules import Raw

_Socket = TypeVar("_Socket", bound="zmq.Socket[Any]")

DEFAULT_BUFFER = 64 << 20
DEFAULT_RING = 64 << 20
# Closing is promised to take 5 s at most, and the thread needs a moment to end.
_CLOSE_TIMEOUT = 4.8
# Each time that this much has been recorded, the thread is woken.
_STRIDE = 1 << 20
_CLOSER = "bus-auditd closer"


class Probe(intake.Intake):
    """Tells the daemon what an application sends or receives at one point of a flow.

    Only residues, sizes and ids leave the process, from a background thread. No call waits for the
    daemon except `flush` and `close`, and none raises because of it.

    `buffer` bounds the bytes held while the daemon is away. Past it, messages are folded into one
    fingerprint: still counted, but not named. `ring` bounds what a windowed flow keeps for naming.
    """

    def __init__(
        self,
        endpoint: str,
        flow: str,
        point: str,
        key: str | os.PathLike[str],
        *,
        buffer: int = DEFAULT_BUFFER,
        ring: int = DEFAULT_RING,
    ) -> None:
        # ZeroMQ and msgspec are slow to import, so only a program that makes a probe pays for them.
        from auditd.config import values
        from auditd.protocol.keyfile import read_credentials

        for name in (endpoint, flow, point):
            if not isinstance(name, str):
                raise TypeError(f"endpoint, flow and point are strings, not {type(name).__name__}")
        if not all(0 < len(name) <= MAX_ID and name.isprintable() for name in (flow, point)):
            raise ValueError(f"a flow and a point are named in 1 to {MAX_ID} printable characters")
        if operator.index(buffer) < 1 or operator.index(ring) < 0:
            raise ValueError("buffer and ring are sizes in bytes")
        self.flow, self.point = flow, point
        self._endpoint = values.endpoint(endpoint, bind=False, folder=Path())
        self._credentials = read_credentials(os.fspath(key), "probe")
        # Half is for messages that have yet to be read, and half for batches.
        self._half, self._ring = buffer // 2, ring
        self._stride = min(_STRIDE, self._half)
        self._inbox: list[Entry] = []
        self._closed = False
        self._delivered = True
        self._forget()
        _process.probes.add(self)
        self._connect()
        self._room = self._stride

    def _forget(self) -> None:
        """Start with nothing. After a fork, what was recorded is the parent's to report."""
        self._inbox.clear()
        self._link: Link | None = None
        self._lock = threading.RLock()
        self._room = 0  # so that the first record connects

    def _connect(self) -> "Link":
        from auditd.probe.channel import SharedContext
        from auditd.probe.link import Link
        from auditd.probe.outbox import Outbox

        with self._lock:
            if self._link is None:
                outbox = Outbox(
                    os.urandom(16),
                    self._credentials.key,
                    self._inbox,
                    time.monotonic(),
                    limit=self._half,
                    ring=self._ring,
                    lock=threading.RLock(),
                )
                _process.context = _process.context or SharedContext()
                where = self._endpoint, self.flow, self.point
                self._link = Link(*where, self._credentials, outbox, _process.context)
                _process.close_at_exit()
            return self._link

    def retract(
        self, message: Message, id: str | int | bytes | None = None, window: int | None = None
    ) -> None:
        """Take back a message that was recorded, because its send failed."""
        self._enter(message, id, window, True)

    def _enter(self, message: Message, id: object, window: object, retracted: bool) -> None:
        raw: Raw  # a copy where need be, as the application may reuse its buffer
        if isinstance(message, list | tuple):
            raw = [frame if type(frame) is bytes else frame_bytes(frame) for frame in message]
            size = sum(map(len, raw)) + BARE * len(raw)
        else:
            raw = message if type(message) is bytes else frame_bytes(message)
            size = len(raw)
        given = None if id is None else id_text(id)
        self._inbox.append((raw, given, None if window is None else label(window), retracted))
        self._room = room = self._room - size - TAGGED
        if room < 0:
            self._make_room()

    def _make_room(self) -> None:
        if self._closed:
            self._inbox.clear()
            if self._link is not None:
                self._link.warn("is closed, so what it records now is dropped")
            return
        link = self._link or self._connect()
        link.outbox.backlog += self._stride - self._room
        self._room = self._stride
        if link.outbox.backlog + self._stride > self._half:
            # The thread is behind, or the daemon has never answered.
            link.outbox.collect(time.monotonic())
        link.wake()

    def flush(self, timeout: float | None = 5.0) -> bool:
        """Wait until the daemon has all that was recorded. False if it has not, or refuses it."""
        return self._delivered if self._closed else self._connect().flush(timeout)

    def close(self, timeout: float = _CLOSE_TIMEOUT) -> bool:
        """Flush and say goodbye, which leaves the daemon certain that it has missed nothing."""
        with self._lock:
            if not self._closed:
                if self._link is not None:
                    self._delivered = self._link.close(timeout)
                self._closed, self._room = True, 0
                _process.probes.discard(self)
            return self._delivered

    def wrap(
        self,
        socket: _Socket,
        *,
        id: Callable[[Any], str | int | bytes | None] | None = None,
        window: Callable[[Any], int] | None = None,
        timestamp: bool = False,
    ) -> _Socket:
        """A pyzmq socket that records what it sends at "sent", and what it receives elsewhere.

        `id` and `window` are given each message: bytes for one frame, a list for several. With
        `timestamp`, the sender adds a last frame with the window, and the receiver strips it.
        """
        from auditd.probe.sockets import Recorder, wrap

        def warn(problem: str) -> None:
            if not self._closed:
                self._connect().warn(problem)

        recorder = Recorder(self.record, warn, self.point == "sent", id, window, timestamp)
        return cast(_Socket, wrap(socket, recorder))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Probe {self.flow}/{self.point} at {self._endpoint}>"


class _Process:
    """What the probes of one process share."""

    def __init__(self) -> None:
        self.probes: set[Probe] = set()
        self.context: SharedContext | None = None
        self._finalizer: object = None
        # ZeroMQ objects from before a fork must be neither used nor freed.
        self._inherited: list[object] = []
        atexit.register(self.close_all)
        os.register_at_fork(after_in_child=self._after_fork)

    def _after_fork(self) -> None:
        self._inherited += [self.context, *(probe._link for probe in self.probes)]
        self.context = self._finalizer = None
        for probe in self.probes:
            probe._forget()

    def close_at_exit(self) -> None:
        # A multiprocessing worker leaves by os._exit, which runs its finalizers but not atexit.
        if self._finalizer is None and (util := sys.modules.get("multiprocessing.util")):
            self._add_finalizer(util)
            # A worker starts by clearing the finalizers, which may be after this was imported.
            util.register_after_fork(self, lambda process: process._add_finalizer(util))

    def _add_finalizer(self, util: ModuleType) -> None:
        self._finalizer = util.Finalize(None, self._close_after_threads, exitpriority=-100)

    def _close_after_threads(self) -> None:
        """Finalizers may run while a worker's other threads are still recording."""
        spared = threading.main_thread(), threading.current_thread()

        def others() -> list[threading.Thread]:
            running = [t for t in threading.enumerate() if not t.daemon and t.is_alive()]
            return [t for t in running if t not in spared and t.name != _CLOSER]

        def wait_and_close() -> None:
            while threads := others():
                threads[0].join()
            self.close_all()

        if others():  # some end only once this thread has moved on, so another must wait
            threading.Thread(target=wait_and_close, name=_CLOSER, daemon=False).start()
        else:
            self.close_all()

    def close_all(self) -> None:
        probes, end = list(self.probes), time.monotonic() + _CLOSE_TIMEOUT
        for probe in probes:
            if probe._link is not None:
                probe._link.say_goodbye()
        for probe in probes:
            probe.close(max(0.0, end - time.monotonic()))


_process = _Process()
