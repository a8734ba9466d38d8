"""A probe's end of the spool: it makes its ring, grows it, and copes without one.

The kernel appends. It hands a message over to this code when there is no room, and once a second,
so that the file is looked after with no thread. Nothing here raises or waits for a reader.
"""

import contextlib
import errno
import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from auditd.kernel import ring as kernel
from auditd.kernel.native import RLock
from auditd.kernel.ring import entries
from auditd.kernel.ring.entries import HEADER_SIZE, MAX_REGIONS, UNCONFIRMED, Raw
from auditd.probe.arguments import sendable
from auditd.probe.spool import files
from auditd.protocol import spool

if TYPE_CHECKING:
    from auditd.fingerprint import Key
    from auditd.probe.spool.overflow import Overflow

# A ring starts small, as a container's shared memory is often 64 MiB in all, and a worker may live
# for one message. Each further region is this many times the last.
FIRST_REGION = 32 << 10
_GROWTH = 4
# Regions are mapped, so they start at multiples of the largest page size in common use.
_ALIGNMENT = 16 << 10
_LOOK_AFTER = 1_000_000_000
# The pause after a file could not be made or grown.
_RETRY_AFTER = 100_000_000


class SpoolWriter:
    def __init__(
        self,
        folder: str,
        header: spool.Header,
        limit: int,
        warn: Callable[[str], None],
        key: "Key | None" = None,
    ) -> None:
        """`limit` bounds the bytes for messages. With `key`, those that do not fit are folded."""
        self.folder, self.ring = folder, kernel.Writer()
        self.uninvited = False  # the application has not asked for a spool
        self.serial = 0  # of its present file
        self._header, self._warn, self._key = header, warn, key
        self._limit = min(limit, spool.MAX_RING)
        self._lock, self._busy, self._closed = RLock(), False, False
        self._file: files.Held | None = None
        # An empty ring. A full folder still has room for it, and it says that the point is blind.
        self._marker: files.Held | None = None
        self._retry = 0
        self._words = dict.fromkeys((spool.FLUSHES, spool.LEAVING), 0)
        self._skipped = self._skipped_from = 0
        self._overflow: Overflow | None = None
        # All from before this time has left the ring. The forwarder is to pass the mark next.
        self._safe, self._mark = header.born, (0, header.born)

    def word(self, offset: int) -> int:
        return int.from_bytes(self.ring.read(offset, 8), "little")

    def store(self, offset: int, value: int) -> None:
        self.ring.write(offset, spool.WORD.pack(value))

    def tell(self, offset: int, value: int) -> None:
        """Store a word that also holds for any later file."""
        self._words[offset] = value
        self.store(offset, value)

    def ask_for_flush(self) -> int:
        self.tell(spool.FLUSHES, number := self._words[spool.FLUSHES] + 1)
        return number

    # Messages

    def put(self, message: Raw, id: str | None, window: int | None, counts: int) -> None:
        kind = entries.MESSAGE + counts
        if not self.ring.append(kind, message, id, window):
            with self._lock:
                if not self.append(kind, message, id, window):
                    self._skip(message, counts)

    def append(self, kind: int, message: Raw, id: str | None, window: int | None) -> int:
        """Do what it takes to write an entry. Returns its position, or 0 if it cannot be done."""
        with self._lock:
            if self._busy:  # a signal handler has interrupted this
                return 0
            if self.ring.overdue or not self.ring.usable:
                self.look_after()
            id = sendable(id)
            if not (position := self.ring.append(kind, message, id, window)) and self.ring.usable:
                self._grow(message)
                self.ring.renew(_LOOK_AFTER)
                position = self.ring.append(kind, message, id, window)
            return position

    def _skip(self, message: Raw, counts: int) -> None:
        now, ring = time.monotonic_ns(), self.ring
        if self._skipped == (self.word(spool.NOTICED) if ring.usable else 0):
            self._skipped_from, self._overflow = now, None
            self._start_folding()
        if self._overflow is not None and counts < UNCONFIRMED and not self._busy:
            self._busy = True
            try:
                box = self._overflow.add((message, None, None, counts))
                ring.write(spool.FOLDS[self._skipped % 2].offset, box)
            finally:
                self._busy = False
        else:
            self._overflow = None
            if ring.usable:
                self._warn("its ring is full, so some messages are unverified")
        self._skipped += 1
        self._publish_skips(now)

    def _start_folding(self) -> None:
        if self._key is not None and self.ring.usable:
            with contextlib.suppress(ImportError):  # the interpreter is shutting down
                from auditd.probe.spool.overflow import Overflow

                self._overflow = Overflow(self._key, self._skipped, self.ring.read(*spool.RULES))

    def _publish_skips(self, until: int) -> None:
        self.store(spool.SKIPPED_FROM, self._skipped_from)
        self.store(spool.SKIPPED_UNTIL, until)
        self.store(spool.SKIPPED, self._skipped)

    # The file

    def look_after(self) -> None:
        """Make a ring if there is none that can be read, and pass the forwarder's note on."""
        with self._lock:
            if self._busy or self._closed:
                return
            self._busy = True
            try:
                now = time.monotonic_ns()
                if self.ring.regions and (problem := self._problem()):
                    self._warn(f"its ring {problem}, so some messages are unverified")
                    self._give_up(now)
                if not self.ring.regions and now >= self._retry:
                    self._open(now)
                if self.word(entries.TAIL) >= self._mark[0] and self.ring.usable:
                    self._safe, self._mark = self._mark[1], (self.ring.head, now)
                if note := spool.unboxed(self.ring.read(*spool.NOTE)):
                    self._warn(note.decode("utf-8", "replace"))
                self.ring.renew(_LOOK_AFTER)
            finally:
                self._busy = False

    def _problem(self) -> str | None:
        if self._file is None or (file := self._file.stat()) is None:
            return "was closed by the application"
        if not file.st_nlink:
            return "was removed"
        if file.st_size < self.ring.file_size or not self.ring.usable:
            return "was truncated"
        header = self._header.pack()
        return None if self.ring.read(0, len(header)) == header else "is damaged"

    def _give_up(self, now: int) -> None:
        """The next ring starts by owning up to what this one may have taken with it."""
        unread = self.word(entries.TAIL) != self.ring.head > HEADER_SIZE
        unnoticed = self._skipped != self.word(spool.NOTICED)
        earliest = (
            min(self._safe, self._skipped_from) if unnoticed and self._skipped else self._safe
        )
        self._skipped, self._skipped_from = int(unread or unnoticed), earliest
        self._header = self._header._replace(born=earliest if self._skipped else now)
        self.release()

    def open_quietly(self) -> bool:
        with contextlib.suppress(OSError):
            self._make()
        if not self.ring.usable:
            self.close()
        return self.ring.usable

    def _open(self, now: int) -> None:
        try:
            self._make()
        except OSError as error:
            self._retry = now + _RETRY_AFTER
            problem = f"cannot write to {self.folder}: {error.strerror}"
            self._warn(f"{problem}; its messages are not audited until it can")
            if error.errno in (errno.ENOSPC, errno.EDQUOT) and self._marker is None:
                with contextlib.suppress(OSError), files.no_forks:
                    self._marker = files.Held(self._new_stem() + spool.RING)

    def _new_stem(self) -> str:
        born = time.time() - (time.monotonic_ns() - self._header.born) / 1e9
        identity = spool.new_identity(born, os.urandom(10))
        return os.path.join(self.folder, spool.stem(self._header.place, identity))

    def _make(self) -> None:
        stem, capacity = self._new_stem(), _aligned(min(FIRST_REGION, self._limit))
        if files.crowded(self.folder):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with files.no_forks:
            self._file = file = files.Held(stem + spool.NEW)
        try:
            files.reserve(file.fd, 0, HEADER_SIZE + capacity)
            self.ring.renew(0)  # no other thread may append yet
            self.ring.attach(file.fd)
            self.ring.write(0, self._header.pack())
            self.ring.add_region(file.fd, capacity)
            for offset, value in self._words.items():
                self.store(offset, value)
            if self._skipped:
                self._publish_skips(time.monotonic_ns())
            os.rename(stem + spool.NEW, stem + spool.RING)
        except OSError:
            self._release_ring()
            with contextlib.suppress(OSError):
                os.unlink(stem + spool.NEW)
            raise
        self._release_marker()
        self.serial, self._overflow, self._retry = self.serial + 1, None, 0
        self._mark = HEADER_SIZE, time.monotonic_ns()
        self.ring.renew(_LOOK_AFTER)

    def _grow(self, message: Raw) -> None:
        ring, file, now = self.ring, self._file, time.monotonic_ns()
        if ring.regions == MAX_REGIONS or now < self._retry or not (file and file.stat()):
            return
        frames = message if isinstance(message, list) else [message]
        needed = sum(map(len, frames)) + 4 * len(frames) + 2 * entries.MAX_ID_BYTES
        room = self._limit - (ring.file_size - HEADER_SIZE)
        least = _aligned(max(needed, ring.capacity))
        if least > room:
            return
        self._busy = True
        try:
            kept = files.UNINVITED_GROWTH if self.uninvited else files.GROWTH
            room = min(room, files.spare(file.fd, kept)) // _ALIGNMENT * _ALIGNMENT
            if least > room:
                self._retry = now + _RETRY_AFTER
                return
            capacity = min(room, _GROWTH * least)
            files.reserve(file.fd, ring.file_size, capacity)
            ring.add_region(file.fd, capacity)
        except OSError:
            self._retry = now + _RETRY_AFTER
        finally:
            self._busy = False

    @property
    def idle(self) -> bool:
        """No other thread is at work on it."""
        if free := self._lock.acquire(blocking=False):
            self._lock.release()
        return free

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self.release()

    def release(self) -> None:
        """Let the file go, which tells the forwarder that it is complete."""
        self._release_ring()
        self._release_marker()

    def _release_ring(self) -> None:
        self.ring.detach()
        if (file := self._file) is not None:
            self._file = None
            file.close()

    def _release_marker(self) -> None:
        if (marker := self._marker) is not None:
            self._marker = None
            marker.close()


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT
