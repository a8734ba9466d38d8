"""Writing and parsing the entries of a ring in plain Python: the specification of ``ring_c.c``.

It writes the file with system calls, where the kernel maps it.
"""

import os
import struct
import time
from collections.abc import Callable

from auditd.kernel.native import RLock
from auditd.kernel.ring import entries as layout
from auditd.kernel.ring.entries import ENTRY, Entry, OpenSend, Raw, padded

_WORD = struct.Struct("<Q")


def _sum(data: bytes | memoryview) -> int:
    return int(sum(struct.unpack(f"<{len(data) // 4}I", data)))


def encode(
    position: int, time: int, kind: int, message: Raw, id: bytes | None, window: int | None
) -> bytes:
    """An entry, with its padding."""
    frames = message if isinstance(message, list) else [message]
    if not all(isinstance(frame, bytes) for frame in frames):
        raise TypeError("a frame is bytes")
    parts = [b"" if window is None else window.to_bytes(8, "little", signed=True), id or b""]
    for frame in frames:
        parts += len(frame).to_bytes(4, "little"), frame
    size = ENTRY.size + sum(map(len, parts))
    body = b"".join([*parts, bytes(padded(size) - size)])
    flags = layout.HAS_ID * (id is not None) | layout.HAS_WINDOW * (window is not None)
    rest = time, kind, flags, len(id or b""), len(frames)
    check = (position + _sum(ENTRY.pack(size, 0, *rest)) + _sum(body)) % 2**32
    return ENTRY.pack(size, check, *rest) + body


class Writer:
    """Appends to a ring. While it has none, it takes nothing and its header reads as zeros."""

    def __init__(self, clock: Callable[[], int] = time.monotonic_ns) -> None:
        self._clock, self._due = clock, 0
        self._lock, self._busy = RLock(), False
        self.detach()

    def detach(self) -> None:
        self._fd, self._pid, self._broken = -1, 0, False
        self.head = self.capacity = self.file_size = self.regions = 0
        self._start = self._tail = self._reserved = 0

    def attach(self, fd: int, /) -> None:
        """The caller keeps the file open."""
        self.detach()
        self._fd, self._pid, self._file = fd, os.getpid(), os.fstat(fd)
        self.head = self._tail = self.file_size = layout.HEADER_SIZE

    def _attached(self) -> bool:
        if self._pid != os.getpid() or self._broken:
            return False
        try:  # the application may have closed it, and have the number for a file of its own
            file = os.fstat(self._fd)
            self._broken = not os.path.samestat(file, self._file) or file.st_size < self.file_size
        except OSError:
            self._broken = True
        return not self._broken

    @property
    def usable(self) -> bool:
        return self.regions > 0 and self._attached()

    def add_region(self, fd: int, capacity: int, /) -> None:
        """Go on in the bytes that the caller has just reserved at the end of the file."""
        if self._fd < 0 or self.regions == layout.MAX_REGIONS or not capacity or capacity % 8:
            raise ValueError("the ring takes no such region")
        with self._lock:
            self.write(layout.REGIONS + 16 * self.regions, struct.pack("<QQ", self.head, capacity))
            self.write(layout.HEAD, _WORD.pack(self.head))
            self._start = self._tail = self.head
            self.capacity, self.regions = capacity, self.regions + 1
            self.file_size += capacity

    def renew(self, nanoseconds: int, /) -> None:
        """Take messages for this long, and then be `overdue`, so that the owner has a look."""
        self._due = self._clock() + nanoseconds

    @property
    def overdue(self) -> bool:
        return self._clock() >= self._due

    def read(self, offset: int, size: int, /) -> bytes:
        return (os.pread(self._fd, size, offset) if self._attached() else b"").ljust(size, b"\0")

    def write(self, offset: int, data: bytes, /) -> None:
        if self._attached():
            self._write(offset, data)

    def _write(self, offset: int, data: bytes) -> None:
        try:
            self._broken |= os.pwrite(self._fd, data, offset) < len(data)
        except OSError:
            self._broken = True

    def record(self, message: Raw, id: str | None, window: int | None, /) -> bool:
        return bool(self.append(layout.MESSAGE, message, id, window))

    def append(self, kind: int, message: Raw, id: str | None, window: int | None, /) -> int:
        """Returns the entry's position, or 0 if it was not written."""
        if not layout.MESSAGE <= kind <= layout.WAITING:
            raise ValueError("that is another kind of entry")
        try:
            text = None if id is None else id.encode()
        except UnicodeEncodeError:
            return 0
        if self.overdue or len(text or b"") > layout.MAX_ID_BYTES:
            return 0
        return self._put(kind, message, text, window)

    def end_send(self, kind: int, position: int, /) -> None:
        """Say what became of the send at a position. Its room was reserved."""
        if not layout.CONFIRM <= kind <= layout.DOUBT:
            raise ValueError("that is another kind of entry")
        if position:
            self._put(kind, [], None, position)

    def _put(self, kind: int, message: Raw, id: bytes | None, window: int | None) -> int:
        with self._lock:
            if self._busy or not self.usable:  # a signal handler may have interrupted it
                return 0
            try:
                self._busy = True
                return self._publish(
                    kind, encode(self.head, self._clock(), kind, message, id, window)
                )
            finally:
                self._busy = False

    def _publish(self, kind: int, entry: bytes) -> int:
        reserves = layout.OUTCOME_SIZE * (kind in (layout.SENDING, layout.WAITING))
        if kind >= layout.CONFIRM and self._reserved:
            self._reserved -= layout.OUTCOME_SIZE
        end = self.head + self._reserved + len(entry) + reserves
        if end - self._tail > self.capacity:
            tail, complement = struct.unpack("<QQ", self.read(layout.TAIL, 16))
            if tail + complement == 2**64 - 1 and self._tail < tail <= self.head:
                self._tail = tail
            if end - self._tail > self.capacity:
                return 0
        self._reserved += reserves
        position, region = self.head, self.file_size - self.capacity
        at = (position - self._start) % self.capacity
        self._write(region + at, entry[: self.capacity - at])
        if at + len(entry) > self.capacity:
            self._write(region, entry[self.capacity - at :])
        if self._broken:
            return 0
        self.head += len(entry)
        self._write(layout.HEAD, _WORD.pack(self.head))
        return position


def _decode(entry: memoryview, position: int) -> tuple[Raw, str | None, int | None] | None:
    """None if it is not well formed."""
    size, check, _, kind, flags, id_size, count = ENTRY.unpack_from(entry)
    has_id, has_window = bool(flags & layout.HAS_ID), bool(flags & layout.HAS_WINDOW)
    if (
        (position + _sum(entry) - check) % 2**32 != check
        or not (layout.MESSAGE <= kind <= layout.DOUBT and flags < 4)
        or id_size > layout.MAX_ID_BYTES * has_id
        or (kind >= layout.CONFIRM and not has_window)
    ):
        return None
    at = ENTRY.size + 8 * has_window
    window = int.from_bytes(entry[ENTRY.size : at], "little", signed=True) if has_window else None
    id = str(entry[at : at + id_size], "utf-8", "backslashreplace") if has_id else None
    frames, at = [], at + id_size
    for _ in range(count):
        if at + 4 > size:
            return None
        end = at + 4 + int.from_bytes(entry[at : at + 4], "little")
        frames.append(bytes(entry[at + 4 : end]))
        at = end
    return (frames[0] if count == 1 else frames, id, window) if at == size else None


def parse(
    data: bytes | memoryview, position: int, span: int, limit: int, sends: dict[int, OpenSend], /
) -> tuple[list[Entry], int, int, int, bool]:
    """Read up to `limit` whole entries, from no more than `span` nanoseconds after the first.

    Sends wait in `sends` for their outcomes. Returns the messages, the bytes that were read, the
    first and the last time, and whether it stopped at damage.
    """
    entries: list[Entry] = []
    view, at, first, last = memoryview(data), 0, 0, 0
    for count in range(limit):
        if len(view) - at < ENTRY.size:
            break
        size, _, time, kind, *_ = ENTRY.unpack_from(view, at)
        if size >= ENTRY.size and padded(size) > len(view) - at:
            break
        found = size >= ENTRY.size and _decode(view[at : at + padded(size)], position + at)
        if not found:
            return entries, at, first, last, True
        first = first if count else time
        if time - first > span:
            break
        last, counts = max(last, time), kind - layout.MESSAGE
        message, id, window = found
        if kind >= layout.CONFIRM:
            send = sends.pop((window or 0) % 2**64, None)
            counts = layout.UNCONFIRMED if kind == layout.DOUBT else layout.RECORDED
            if send is None or kind == layout.CANCEL:
                at += padded(size)
                continue
            message, id, window, _ = send
        if kind in (layout.SENDING, layout.WAITING):
            sends[position + at] = message, id, window, (time, kind == layout.WAITING)
        elif id is None and window is None and counts == layout.RECORDED:
            entries.append(message)
        else:
            entries.append((message, id, window, counts))
        at += padded(size)
    return entries, at, first, last, False
