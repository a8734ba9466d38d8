"""Checks a probe's arguments, and chooses the way that its evidence takes in this process."""

import contextlib
import operator
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from auditd.errors import InputError
from auditd.kernel.native import RLock
from auditd.kernel.ring.entries import Entry
from auditd.probe.process import process
from auditd.probe.route import Route
from auditd.probe.spool.spooled import Spooled
from auditd.probe.spool.writer import SpoolWriter
from auditd.probe.warner import Warner
from auditd.protocol import spool as layout
from auditd.text import MAX_ID

if TYPE_CHECKING:
    from auditd.probe.link import Link


class Routes:
    def __init__(
        self,
        endpoint: str | Sequence[str] | None,
        flow: str | None,
        point: str | None,
        key: str | os.PathLike[str] | None,
        buffer: int,
        ring: int,
        spool: str | os.PathLike[str] | None,
    ) -> None:
        listed = endpoint if isinstance(endpoint, list | tuple) else [endpoint]
        given = [] if endpoint is None else list(listed)
        endpoints = [text for text in given if isinstance(text, str)]
        if not (isinstance(flow, str) and isinstance(point, str) and len(endpoints) == len(given)):
            wrong = next(name for name in (flow, point, *given) if not isinstance(name, str))
            raise TypeError(f"endpoint, flow and point are strings, not {type(wrong).__name__}")
        if endpoint is not None and not endpoints:
            raise ValueError("the list of endpoints is empty; name at least one daemon")
        if not all(0 < len(name) <= MAX_ID and name.isprintable() for name in (flow, point)):
            raise ValueError(f"a flow and a point are named in 1 to {MAX_ID} printable characters")
        if operator.index(buffer) < 1 or operator.index(ring) < 0:
            raise ValueError("buffer and ring are sizes in bytes")
        self.place = layout.Place(flow, point)
        self.in_hand = False  # as the process began to exit
        # Half is for messages that have yet to be read, and half for batches.
        self.half, self._buffer, self._ring = buffer // 2, buffer, ring
        folder = os.environ.get("BUS_AUDITD_SPOOL") if spool is None else os.fspath(spool)
        if spool is not None and not folder:
            raise ValueError("spool is the path of a folder")
        if folder and sys.platform != "linux":
            raise ValueError("a spool needs Linux")
        self.spool = os.path.abspath(folder) if folder else None
        if self.spool is None and (endpoint is None or key is None):
            raise TypeError("a probe needs an endpoint and a key, or else a spool")
        self._key = None
        if self.spool is None:
            self._take_credentials(endpoints, key or "")
        elif key is not None:
            from auditd.protocol.keyfile import read_key

            with contextlib.suppress(InputError):  # it would only serve to fold
                self._key = read_key(os.fspath(key))
        self.where = f"{self.place} at {self.spool or ', '.join(self._family.endpoints)}"
        self.warn = Warner(self.where)
        self._boot = layout.boot_id()

    def _take_credentials(self, given: list[str], key: str | os.PathLike[str]) -> None:
        from auditd.probe.daemons import distinct
        from auditd.probe.spool.family import Family
        from auditd.probe.spool.private import Private
        from auditd.protocol.keyfile import read_credentials

        self._portable = True
        endpoints = distinct(map(self._checked, given))
        self._family = Family(endpoints, read_credentials(os.fspath(key), "probe"), self.place)
        self._key, self._open_private = self._family.credentials.key, Private.open

    def _checked(self, endpoint: str) -> str:
        from auditd.config import values

        # An agent, or a child that has moved, has another working folder.
        here = (
            Path.cwd() if endpoint.lower().startswith("ipc:") and "://@" not in endpoint else Path()
        )
        try:
            return values.endpoint(endpoint, bind=False, folder=here)
        except ValueError:  # the whole path may be too long
            self._portable = False
            return values.endpoint(endpoint, bind=False, folder=Path())

    def open(self, inbox: list[Entry]) -> tuple[Route | None, "Link | None", SpoolWriter | None]:
        """The route, with its link or its writer. None only as the interpreter ends."""
        if not process.exiting:
            process.exit_with_worker()
        if self.spool is not None:
            with contextlib.suppress(OSError):  # it may be the first to start
                os.mkdir(self.spool, 0o770)
                self.warn("the folder was missing, so it has been made; is a forwarder to read it?")
            (writer := self._writer(self.spool)).look_after()
            return Spooled(writer, self.warn), None, writer
        if not (process.forked or process.exiting) and (link := self._link(inbox)):
            return link, link, None
        obstacle = self._family.obstacle() if self._portable else "the endpoint's path is too long"
        if obstacle is None and (
            private := self._open_private(self._family, self._writer, self.warn, _next_forker())
        ):
            return private, None, private.writer
        if sys.platform == "linux":
            why = obstacle or "no ring can be made"
            self.warn(f"{why}, so its last messages are missed unless this process exits normally")
        link = None if process.exiting else self._link(inbox)
        return link, link, None

    def _name(self) -> str:
        return f"{os.uname().nodename}:{os.getpid()}"

    def _writer(self, folder: str) -> SpoolWriter:
        rooms = (min(layout.MAX_RING, max(1, room)) for room in (self.half, self._ring))
        header = layout.Header(self.place, self._name(), time.monotonic_ns(), self._boot, *rooms)
        writer = SpoolWriter(folder, header, self._buffer, self.warn, self._key)
        writer.uninvited = self.spool is None
        if process.exiting:
            writer.tell(layout.LEAVING, layout.LEFT_IN_HAND if self.in_hand else layout.LEFT)
        return writer

    def _link(self, inbox: list[Entry]) -> "Link | None":
        from auditd.probe.channel import SharedContext
        from auditd.probe.link import Link
        from auditd.probe.outbox import Outbox

        key, now = self._family.credentials.key, time.monotonic()
        outbox = Outbox(
            os.urandom(16), key, inbox, now, limit=self.half, ring=self._ring, lock=RLock()
        )
        self._family.guardian = os.getpid() if os.geteuid() == 0 else None
        process.context = process.context or SharedContext()
        try:
            return Link(self._family, self.place, self._name(), outbox, process.context, self.warn)
        except RuntimeError:  # there can be no more threads
            return None


def _next_forker() -> int:
    """The process whose children may need the agent next. An orphan's parent is a stranger."""
    with contextlib.suppress(OSError):
        if process.forked and os.getsid(parent := os.getppid()) == os.getsid(0):
            return parent
    return os.getpid()
