"""A forwarder's view of one ring. It trusts nothing in the file, and never maps it."""

import contextlib
import errno
import os
import stat
import struct
from typing import NamedTuple

from auditd.kernel.ring.entries import HEAD, HEADER_SIZE, TAIL, padded
from auditd.probe.spool import files
from auditd.protocol import spool
from auditd.protocol.spool import Control, Header, Place, Unreadable

# Bytes that are read at once, unless one entry is larger. They stay in the processor's cache.
_CHUNK = 256 << 10


class _Region(NamedTuple):
    start: int  # the position of its first entry
    capacity: int
    offset: int


class RingFile:
    def __init__(self, path: str, place: Place | None = None) -> None:
        """`place` is what its name says."""
        self.path, self._fd, self._place = path, -1, place
        self._table, self._regions = b"", list[_Region]()

    def open(self) -> None:
        """Raises Unreadable, and may be tried again."""
        if self._fd < 0:
            try:
                fd = os.open(self.path, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY)
            except OSError as error:
                mend = "; the forwarder must own it, or be in its group" * (
                    error.errno == errno.EACCES
                )
                raise Unreadable(f"cannot be opened: {error.strerror}{mend}") from None
            file = os.fstat(fd)
            # It is written to, so it must be no other name for somebody else's file.
            if not stat.S_ISREG(file.st_mode) or file.st_nlink > 1:
                os.close(fd)
                raise Unreadable("is no plain file")
            self._fd = fd

    @property
    def opened(self) -> bool:
        return self._fd >= 0

    def writer_lives(self) -> bool:
        """Of a file that cannot be opened, only its removal says no."""
        return files.locked(self._fd) if self.opened else os.path.lexists(self.path)

    def read(self, offset: int, size: int) -> bytes:
        try:
            return os.pread(self._fd, size, offset)
        except OSError as error:
            raise Unreadable(f"cannot be read: {error.strerror}") from None

    def write(self, offset: int, data: bytes) -> None:
        """A file that has been truncated stays so, which is how its writer finds out."""
        with contextlib.suppress(OSError):
            if os.fstat(self._fd).st_size >= HEADER_SIZE:
                os.pwrite(self._fd, data, offset)

    def header(self) -> Header:
        self.open()
        header = Header.unpack(self.read(0, HEAD))
        if self._place not in (None, header.place):
            raise Unreadable("is damaged")
        return header

    def peek(self) -> bytes:
        """The writer's words, to see whether they have changed."""
        return self.read(HEAD, spool.PULSE - HEAD)

    def control(self) -> Control:
        """The writer's words, each no later than those that it vouches for.

        A system call need not copy words in their order, or one in a piece. So a flush or a pulse
        is from the first read, `head` and `skipped` are the lower of the next two, and the rest is
        from the last.
        """
        first, second, last = (
            Control.unpack(self.read(HEAD, spool.CONTROL_SIZE)) for _ in range(3)
        )
        if last.regions != self._table:
            self._adopt(last.regions)
        head, skipped = min(second.head, last.head), min(second.skipped, last.skipped)
        return last._replace(head=head, skipped=skipped, flushes=first.flushes, pulse=first.pulse)

    def _adopt(self, table: bytes) -> None:
        regions, offset = [], HEADER_SIZE
        for start, capacity in struct.iter_unpack("<QQ", table):
            if not capacity:
                break
            regions.append(_Region(start, capacity, offset))
            offset += capacity
        starts = [region.start for region in regions]
        if starts[:1] != [HEADER_SIZE] or starts != sorted(starts):
            raise Unreadable("is damaged")
        if offset - HEADER_SIZE > spool.MAX_RING:
            raise Unreadable(f"is damaged, or over the limit of {spool.MAX_RING >> 30} GiB")
        self._table, self._regions = table, regions

    @property
    def capacity(self) -> int:
        return self._regions[-1].capacity if self._regions else 0

    def chunk(self, position: int, head: int) -> bytes:
        """Bytes from a position, with at least the entry that starts there."""
        index = max(n for n, region in enumerate(self._regions) if region.start <= position)
        region = self._regions[index]
        end = min([head, *(later.start for later in self._regions[index + 1 :])])
        if not 0 < end - position <= region.capacity or end >= 2**63:
            raise Unreadable("is damaged")
        data = self._span(region, position, min(end - position, _CHUNK))
        size = padded(int.from_bytes(data[:4], "little"))
        if size > end - position:
            raise Unreadable("is damaged")
        return data if size <= len(data) else self._span(region, position, size)

    def _span(self, region: _Region, position: int, size: int) -> bytes:
        at = (position - region.start) % region.capacity
        data = self.read(region.offset + at, min(size, region.capacity - at))
        if at + size > region.capacity:
            data += self.read(region.offset, at + size - region.capacity)
        if len(data) < size:
            raise Unreadable("was truncated")
        return data

    def progress(self) -> tuple[int, int]:
        """How far a forwarder has got: the position, and the skipped messages that it noticed."""
        with contextlib.suppress(Unreadable, struct.error):
            tail, complement, noticed = struct.unpack("<3Q", self.read(TAIL, 24))
            if tail + complement == 2**64 - 1:
                return tail, noticed
        return HEADER_SIZE, 0

    def advance(self, position: int, noticed: int) -> None:
        self.write(TAIL, struct.pack("<3Q", position, 2**64 - 1 - position, noticed))

    def drop_entries(self) -> None:
        """Give the memory and the payloads of a ring that is done back."""
        with contextlib.suppress(OSError):
            if os.fstat(self._fd).st_size > HEADER_SIZE:
                os.ftruncate(self._fd, HEADER_SIZE)

    def close(self) -> None:
        if self.opened:
            os.close(self._fd)
            self._fd = -1
